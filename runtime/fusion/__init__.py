"""Keeps activations as packed signs between analog layers, for both fast back ends."""

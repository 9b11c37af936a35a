"""Draws the figures of a sweep's report."""

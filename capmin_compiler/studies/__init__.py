"""Searches and sweeps over designs."""

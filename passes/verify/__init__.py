"""Checks a lowered graph against its source."""

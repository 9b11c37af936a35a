"""Estimates a design's energy, area and time, as counts of actions times their unit costs."""

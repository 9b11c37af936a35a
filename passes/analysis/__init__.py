"""Analyses that the passes ask about a graph. They never change it."""

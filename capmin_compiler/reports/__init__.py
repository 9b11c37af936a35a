"""Turns lowered models and sweeps into tables, notes, figures and HTML pages."""

"""Provides helpers that all packages share, such as atomic files, progress and JSON records."""

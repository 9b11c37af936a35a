"""Runs sweeps, which measure many designs of one model, and stores and reports their results."""

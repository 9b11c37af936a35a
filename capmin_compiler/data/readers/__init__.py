"""Readers of the file formats in which samples come, one format a file."""

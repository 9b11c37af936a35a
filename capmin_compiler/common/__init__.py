"""What every layer uses: atomic files, progress, and records as JSON."""

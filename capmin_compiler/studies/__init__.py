"""Studies of finished designs: sweeps, SPICE checks and where accuracy goes."""

"""Hardware models: pure functions from histograms and a circuit to a Readout."""

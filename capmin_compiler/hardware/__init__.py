"""Models the analog hardware: the neuron circuits, their errors and their calibration."""

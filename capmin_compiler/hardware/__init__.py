"""The physics: the circuit, its spike times, its costs, and SPICE."""

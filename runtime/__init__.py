"""The runtime executes a lowered model on one of three back ends: cpu, triton or reference."""

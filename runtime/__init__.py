"""The executor and its back ends: cpu, triton and reference."""

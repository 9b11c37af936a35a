"""Writes a design as memory images, golden vectors and a Verilog model, for those who build it."""

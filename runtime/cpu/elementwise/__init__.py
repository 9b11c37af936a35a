"""Runs the elementwise nodes between analog layers, such as a residual block's, as one loop.

`regions.py` finds the nodes, `program.py` translates them, and `kernel.py` emits the loop. It works
on tensors that have the samples along each vector (`rows.py`), as the analog kernels do.
"""

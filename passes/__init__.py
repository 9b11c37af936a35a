"""This package holds the passes that transform an ONNX graph, and the analyses that they use.

Each pass has its own file. `frontend` lists the passes in the order in which they run.
"""

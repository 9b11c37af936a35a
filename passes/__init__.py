"""ONNX graph to ONNX graph, one pass a file. `frontend` lists them in order."""

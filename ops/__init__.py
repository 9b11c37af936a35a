"""This package defines the custom ONNX ops SubMacConv and SubMacGemm, which run analog layers.

It holds their attributes, validation, shapes and reference arithmetic, and the Readout that models
the analog hardware. Start with `submac`, which explains the terms.
"""

"""The custom ops: attributes, validation, shapes, reference arithmetic and the Readout."""

import capmin_compiler  # noqa: F401  (it switches telemetry off before onnxruntime loads)

"""Benchmarks: speed as a ratio, measured side by side in one run."""

import capmin_compiler  # noqa: F401  (it switches telemetry off before onnxruntime loads)

"""Limits on what a file may ask of us. Each stands well above real use."""

MIN_ARRAY_SIZE = 2
MAX_ARRAY_SIZE = 1024
MAX_READINGS = 4096

MAX_MODEL_BYTES = 2**31 - 1
"""A model with its external data. It is also the most that protobuf can hold."""

MAX_NODES = 100_000
"""Nodes of a model, with subgraphs counted and functions inlined."""

MAX_NESTING = 16
"""Depth of subgraphs within subgraphs, and of functions calling functions."""

MAX_TENSOR_ELEMENTS = 2**28
"""One constant, or one sample's share of any tensor."""

MAX_FOLDED_BYTES = 2**31
"""The constants that folding may hold at once."""

MAX_EXPANDED_BYTES = 2**33
"""What one compressed data file or archive may expand to."""

MAX_TEXT_BYTES = 2**26
"""A circuit file or mapping table."""

MAX_TRIAL_SECONDS = 60
"""The compiler's trial run of three batches through the source model."""

MAX_ARCHIVE_MEMBERS = 1_000_000

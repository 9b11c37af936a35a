"""This module limits the sizes and time that an input file may demand.

Each limit is well above what real use needs.
"""

MIN_ARRAY_SIZE = 2
MAX_ARRAY_SIZE = 1024
MAX_READINGS = 4096

MAX_MODEL_BYTES = 2**31 - 1
"""This limits a model with its external data. It is also the most that protobuf can hold."""

MAX_NODES = 100_000
"""This limits the nodes of a model, with subgraphs counted and functions inlined."""

MAX_NESTING = 16
"""This limits the depth of subgraphs within subgraphs, and of functions calling functions."""

MAX_TENSOR_ELEMENTS = 2**28
"""This limits the elements of one constant, and the elements per sample of any other tensor."""

MAX_FOLDED_BYTES = 2**31
"""This limits the total size of the constants that constant folding may hold at once."""

MAX_EXPANDED_BYTES = 2**33
"""This limits the decompressed size of one data file or archive."""

MAX_TEXT_BYTES = 2**26
"""This limits the size of a circuit file or mapping table."""

MAX_TRIAL_SECONDS = 60
"""This limits one trial run, in which the compiler sends a few batches through a model."""

MAX_ARCHIVE_MEMBERS = 1_000_000

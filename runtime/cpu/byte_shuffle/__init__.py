"""The byte-shuffle kernel, in which channels lie across the bytes of a vector."""

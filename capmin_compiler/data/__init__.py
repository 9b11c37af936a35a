"""Data sets: reading them in the forms that people have, and fitting them to a model."""

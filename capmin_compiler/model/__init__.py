"""This package reads, checks, describes and saves lowered models, which `compile` writes."""

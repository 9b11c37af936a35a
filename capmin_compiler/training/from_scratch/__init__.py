"""`train`: trains one of the paper's networks from random weights."""

"""A single node with Poisson input: its normalization constant and its measures."""

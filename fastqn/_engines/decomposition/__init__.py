"""Vinarskiy's decomposition, which treats each node as if its input were Poisson."""

"""Whether a model has a steady state, by each of the methods that can tell."""

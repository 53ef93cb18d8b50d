"""The criteria that decide whether a model has a steady state."""

"""The public functions that choose an engine for a model, and run it."""

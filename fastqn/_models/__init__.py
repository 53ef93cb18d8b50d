"""Models: their fields, checks and dotted paths."""

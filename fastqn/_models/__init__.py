"""Models: their fields, checks, files and dotted paths."""

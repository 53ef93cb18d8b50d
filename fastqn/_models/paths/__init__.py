"""Dotted paths: `parameter` says what one means, and the other modules set its value."""

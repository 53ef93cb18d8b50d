"""The engines of `trace`."""

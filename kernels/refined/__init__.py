"""The rates and the iteration of the refined method's aggregated chain."""

"""Sample paths and exact probabilities over time, under a schedule."""

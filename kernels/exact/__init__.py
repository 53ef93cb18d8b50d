"""Iteration on the exact Markov chain of a small network."""

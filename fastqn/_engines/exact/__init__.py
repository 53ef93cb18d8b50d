"""The exact solution of a small network's Markov chain."""

"""The Markov chain of a finite-source retrial queue."""

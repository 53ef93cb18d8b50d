"""The refined method: a Markov chain of the orbit's size and the number in the nodes."""

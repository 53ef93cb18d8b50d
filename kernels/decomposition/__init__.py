"""The decomposition of a network with one class of customers."""

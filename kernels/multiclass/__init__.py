"""The decomposition of a network with several classes of customers."""

"""Exact answers for one server with Poisson arrivals and any distribution of service times."""

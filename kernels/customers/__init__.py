"""The customer core: what happens to one customer at each event of a simulation."""

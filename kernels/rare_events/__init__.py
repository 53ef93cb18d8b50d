"""Simulation of rare blocking, by splitting the paths of the event-driven simulator."""

"""Engines that answer by simulation, and their statistics."""

"""Engines that answer by calculation."""

"""Choosing a model's parameters to meet a target."""

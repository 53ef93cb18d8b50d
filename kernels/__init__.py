"""Compiled numerical code: arrays in, arrays out. Private to fastqn."""

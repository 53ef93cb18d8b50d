"""Parameter sweeps. Use them through `fastqn.sweep`."""

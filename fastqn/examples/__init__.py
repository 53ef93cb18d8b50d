"""The model files that `fastqn example` offers. The first line of each describes it."""

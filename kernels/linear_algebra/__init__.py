"""Vector arithmetic and linear solvers that kernels can call."""

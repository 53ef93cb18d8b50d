"""The exact solution of a finite-source retrial queue."""

"""The solvers, simulators and stability criteria. `catalog` says what each one models."""

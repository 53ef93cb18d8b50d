"""The `fastqn` command."""

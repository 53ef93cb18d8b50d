"""The simulators, the loop that runs them, and the statistics of their output."""

"""The simulators' inner loops, and the data structures that they share."""

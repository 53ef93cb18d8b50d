"""The decomposition of a network whose customers give up, or whose queues have limits."""

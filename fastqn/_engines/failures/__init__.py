"""The decomposition of a network whose customers give up, back off and abandon."""

"""The decomposition of networks with classes, customers who give up, or sharing policies."""

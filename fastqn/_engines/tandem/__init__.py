"""The methods of Avrachenkov and Yechiali (2010) for queues in a line."""

"""`simulate` for a loss or a blocking that is too rare for plain simulation."""

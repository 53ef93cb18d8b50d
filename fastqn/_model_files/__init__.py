"""Loading models from files, and saving them."""

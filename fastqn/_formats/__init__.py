"""Reading text, CSV, TOML and JSON. Nothing here knows what a model is."""

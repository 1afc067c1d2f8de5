"""The built-in plants, one a file. `models/registry.py` gives each its name in scenarios."""

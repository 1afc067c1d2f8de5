"""A controller as a folder of C that compiles alone."""

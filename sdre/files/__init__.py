"""Users' files in and ours out: text, YAML, matrices, tables and atomic output."""

"""Where the plant should be, and the input that keeps it there."""

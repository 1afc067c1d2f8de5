"""The true plant under a feedback, as a differential equation."""

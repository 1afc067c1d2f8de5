"""Xy for any sparse plant, from the equation projected on the optimal path from y."""

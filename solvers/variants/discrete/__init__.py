"""Discrete time: the algebraic equation, and the design for an input that is held."""

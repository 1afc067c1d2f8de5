"""Equilibria, and the plant written about a target."""

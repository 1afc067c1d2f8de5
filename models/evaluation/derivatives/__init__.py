"""Jacobians by finite differences, and their mean along a segment."""

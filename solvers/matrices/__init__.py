"""Banded, low-rank and HSS matrices. Nothing here knows of Riccati equations."""

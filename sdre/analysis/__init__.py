"""The structure of a Riccati equation's solution: will this plant scale, and with which solver?"""

from sdre.analysis.measure import structure
from sdre.analysis.report import Structure

__all__ = ["Structure", "structure"]

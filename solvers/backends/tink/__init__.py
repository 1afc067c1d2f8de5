"""The truncated inexact Newton–Kleinman solver, for banded equations."""

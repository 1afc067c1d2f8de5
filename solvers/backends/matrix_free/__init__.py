"""X as an operator, for self-adjoint plants."""

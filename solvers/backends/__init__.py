"""The solvers of the continuous algebraic equation, one for each kind of structure."""

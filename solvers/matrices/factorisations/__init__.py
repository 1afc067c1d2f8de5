"""LU and Cholesky factorisations, and solves with shifted matrices."""

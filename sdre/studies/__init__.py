"""Many runs of one scenario: comparisons of backends, and sweeps over keys."""

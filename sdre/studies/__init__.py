"""Many runs: comparisons of backends, sweeps over keys, and ensembles of starts and plants."""

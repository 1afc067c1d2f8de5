"""The other Riccati equations: discrete time, a finite horizon, and the strong solution."""

"""Riccati equations, their solutions and the backends. Import the public names from `sdre`."""

from solvers.support import aliases

aliases.install()

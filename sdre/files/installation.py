"""Where sdre's own code is."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("solvers", "models")  # Those beside `sdre`.

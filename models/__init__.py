"""Plants. Import the public names from `sdre`."""

import solvers  # noqa: F401  It makes the modules that have moved importable.

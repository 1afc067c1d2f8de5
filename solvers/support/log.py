"""The solvers' progress, for Python's `logging`.

Nothing is logged above INFO, so the logger is silent until a user lowers its level. INFO has the
choice of a backend and each solve from scratch. DEBUG adds warm-started solves and iterations.
"""

import logging

LOGGER = logging.getLogger("sdre")

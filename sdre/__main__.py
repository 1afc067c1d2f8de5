"""`python -m sdre`, and the `sdre` command."""

import sys

from sdre.cli import main

if __name__ == "__main__":
    sys.exit(main())

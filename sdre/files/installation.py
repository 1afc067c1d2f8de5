"""Where sdre's own code is, and which version it is."""

import functools
import hashlib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("solvers", "models")  # Those beside `sdre`.
OWN_PACKAGES = ("sdre", *PACKAGES)


@functools.cache
def code_digest() -> str:
    """Tells this version of sdre from any other, a clone at another commit included."""
    paths = [path for name in OWN_PACKAGES for path in (ROOT / name).rglob("*.py")]
    # The same on Windows, where paths sort another way and git may change the line ends.
    code = b"\0".join(path.read_bytes() for path in sorted(paths, key=Path.as_posix))
    return hashlib.sha256(code.replace(b"\r\n", b"\n")).hexdigest()

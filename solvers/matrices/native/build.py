"""Compile the kernels. Run as a script, it builds them in place.

The package's build runs this before anything is installed, so it imports nothing of sdre.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve().parent
BUILT = HERE / "built"
SUFFIX = ".dll" if sys.platform == "win32" else ".so"
# A product and a sum may be fused. Nothing is reordered, and NaN keeps its meaning.
FLAGS = ["-std=c99", "-O3", "-ffp-contract=fast", "-fno-math-errno", "-fPIC", "-shared"]
# One library for each level that source/processor.c tells apart. The first runs on any processor.
LEVELS = ("", "-mavx2 -mfma", "-mavx2 -mfma -mavx512f -mavx512vl")


class BuildError(Exception):
    """There is no C compiler, or it failed."""


def library_paths(folder: Path = BUILT) -> list[Path]:
    """The library of each level. Its name has the source's digest, so no stale one loads."""
    digest = hashlib.sha256(repr((FLAGS, LEVELS)).encode())
    for path in sorted(HERE.glob("*/*.[ch]")):
        digest.update(path.read_bytes())
    stem = f"kernels-{digest.hexdigest()[:16]}"
    return [folder / f"{stem}-{level}{SUFFIX}" for level in range(len(LEVELS))]


def find_compiler() -> list[str]:
    """The command of a compiler that takes GCC's options: that in CC, or else one on the path."""
    given = shlex.split(os.environ.get("CC", ""), posix=os.name == "posix")
    for command in [given] if given else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    cause = f"CC names {given[0]!r}, which was not found" if given else "no C compiler was found"
    raise BuildError(f"{cause}; install GCC or Clang, or name one in the variable CC")


def build(folder: Path = BUILT) -> list[Path]:
    """Build the libraries in this folder, in place of any earlier ones, and return them."""
    command = [*find_compiler(), *FLAGS, *map(str, sorted(HERE.glob("source/*.c"))), "-lm"]
    is_x86 = platform.machine().lower() in ("x86_64", "amd64") and sys.maxsize > 2**32
    # GCC does not align the stack for wide vectors on Windows.
    paths = library_paths(folder)[: len(LEVELS) if is_x86 and sys.platform != "win32" else 1]
    folder.mkdir(parents=True, exist_ok=True)

    def build_level(path: Path, flags: str) -> None:
        # A process that has the old library loaded must not see it change.
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch, path.name)
            done = subprocess.run([*command, *flags.split(), "-o", draft], capture_output=True)
            if done.returncode != 0 or not draft.exists():
                raise BuildError(f"{command[0]} failed:\n{done.stderr.decode(errors='replace')}")
            draft.replace(path)

    with ThreadPoolExecutor() as pool:
        list(pool.map(build_level, paths, LEVELS))
    for stale in set(folder.glob("kernels-*")) - set(paths):
        stale.unlink()
    return paths


def build_if_stale() -> None:
    """Build in place, unless that has been done for this source."""
    if not library_paths()[0].exists():
        build()


if __name__ == "__main__":
    try:
        build_if_stale()
    except BuildError as error:
        sys.exit(f"The kernels were not built: {error}")

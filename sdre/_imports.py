"""Keep a user's `models.py` or `solvers.py` from being taken for our packages of those names."""

import importlib.util
import sys
from importlib.machinery import PathFinder
from pathlib import Path

from sdre.files.installation import PACKAGES, ROOT


def claim_packages() -> None:
    """Make `models` and `solvers` ours on the command line; in a script, name what is in the way.

    A script may itself import the user's file by that name, so there the name is not ours to take.
    """
    for name in PACKAGES:
        ours = PathFinder.find_spec(name, [str(ROOT)])
        if ours is None or ours.loader is None or ours.origin is None:
            continue  # Installed apart from this package, so there is nothing to compare with.
        rival = _location(name)
        if rival is not None and rival.resolve() == Path(ours.origin).resolve():
            importlib.import_module(name)  # Now, before a plant's folder joins the search path.
            continue
        if name in sys.modules or (rival is not None and not _is_command_line()):
            raise ImportError(
                f"{rival or name} is in the way: sdre has a package called '{name}' too, and "
                f"Python finds yours first. Rename it (say, to my_{name}), or use the command "
                "line, which works beside it.",
                name=name,
            )
        sys.modules[name] = importlib.util.module_from_spec(ours)
        ours.loader.exec_module(sys.modules[name])


def _location(name: str) -> Path | None:
    """The file that `import name` gives; None for nothing, or for a folder of data by that name."""
    if name in sys.modules:
        origin = getattr(sys.modules[name], "__file__", None)
    else:
        origin = getattr(importlib.util.find_spec(name), "origin", None)
    return Path(origin) if origin else None


def _is_command_line() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still looking for the module that follows -m.
        module = sys.orig_argv[-len(sys.argv)].removeprefix("-m")
        return module.partition(".")[0] == "sdre"
    return Path(program).name in ("sdre", "sdre.exe")

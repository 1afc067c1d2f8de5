"""Import a user's Python file, and find the files beside it that it imports."""

import ast
import builtins
import hashlib
import importlib
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from models.evaluation.calls import is_users
from sdre.files.installation import OWN_PACKAGES, PACKAGES
from solvers.support.errors import InputError
from solvers.support.warning import Entry, WarningLog, warn

_loaded: dict[Path, tuple[str, ModuleType, list[Entry]]] = {}
_neighbours: set[str] = set()


def import_file(path: Path) -> ModuleType:
    """Run a file as a module, again only if it or a file that it imports has changed.

    The module gets a private name, so that the file may be called `models.py`. Its folder joins
    the search path, as a script's does.
    """
    sources = source_files(path)
    digest = hashlib.sha256(b"\0".join(map(read_bytes, sources))).hexdigest()
    if path in _loaded and _loaded[path][0] == digest:
        for entry in _loaded[path][2]:
            warn(*entry)  # A plant that the file makes is this run's too.
        return _loaded[path][1]
    _forget_neighbours(path, sources)
    for folder in map(str, search_folders(path)):
        sys.path[:] = [folder, *(entry for entry in sys.path if entry != folder)]
    importlib.invalidate_caches()
    # Cached bytecode is dated to the second, and would hide a quick edit.
    writing, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        with reporting_user_errors(f"importing {path.name}"), WarningLog() as log:
            module = _execute(path)
    finally:
        sys.dont_write_bytecode = writing
    _loaded[path] = digest, module, log.entries
    return module


def source_files(path: Path) -> list[Path]:
    """The file, then the modules and packages beside it that it imports, directly or not."""
    found = [path]
    for source in found:
        names = _imported_names(source) | {_package_of(path)}
        for name in sorted(names - {"", "sdre"}):
            for folder in search_folders(path):
                package = [] if name in PACKAGES else sorted((folder / name).rglob("*.py"))
                files = [folder / f"{name}.py", *package]
                found += [file for file in files if file.is_file() and file not in found]
    return found


def read_bytes(path: Path) -> bytes:
    """The contents of an input file."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


@contextmanager
def reporting_user_errors(action: str) -> Iterator[None]:
    """Turn an exception in a user's code into one line that points at their own line."""
    try:
        yield
    except InputError:
        raise
    except SyntaxError as error:
        place = f"{error.filename}, line {error.lineno}"
        raise InputError(f"{action} failed at {place}: {error.msg}") from error
    except (Exception, SystemExit) as error:
        trail = traceback.extract_tb(error.__traceback__)
        frames = [f for f in trail if is_users(f.filename) and not f.filename.startswith("<")]
        place = f" at {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
        message = f"{action} failed{place}: {type(error).__name__}: {error}"
        if isinstance(error, ImportError) and (name := str(error.name).split(".")[0]) in PACKAGES:
            message += f". sdre has a package called '{name}'; if you meant yours, rename it"
        raise InputError(message) from error


def _execute(path: Path) -> ModuleType:
    if _package_of(path):
        parts = path.relative_to(search_folders(path)[-1]).with_suffix("").parts
        return importlib.import_module(".".join(parts).removesuffix(".__init__"))

    def import_theirs(name: str, *arguments: Any, **keywords: Any) -> ModuleType:  # noqa: ANN401
        # To the user's file, `import models` means the models.py beside it.
        if name in PACKAGES and (theirs := path.with_name(f"{name}.py")).is_file():
            return sys.modules.get(_private_name(theirs)) or _execute(theirs)
        return builtins.__import__(name, *arguments, **keywords)

    module = sys.modules[_private_name(path)] = ModuleType(_private_name(path))
    module.__file__ = str(path)
    vars(module)["__builtins__"] = vars(builtins) | {"__import__": import_theirs}
    exec(compile(read_bytes(path), path, "exec", dont_inherit=True), vars(module))
    return module


def _private_name(path: Path) -> str:
    return "_sdre_user_" + hashlib.sha256(bytes(path)).hexdigest()[:12]


def _forget_neighbours(path: Path, sources: list[Path]) -> None:
    """Drop what an earlier plant imported under the names that this one is about to import."""
    names = {
        source.relative_to(folder).parts[0].removesuffix(".py")
        for folder in search_folders(path)
        for source in sources
        if source.is_relative_to(folder)
    }
    for source in sources:
        sys.modules.pop(_private_name(source), None)
    for name in [name for name in sys.modules if name.partition(".")[0] in names & _neighbours]:
        del sys.modules[name]
        _loaded.clear()
    _neighbours.update(names - set(sys.modules))


def search_folders(path: Path) -> list[Path]:
    """The file's folder and, if that is part of a package, the folder that holds the package."""
    package = None
    for folder in path.parents:
        if not (folder.name.isidentifier() and (folder / "__init__.py").is_file()):
            break
        package = folder
    if package is None or package.name in OWN_PACKAGES or not path.stem.isidentifier():
        return [path.parent]
    return [path.parent, package.parent]


def _package_of(path: Path) -> str:
    folders = search_folders(path)
    return path.relative_to(folders[1]).parts[0] if len(folders) > 1 else ""


def _imported_names(path: Path) -> set[str]:
    try:
        tree = ast.parse(read_bytes(path))
    except (SyntaxError, ValueError):
        return set()  # Importing it will say what is wrong.
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.add(node.module)
    return {name.partition(".")[0] for name in names}

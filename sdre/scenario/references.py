"""Values that point outside the scenario: a matrix file, a Python object, a plain file."""

import importlib
import math
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdre.files.hints import did_you_mean, quote, suggest
from sdre.files.installation import OWN_PACKAGES
from sdre.files.matrices import SUFFIXES, find_mass_matrix, read_matrix
from sdre.scenario.user_code import import_file, reporting_user_errors, source_files
from solvers.matrices.convert import to_dense
from solvers.support.errors import InputError
from solvers.support.warning import warn

_MATRIX_FILE = re.compile(rf"(?is)(.+(?:{'|'.join(map(re.escape, SUFFIXES))}))(?::([^:\\]+))?")
_VECTORS = ("y0", "set_point", "disturbance", "limits", "low", "high", "times", "noise")
_CODE_FILE = re.compile(r"(?s)(.+\.py):(\w+)")
_CODE_MODULE = re.compile(r"(\w+(?:\.\w+)*):(\w+)")


@dataclass(frozen=True)
class FileReference:
    """A file that the plant opens itself; the subclasses name something inside one."""

    path: Path
    member: str | None = None

    def files(self) -> list[Path]:
        """What must travel with the scenario."""
        return [self.path]

    def load(self, key: str) -> object:
        """The value to pass as the argument `key`."""
        return self.path


class MatrixReference(FileReference):
    """`plant.mat` or `plant.mat:variable`."""

    def load(
        self,
        key: str,
        states: int | None = None,
        inputs: int | None = None,
        role: str | None = None,
        **names: Sequence[str],
    ) -> object:
        """The matrix. The plant's sizes tell row numbers from entries; its names give the order."""
        matrix = read_matrix(
            self.path,
            self.member,
            default_key=key,
            role=role,
            states=states,
            inputs=inputs,
            **names,
        )
        # Most formats hold only two-dimensional arrays, whether or not that is what was meant.
        if key == "set_point" and math.prod(matrix.shape) not in (1, *matrix.shape, states):
            raise InputError(
                f"{self.path.name} holds a matrix, not one state. For rows of a time and then a "
                f"state, write set_point: {{table: {self.path.name}}}"
            )
        if key in _VECTORS or (matrix.shape == (1, 1) and key not in ("A", "values")):
            dense = to_dense(matrix).squeeze()
            return dense if dense.ndim else float(dense)
        return matrix


class CodeReference(FileReference):
    """`my_plant.py:Name`."""

    def files(self) -> list[Path]:
        return source_files(self.path)

    def load(self, key: str) -> object:
        return _member(import_file(self.path), str(self.member), self.path.name)


@dataclass(frozen=True)
class ModuleReference:
    """`package.module:Name`, where the package is installed."""

    module: str
    member: str

    def load(self, key: str) -> object:
        """The object named."""
        with reporting_user_errors(f"importing {self.module}"):
            module = importlib.import_module(self.module)
        return _member(module, self.member, self.module)

    def source(self) -> Path | None:
        """The module's file, if it has one."""
        self.load(self.member)
        path = getattr(sys.modules[self.module], "__file__", None)
        return Path(path) if path else None


Reference = FileReference | ModuleReference


def find_file(name: str, folders: Sequence[Path]) -> Path:
    """The file `name`, in the first of the folders that has it."""
    try:
        # A scenario written on Windows runs elsewhere too.
        spellings = [Path(text).expanduser() for text in (name, name.replace("\\", "/"))]
        for path in (folder / spelling for folder in folders for spelling in spellings):
            if path.is_file():
                return path.parent.resolve() / path.name
        wanted = folders[0] / spellings[-1]
        beside = sorted(path.name for path in wanted.parent.glob("*") if path.is_file())
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot look for the file {quote(name)}: {error}") from error
    hint = did_you_mean(wanted.name, beside)
    raise InputError(f"there is no file {wanted}" + (f"; {hint}" if hint else ""))


def matrix_reference(text: str, folders: Sequence[Path]) -> MatrixReference | None:
    """What the text points to, or None if it is not the name of a matrix file."""
    match = _MATRIX_FILE.fullmatch(text)
    return MatrixReference(find_file(match[1], folders), match[2]) if match else None


def warn_of_unused_mass(settings: Mapping[str, Any], section: str = "model") -> None:
    """Warn if the file of a plant's A holds a mass matrix too, and the plant is given none."""
    A = settings.get("A")
    if not isinstance(A, MatrixReference) or settings.get("E") is not None:
        return
    if name := find_mass_matrix(A.path, A.member):
        warn(
            f"{A.path.name} also holds {name}, which looks like a mass matrix and is not used. For "
            f"{name} y′ = Ay + Bu, give it as {section}.E; if it is something else, write E: 1"
        )


def code_reference(text: str, folders: Sequence[Path]) -> Reference | None:
    """What the text points to, or None if it is not `file.py:Name` or `package.module:Name`."""
    if match := _CODE_FILE.fullmatch(text):
        return CodeReference(find_file(match[1], folders), match[2])
    if text.endswith(".py"):
        raise InputError(f"say what to take from the file, as in {text}:Name")
    if not (match := _CODE_MODULE.fullmatch(text)):
        return None
    package = match[1].partition(".")[0]
    own = Path(sys.modules[package].__path__[0]).resolve() if package in OWN_PACKAGES else None
    for folder in folders:
        stem = folder.joinpath(*match[1].split("."))
        for path in (stem / "__init__.py", stem.with_suffix(".py")):
            if path.is_file() and not (own and path.resolve().is_relative_to(own)):
                return CodeReference(path.resolve(), match[2])
    return ModuleReference(match[1], match[2])


def _member(module: object, name: str, where: str) -> object:
    if not hasattr(module, name):
        public = [key for key, value in vars(module).items() if key[0] != "_" and callable(value)]
        raise InputError(f"{where} defines no '{name}'; {suggest(name, public)}")
    return getattr(module, name)

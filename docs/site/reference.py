"""The API reference: a page for each public name, and for each class that a function returns."""

import inspect
import re
import sys
from collections.abc import Iterator
from functools import cached_property
from types import ModuleType

import sdre
from sdre.files.installation import OWN_PACKAGES
from sdre.records import Optimum, Trajectory

GROUPS = {"sdre": "Control and studies", "models": "Plants", "solvers": "Equations and backends"}
RETURNED, ERRORS = "Returned objects", "Errors and warnings"
# The manual uses these words, but for other things.
INTERNAL = {"Equation.structure", "Output.states"}


def reference_pages(manual: str) -> dict[str, str]:
    """reStructuredText by file name. The text of the manual tells which members are public."""
    public = dict(_public(sdre))
    held = [*map(_returned, public.values()), Trajectory, Optimum]
    returned = {f"{c.__module__}.{c.__name__}": c for c in held if c and c not in public.values()}
    groups: dict[str, list[str]] = {title: [] for title in (*GROUPS.values(), RETURNED, ERRORS)}
    pages = {}
    for path, member in (public | returned).items():
        name = member.__name__ if path in returned else path.removeprefix("sdre.")
        group = RETURNED if path in returned else GROUPS[member.__module__.partition(".")[0]]
        is_error = inspect.isclass(member) and issubclass(member, BaseException)
        # Two folders, since some file systems take Ensemble and ensemble for one name.
        page = f"{'classes' if inspect.isclass(member) else 'functions'}/{name}"
        groups[ERRORS if is_error else group].append(page)
        pages[f"{page}.rst"] = f"{name}\n{'=' * len(name)}\n\n{_directive(path, member, manual)}"
    pages["index.rst"] = "Reference\n=========\n\nEvery public name, from its docstring.\n"
    for title, names in groups.items():
        entries = "".join(f"   {name}\n" for name in sorted(names))
        pages["index.rst"] += f"\n{title}\n{'-' * len(title)}\n\n.. toctree::\n   :titlesonly:\n\n"
        pages["index.rst"] += entries
    return pages


def _public(module: ModuleType) -> Iterator[tuple[str, object]]:
    for name in module.__all__:
        if inspect.ismodule(member := getattr(module, name)):
            yield from _public(member)
        else:
            yield f"{module.__name__}.{name}", member


def _is_ours(member: object) -> bool:
    return str(getattr(member, "__module__", "")).partition(".")[0] in OWN_PACKAGES


def _returned(function: object) -> type | None:
    if not inspect.isfunction(function):
        return None
    kind = inspect.signature(function).return_annotation
    kind = vars(sys.modules[function.__module__]).get(kind) if isinstance(kind, str) else kind
    return kind if inspect.isclass(kind) and _is_ours(kind) else None


def _directive(path: str, member: object, manual: str) -> str:
    module, _, name = path.rpartition(".")
    text = f".. currentmodule:: {module}\n\n"
    if not inspect.isclass(member):
        return f"{text}.. autofunction:: {name}\n"
    # Only a class that users construct shows its signature.
    has_signature = re.search(r"(?m)^Parameters$", inspect.getdoc(member) or "")
    text += f".. autoclass:: {name}{'' if has_signature else '()'}\n"
    if members := ", ".join(_members(member, manual)):
        text += f"   :members: {members}\n"
    if issubclass(member, BaseException):
        bases = " and ".join(f"`{base.__name__}`" for base in member.__bases__)
        text += f"\nIt is a subclass of {bases}.\n"
    return text


def _members(owner: type, manual: str) -> Iterator[str]:
    """The methods and properties that the manual uses, or that say what they return."""
    # A member of a public base class is on that class's page.
    bases = [c for c in owner.__mro__ if _is_ours(c)]
    bases = [c for c in bases if c is owner or c.__name__ not in sdre.__all__]
    for name in dict.fromkeys(name for base in bases for name in vars(base)):
        member = inspect.getattr_static(owner, name)
        if isinstance(member, cached_property) or _is_ours(getattr(member, "fget", None)):
            use = rf"\w\.{name}\b(?!\(|\.\w)|`{name}`"
        elif inspect.isroutine(member):
            use = rf"[.`]{name}\("
        else:
            continue
        is_internal = name.startswith("_") or f"{owner.__name__}.{name}" in INTERNAL
        if member.__doc__ and (name == "__call__" or not is_internal):
            has_sections = re.search(r"(?m)^ *-{3,}$", member.__doc__)
            if name == "__call__" or has_sections or re.search(use, manual):
                yield name

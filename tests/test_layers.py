"""The rules of the layout that import-linter's contracts, in pyproject.toml, cannot express."""

import ast
import graphlib
import re
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("sdre", "models", "solvers")
PRIVATE = re.compile(r"_(?!_)\w+")
# Python's own, and public in spite of their looks.
DOCUMENTED = {"_asdict", "_fields", "_make", "_replace", "_exit"}


def test_no_circle_runs_through_a_packages_own_file():
    grimp = pytest.importorskip("grimp")
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100


def foreign_names(root):
    """Each use of an underscore name that its own folder does not define, a library's too."""
    defined, used = defaultdict(set), []
    for path in (path for package in PACKAGES for path in (root / package).rglob("*.py")):
        own = defined[path.parent]
        own.add(path.stem)
        package = ".".join(path.parent.relative_to(root).parts)
        for node in ast.walk(ast.parse(path.read_bytes())):
            match node:
                case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
                    own.add(name)
                case ast.Attribute(ast.Name("self" | "cls"), name, ast.Store()):
                    own.add(name)
                case ast.Attribute(_, name):
                    used.append((path, node.lineno, name))
                case ast.Import(names) | ast.ImportFrom(_, names):
                    for alias in names:
                        full = f"{getattr(node, 'module', '')}.{alias.name}"
                        inside = full.removeprefix(f"{package}.")
                        if any(map(PRIVATE.fullmatch, inside.split("."))) and inside == full:
                            used.append((path, node.lineno, f"_ in {full}"))
    return sorted(
        f"{path.relative_to(root).as_posix()}:{line}: {name}"
        for path, line, name in used
        if re.match(r"_(?!_)", name) and name not in defined[path.parent] | DOCUMENTED
    )


def test_no_underscore_name_is_used_outside_its_package():
    assert foreign_names(ROOT) == []


def test_that_rule_sees_imports_and_attributes(tmp_path):
    files = {
        "solvers/a.py": "class A:\n    def _own(self): pass",
        "solvers/b.py": "from solvers.a import A, _LIMIT\nA()._own()",
        "models/c.py": "from solvers.a import _LIMIT\nimport scipy._lib\nA()._own()",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    places = [found.rpartition(":")[0] for found in foreign_names(tmp_path)]
    assert places == ["models/c.py:1", "models/c.py:2", "models/c.py:3"]


def test_no_folder_has_more_than_15_entries():
    entries = defaultdict(set)
    for package in (*PACKAGES, "tests"):
        for path in (ROOT / package).rglob("*"):
            if path.suffix in (".py", ".typed", ".c", ".h"):
                for part in (path, *path.relative_to(ROOT).parents[:-1]):
                    entries[(ROOT / part).parent].add(part.name)
    assert {folder: len(names) for folder, names in entries.items() if len(names) > 15} == {}


def test_the_quick_tests_on_the_oldest_versions_exist():
    def expanded(word):
        if not (braces := re.search(r"\{([^{}]*)\}", word)):
            return {word}
        before, after = word[: braces.start()], word[braces.end() :]
        return {path for part in braces[1].split(",") for path in expanded(before + part + after)}

    words = re.findall(r"tests/\S+", (ROOT / ".ci/oldest").read_text())
    paths = {path for word in words for path in expanded(word)}
    assert len(paths) > 5 and [path for path in paths if not (ROOT / path).exists()] == []


def test_no_class_name_is_used_twice():
    homes = defaultdict(list)
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(path.relative_to(ROOT).as_posix())
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}

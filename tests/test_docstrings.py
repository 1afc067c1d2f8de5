"""Public names are documented as SciPy's are, and every docstring example runs."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import sdre

ROOT = Path(__file__).resolve().parents[1]
# Users receive these and do not construct them.
RETURNED = {"Result", "Solution", "Structure", "HSSMatrix", "Ensemble"}
SECTION = re.compile(r"(?ms)^(\w[\w ]*)\n-{3,}\n(.*?)(?=^\w[\w ]*\n-{3,}$|\Z)")


def public(module):
    for name in module.__all__:
        member = getattr(module, name)
        yield from public(member) if inspect.ismodule(member) else [(name, member)]


PUBLIC = dict(public(sdre))


def faults(member):
    """What the docstring lacks."""
    sections = dict(SECTION.findall(inspect.cleandoc(member.__doc__ or "")))
    wanted, arguments = {"Examples"}, []
    if member.__name__ in RETURNED:
        wanted.add("Attributes")
    elif not (inspect.isclass(member) and issubclass(member, BaseException)):
        parameters = inspect.signature(member).parameters.values()
        arguments = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        wanted |= {"Raises", "Parameters" if arguments else "Attributes"}
        wanted |= set() if inspect.isclass(member) else {"Returns"}
    found = [f"no {title}" for title in sorted(wanted - sections.keys())]
    for title in ("Parameters", "Attributes"):
        entries = re.findall(r"(?m)^\S.*", sections.get(title, ""))
        found += [f"no type for {entry}" for entry in entries if " : " not in entry]
    entries = re.findall(r"(?m)^\w[\w, ]*", sections.get("Parameters", ""))
    named = {name.strip() for entry in entries for name in entry.split(",")}
    found += [f"no entry for {name}" for name in arguments if name not in named]
    if not any(e.want for e in doctest.DocTestParser().get_examples(sections.get("Examples", ""))):
        found.append("no example with an output")
    return found


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_every_part(name):
    assert faults(PUBLIC[name]) == []


def test_that_rule_sees_what_is_missing():
    def gain(A, B):
        """The gain.

        Parameters
        ----------
        A
            The state matrix.

        Examples
        --------
        >>> gain(1, 1)
        """

    assert faults(gain) == [
        "no Raises",
        "no Returns",
        "no type for A",
        "no entry for B",
        "no example with an output",
    ]


def examples():
    """Those of a public name must import what they use. Others get their module's names."""
    alone = {member.__doc__ for member in PUBLIC.values()}
    for package in ("sdre", "models", "solvers"):
        for path in sorted((ROOT / package).rglob("*.py")):
            if ">>> " in path.read_text("utf-8"):
                name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
                module = importlib.import_module(name.removesuffix(".__init__"))
                for test in doctest.DocTestFinder().find(module):
                    if test.docstring in alone:
                        test.globs = {"__name__": "__main__"}
                    if test.examples:
                        yield pytest.param(test, id=test.name)


@pytest.mark.filterwarnings("error::sdre.SdreWarning")
@pytest.mark.parametrize("test", list(examples()))
def test_an_example_runs(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(test, out=report.append).failed, "".join(report)

"""The site's builder, on small manuals. `make docs` builds the real one."""

import importlib
from pathlib import Path

import pytest

pytest.importorskip("sphinx")
# MyST calls a part of Sphinx that is due to change.
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture
def build(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs" / "site")

    def build(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text, "utf-8")
        builder = importlib.import_module("make_site")
        return builder.make_site(tmp_path.resolve(), with_reference=False)

    return build


def test_a_site_has_every_page_and_typeset_formulas(build, tmp_path):
    files = {
        "README.md": "# Front\n\n## Limits\n\n[Weights](docs/tuning.md#q-and-r), $x^2$",
        "docs/tuning.md": "# Tuning\n\n## Q and R\n\n[Back](../README.md#limits)\n\n"
        "[A script](../examples/rod.py)\n\n```math\n\\frac{a}{b}\n```",
        "docs/unforeseen.md": "# Unforeseen",
        "examples/rod.py": "conductivity = 1",
    }
    assert build(files) == 0
    front, tuning, script = (
        (tmp_path / "build/site" / f"{name}.html").read_text("utf-8")
        for name in ("index", "docs/tuning", "examples/rod.py")
    )
    assert 'href="docs/unforeseen.html"' in front and "<msup>" in front
    assert 'href="../index.html#limits"' in tuning and "<mfrac>" in tuning
    assert "conductivity" in script


def test_each_fault_is_named_and_fails_the_build(build, capsys):
    faults = {
        "lost-page": "[a](docs/lost-page.md)",
        "lost-heading": "[a](docs/tuning.md#lost-heading)",
        "lost-here": "[a](#lost-here)",
        "lost.py": "[a](examples/lost.py)",
        "lost.png": "![a](lost.png)",
        "lost-raw": '<a href="docs/tuning.html#lost-raw">a</a>',
        "remote.png": "![a](https://example.invalid/remote.png)",
        "\\lostcommand": "$\\lostcommand x$",
    }
    readme = "\n\n".join(["# Front", *faults.values()])
    assert build({"README.md": readme, "docs/tuning.md": "# Tuning"}) != 0
    printed = capsys.readouterr().err
    assert [name for name in faults if name not in printed] == []

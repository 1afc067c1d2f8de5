"""Run every snippet of the README and the manual, each page in an empty folder of its own."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sdre

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?^```(\w*)\n(.*?)^```$", re.M | re.S)
COMMAND = re.compile(r"^(?:python -m )?sdre (.*)$", re.M)


def steps_of(page):
    """The page as Python statements: write a file, run a block, or run a command."""
    for name, language, text in BLOCK.findall(page.read_text("utf-8")):
        if name:
            yield f"__import__('pathlib').Path({name!r}).write_text({text!r}, 'utf-8')"
        elif language == "python":
            yield text
        elif language == "bash":
            for line in COMMAND.findall(text.replace("\\\n", " ")):
                command = [sys.executable, "-m", "sdre", *shlex.split(line, comments=True)]
                yield f"__import__('subprocess').run({command!r}, check=True)"


@pytest.mark.parametrize("page", [p for p in PAGES if any(steps_of(p))], ids=lambda p: p.name)
def test_snippets_run(page, tmp_path):
    shutil.copytree(ROOT / "scenarios", tmp_path / "scenarios")
    script = tmp_path / "snippets.py"
    script.write_text("\n".join(steps_of(page)), "utf-8")
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}
    done = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", BLOCK.sub("", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in sdre.__all__ if not re.search(rf"`{name}\b", page)] == []

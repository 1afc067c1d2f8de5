"""Build the site in build/site, from the README, the manual and the docstrings.

It fails on a broken link or anchor, and on anything that a page would fetch from the network.
"""

import re
import shutil
import sys
from collections.abc import Iterator
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

from reference import reference_pages
from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
# A page that is not named here is listed under "More". A name without a page is skipped.
NAVIGATION = {
    "Learn": "tutorial tutorial-pde examples",
    "Guide": "own-plant control tuning export scenarios matrix-files plots studies",
    "Solvers": "solvers structure algorithms performance paper",
    "Look up": "api ../reference/index architecture",
}
PICTURES = (".png", ".svg", ".gif", ".jpg")
LANGUAGES = {".py": "python", ".yaml": "yaml", ".toml": "toml", ".c": "c", ".h": "c"}
# A link's target. Code is matched too, so that it is passed over.
LINK = re.compile(r"(?ms)^```.*?^```$|`[^`\n]*`|(?<=\]\()(?P<target>[^)#\s]+)")


def write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8")


def gather_page(page: Path, root: Path, source: Path) -> str:
    """The page's text. Its pictures are copied, and any other linked file gets a page."""

    def relink(found: re.Match[str]) -> str:
        target = found["target"]
        file = (page.parent / unquote(target or "")).resolve()
        if not (target and file.is_file() and file.is_relative_to(root)):
            return found[0]
        place = file.relative_to(root)
        if file == root / "README.md":
            return target.removesuffix("README.md") + "index.md"
        if file.suffix == ".md":
            return target
        if file.suffix in PICTURES:
            (source / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, source / place)
            return target
        listing = f"`````{LANGUAGES.get(file.suffix, 'text')}\n{file.read_text('utf-8')}\n`````"
        heading = f"---\norphan: true\n---\n# {place.as_posix()}"
        write(source / f"{place}.md", f"{heading}\n\n{listing}\n")
        return f"{target}.md"

    return LINK.sub(relink, page.read_text("utf-8"))


def navigation(source: Path) -> str:
    groups = {title: names.split() for title, names in NAVIGATION.items()}
    listed = {name for names in groups.values() for name in names}
    pages = sorted(page.relative_to(source / "docs") for page in (source / "docs").rglob("*.md"))
    names = [page.with_suffix("").as_posix() for page in pages if len(page.suffixes) == 1]
    groups["More"] = [name for name in names if name not in listed]
    text = ""
    for title, names in groups.items():
        if found := [f"docs/{name}" for name in names if any(source.glob(f"docs/{name}.[mr]*"))]:
            text += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {title}", *found, "```\n"])
    return text


def gather(root: Path, source: Path, with_reference: bool) -> None:
    """Sphinx's sources, laid out as the repository is, so that the pages' own links hold."""
    pages = [page.relative_to(root) for page in sorted((root / "docs").rglob("*.md"))]
    texts = {page: gather_page(root / page, root, source) for page in pages}
    front = gather_page(root / "README.md", root, source)
    for page, text in texts.items():
        write(source / page, text)
    if with_reference:
        for name, text in reference_pages("\n".join([front, *texts.values()])).items():
            write(source / "reference" / name, text)
    write(source / "index.md", front + navigation(source))


class Page(HTMLParser):
    """The anchors of a built page, the links that it offers and the files that it loads."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors, self.links, self.loads = {""}, [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        for name, value in attrs:
            if name == "id":
                self.anchors.add(value or "")
            elif name in ("href", "src"):
                (self.links if tag == "a" else self.loads).append(value or "")


def faults(site: Path) -> Iterator[str]:
    """What Sphinx does not check: raw HTML, the theme's own links, and files on the network."""
    pages = {path: Page(path) for path in sorted(site.rglob("*.html"))}
    for path, page in pages.items():
        for address in dict.fromkeys(page.links + page.loads):
            url, name = urlsplit(address), path.relative_to(site).as_posix()
            if url.scheme or url.netloc:
                if address in page.loads and url.scheme != "data":
                    yield f"{name}: {address} would be fetched from the network"
                continue
            target = (path.parent / unquote(url.path)).resolve() if url.path else path
            if not target.is_file():
                yield f"{name}: {address} leads to no file"
            elif target in pages and unquote(url.fragment) not in pages[target].anchors:
                yield f"{name}: {address} leads to no anchor"


def make_site(root: Path, with_reference: bool = True) -> int:
    """Build the site of a checkout afresh, and return an exit status."""
    source, site = root / "build" / "site-source", root / "build" / "site"
    for folder in (source, site):
        shutil.rmtree(folder, ignore_errors=True)
    gather(root, source, with_reference)
    options = [
        "--quiet",
        "--fail-on-warning",
        "--conf-dir",
        HERE,
        "--doctree-dir",
        source / ".cache",
    ]
    status = build_main([str(word) for word in (*options, source, site)])
    for fault in faults(site):
        print(fault, file=sys.stderr)
        status = 1
    print("The site has the faults above." if status else f"Open {(site / 'index.html').as_uri()}")
    return status


if __name__ == "__main__":
    sys.exit(make_site(HERE.parents[1]))

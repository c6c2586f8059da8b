"""The manual as web pages, since Windows has no program for Markdown."""

import html
import posixpath
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from markdown_it import MarkdownIt

from skyline_tool.errors import InputError
from skyline_tool.skyline import desktop

_ROOT = Path(__file__).resolve().parents[2]  # the tool folder, or a checkout
SHIPPED = "tool-inf/docs"  # where the Tool Store looks for index.html
# The pages that lie beside docs/, and what they become
ROOT_PAGES = {
    "README.md": "index.html",
    "CONTRIBUTING.md": "contributing.html",
    "CITATION.cff": "citation.html",
}
_HELP_PAGE = "guides/tutorial.html"
# By folder: the heading in the navigation, and the order of reading. Other pages come last.
_GROUPS = {
    "guides": (
        "Guides",
        "install tutorial review dia-study targeted-assay raw-runs which-column cluster",
    ),
    "methods": (
        "Methods",
        "curation scoring quantities normalization design search library identification",
    ),
    "reference": ("Reference", "skyline commands settings inputs runs libraries files"),
    "": ("About", "index citation contributing"),
}
_PAGE = """<!doctype html><html lang="en"><meta charset="utf-8"><title>SkyDIA: {title}</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body {{ font: 16px/1.55 system-ui, sans-serif; max-width: 70em; margin: 0 auto; color: #1c2430;
  display: flex; align-items: start; gap: 2.5em; padding: 0 1em }}
nav {{ flex: 0 0 15em; font-size: 14px; position: sticky; top: 0; max-height: 100vh;
  overflow-y: auto }}
nav b {{ display: block; margin-top: 1em }} nav a {{ display: block; text-decoration: none }}
nav [aria-current] {{ color: inherit; background: #e8eef7 }}
main {{ flex: 1; min-width: 0; padding-bottom: 3em }} a[href] {{ color: #1558b0 }}
table {{ border-collapse: collapse; margin: 1em 0 }} th {{ background: #f4f4f4; text-align: left }}
td, th {{ border: 1px solid #ccc; padding: .2em .6em; vertical-align: top }}
td + td code {{ overflow-wrap: break-word }}
pre {{ background: #f4f4f4; padding: .6em; overflow-x: auto }} img {{ max-width: 100% }}
@media (max-width: 50em) {{ body {{ flex-direction: column-reverse }} main {{ width: 100% }}
  nav {{ position: static; max-height: none }} }}
@media print {{ nav {{ display: none }} }}
</style><nav>{menu}</nav>
<main>{body}</main></html>"""


class _Page(NamedTuple):
    source: str  # from the root
    target: str  # from the manual's folder
    markdown: str

    @property
    def title(self) -> str:
        found = re.search(r"^# (.+)", self.markdown, re.MULTILINE)
        return html.escape(found[1].replace("`", "") if found else self.target)

    def link_to(self, target: str) -> str:
        return posixpath.relpath(f"/{target}", posixpath.dirname(f"/{self.target}"))


def open_manual() -> None:
    """The one that the zip brought, or else one that is made now."""
    if not (page := _ROOT / SHIPPED / _HELP_PAGE).is_file():
        page = write_manual(Path(tempfile.mkdtemp(prefix="skydia-manual-")))
    print(f"The manual: {page}")
    desktop.show(page)


def write_manual(folder: Path) -> Path:
    """The folders of docs/, with the README as index.html. Returns the page that Help opens."""
    docs = _ROOT / "docs"
    if not (docs / "guides").is_dir():
        raise InputError(_ROOT, "this install has no manual", "Read docs/ in SkyDIA's source")
    targets = _targets()
    pages = [_read(*one) for one in targets.items() if one[1].endswith(".html")]
    try:
        shutil.copytree(docs, folder, ignore=shutil.ignore_patterns("*.md"), dirs_exist_ok=True)
        for page in pages:
            body, menu = _relinked(render(page.markdown), page, targets), _menu(pages, page)
            text = _PAGE.format(title=page.title, menu="".join(menu), body=body)
            (folder / page.target).write_text(text, "utf-8")
    except OSError as error:
        raise InputError(folder, f"cannot be written ({error})", "Free some space") from None
    return folder / _HELP_PAGE


def render(markdown: str) -> str:
    """HTML whose headings have the anchors that GitHub gives them."""
    body = MarkdownIt("commonmark").enable("table").render(markdown)
    return re.sub(r"<h(\d)>(.*?)</h", lambda h: f'<h{h[1]} id="{_anchor(h[2])}">{h[2]}</h', body)


def _anchor(heading: str) -> str:
    text = html.unescape(re.sub(r"<[^>]+>", "", heading))
    return re.sub(r"[^\w -]", "", text).lower().replace(" ", "-")


def _targets() -> dict[str, str]:
    """Where each page and picture goes in the manual, by its path from the root."""
    docs = _ROOT / "docs"
    names = sorted(path.relative_to(docs).as_posix() for path in docs.rglob("*.*"))
    return ROOT_PAGES | {f"docs/{name}": re.sub(r"\.md$", ".html", name) for name in names}


def _read(source: str, target: str) -> _Page:
    text = (_ROOT / source).read_text("utf-8")
    if not source.endswith(".md"):  # Windows has no program for a .cff file either
        text = f"# How to cite\n\n```\n{text}```\n"
    return _Page(source, target, text)


def _relinked(body: str, page: _Page, targets: Mapping[str, str]) -> str:
    """A link to a file that the manual lacks, such as a script, becomes plain text."""

    def relink(link: re.Match[str]) -> str:
        source = posixpath.normpath(posixpath.join(posixpath.dirname(page.source), link[2]))
        return f' {link[1]}="{page.link_to(targets[source])}{link[3]}"' if source in targets else ""

    return re.sub(r' (href|src)="([^":#]+)(#[^"]*|)"', relink, body)


def _menu(pages: Sequence[_Page], current: _Page) -> Iterator[str]:
    for folder, (heading, order) in _GROUPS.items():
        yield f"<b>{heading}</b>"
        rank = {name: n for n, name in enumerate(order.split())}
        own = [page for page in pages if posixpath.dirname(page.target) == folder]
        for page in sorted(own, key=lambda p: rank.get(PurePosixPath(p.target).stem, len(rank))):
            mark = ' aria-current="page"' if page == current else ""
            yield f'<a href="{current.link_to(page.target)}"{mark}>{page.title}</a>'

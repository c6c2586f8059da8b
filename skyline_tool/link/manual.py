"""The manual as web pages, since Windows has no program for Markdown."""

import html
import re
import shutil
import tempfile
from pathlib import Path

from markdown_it import MarkdownIt

from skyline_tool.errors import InputError
from skyline_tool.link import desktop

_ROOT = Path(__file__).resolve().parents[2]  # the tool folder, or a checkout
SHIPPED = "tool-inf/docs"  # where the Tool Store looks for index.html
_HELP_PAGE = "skyline.html"
_PAGE = """<!doctype html><html lang="en"><meta charset="utf-8"><title>SkyDIA: {title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 60em; margin: 1em auto; padding: 0 1em }}
nav {{ display: flex; flex-wrap: wrap; gap: 0 1em; border-bottom: 1px solid #ccc }}
table {{ border-collapse: collapse }} td, th {{ border: 1px solid #ccc; padding: .2em .6em }}
pre {{ background: #f4f4f4; padding: .6em; overflow-x: auto }} img {{ max-width: 100% }}
</style><nav>{menu}</nav>
{body}</html>"""


def open_manual() -> None:
    """The one that the zip brought, or else one that is made now."""
    if not (page := _ROOT / SHIPPED / _HELP_PAGE).is_file():
        page = write_manual(Path(tempfile.mkdtemp(prefix="skydia-manual-")))
    print(f"The manual: {page}")
    desktop.show(page)


def write_manual(folder: Path) -> Path:
    """All pages side by side, with the README as index.html. Returns the page that Help opens."""
    docs = _ROOT / "docs"
    if not (docs / _HELP_PAGE).with_suffix(".md").is_file():
        raise InputError(_ROOT, "this install has no manual", "Read docs/ in SkyDIA's source")
    pages = {"index": _ROOT / "README.md"} | {path.stem: path for path in sorted(docs.glob("*.md"))}
    menu = "".join(f'<a href="{name}.html">{name}</a>' for name in pages)
    try:
        shutil.copytree(docs, folder, ignore=shutil.ignore_patterns("*.md"), dirs_exist_ok=True)
        for name, path in pages.items():
            page = _PAGE.format(title=name, menu=menu, body=_render(path.read_text("utf-8")))
            (folder / f"{name}.html").write_text(page, "utf-8")
    except OSError as error:
        raise InputError(folder, f"cannot be written ({error})", "Free some space") from None
    return folder / _HELP_PAGE


def _render(markdown: str) -> str:
    body = MarkdownIt("commonmark").enable("table").render(markdown)
    body = re.sub(r'\b(href|src)="docs/', r'\1="', body).replace('href="../README.', 'href="index.')
    body = re.sub(r'(href="[^":]+)\.md\b', r"\1.html", body)
    return re.sub(r"<h(\d)>(.*?)</h", lambda h: f'<h{h[1]} id="{_anchor(h[2])}">{h[2]}</h', body)


def _anchor(heading: str) -> str:
    """As GitHub makes them, so that the pages' own links work."""
    text = html.unescape(re.sub(r"<[^>]+>", "", heading))
    return re.sub(r"[^\w -]", "", text).lower().replace(" ", "-")

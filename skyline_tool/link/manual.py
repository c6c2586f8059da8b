"""The manual as web pages, since Windows has no program for Markdown."""

import html
import re
import shutil
from pathlib import Path

from markdown_it import MarkdownIt

from skyline_tool.errors import InputError

_ROOT = Path(__file__).resolve().parents[2]  # the tool folder, or a checkout
_FIRST_PAGE = "docs/skyline.html"
_PAGE = """<!doctype html><html lang="en"><meta charset="utf-8"><title>SkyDIA: {title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 60em; margin: 1em auto; padding: 0 1em }}
nav {{ display: flex; flex-wrap: wrap; gap: 0 1em; border-bottom: 1px solid #ccc }}
table {{ border-collapse: collapse }} td, th {{ border: 1px solid #ccc; padding: .2em .6em }}
pre {{ background: #f4f4f4; padding: .6em; overflow-x: auto }} img {{ max-width: 100% }}
</style><nav>{menu}</nav>
{body}</html>"""


def write_manual(folder: Path) -> Path:
    """Returns the page to open."""
    if not (_ROOT / _FIRST_PAGE).with_suffix(".md").is_file():
        raise InputError(_ROOT, "this install has no manual", "Read docs/ in SkyDIA's source")
    names = [path.relative_to(_ROOT) for path in (_ROOT / "README.md", *_pages())]
    try:
        shutil.copytree(_ROOT / "docs", folder / "docs", dirs_exist_ok=True)
        for name in names:
            (folder / name).with_suffix(".html").write_text(_render(name, names), "utf-8")
    except OSError as error:
        raise InputError(folder, f"cannot be written ({error})", "Free some space") from None
    return folder / _FIRST_PAGE


def _pages() -> list[Path]:
    return sorted((_ROOT / "docs").glob("*.md"))


def _render(name: Path, names: list[Path]) -> str:
    body = MarkdownIt("commonmark").enable("table").render((_ROOT / name).read_text("utf-8"))
    body = re.sub(r'(href="[^":]+)\.md\b', r"\1.html", body)
    body = re.sub(r"<h(\d)>(.*?)</h", lambda h: f'<h{h[1]} id="{_anchor(h[2])}">{h[2]}</h', body)
    up = "../" * (len(name.parts) - 1)
    links = (f'<a href="{up}{n.with_suffix(".html").as_posix()}">{n.stem}</a>' for n in names)
    return _PAGE.format(title=name.stem, menu="".join(links), body=body)


def _anchor(heading: str) -> str:
    """As GitHub makes them, so that the pages' own links work."""
    text = html.unescape(re.sub(r"<[^>]+>", "", heading))
    return re.sub(r"[^\w -]", "", text).lower().replace(" ", "-")

"""Put the sections, their data and the scripts into one file."""

import base64
import hashlib
from collections.abc import Sequence
from importlib import util
from pathlib import Path

import jinja2

from skyline_tool.ledger import Record
from skyline_tool.web.report.headline import headline, scope_of
from skyline_tool.web.report.parts import Section, as_json, clipped
from skyline_tool.web.report.summary import findings, next_step

_MAX_LINES, _MAX_LINE = 40, 1000


def write_page(record: Record, sections: Sequence[Section], path: Path) -> None:
    notes = [text for text in record["notes"] if text not in record["warnings"]]
    folds = {
        "All counts": list(findings(record)),
        f"Notes ({len(notes):,})": notes,
        f"Skipped ({len(record['skipped']):,})": [
            f"{n:,} {what}" for what, n in record["skipped"].items()
        ],
    }
    data = [
        {"charts": one.charts, "listing": one.listing and vars(one.listing)} for one in sections
    ]
    scripts = [_plotly(), _asset("chromatograms.js"), _asset("page.js")] if sections else []
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        _asset("page.html").decode()
    )
    page = template.render(
        record=record,
        inputs=_bounded([Path(one["path"]).name for one in record["inputs"]]),
        scope=scope_of(record),
        figures=headline(record),
        warnings=_bounded(record["warnings"]),
        folds={title: _bounded(lines) for title, lines in folds.items() if lines},
        next_step=next_step(record),
        sections=sections,
        data=as_json(data),
        style=_asset("page.css").decode(),
        script_hashes=" ".join(map(_policy_hash, scripts)),
    )
    # As bytes and apart from the template: decoding and copying Plotly takes a fifth of a second.
    with path.open("wb") as file:
        file.write(page.encode(errors="replace"))
        for script in scripts:
            file.writelines((b"<script>", script, b"</script>"))
        file.write(b"\n</body>\n</html>\n")


def _bounded(lines: Sequence[str]) -> list[str]:
    rest = [f"and {len(lines) - _MAX_LINES:,} more in run.json"] if lines[_MAX_LINES:] else []
    return [clipped(text, _MAX_LINE) for text in lines[:_MAX_LINES]] + rest


def _asset(name: str) -> bytes:
    return _read(Path(__file__).with_name(name))


def _plotly() -> bytes:
    """Plotly's script, found without importing the package."""
    package = util.find_spec("plotly")
    assert package and package.origin
    return _read(Path(package.origin).parent / "package_data/plotly.min.js")


def _read(path: Path) -> bytes:
    """A browser drops carriage returns before it checks a script's hash."""
    return path.read_bytes().replace(b"\r\n", b"\n")


def _policy_hash(script: bytes) -> str:
    """The page's policy lets the browser run these scripts and no others."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script).digest()).decode()}'"

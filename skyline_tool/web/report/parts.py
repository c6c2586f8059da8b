"""What a page is made of, and how it is kept small."""

import html
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dia_plugins.data.arrays import Ints

Json = dict[str, Any]

# With Plotly's 5 MB and the charts, which thin their points, these keep a page under 25 MB.
_LIST_BYTES, _DETAIL_BYTES = 3_000_000, 11_000_000
MAX_ROWS, MAX_DETAILS = 20_000, 1500
_MAX_POINTS = 400
_AXIS_LETTERS = 60

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#8a8f98"


@dataclass
class SearchableTable:
    """A table to search and sort. The first rows have details, which a click draws."""

    columns: Sequence[str]
    rows: list[list[Any]]
    details: list[Json]
    total: int


@dataclass
class Section:
    title: str
    text: str
    charts: list[Json] = field(default_factory=list)
    listing: SearchableTable | None = None
    concerns: list[str] = field(default_factory=list)  # notes; the Urgent ones open the page


def listing(
    columns: Sequence[str], rows: Iterable[Sequence[Any]], details: Iterable[Json], total: int
) -> SearchableTable:
    """As many rows, and as many details, as fit. No more are asked of the iterables."""
    cells = ([_cell(value) for value in row] for row in rows)
    kept = _while_it_fits(cells, _LIST_BYTES, MAX_ROWS)
    shown = _while_it_fits(details, _DETAIL_BYTES, min(MAX_DETAILS, len(kept)))
    return SearchableTable(columns, kept, shown, total)


def _while_it_fits(items: Iterable[Any], room: int, most: int) -> list[Any]:
    kept = []
    for _, item in zip(range(most), items, strict=False):
        room -= len(as_json(item))
        if room < 0:
            break
        kept.append(item)
    return kept


def _cell(value: Any) -> Any:
    if isinstance(value, int | float):
        return value if isinstance(value, int) else numbers([value], 7 if 1 < value < 1e4 else 3)[0]
    return clipped(value) if isinstance(value, str) else None


def read_result(path: Path) -> pd.DataFrame:
    """A result table. Names stay text, even where they look like numbers or like "NA"."""
    names = "ReplicateName", "FileName", "SampleName", "Report", "Condition", "ProteinName"
    text = dict.fromkeys((*names, "PeptideModifiedSequence", "Batch"), str)
    table = pd.read_csv(path, dtype=text, keep_default_na=False, na_values=[""])
    return table.fillna(dict.fromkeys(text, ""))


def as_json(content: Any) -> str:
    """ASCII without "<", so that no text can end the script element that holds it."""
    return json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def clipped(text: str, length: int = 120) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def label(text: object) -> str:
    """Users' text for a chart. Plotly reads tags and entities in it."""
    return html.escape(clipped(str(text), 60), quote=False)


def numbers(values: ArrayLike, digits: int = 5) -> list[float | None]:
    items = np.asarray(values, float).tolist()
    return [float(f"{x:.{digits}g}") if abs(x) < np.inf else None for x in items]


def evenly(count: int, most: int) -> Ints:
    """Up to `most` places spread over `count`, the ends included."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def line(name: object, x: ArrayLike, y: ArrayLike, colour: str | None = None, **style: Any) -> Json:
    at = evenly(len(np.asarray(x)), _MAX_POINTS)
    points = {"x": numbers(np.asarray(x)[at]), "y": numbers(np.asarray(y)[at])}
    return {"name": label(name), "mode": "lines", "line": {"color": colour, **style}, **points}


def bars(name: str, labels: Iterable[object], y: ArrayLike, colour: str = BLUE) -> Json:
    x = list(map(label, labels))
    return {"type": "bar", "name": name, "x": x, "y": numbers(y), "marker": {"color": colour}}


def ranked_bars(title: str, unit: str, values: "pd.Series[float]") -> Json:
    """Lying down, so that their names can be read."""
    names, look = list(map(label, values.index)), {"orientation": "h", "marker": {"color": BLUE}}
    figure = chart(title, unit, "", [{"type": "bar", "x": numbers(values), "y": names, **look}])
    figure["layout"]["yaxis"] |= {"type": "category", "autorange": "reversed", "dtick": 1}
    return figure


def chart(title: str, x: str, y: str, series: Sequence[Json], **layout: Any) -> Json:
    """A Plotly figure as plain data: importing its Python classes would take half a second."""
    names = {value for one in series for value in one["x"] if isinstance(value, str)}
    axes = {
        "xaxis": {"title": {"text": x}, "automargin": True, "zeroline": False},
        "yaxis": {"title": {"text": y}, "automargin": True},
    }
    if names:
        # More text than this would be turned and squeezed. Pointing at a mark shows its name.
        axes["xaxis"] |= {
            "type": "category",
            "showticklabels": sum(map(len, names)) <= _AXIS_LETTERS,
        }
    return {"title": title, "data": series, "layout": axes | layout}

"""The assay's curves and repeat injections, before and after."""

from pathlib import Path

from skyline_tool.ledger import first_few
from skyline_tool.review.parts import (
    BLUE,
    GREY,
    MAX_ROWS,
    ORANGE,
    Json,
    Section,
    chart,
    evenly,
    label,
    line,
    listing,
    numbers,
    read_result,
)

_TEXT = (
    "The mean error of each calibration curve, and the CV of each set of QCs or repeat injections, "
    "in percent. Points under the diagonal have improved. These figures played no part in choosing "
    "peaks or transitions."
)
_MAX_POINTS = 2000
_COLUMNS = "PeptideModifiedSequence", "Series", "Measure", "Response", "Before", "After"


def performance_section(folder: Path) -> Section | None:
    path = folder / "tables/performance.csv"
    if not path.exists() or not len(table := read_result(path)):
        return None
    table = table.iloc[((table.Before + 1) / (table.After + 1)).argsort(kind="stable")]

    def points(name: str, is_worse: bool, colour: str) -> Json:
        own = table[table.Worse == is_worse]
        own = own.iloc[evenly(len(own), _MAX_POINTS)]
        text = list(map(label, own.PeptideModifiedSequence + ", " + own.Series))
        at = {"x": numbers(own.Before.clip(lower=0.1)), "y": numbers(own.After.clip(lower=0.1))}
        return {"name": name, "mode": "markers", "marker": {"color": colour}, "text": text, **at}

    ends = [max(table.Before.min(), 0.1), table.Before.max()]
    series = [points("not clearly worse", False, BLUE), points("worse", True, ORANGE)]
    series.append(line("unchanged", ends, ends, GREY, dash="dot"))
    figure = chart("Curve errors and CVs", "Before (%)", "After (%)", series)
    for axis in ("xaxis", "yaxis"):
        figure["layout"][axis]["type"] = "log"
    rows = zip(*(table[name].head(MAX_ROWS).tolist() for name in _COLUMNS), strict=True)
    shown = listing(["Analyte", *_COLUMNS[1:]], rows, (), len(table))
    worse = table.PeptideModifiedSequence[table.Worse].unique().tolist()
    names = first_few(worse, 5)
    concerns = [f"Analytes with a curve or CV that got worse: {names}."] if worse else []
    return Section("Assay performance", _TEXT, [figure], shown, concerns)

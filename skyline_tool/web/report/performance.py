"""The assay's curves and repeat injections, before and after."""

import pandas as pd

from skyline_tool.ledger import Record, Urgent, first_few
from skyline_tool.web.report.parts import (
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
)

_TEXT = (
    "The mean error of each calibration curve, and the CV of each set of QCs or repeat injections, "
    "in percent. Points under the diagonal have improved. These figures played no part in choosing "
    "peaks or transitions."
)
_MAX_POINTS = 2000
_TICKS = [0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000]
_COLUMNS = "PeptideModifiedSequence", "Series", "Measure", "Before", "After"


def medians_of(table: pd.DataFrame) -> Record:
    """For the headline, by measure."""
    return {
        str(measure): {"series": len(own)}
        | {f"median_{when.lower()}": round(own[when].median(), 2) for when in ("Before", "After")}
        for measure, own in table.groupby("Measure", sort=False)
    }


def performance_section(table: pd.DataFrame) -> Section:
    table = table.iloc[((table.Before + 1) / (table.After + 1)).argsort(kind="stable")]

    def points(name: str, is_worse: bool, colour: str) -> Json:
        own = table[table.Worse == is_worse]
        own = own.iloc[evenly(len(own), _MAX_POINTS)]
        text = list(map(label, own.PeptideModifiedSequence + ", " + own.Series))
        at = {"x": numbers(own.Before.clip(lower=0.1)), "y": numbers(own.After.clip(lower=0.1))}
        return {"name": name, "mode": "markers", "marker": {"color": colour}, "text": text, **at}

    ends = [max(table.Before.min(), 0.1), table.Before.max()]
    series = [points("not clearly worse", False, BLUE), points("worse", True, ORANGE)]
    series = [one for one in series if one["x"]]
    series.append(line("unchanged", ends, ends, GREY, dash="dot"))
    figure = chart("Curve errors and CVs", "Before (%)", "After (%)", series)
    for axis in ("xaxis", "yaxis"):
        figure["layout"][axis] |= {"type": "log", "tickvals": _TICKS}
    rows = zip(*(table[name].head(MAX_ROWS).tolist() for name in _COLUMNS), strict=True)
    shown = listing(["Analyte", *_COLUMNS[1:]], rows, (), len(table))
    worse = table.PeptideModifiedSequence[table.Worse].unique().tolist()
    names = first_few(worse, 5)
    text = Urgent(f"Review these analytes, as a curve or a CV of theirs got worse: {names}.")
    concerns: list[str] = [text] if worse else []
    return Section("Assay performance", _TEXT, [figure], shown, concerns)

"""The overview of the runs: which stand apart, and how their times were aligned."""

from collections.abc import Iterator

import pandas as pd

from dia_plugins.quantification.tuning import MIN_COMPARED_RUNS
from skyline_tool.ledger import Urgent, first_few
from skyline_tool.web.report.parts import (
    BLUE,
    GREY,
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

_MAX_CURVES, _MAX_POINTS, _MAX_EXPLAINED = 24, 3000, 2
_COLOURS = {"sample": BLUE, "outlying": ORANGE, "standard": "#8456b8", "blank": GREY}
_TEXT = (
    "A point is a run, against the median of all; point at one to see its name. Blanks are not "
    "judged, and a curve's standards not for their amounts."
)


def run_section(quality: pd.DataFrame, alignment: pd.DataFrame | None = None) -> Section | None:
    """From those two result tables."""
    if len(quality) < 2:
        return None
    outliers = quality[quality.Outlier != ""]
    charts = [*_measures(quality), *_alignment(alignment, quality.index[quality.time != ""])]
    rows = zip(outliers.column, outliers.Outlier, strict=True)
    table = listing(["Outlying run", "Why"], rows, (), len(outliers)) if len(outliers) else None
    text = _TEXT + " No run stands apart." * (table is None and len(quality) >= MIN_COMPARED_RUNS)
    return Section("Run quality", text, charts, table, list(_concerns(outliers)))


def _concerns(outliers: pd.DataFrame) -> Iterator[str]:
    """A shift in time alone asks for nothing, as peaks are matched on a common scale."""
    outliers = outliers[outliers.Outlier != outliers.time]
    if len(outliers) > _MAX_EXPLAINED:
        names = first_few(outliers.column.tolist())
        yield Urgent(
            f"Check the runs that stand apart: {names}. Run quality in the report says why."
        )
        return
    for name, why in zip(outliers.column, outliers.Outlier, strict=True):
        yield Urgent(f"Check the run {name}, which stands apart: {why}.")


def _measures(quality: pd.DataFrame) -> Iterator[Json]:
    has_standards = quality.Log2StandardSignal.notna().any()
    signal = quality.Log2StandardSignal if has_standards else quality.Log2Signal
    measures = {
        "usable": ("Usable peaks", "%", 100 * quality.UsablePeaks / quality.Peaks),
        "signal": ("Internal standards" if has_standards else "Signal", "log2 ratio", signal),
        "width": ("Peak width", "log2 ratio", quality.Log2PeakWidth),
        "time": ("Retention time", "Shift (min)", quality.TimeShift),
        "mass": ("Mass error", "ppm", quality.MassOffsetPPM),
    }
    for measure, (title, unit, values) in measures.items():
        if values.nunique() < 2:
            continue
        kinds = quality.Role.mask(quality[measure] != "", "outlying")
        series = [
            _points(str(kind), quality.column[own.index], own)
            for kind, own in values.dropna().groupby(kinds, sort=False)
        ]
        figure = chart(title, "Run", unit, series)
        figure["layout"]["xaxis"] |= {"dtick": 1} if len(quality) < 10 else {}
        yield figure


def _points(name: str, runs: "pd.Series[str]", values: "pd.Series[float]") -> Json:
    at = evenly(len(runs), _MAX_POINTS)
    return {
        "name": name,
        "mode": "markers",
        "marker": {"color": _COLOURS.get(name, "#2a9250"), "size": 8},
        "x": (runs.index[at] + 1).tolist(),
        "y": numbers(values.iloc[at], 3),
        "text": list(map(label, runs.iloc[at])),
    }


def _alignment(alignment: pd.DataFrame | None, outliers: pd.Index) -> Iterator[Json]:
    if alignment is None or not len(runs := alignment.index.unique()):
        return
    shown = runs[evenly(len(runs), _MAX_CURVES)].union(runs.intersection(outliers)[:_MAX_CURVES])
    series = []
    for run, own in alignment.loc[shown].groupby(level=0):
        name, colour = own.ReplicateName.iloc[0], ORANGE if run in outliers else BLUE
        series.append(line(name, own.CommonTime, own.RunTime - own.CommonTime, colour, width=1))
    part = f", {len(shown)} of {len(runs)} runs" * (len(shown) < len(runs))
    yield chart(
        f"Alignment{part}", "Common time (min)", "Run's shift (min)", series, showlegend=False
    )

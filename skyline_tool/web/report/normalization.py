"""Charts of the bias that normalization found, from its tables."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from skyline_tool.ledger import Record
from skyline_tool.web.report.headline import is_corrected
from skyline_tool.web.report.parts import (
    BLUE,
    GREY,
    Json,
    Section,
    chart,
    evenly,
    label,
    line,
    numbers,
    ranked_bars,
    read_result,
)

_MAX_CURVES, _MAX_BOXES, _MAX_KEYS = 24, 100, 8
_RUN = ["Report", "ReplicateName", "FileName", "SampleName"]
_SHAPES = "circle", "square", "diamond", "triangle-up", "star"
_BOX = {"lowerfence": "P5", "q1": "Q1", "median": "Median", "q3": "Q3", "upperfence": "P95"}
_MIN_COMPONENT_RUNS = 4
_TEXT = "Boxes span the quartiles, and whiskers 5% to 95%."
_OF_COMPONENTS = " Among the components, shapes are conditions, and crosses are controls."
_OF_CURVES = " A curve is one run's bias, which was taken out of its areas."


def normalization_section(folder: Path, record: Record) -> Section | None:
    """None if nothing was corrected."""
    if not is_corrected(record["normalization"]):
        return None
    runs, curves, ranking, cvs, methods, components = (
        read_result(folder / f"tables/normalization/{name}.csv")
        for name in ("runs", "curves", "ranking", "cvs", "methods", "components")
    )
    has_design = components.Condition.nunique() > 1 or components.Role.nunique() > 1
    text = _TEXT + _OF_COMPONENTS * has_design + _OF_CURVES * bool(len(curves))
    if "Fraction" in runs:
        cvs, methods, components = (
            t[t.Fraction == t.Fraction.min()] for t in (cvs, methods, components)
        )
        text += " Components, CVs and methods are those of the first fraction."
    charts = [_intensities(runs), *_cvs(cvs, methods), *_components(components)]
    return Section("Normalization", text, [*charts, *_ranking(ranking), *_curves(curves)])


def _components(table: pd.DataFrame) -> Iterator[Json]:
    """Colours are batches, or else conditions. Controls are crosses, and conditions have shapes."""
    by = "Batch" if table.Batch.nunique() > 1 else "Condition"
    shape = np.take(_SHAPES, pd.factorize(table.Condition, sort=True)[0], mode="wrap")
    table = table.assign(shape=np.where(table.Role == "sample", shape, "x"))
    stages = {", " + str(stage): rows for stage, rows in table.groupby("Stage", sort=False)}
    places = [rows[["PC1", "PC2"]].to_numpy() for rows in stages.values()]
    if not places or len(places[0]) < _MIN_COMPONENT_RUNS:
        return
    if (
        places[0].shape == places[-1].shape
        and abs(places[0] - places[-1]).max() < np.ptp(places[0]) / 50
    ):
        stages = {"": next(iter(stages.values()))}  # one factor for each run hardly moves them
    for stage, rows in stages.items():
        series = [
            {
                "name": label(f"{by} {name!s}" if name else f"No {by.lower()}"),
                "mode": "markers",
                "x": numbers(own.PC1),
                "y": numbers(own.PC2),
                "text": list(map(label, own.ReplicateName + " " + own.Condition)),
                "marker": {"symbol": own["shape"].tolist(), "size": 9},
            }
            for name, own in rows.groupby(by)
        ]
        x, y = (f"PC{n} ({rows[f'PC{n}Share'].iloc[0]:.0%})" for n in (1, 2))
        has_key = 1 < len(series) <= _MAX_KEYS
        yield chart(f"Runs by principal components{stage}", x, y, series, showlegend=has_key)


def _boxes(stage: str, names: "pd.Series[str]", rows: pd.DataFrame, prefix: str = "") -> Json:
    edges = {key: numbers(rows[prefix + column]) for key, column in _BOX.items()}
    colour = {"color": GREY if stage == "before" else BLUE}
    return {"type": "box", "name": stage, "x": list(map(label, names)), "marker": colour, **edges}


def _intensities(runs: pd.DataFrame) -> Json:
    runs = runs[runs.BeforeMedian.notna()]
    rows = runs.iloc[evenly(len(runs), _MAX_BOXES)]
    repeat = rows.groupby("ReplicateName").cumcount()
    names = rows.ReplicateName.where(
        repeat == 0, rows.ReplicateName + " #" + (repeat + 1).astype(str)
    )
    series = [_boxes(stage, names, rows, stage.title()) for stage in ("before", "after")]
    return chart("Intensities before and after", "Run", "log2 area", series, boxmode="group")


def _cvs(cvs: pd.DataFrame, methods: pd.DataFrame) -> Iterator[Json]:
    if len(cvs):
        stages = {stage: cvs[cvs.Stage == stage].head(_MAX_BOXES) for stage in ("before", "after")}
        series = [
            _boxes(s, rows.Condition.replace("", "all runs"), rows) for s, rows in stages.items()
        ]
        yield chart("CVs before and after", "Condition", "CV", series, boxmode="group")
    if len(known := methods.set_index("Method").MedianCVUnchanged.dropna()):
        yield ranked_bars("Methods compared", "Median CV of unchanged precursors", known)


def _ranking(ranking: pd.DataFrame) -> Iterator[Json]:
    if len(ranking):
        mean = ranking.groupby("Variable").DevianceRemoved.mean().sort_values(ascending=False)
        mean.index = mean.index.str.replace("_", " ")
        yield ranked_bars("Variable ranking", "Mean deviance removed", mean)


def _curves(curves: pd.DataFrame) -> Iterator[Json]:
    for variable, rows in curves.groupby("Variable", sort=False):
        runs, name = [run for _, run in rows.groupby(_RUN)], str(variable).replace("_", " ")
        shown = [runs[n] for n in evenly(len(runs), _MAX_CURVES)]
        series = [line(run.ReplicateName.iloc[0], run.Value, run.Log2Bias) for run in shown]
        part = f", {len(shown)} of {len(runs)} runs" * (len(shown) < len(runs))
        yield chart(
            f"Bias by {name}{part}",
            name.capitalize(),
            "log2 bias",
            series,
            showlegend=len(shown) <= _MAX_KEYS,
        )

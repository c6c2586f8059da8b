"""Charts of the bias that normalization found, from its tables."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from skyline_tool.ledger import Record
from skyline_tool.review.parts import (
    BLUE,
    GREY,
    Json,
    Section,
    bars,
    chart,
    evenly,
    label,
    line,
    numbers,
    read_result,
)

_MAX_CURVES, _MAX_BOXES = 24, 100
_RUN = ["Report", "ReplicateName", "FileName", "SampleName"]
_SHAPES = "circle", "square", "diamond", "triangle-up", "star"
_BOX = {"lowerfence": "P5", "q1": "Q1", "median": "Median", "q3": "Q3", "upperfence": "P95"}
_TEXT = (
    "Among the components, shapes are conditions, and crosses are QCs and reference samples. "
    "A curve is one run's bias against the study's reference, and was taken out of its areas. "
    "Boxes span the quartiles, and whiskers 5% to 95%."
)


def normalization_section(folder: Path, record: Record) -> Section:
    runs, curves, ranking, cvs, methods, components = (
        read_result(folder / f"tables/normalization/{name}.csv")
        for name in ("runs", "curves", "ranking", "cvs", "methods", "components")
    )
    text = _TEXT
    if "Fraction" in runs:
        cvs, methods, components = (
            t[t.Fraction == t.Fraction.min()] for t in (cvs, methods, components)
        )
        text += " Components, CVs and methods are those of the first fraction."
    charts = [*_components(components), _intensities(runs), *_cvs(cvs, methods)]
    charts += [*_ranking(ranking), *_curves(curves)]
    return Section("Normalization", text, charts, concerns=record["normalization"]["warnings"])


def _components(table: pd.DataFrame) -> Iterator[Json]:
    """Colours are batches, or else conditions. Controls are crosses, and conditions have shapes."""
    by = "Batch" if table.Batch.nunique() > 1 else "Condition"
    shape = np.take(_SHAPES, pd.factorize(table.Condition, sort=True)[0], mode="wrap")
    table = table.assign(shape=np.where(table.Role == "sample", shape, "x"))
    for stage, rows in table.groupby("Stage", sort=False):
        series = [
            {
                "name": label(name or "no " + by.lower()),
                "mode": "markers",
                "x": numbers(own.PC1),
                "y": numbers(own.PC2),
                "text": list(map(label, own.ReplicateName + " " + own.Condition)),
                "marker": {"symbol": own["shape"].tolist(), "size": 9},
            }
            for name, own in rows.groupby(by)
        ]
        x, y = (f"PC{n} ({rows[f'PC{n}Share'].iloc[0]:.0%} of the variance)" for n in (1, 2))
        yield chart(
            f"Runs by principal components, {stage}", x, y, series, legend={"title": {"text": by}}
        )


def _boxes(stage: str, names: "pd.Series[str]", rows: pd.DataFrame, prefix: str = "") -> Json:
    edges = {key: numbers(rows[prefix + column]) for key, column in _BOX.items()}
    colour = {"color": GREY if stage == "before" else BLUE}
    return {"type": "box", "name": stage, "x": list(map(label, names)), "marker": colour, **edges}


def _intensities(runs: pd.DataFrame) -> Json:
    rows = runs.iloc[evenly(len(runs), _MAX_BOXES)]
    repeat = rows.groupby("ReplicateName").cumcount()
    names = rows.ReplicateName.where(
        repeat == 0, rows.ReplicateName + " #" + (repeat + 1).astype(str)
    )
    series = [_boxes(stage, names, rows, stage.title()) for stage in ("before", "after")]
    return chart("Intensities before and after", "", "log2 area", series, boxmode="group")


def _cvs(cvs: pd.DataFrame, methods: pd.DataFrame) -> Iterator[Json]:
    if len(cvs):
        stages = {stage: cvs[cvs.Stage == stage].head(_MAX_BOXES) for stage in ("before", "after")}
        series = [
            _boxes(s, rows.Condition.replace("", "all runs"), rows) for s, rows in stages.items()
        ]
        yield chart("CVs before and after", "Condition", "CV", series, boxmode="group")
    if len(methods):
        series = [bars("", methods.Method, methods.MedianCVUnchanged)]
        yield chart("Methods compared", "", "Median CV of unchanged precursors", series)


def _ranking(ranking: pd.DataFrame) -> Iterator[Json]:
    if len(ranking):
        mean = ranking.groupby("Variable").DevianceRemoved.mean().sort_values(ascending=False)
        series = [bars("", mean.index.str.replace("_", " "), mean)]
        yield chart("Variable ranking", "", "Mean deviance removed", series)


def _curves(curves: pd.DataFrame) -> Iterator[Json]:
    for variable, rows in curves.groupby("Variable", sort=False):
        runs, name = [run for _, run in rows.groupby(_RUN)], str(variable).replace("_", " ")
        shown = [runs[n] for n in evenly(len(runs), _MAX_CURVES)]
        series = [line(run.ReplicateName.iloc[0], run.Value, run.Log2Bias) for run in shown]
        part = f", {len(shown)} of {len(runs)} runs" * (len(shown) < len(runs))
        yield chart(
            f"Bias by {name}{part}", name.capitalize(), "log2 bias", series, showlegend=True
        )

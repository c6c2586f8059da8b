"""Charts of scores and q-values."""

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Floats
from skyline_tool.ledger import Record
from skyline_tool.web.report.overview import Overview
from skyline_tool.web.report.parts import (
    BLUE,
    GREY,
    ORANGE,
    Json,
    Section,
    bars,
    chart,
    evenly,
    line,
)

_Q_VALUES = np.linspace(0, 0.1, 101)
_TEXT = (
    "Decoys stand for false targets. If they do so fairly, the low-scoring targets follow the "
    "decoys' shape, and the comparison of the two starts as a straight line on or under the "
    "diagonal."
)


def score_section(overview: Overview, record: Record) -> Section | None:
    peaks = overview.scores[~np.isnan(overview.scores["score"])]
    targets, decoys = (np.sort(peaks["score"][peaks["is_decoy"] == kind]) for kind in (False, True))
    if not len(targets) or not len(decoys):
        return None
    charts = [
        _distributions(overview.score_name, targets, decoys),
        _identifications(overview),
        _against_decoys(targets, decoys),
    ]
    checks = pd.DataFrame(record.get("scoring", {}).get("entrapment", []))
    if len(checks):
        names = [f"{one.nominal:.0%} per {one.level}" for one in checks.itertuples()]
        both = (
            bars("nominal", names, checks.nominal, GREY),
            bars("entrapment", names, checks.estimated_fdr),
        )
        charts.append(chart("Entrapment check", "", "FDR", both))
    return Section("Scores", _TEXT, charts)


def _distributions(name: str, targets: Floats, decoys: Floats) -> Json:
    edges = np.histogram_bin_edges(np.concatenate((targets, decoys)), 50)
    series = [
        line(kind, (edges[1:] + edges[:-1]) / 2, np.histogram(own, edges)[0], colour, shape="hvh")
        | {"fill": "tozeroy"}
        for kind, own, colour in (("targets", targets, BLUE), ("decoys", decoys, ORANGE))
    ]
    return chart("Target and decoy scores", name, "Peaks", series)


def _identifications(overview: Overview) -> Json:
    levels = {"peaks": overview.scores["q"][~overview.scores["is_decoy"]]}
    if len(overview.precursor_q):
        levels["precursors"] = overview.precursor_q
    series = [
        line(name, _Q_VALUES, np.searchsorted(np.sort(own), _Q_VALUES, "right"), shape="hv")
        for name, own in levels.items()
    ]
    return chart("Identifications against q-value", "q-value", "Targets accepted", series)


def _against_decoys(targets: Floats, decoys: Floats) -> Json:
    cuts = decoys[evenly(len(decoys), 200)]
    x, y = (np.searchsorted(own, cuts, "right") / len(own) for own in (decoys, targets))
    series = (
        line("targets", x, y, BLUE),
        line("if all were false", [0, 1], [0, 1], GREY, dash="dot"),
    )
    return chart(
        "Calibration: targets against decoys",
        "Share of decoys below a score",
        "Share of targets below it",
        series,
    )

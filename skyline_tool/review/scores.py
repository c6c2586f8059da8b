"""Charts of scores and q-values, and of what the study was calibrated with."""

import numpy as np
import pandas as pd

from dia_plugins.arrays import Floats
from skyline_tool.ledger import Record
from skyline_tool.review.overview import Overview
from skyline_tool.review.parts import BLUE, GREY, ORANGE, Json, Section, bars, chart, evenly, line

_MAX_CURVES, _MAX_BARS = 24, 200
_Q_VALUES = np.linspace(0, 0.1, 101)
_TEXT = (
    "Decoys stand for false targets. If they do so fairly, the low-scoring targets follow the "
    "decoys' shape, and the comparison of the two starts as a straight line on or under the "
    "diagonal."
)


def score_section(overview: Overview, runs: pd.DataFrame, record: Record) -> Section | None:
    peaks = overview.scores[~np.isnan(overview.scores["score"])]
    if not len(peaks):
        return None
    targets, decoys = (np.sort(peaks["score"][peaks["is_decoy"] == kind]) for kind in (False, True))
    charts = [_distributions(overview.score_name, targets, decoys)]
    if len(targets) and len(decoys):
        charts += [_identifications(overview), _against_decoys(targets, decoys)]
    checks = pd.DataFrame(record.get("scoring", {}).get("entrapment", []))
    if len(checks):
        names = [f"{one.nominal:.0%} per {one.level}" for one in checks.itertuples()]
        both = (
            bars("nominal", names, checks.nominal, GREY),
            bars("entrapment", names, checks.estimated_fdr),
        )
        charts.append(chart("Entrapment check", "", "FDR", both))
    counts = overview.by_replicate(runs).good
    counts = counts.iloc[evenly(len(counts), _MAX_BARS)]
    charts.append(
        chart("Usable targets by replicate", "", "Peaks", [bars("", counts.index, counts)])
    )
    return Section(
        "Scores", _TEXT if len(decoys) else "There are no decoys to compare with.", charts
    )


def _distributions(name: str, targets: Floats, decoys: Floats) -> Json:
    edges = np.histogram_bin_edges(np.concatenate((targets, decoys)), 50)
    series = [
        line(kind, (edges[1:] + edges[:-1]) / 2, np.histogram(own, edges)[0], colour, shape="hvh")
        | {"fill": "tozeroy"}
        for kind, own, colour in (("targets", targets, BLUE), ("decoys", decoys, ORANGE))
        if len(own)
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


def calibration_section(alignment: pd.DataFrame, offsets_ppm: "pd.Series[float]") -> Section | None:
    """`alignment` is the result table; the offsets are by replicate name."""
    charts, runs = [], alignment.index.unique()
    if len(runs):
        maps = (alignment.loc[[run]] for run in runs[evenly(len(runs), _MAX_CURVES)])
        series = [
            line(m.ReplicateName.iloc[0], m.CommonTime, m.RunTime - m.CommonTime) for m in maps
        ]
        title = "Retention time" + f", {len(series)} of {len(runs)} runs" * (
            len(series) < len(runs)
        )
        charts.append(chart(title, "Common time (min)", "Run's shift (min)", series))
    if offsets_ppm.any():
        shown = offsets_ppm.iloc[evenly(len(offsets_ppm), _MAX_BARS)]
        charts.append(chart("Mass error", "", "Run's offset (ppm)", [bars("", shown.index, shown)]))
    text = "What each run was corrected by before its peaks were compared with the others'."
    return Section("Run calibration", text, charts) if charts else None

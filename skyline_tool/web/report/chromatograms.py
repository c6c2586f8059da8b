"""A precursor's chromatograms, packed for the page at a byte a point."""

import base64
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.blocks import view_of
from dia_plugins.data.parts import Partition, Stored
from dia_plugins.data.traces import Traces, is_intact
from dia_plugins.peaks.sampling import quantifiable
from skyline_tool.web.report.overview import judged
from skyline_tool.web.report.parts import Json, clipped, numbers

_MAX_PANELS, _MAX_TRANSITIONS, _MAX_POINTS = 24, 12, 120
_GOOD_PANELS = 6  # where not all fit, some of the best are shown for comparison
_MARGIN_POINTS = 25
_READ_TOGETHER = 100  # analytes
_OF_IONS = [
    *("analyte", "PeptideModifiedSequence", "PrecursorCharge", "ProteinName"),
    *("FragmentIon", "ProductCharge", "decided", "Quantitative", "Reason"),
]


class Pictures(NamedTuple):
    """The rows that a part's pictures would show."""

    peaks: pd.DataFrame  # with the number of peaks `in_all` of their analyte
    ions: pd.DataFrame


def pictures_of(peaks: pd.DataFrame, transitions: pd.DataFrame) -> Pictures:
    """Each target's most doubtful peaks; and where not all fit, some of its best."""
    ranked = judged(peaks).sort_values(["doubt", "good"], ascending=[False, True], kind="stable")
    by_analyte = ranked.groupby("analyte")
    rank, in_all = by_analyte.cumcount(), by_analyte.run.transform("size")
    is_shown = (rank < _MAX_PANELS - _GOOD_PANELS) | (rank >= in_all - _GOOD_PANELS)
    ions = transitions[~transitions.IsDecoy].drop_duplicates(["analyte", "transition"])
    return Pictures(
        ranked.assign(in_all=in_all)[is_shown].sort_index(),
        ions.sort_values(["analyte", "transition"])[_OF_IONS],
    )


def draw_chromatograms(
    study: Partition, stored: Stored[Pictures], wanted: list[int]
) -> Iterator[Json]:
    """One picture for each wanted analyte. A few are made at a time, as they are asked for."""
    firsts, rows = [part.first_analyte for part in study.parts], dict[int, list[Any]]()
    for number in np.unique(np.searchsorted(firsts, wanted, "right") - 1):
        for table in stored.of(study.parts[number]):
            table["analyte"] += firsts[number]
            own = table[table.analyte.isin(wanted)].to_records(index=False).view(np.ndarray)
            analytes, starts = np.unique(own["analyte"], return_index=True)
            for analyte, records in zip(analytes.tolist(), np.split(own, starts[1:]), strict=False):
                rows.setdefault(analyte, []).append(records)
    for first in range(0, len(wanted), _READ_TOGETHER):
        some = wanted[first : first + _READ_TOGETHER]
        # In the order of the store, so that no block is read twice
        drawn = {n: _picture(study.analytes[n], *map(_as_dicts, rows[n])) for n in sorted(some)}
        yield from map(drawn.__getitem__, some)


def _as_dicts(rows: Any) -> list[Json]:
    return [dict(zip(rows.dtype.names, row, strict=True)) for row in rows.tolist()]


def _picture(traces: Traces, peaks: list[Json], ions: list[Json]) -> Json:
    tallest = np.argsort(-traces.intensities.max((0, 1, 3)), kind="stable")
    shown = np.sort(tallest[:_MAX_TRANSITIONS])
    sizes = (len(peaks), peaks[0]["in_all"], "peaks"), (len(shown), len(ions), "transitions")
    cut = [f"{some} of {every} {what}" for some, every, what in sizes if some < every]
    first, on_ms1 = ions[0], bool((quantifiable(view_of(traces)) & traces.is_ms1).any())
    return {
        "title": clipped(
            f"{first['PeptideModifiedSequence']}, charge {first['PrecursorCharge']}, "
            f"{first['ProteinName']}"
        ),
        "transitions": [_transition(ions[j], on_ms1) for j in shown],
        "panels": [_panel(traces, shown, peak) for peak in peaks],
        "left_out": f"Showing {' and '.join(cut)}." if cut else "",
    }


def _transition(row: Json, on_ms1: bool) -> Json:
    charge = row["ProductCharge"]
    return {
        "name": clipped(row["FragmentIon"], 30) + (f" {charge}+" if str(charge) in "2345" else ""),
        "ms1": is_intact(row["FragmentIon"]) and not on_ms1,
        "dropped": row["decided"] and not row["Quantitative"],
        "reason": row["Reason"],
    }


def _panel(traces: Traces, shown: Ints, peak: Json) -> Json:
    run, label = np.searchsorted(traces.runs, peak["run"]), int(peak["label"])
    new, old = ([peak[f"{when}MinStartTime"], peak[f"{when}MaxEndTime"]] for when in ("", "Input"))
    first_min, step_min, points = traces.first_min[run], traces.step_min[run], traces.points[run]
    at = [(time - first_min) / step_min for time in new + old if time >= 0] or [0, points]
    margin = max(_MARGIN_POINTS, (max(at) - min(at)) / 2)
    start = int(min(max(min(at) - margin, 0), points - 2))
    stop = int(max(min(max(at) + margin + 1, points), start + 2))
    values = _thinned(traces.intensities[run, label, shown, start:stop])
    heights = values.max(1)
    # Square roots keep a small peak smooth beside a tall one.
    levels = np.rint(255 * np.sqrt(values / np.maximum(heights, 1e-30)[:, None])).astype(np.uint8)
    verdicts = [] if peak["good"] else [peak["UsableReason"]]
    status = [peak["PeakStatus"]] * (peak["PeakStatus"] not in ("found", "unchanged"))
    if peak.get("PeakQuality", np.nan) >= 0:
        flaws = f": {peak['PeakQualityReason']}" * bool(peak["PeakQualityReason"])
        verdicts.append(f"quality {peak['PeakQuality']:.2f}{flaws}")
    labelled = f" {peak['IsotopeLabelType']}" * (len(traces.is_heavy) > 1)
    return {
        "name": clipped(peak["ReplicateName"], 40) + clipped(labelled, 20),
        "verdict": ", ".join(["moved"] * peak["moved"] + list(dict.fromkeys(status + verdicts))),
        "good": peak["good"],
        "minutes": numbers([first_min + start * step_min, first_min + (stop - 1) * step_min], 7),
        "new": numbers(new),
        "old": numbers(old),
        "heights": numbers(heights, 3),
        "levels": base64.b64encode(levels.tobytes()).decode(),
    }


def _thinned(values: Floats) -> Floats:
    """Each stretch keeps its maximum, so that no peak is lost."""
    if values.shape[1] <= _MAX_POINTS:
        return values
    return np.maximum.reduceat(values, np.arange(_MAX_POINTS) * values.shape[1] // _MAX_POINTS, 1)

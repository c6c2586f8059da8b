"""A precursor's chromatograms, packed for the page at a byte a point."""

import base64
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dia_plugins.arrays import Floats, Ints
from dia_plugins.traces import Traces
from skyline_tool.review.parts import Json, clipped, numbers

_MAX_PANELS, _MAX_TRANSITIONS, _MAX_POINTS = 24, 12, 120
_GOOD_PANELS = 6  # where not all fit, some of the best are shown for comparison
_MARGIN_POINTS = 25


def draw_chromatograms(
    analytes: Sequence[Traces], transitions: pd.DataFrame, peaks: pd.DataFrame, wanted: list[int]
) -> Iterator[Json]:
    """One picture for each wanted analyte, made only when it is asked for."""
    transitions = transitions[transitions.analyte.isin(wanted)]
    ions = transitions.drop_duplicates(["analyte", "transition"]).sort_values("transition")
    peaks = peaks[peaks.analyte.isin(wanted)]
    ion_rows, peak_rows = (table.to_records(index=False) for table in (ions, peaks))
    ions_of, peaks_of = ions.groupby("analyte").indices, peaks.groupby("analyte").indices
    for number in wanted:
        own = (_as_dicts(ion_rows[ions_of[number]]), peak_rows[peaks_of[number]])
        yield _picture(analytes[number], *own)


def _as_dicts(rows: Any) -> list[Json]:
    return [dict(zip(rows.dtype.names, row, strict=True)) for row in rows.tolist()]


def _picture(traces: Traces, ions: list[Json], peaks: Any) -> Json:
    tallest = np.argsort(-traces.intensities.max((0, 1, 3)), kind="stable")
    shown = np.sort(tallest[:_MAX_TRANSITIONS])
    order = np.lexsort((peaks["good"], -peaks["doubt"]))
    panels = np.union1d(order[: _MAX_PANELS - _GOOD_PANELS], order[-_GOOD_PANELS:])
    cut = [
        f"{len(some)} of {len(every)} {what}"
        for some, every, what in ((panels, peaks, "peaks"), (shown, ions, "transitions"))
        if len(some) < len(every)
    ]
    first = ions[0]
    return {
        "title": clipped(
            f"{first['PeptideModifiedSequence']}, charge {first['PrecursorCharge']}, "
            f"{first['ProteinName']}"
        ),
        "transitions": [_transition(ions[j]) for j in shown],
        "panels": [_panel(traces, shown, peak) for peak in _as_dicts(peaks[panels])],
        "left_out": f"Showing {' and '.join(cut)}." if cut else "",
    }


def _transition(row: Json) -> Json:
    charge = row["ProductCharge"]
    return {
        "name": clipped(row["FragmentIon"], 30) + (f" {charge}+" if str(charge) in "2345" else ""),
        "ms1": row["FragmentIon"].startswith("precursor"),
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

"""What the page shows of one precursor. All its runs are summed up, and a screenful is drawn."""

import base64
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dia_plugins.curation.decisions import shared_bounds
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.tables import Decision
from dia_plugins.data.verdict import is_usable, verdicts_of
from dia_plugins.peaks.integration import integrate
from skyline_tool.exports import tables
from skyline_tool.web.review.case import Case

Json = dict[str, Any]

_TRACES_PER_SCREEN, _FEWEST_RUNS, _MOST_RUNS = 400, 4, 24
_MAX_POINTS, _MARGIN_POINTS = 400, 20
_LEVELS = np.iinfo(np.uint16).max


def view_of(case: Case, run: int | None, is_whole: bool) -> Json:
    """With the screenful that holds `run`, or else the run that most needs a look."""
    traces, first = case.traces, case.rows.iloc[0]
    peaks, count = _peaks(case), len(case.traces.runs)
    needs_look = _needs_look(case, peaks)
    run = int(needs_look.argmax()) if run is None else min(run, count - 1)
    size = int(np.clip(_TRACES_PER_SCREEN // traces.measured[0].size, _FEWEST_RUNS, _MOST_RUNS))
    shown = np.arange(count)[run - run % size :][:size]
    boundary_indices = traces.boundary_indices(
        case.current_min[..., 0].copy(), case.current_min[..., 1].copy()
    )
    areas = integrate(traces.intensities, boundary_indices, traces.step_min)
    return {
        "name": first.PeptideModifiedSequence,
        "charge": first.PrecursorAdduct
        or f"charge {first.PrecursorCharge}" * pd.notna(first.PrecursorCharge),
        "mz": _numbers(first.PrecursorMz),
        "proteins": case.rows.ProteinName.unique().tolist(),
        "labels": case.axes.labels,
        "transitions": _transitions(case),
        "run": run,
        "runs": _runs(case) | {"needs_look": (needs_look > 0).tolist()},
        "peaks": peaks,
        "panels": [_panel(case, n, areas[n], is_whole) for n in shown.tolist()],
    }


def _runs(case: Case) -> Json:
    """Columns with one value for each run."""
    traces, current, keys = case.traces, case.current, case.axes.runs
    assert current.decided_peaks is not None
    first = np.searchsorted(current.peaks["run"], traces.runs)
    has_twins = len({key[0] for key in keys}) < len(keys)
    return {
        "name": [" ".join(key[:3]).strip() if has_twins else key[0] for key in keys],
        "bounds": _numbers(shared_bounds(case.current_min), 6),
        "given": _numbers(shared_bounds(case.given_min)),
        "expected": _numbers(_expected_min(case)),
        "step": traces.step_min.tolist(),
        "change": np.select([_has_moved(case), case.is_changed], ["moved", "redrawn"], "").tolist(),
        "status": _texts(tables.STATUS_TEXT, current.peaks["status"][first]),
        "decision": _texts(tables.DECISION_TEXT, current.decided_peaks["decision"][first]),
    }


def _peaks(case: Case) -> list[list[Json | None]]:
    """[run][label], and None where there is no chromatogram."""
    found, verdicts = case.current, verdicts_of(case.current)
    peaks, unknown = found.peaks, np.full(len(found.peaks), np.nan)
    columns = {
        "apex": _numbers(peaks["apex_min"]),
        "area": _numbers(peaks["area"], 3),
        "given_area": _numbers(peaks["input_area"], 3),
        "quantity": _numbers(
            unknown if found.quantities is None else found.quantities["quantity"], 3
        ),
        "q": _numbers(unknown if found.confidence is None else found.confidence["run_q"], 8),
        "quality": _numbers(peaks["quality"], 2),
        "flaws": list(map(tables.flaw_text, peaks["flaws"].tolist())),
        "usable": is_usable(verdicts).tolist(),
        "verdict": _texts(tables.VERDICT_TEXT, verdicts),
    }
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return [[next(rows) if has else None for has in run] for run in case.traces.has_chromatogram]


def _needs_look(case: Case, peaks: list[list[Json | None]]) -> Ints:
    """(run,) 2 if the peak has gone to another place, and 1 more if no label is usable."""
    is_good = np.array([any(peak and peak["usable"] for peak in run) for run in peaks])
    is_open = case.decisions.runs["decision"] == Decision.NONE
    return (2 * _has_moved(case) + ~is_good) * is_open


def _has_moved(case: Case) -> Bools:
    """(run,) whether the apex of the label with the largest area is outside the input's peak."""
    peaks = case.current.peaks
    order = np.lexsort((-np.nan_to_num(peaks["area"], nan=-1), peaks["run"]))
    apex_min = peaks["apex_min"][order[np.searchsorted(peaks["run"], case.traces.runs)]]
    start_min, end_min = shared_bounds(case.given_min).T
    return case.is_changed & ~((start_min <= apex_min) & (apex_min <= end_min))


def _expected_min(case: Case) -> Floats:
    """(run,) where the alignment puts the median of the usable peaks; NaN with no others."""
    alignment, found = case.overlay.calibration.alignment, case.current
    good = found.peaks[is_usable(verdicts_of(found)) & np.isfinite(found.peaks["apex_min"])]
    if not len(good) or len(case.traces.runs) == 1:
        return np.full(len(case.traces.runs), np.nan)
    common_min = np.median(alignment.to_common(good["run"], good["apex_min"][:, None].copy()))
    return alignment.to_runs(case.traces.runs, float(common_min))


def _transitions(case: Case) -> list[Json]:
    traces, found = case.traces, case.current
    assert found.decided_transitions is not None
    ions = case.axes.ions
    columns = {
        "name": [ion + (f" {z}+" if z and z > 1 else "") for ion, z, _ in ions],
        "mz": _numbers(np.fmin.reduce(traces.product_mz, 0)),
        "library": _numbers(traces.library),
        "quantitative": case.flags.tolist(),
        "given": traces.quantitative.tolist(),
        "counts": case.is_quantifiable.tolist(),
        "reason": _texts(tables.REASON_TEXT, found.transitions["reason"]),
        "decision": _texts(tables.DECISION_TEXT, found.decided_transitions["decision"]),
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _panel(case: Case, run: int, areas: Floats, is_whole: bool) -> Json:
    """Each trace comes as 16-bit shares of its own height."""
    traces = case.traces
    start, stop = (0, traces.points[run]) if is_whole else _around_peaks(case, run)
    values = traces.intensities[run, :, :, start:stop]
    ends = np.array([start, stop - 1.0])
    if (points := stop - start) > _MAX_POINTS:  # each stretch keeps its maximum, so no peak is lost
        width = -(-points // _MAX_POINTS)
        values = np.maximum.reduceat(values, np.arange(0, points, width), 2)
        ends = start + (width - 1) / 2 + np.array([0, values.shape[2] - 1]) * width
    heights = values.max(2, keepdims=True)
    levels = np.rint(_LEVELS * (values / np.where(heights > 0, heights, 1))).astype("<u2")
    return {
        "run": run,
        "minutes": (traces.first_min[run] + ends * traces.step_min[run]).tolist(),
        "bounds": _numbers(case.current_min[run]),
        "given": _numbers(case.given_min[run]),
        "heights": heights[..., 0].tolist(),
        "levels": base64.b64encode(levels.tobytes()).decode(),
        "areas": _numbers(np.where(traces.measured[run], areas, np.nan), 3),
    }


def _around_peaks(case: Case, run: int) -> tuple[int, int]:
    """The points in view. They stay the same while a boundary is moved among them."""
    traces, points = case.traces, int(case.traces.points[run])

    def span(*bounds_min: Floats) -> tuple[int, int]:
        at = (np.ravel(bounds_min) - traces.first_min[run]) / traces.step_min[run]
        if not len(at := at[np.isfinite(at)]):
            return 0, points
        margin = max(_MARGIN_POINTS, np.ptp(at))
        start = int(np.clip(at.min() - margin, 0, points - 2))
        return start, int(np.clip(at.max() + margin + 1, start + 2, points))

    known = case.given_min[run], case.proposed_min[run]
    start, stop = span(*known)
    now = (case.current_min[run] - traces.first_min[run]) / traces.step_min[run]
    is_hidden = ((now < start - 0.5) | (now > stop - 0.5)).any()
    return span(*known, case.current_min[run]) if is_hidden else (start, stop)


def _texts(names: dict[Any, str], codes: Ints) -> list[str]:
    return [names[code] for code in codes.tolist()]


def _numbers(values: ArrayLike, decimals: int = 4) -> Any:
    """As nested lists, with None for what is unknown."""
    array = np.asarray(values, float).round(decimals)
    return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]

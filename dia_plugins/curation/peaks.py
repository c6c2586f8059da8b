"""Module 2: choose each run's peak and its boundaries."""

from typing import NamedTuple

import numpy as np

from dia_plugins.curation import tuning
from dia_plugins.curation.context import Context
from dia_plugins.curation.placing import place_peaks
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.blocks import Analyte
from dia_plugins.data.compiled import compiled, inlined, median, tallest_of, where
from dia_plugins.data.tables import Status
from dia_plugins.peaks.boundaries import draw_boundaries, widen
from dia_plugins.peaks.candidates import candidate_flag, chromatographic_score, median_of_three
from dia_plugins.peaks.integration import integrate
from dia_plugins.peaks.observations import ramp


class PickedPeaks(NamedTuple):
    boundary_indices: Ints  # (run, label, 2) first and last point; -1 with no peak
    apex: Ints  # (run, label) -1 where it is simply the peak's highest point
    status: Ints  # (run,)
    redrawn: Bools  # (run,) else the boundaries are the input's


@compiled
def input_peaks(context: Context, status: int) -> PickedPeaks:
    """The peaks as the document has them."""
    traces = context.traces
    statuses, apex = np.full(len(traces.runs), status), np.full(traces.rows.shape, -1, np.int64)
    for run in where(traces.set_by_hand):
        statuses[run] = Status.SET_BY_HAND
    return PickedPeaks(traces.input_indices.copy(), apex, statuses, np.zeros(len(apex), np.bool_))


@compiled
def pick_peaks(context: Context, kept: Bools) -> PickedPeaks:
    """Pick with the kept transitions. Labels share boundaries, as Skyline imports no others."""
    peaks = input_peaks(context, Status.LABELS_APART.value)
    if not context.settings.across_runs:
        _pick_each_run(context, where(kept), peaks)
    elif not context.timing.is_apart:
        _pick_across_runs(context, where(kept), peaks)
    return peaks


@compiled
def _pick_across_runs(context: Context, kept: Ints, peaks: PickedPeaks) -> None:
    placed, timing, least = place_peaks(context, kept), context.timing, context.settings.min_points
    places = placed["apex"].copy(), placed["expected"].copy()
    drawn = draw_boundaries(context.traces, timing, kept, context.guides, places, least)
    for run in where(~context.is_fixed):
        own = placed[run]
        peaks.status[run] = own.status
        if not drawn.input_serves[run] if own.apex >= 0 else own.goes:
            _redraw(peaks, run, (drawn.boundary_indices[run, 0], drawn.boundary_indices[run, 1]))
        for label, shift in enumerate(timing.shifts[run]):
            peaks.apex[run, label] = drawn.apex[run] + shift if own.status == Status.FOUND else -1


@inlined
def _redraw(peaks: PickedPeaks, run: int, ends: tuple[int, int]) -> None:
    peaks.redrawn[run] = True
    for of_label in peaks.boundary_indices[run]:
        of_label[0], of_label[1] = ends


@compiled
def _pick_each_run(context: Context, kept: Ints, peaks: PickedPeaks) -> None:
    """The published rule: the maximum of the chromatographic score, with no time shared."""
    profile = _study_profile(context, kept)
    for run in where(~context.is_fixed):
        score, match, total = _score_trace(context, run, context.guides[0], kept, profile)
        for label in context.guides[1:]:
            other = _score_trace(context, run, label, kept, profile)
            if tallest_of(other[0]) > tallest_of(score):
                score, match, total = other
        apex = 0
        for t in range(len(score)):
            apex = t if (score[t], total[t]) > (score[apex], total[apex]) else apex
        peaks.status[run] = Status.FOUND if score[apex] > 0 else Status.NO_SIGNAL
        if score[apex] > 0:
            start, end = _walk(total, match, apex, -1), _walk(total, match, apex, 1)
            _redraw(peaks, run, widen(total, start, end, context.settings.min_points))
            peaks.apex[run] = apex


@compiled
def _study_profile(context: Context, kept: Ints) -> Floats:
    """(kept,) the summed areas of the input's peaks, of the standards if there are any."""
    traces, profile, has_standard = context.traces, np.zeros(len(kept)), False
    for label, is_heavy in enumerate(traces.is_heavy):
        has_standard |= bool(is_heavy and context.observed[:, label].any())
    areas = integrate(traces.intensities, traces.input_indices, traces.step_min)
    for run, label in np.ndindex(traces.rows.shape):
        if traces.input_indices[run, label, 0] >= 0 and traces.is_heavy[label] >= has_standard:
            for i, j in enumerate(kept):
                profile[i] += areas[run, label, j]
    return profile


@compiled
def _score_trace(
    context: Context, run: int, label: int, kept: Ints, profile: Floats
) -> tuple[Floats, Floats, Floats]:
    """C, Q and the summed trace U of one label in one run."""
    traces, mass, points = context.traces, context.mass, context.traces.points[run]
    raw, total = np.empty((len(kept), points), np.float32), np.zeros(points, np.float32)
    for (i, t), _ in np.ndenumerate(raw):
        raw[i, t] = traces.intensities[run, label, kept[i], t]
        total[t] += raw[i, t]
    level = (
        _published_baseline(traces, run, label, kept) if context.settings.nonzero_baseline else 0
    )
    flag = candidate_flag(raw - np.float32(level), context.settings.consecutive_points)
    score, match = chromatographic_score(raw, flag, context.library[kept], profile)
    if len(traces.mass_errors_ppm):
        within = np.empty(points, np.float32)
        for t in range(points):
            error_ppm = 0.0
            for j in kept:
                error_ppm += abs(traces.mass_errors_ppm[run, label, j, t] - mass.offset_ppm[run])
            within[t] = ramp(error_ppm / len(kept), mass.tolerance_ppm, mass.cutoff_ppm)
        for t, factor in enumerate(median_of_three(within)):
            score[t] *= factor
    return score, match, total


@compiled
def _published_baseline(traces: Analyte, run: int, label: int, kept: Ints) -> float:
    """The median of the lowest fragment at each point, plus twice its SD."""
    is_fragment = traces.measured[run, label].copy()
    for j, ion in enumerate(traces.ions):
        is_fragment[j] &= not ion.is_ms1
    lowest = np.full(traces.points[run], np.inf)
    for j in where(is_fragment) if is_fragment.any() else kept:
        for t in range(len(lowest)):
            lowest[t] = min(lowest[t], traces.intensities[run, label, j, t])
    mean, squares = lowest.sum() / len(lowest), 0.0
    for height in lowest:
        squares += (height - mean) ** 2
    return median(lowest) + 2 * np.sqrt(squares / (len(lowest) - 1))


@inlined
def _walk(total: Floats, match: Floats, apex: int, step: int) -> int:
    """The first point on one side that is under 5% of the apex or matches the spectrum badly."""
    at = apex
    while 0 <= at + step < len(total):
        at += step
        if total[at] < tuning.PUBLISHED_FOOT * total[apex] or match[at] <= tuning.PUBLISHED_MATCH:
            break
    return at

"""Module 2: choose each run's peak and its boundaries."""

from typing import NamedTuple

import numpy as np

from dia_plugins.calibration.chromatograms import Anchors
from dia_plugins.curation import chromatographic_score as published
from dia_plugins.curation import tuning
from dia_plugins.curation.across_runs import agreed_apexes, match_runs
from dia_plugins.curation.context import Context
from dia_plugins.curation.placing import place_peaks
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled, inlined
from dia_plugins.data.tables import Status
from dia_plugins.peaks.boundaries import draw_boundaries, widen
from dia_plugins.peaks.integration import integrate
from dia_plugins.peaks.outlines import outline


def pick_each_run(context: Context, kept: Ints) -> tuple[Ints, Ints, Ints]:
    """The published rule: the maximum of the chromatographic score, with no time shared."""
    traces = context.traces
    areas = integrate(traces.intensities, context.input_indices, traces.step_min)
    heavy = traces.is_heavy & context.observed.any(0)
    profile = np.nansum(areas[:, heavy] if heavy.any() else areas, (0, 1))[kept]
    boundary_indices, apexes = np.full((len(areas), 2), -1), np.full(len(areas), -1)
    for run in range(len(areas)):
        scored = [_score_trace(context, run, label, kept, profile) for label in context.guides]
        score, match, total = max(scored, key=lambda parts: parts[0].max())
        if score.max() > 0:
            apexes[run] = apex = int(np.where(score == score.max(), total, -1).argmax())
            start, end = _walk(total, match, apex, -1), _walk(total, match, apex, 1)
            boundary_indices[run] = widen(total, start, end, context.settings.min_points)
    return boundary_indices, apexes, np.where(apexes >= 0, Status.FOUND, Status.NO_SIGNAL)


def _score_trace(
    context: Context, run: int, label: int, kept: Ints, profile: Floats
) -> tuple[Floats, Floats, Floats]:
    """C, Q and the summed trace U of one label in one run."""
    traces, mass, points = context.traces, context.mass, context.traces.points[run]
    above = raw = np.ascontiguousarray(traces.intensities[run, label, kept, :points])
    if context.settings.nonzero_baseline:
        lowest = traces.intensities[
            run, label, traces.measured[run, label] & ~traces.is_ms1, :points
        ]
        lowest = lowest.min(0) if len(lowest) else raw.min(0)
        above = raw - np.float32(np.median(lowest) + 2 * lowest.std(ddof=1))
    flag = published.candidate_flag(above, context.settings.consecutive_points)
    score, match = published.chromatographic_score(raw, flag, context.library[kept], profile)
    if traces.mass_errors_ppm is not None:
        errors = abs(traces.mass_errors_ppm[run, label, kept, :points] - mass.offset_ppm[run])
        within = np.interp(errors.mean(0), (mass.tolerance_ppm, mass.cutoff_ppm), (1, 0))
        score *= published.median_of_three(within.astype(np.float32))
    return score, match, raw.sum(0)


@inlined
def _walk(total: Floats, match: Floats, apex: int, step: int) -> int:
    """The first point on one side that is under 5% of the apex or matches the spectrum badly."""
    at = apex
    while 0 <= at + step < len(total):
        at += step
        if total[at] < tuning.PUBLISHED_FOOT * total[apex] or match[at] <= tuning.PUBLISHED_MATCH:
            break
    return at


class PickedPeaks(NamedTuple):
    boundary_indices: Ints  # (run, label, 2) first and last point; -1 with no peak
    apex: Ints  # (run, label) -1 where it is simply the peak's highest point
    status: Ints  # (run,)
    redrawn: Bools  # (run,) else the boundaries are the input's


def input_peaks(context: Context, status: Status = Status.UNCHANGED) -> PickedPeaks:
    """The peaks as the document has them."""
    boundary_indices, by_hand = context.input_indices, context.traces.set_by_hand
    statuses = np.where(by_hand, Status.SET_BY_HAND.value, status.value).astype(np.int64)
    return PickedPeaks(
        boundary_indices,
        np.full(boundary_indices.shape[:2], -1, np.int64),
        statuses,
        np.zeros(len(boundary_indices), bool),
    )


def pick_peaks(context: Context, kept: Bools) -> PickedPeaks:
    """Pick with the kept transitions. Labels share boundaries, as Skyline imports no others."""
    if not context.settings.across_runs:
        boundary_indices, apex, status = pick_each_run(context, kept.nonzero()[0])
        redrawn, shifts = status == Status.FOUND, 0 * context.input_indices[:, :, 0]
    elif context.timing.is_apart:
        return input_peaks(context, Status.LABELS_APART)
    else:
        boundary_indices, apex, status, redrawn = _pick_across_runs(context, kept.nonzero()[0])
        shifts = context.timing.shifts
    status[context.fixed], redrawn[context.fixed] = Status.SET_BY_HAND.value, False
    peaks = PickedPeaks(
        context.input_indices.copy(), np.full(shifts.shape, -1, np.int64), status, redrawn
    )
    _give_to_labels(peaks, boundary_indices, apex, shifts)
    return peaks


@compiled
def _give_to_labels(peaks: PickedPeaks, boundary_indices: Ints, apex: Ints, shifts: Ints) -> None:
    for run in range(len(boundary_indices)):
        for label in range(shifts.shape[1]):
            if peaks.redrawn[run]:
                peaks.boundary_indices[run, label, 0] = boundary_indices[run, 0]
                peaks.boundary_indices[run, label, 1] = boundary_indices[run, 1]
            if peaks.status[run] == Status.FOUND:
                peaks.apex[run, label] = apex[run] + shifts[run, label]


def _pick_across_runs(context: Context, kept: Ints) -> tuple[Ints, Ints, Ints, Bools]:
    placed, given = place_peaks(context, kept), context.input_indices
    status, apex, goes, expected = (
        placed[n].copy() for n in ("status", "apex", "goes", "expected")
    )
    if not np.count_nonzero((has_apex := apex >= 0) | goes):
        return given[:, 0].copy(), apex, status, goes
    peaks, least = (apex, expected), context.settings.min_points
    drawn = draw_boundaries(context.traces, context.timing, kept, context.guides, peaks, least)
    return drawn.boundary_indices, drawn.apex, status, np.where(has_apex, ~drawn.input_serves, goes)


def find_anchors(context: Context) -> Anchors:
    """The peaks that are sure enough to calibrate on."""
    traces, signal = context.timing.in_step, context.timing.signal_in_step
    match = match_runs(context, context.members)
    apex = agreed_apexes(match, signal.fwhm_points, tuning.ANCHOR_EVIDENCE)
    sure = np.flatnonzero((apex >= 0) & (not context.timing.is_apart))
    shapes = outline(match.elution, apex)
    errors = np.zeros((len(sure), 0))
    mz: Floats = np.zeros(0)
    if traces.mass_errors_ppm is not None and len(sure):
        at = (sure, slice(None), slice(None), apex[sure])
        strong = (signal.height[at] > tuning.ANCHOR_SNR * signal.noise[sure]) & context.pool.members
        errors = np.where(strong, traces.mass_errors_ppm[at], np.nan).reshape(len(sure), -1)
        mz = traces.product_mz.ravel()
    centre_min, fwhm_min = traces.time_at(shapes.centre), shapes.fwhm * traces.step_min
    listed_min = traces.predicted_min, traces.explicit_min
    return Anchors(traces.runs[sure], centre_min[sure], fwhm_min[sure], errors, mz, *listed_min)

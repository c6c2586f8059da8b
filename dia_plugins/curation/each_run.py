"""Avant-garde's own peak picking, in which no run informs another."""

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.chromatograms.boundaries import widen
from dia_plugins.chromatograms.integration import integrate
from dia_plugins.compiled import inlined
from dia_plugins.curation import chromatographic_score as published
from dia_plugins.curation.context import Context
from dia_plugins.tables import Status

_FOOT = 0.05  # of the apex
_MIN_MATCH = 0.25


def pick_each_run(context: Context, kept: Ints) -> tuple[Ints, Ints, Ints]:
    """The published rule: the maximum of the chromatographic score, with no time shared."""
    traces = context.traces
    areas = integrate(traces.intensities, context.input_zones, traces.step_min)
    heavy = traces.is_heavy & context.observed.any(0)
    profile = np.nansum(areas[:, heavy] if heavy.any() else areas, (0, 1))[kept]
    zones, apexes = np.full((len(areas), 2), -1), np.full(len(areas), -1)
    for run in range(len(areas)):
        scored = [_score_trace(context, run, label, kept, profile) for label in context.guides]
        score, match, total = max(scored, key=lambda parts: parts[0].max())
        if score.max() > 0:
            apexes[run] = apex = int(np.where(score == score.max(), total, -1).argmax())
            start, end = _walk(total, match, apex, -1), _walk(total, match, apex, 1)
            zones[run] = widen(total, start, end, context.settings.min_points)
    return zones, apexes, np.where(apexes >= 0, Status.FOUND, Status.NO_SIGNAL)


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
        if total[at] < _FOOT * total[apex] or match[at] <= _MIN_MATCH:
            break
    return at

"""An analyte's own peak width, how its labels elute, and the fragments that they share.

Both come from the strong peaks that the input has picked, or from the tallest if it has none.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.blocks import Analyte, has_trace
from dia_plugins.data.compiled import (
    compiled,
    cosine,
    inlined,
    median_of_finite,
    struct,
    tallest_of,
)
from dia_plugins.data.traces import MATCHING, PRECEDING, UNKNOWN_TIME
from dia_plugins.peaks import tuning
from dia_plugins.peaks.baselines import Signal, clean
from dia_plugins.peaks.outlines import is_strong, local_maxima, outline, summed

_SAME_MZ = 1e-4


class InStep(NamedTuple):
    """An analyte's traces, with each label moved back by its shift."""

    intensities: Floats
    mass_errors_ppm: Floats
    signal: Signal


@struct
class Timing:
    signal: Signal  # at the analyte's own peak width
    usual_fwhm_min: float  # the study's
    shifts: Ints  # (run, label) the points by which each label follows the first
    is_apart: bool  # some label elutes at a time of its own, so no one pair of boundaries fits
    in_step: InStep


@compiled
def timing_of(traces: Analyte, transitions: Ints, usual: Signal) -> Timing:
    """`usual` is the signal at the study's peak width. It serves unless the analyte's differs."""
    own_min = _own_fwhm_min(traces, transitions, usual)
    is_unusual = (
        own_min * tuning.NARROWER < usual.fwhm_min or own_min > usual.fwhm_min * tuning.WIDER
    )
    signal = clean(traces, own_min) if is_unusual else usual
    shifts, is_apart, first = np.zeros(traces.rows.shape, np.int64), False, -1
    for label in range(len(traces.is_heavy)):
        if not has_trace(traces, label).any():
            continue
        if first < 0:
            first = label
            continue
        offset_min = _offset_min(traces, signal, transitions, (first, label))
        is_apart |= np.isnan(offset_min)
        for run in range(0 if np.isnan(offset_min) else len(shifts)):
            shifts[run, label] = round(offset_min / traces.step_min[run])
    height = _shifted(signal.height, traces.points, shifts)
    in_step = InStep(
        _shifted(traces.intensities, traces.points, shifts),
        _shifted(traces.mass_errors_ppm, traces.points, shifts),
        Signal(height, signal.noise, signal.fwhm_points, signal.fwhm_min),
    )
    return Timing(signal, usual.fwhm_min, shifts, is_apart, in_step)


@compiled
def _own_fwhm_min(traces: Analyte, transitions: Ints, usual: Signal) -> float:
    """NaN if no peak is strong."""
    own_min, any_min = _widths_min(traces, usual, transitions)
    if len(transitions) == 1 and np.isnan(own_min) and any_min > usual.fwhm_min:
        # A peak that fills most of its chromatogram has passed for baseline and noise.
        own_min, _ = _widths_min(traces, clean(traces, 2 * any_min), transitions)
    return own_min


@compiled
def _searched(input_indices: Ints, points: Ints, label: int) -> Ints:
    """(run, 2) the input's boundaries, or else whole traces."""
    boundary_indices = np.empty((len(points), 2), np.int64)
    for run in range(len(points)):
        start, end = input_indices[run, label, 0], input_indices[run, label, 1]
        boundary_indices[run, 0], boundary_indices[run, 1] = (
            (start, end) if start >= 0 else (0, points[run] - 1)
        )
    return boundary_indices


@compiled
def _widths_min(traces: Analyte, signal: Signal, transitions: Ints) -> tuple[float, float]:
    """The median width of the strong peaks, and of all; NaN if there are none."""
    # Picks that hold the explicit time are the analyte's. The others may be a neighbour's.
    holds = np.empty(traces.rows.shape, np.bool_)
    for at, start_min in np.ndenumerate(traces.start_min):
        holds[at] = start_min <= traces.explicit_min <= traces.end_min[at]
    strong_min, all_min, all_count = np.empty(holds.shape), np.empty(holds.shape), not holds.any()
    for label in range(len(traces.is_heavy)):
        own = summed(signal, traces.points, transitions, np.full(1, label))
        apexes = local_maxima(own, _searched(traces.input_indices, traces.points, label))
        strong = is_strong(signal, label, transitions, apexes, tuning.MIN_FOR_WIDTH)
        for run, fwhm in enumerate(outline(own, apexes).fwhm):
            counts = all_count or holds[run, label]
            all_min[run, label] = fwhm * traces.step_min[run] if counts else np.nan
            strong_min[run, label] = all_min[run, label] if strong[run] else np.nan
    return median_of_finite(strong_min.ravel()), median_of_finite(all_min.ravel())


class _Pairs(NamedTuple):
    """(run,) The first label's peak, and the other label's apex nearby."""

    are_strong: Bools  # that peak, and the other label somewhere in the run
    is_near: Bools  # the other label is strong at that apex
    offset_min: Floats  # NaN unless they are near and have one spectrum


@compiled
def _offset_min(traces: Analyte, signal: Signal, transitions: Ints, pair: tuple[int, int]) -> float:
    """The time by which the second label follows the first; NaN if it elutes apart."""
    pairs, relation = _pairs(traces, signal, transitions, pair), traces.relations[pair[1]]
    strong, near = pairs.are_strong.sum(), pairs.is_near.sum()
    may_differ = traces.is_molecule or relation != MATCHING
    if 2 * near < strong and (may_differ or _were_picked_apart(traces, pair, pairs.are_strong)):
        return np.nan
    if relation == UNKNOWN_TIME and not near:
        return np.nan
    if len(transitions) == 1 and not may_differ:
        return 0.0  # or a neighbour of an absent light form would pass for that form
    paired = 0
    for own_min in pairs.offset_min:
        paired += np.isfinite(own_min)
    return median_of_finite(pairs.offset_min) if 2 * paired >= max(strong, 1) else 0.0


@compiled
def _pairs(traces: Analyte, signal: Signal, transitions: Ints, pair: tuple[int, int]) -> _Pairs:
    first = summed(signal, traces.points, transitions, np.full(1, pair[0]))
    other = summed(signal, traces.points, transitions, np.full(1, pair[1]))
    near = _searched(traces.input_indices, traces.points, pair[0])
    first_apex = local_maxima(first, near)
    for run, apex in enumerate(first_apex):
        reach = round(tuning.MAX_OFFSET_FWHM * signal.fwhm_points[run])
        later = reach // 4 if traces.relations[pair[1]] == PRECEDING else reach
        near[run, 0], near[run, 1] = apex - reach, apex + later
    other_apex = local_maxima(other, near)
    centre, shapes = outline(first, first_apex).centre, outline(other, other_apex)
    are_strong = is_strong(signal, pair[0], transitions, first_apex, tuning.MIN_STRONG)
    pairs = _Pairs(are_strong, are_strong.copy(), np.full(len(near), np.nan))
    spectra = np.empty((2, len(transitions)))
    for run, step_min in enumerate(traces.step_min):
        tallest_snr = tallest_of(other.totals[run]) / other.noise[run]
        pairs.are_strong[run] &= tallest_snr >= tuning.STRONG_SNR
        pairs.is_near[run] &= shapes.snr[run] >= tuning.STRONG_SNR
        for i, j in enumerate(transitions):
            spectra[0, i] = signal.height[run, pair[0], j, first_apex[run]]
            spectra[1, i] = signal.height[run, pair[1], j, other_apex[run]]
        if pairs.is_near[run] and cosine(spectra[0], spectra[1]) > tuning.SAME_SPECTRUM:
            pairs.offset_min[run] = (shapes.centre[run] - centre[run]) * step_min
    return pairs


@compiled
def _were_picked_apart(traces: Analyte, pair: tuple[int, int], counts: Bools) -> bool:
    """In most runs. Skyline does that only where the document, or the analyst, says so."""
    apart = 0
    for run, picks in enumerate(traces.input_indices):
        one, other = picks[pair[0]], picks[pair[1]]
        if counts[run] and min(one[0], other[0]) >= 0:
            apart += max(one[0], other[0]) >= min(one[1], other[1])
    return 2 * apart > len(counts)


@compiled
def _shifted(values: Floats, points: Ints, shifts: Ints) -> Floats:
    """(run, label, transition, point) with each label moved back by its shift. The ends repeat."""
    if not len(values) or not shifts.any():
        return values
    moved = values.copy()
    for (run, label), shift in np.ndenumerate(shifts):
        for j in range(values.shape[2]):
            for t in range(points[run]):
                at = min(max(t + shift, 0), points[run] - 1)
                moved[run, label, j, t] = values[run, label, j, at]
    return moved


@compiled
def shared_between_labels(traces: Analyte, by_mz_alone: bool) -> Bools:
    """(transition,) fragments with the same m/z in two labels.

    They only mix if both precursors fall in one isolation window. No report says so, but the
    two traces are then the same extraction, which SRM and PRM never give.
    """
    shared, mz = np.zeros(len(traces.ions), np.bool_), traces.product_mz
    for (one, j), own_mz in np.ndenumerate(mz):
        for other in range(one):
            if abs(own_mz - mz[other, j]) < _SAME_MZ:
                shared[j] |= by_mz_alone or _are_alike(traces.intensities, one, other, j)
    return shared


@inlined
def _are_alike(intensities: Floats, one: int, other: int, transition: int) -> bool:
    gap = total = 0.0
    for of_run in intensities:
        first, second = of_run[one, transition], of_run[other, transition]
        for t in range(len(first)):
            gap, total = gap + abs(first[t] - second[t]), total + first[t] + second[t]
    return gap < 0.05 * total

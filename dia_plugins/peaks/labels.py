"""An analyte's own peak width, how its labels elute, and the fragments that they share.

Both come from the strong peaks that the input has picked, or from the tallest if it has none.
"""

import math
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled, finite_median, median_of_finite
from dia_plugins.data.traces import Traces
from dia_plugins.peaks import tuning
from dia_plugins.peaks.baselines import Signal, clean
from dia_plugins.peaks.outlines import is_strong, local_maxima, outline, summed

_SAME_MZ = 1e-4


class Timing(NamedTuple):
    fwhm_min: float
    usual_fwhm_min: float  # the study's
    signal: Signal
    shifts: Ints  # (run, label) the points by which each label follows the first
    is_apart: bool  # some label elutes at a time of its own, so no one pair of boundaries fits
    in_step: Traces  # with the shifts taken out
    signal_in_step: Signal


def timing_of(traces: Traces, transitions: Ints, usual_fwhm_min: float) -> Timing:
    boundary_indices, fwhm_min = (
        traces.input_indices,
        _own_fwhm_min(traces, transitions, usual_fwhm_min),
    )
    signal, shifts, is_apart = (
        clean(traces, fwhm_min),
        np.zeros(boundary_indices.shape[:2], np.int64),
        False,
    )
    if len(traces.is_heavy) > 1:
        offsets_min = _label_offsets_min(traces, signal, transitions)
        shifts = np.rint(np.nan_to_num(offsets_min) / traces.step_min[:, None]).astype(np.int64)
        is_apart = bool(np.isnan(offsets_min).any())
    in_step = _shifted(traces, shifts) if np.count_nonzero(shifts) else traces
    signal_in_step = clean(in_step, fwhm_min)
    return Timing(fwhm_min, usual_fwhm_min, signal, shifts, is_apart, in_step, signal_in_step)


def _own_fwhm_min(traces: Traces, transitions: Ints, usual_min: float) -> float:
    # Picks that hold the explicit time are the analyte's. The others may be a neighbour's.
    counts = (traces.start_min <= traces.explicit_min) & (traces.explicit_min <= traces.end_min)
    counts = counts if np.count_nonzero(counts) else ~counts
    picked = traces.points, traces.step_min, transitions, traces.input_indices, counts
    own_min, any_min = _widths_min(clean(traces, usual_min), *picked)
    if len(transitions) == 1 and math.isnan(own_min) and any_min > usual_min:
        # A peak that fills most of its chromatogram has passed for baseline and noise.
        own_min, _ = _widths_min(clean(traces, 2 * any_min), *picked)
    is_unusual = own_min < usual_min / tuning.NARROWER or own_min > usual_min * tuning.WIDER
    return own_min if is_unusual else usual_min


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
def _widths_min(
    signal: Signal,
    points: Ints,
    step_min: Floats,
    transitions: Ints,
    boundary_indices: Ints,
    counts: Bools,
) -> tuple[float, float]:
    """The median width of the strong peaks, and of all; NaN if there are none."""
    strong_min, all_min = np.empty(counts.shape), np.empty(counts.shape)
    for label in range(counts.shape[1]):
        own = summed(signal, points, transitions, np.full(1, label))
        apexes = local_maxima(own, _searched(boundary_indices, points, label))
        strong = is_strong(signal, label, transitions, apexes, tuning.MIN_FOR_WIDTH)
        fwhm = outline(own, apexes).fwhm
        for run in range(len(points)):
            all_min[run, label] = fwhm[run] * step_min[run] if counts[run, label] else np.nan
            strong_min[run, label] = all_min[run, label] if strong[run] else np.nan
    return median_of_finite(strong_min.ravel()), median_of_finite(all_min.ravel())


def _label_offsets_min(traces: Traces, signal: Signal, transitions: Ints) -> Floats:
    """(label,) the time by which each follows the first; NaN if it elutes apart."""
    offsets_min = np.zeros(len(traces.is_heavy))
    labels = np.flatnonzero(traces.has_chromatogram.any(0))
    for label in labels[1:]:
        offsets_min[label] = _LabelPair(
            traces, signal, transitions, (labels[0], label)
        ).offset_min()
    return offsets_min


class _LabelPair:
    """The first label's peak in each run, and the other label's apex nearby."""

    def __init__(self, traces: Traces, signal: Signal, transitions: Ints, pair: tuple[int, int]):
        self.traces, self.signal, self.transitions, self.pair = traces, signal, transitions, pair
        self.relation = traces.relative_times[pair[1]] if traces.relative_times else "matching"
        first, self.other = (
            summed(signal, traces.points, transitions, np.array([n])) for n in pair
        )
        self.first_apex = local_maxima(
            first, _searched(traces.input_indices, traces.points, pair[0])
        )
        reach = np.rint(tuning.MAX_OFFSET_FWHM * signal.fwhm_points).astype(np.int64)
        later = reach // 4 if self.relation == "preceding" else reach
        near = np.stack([self.first_apex - reach, self.first_apex + later], 1)
        self.other_apex = local_maxima(self.other, near)
        self.shapes = outline(first, self.first_apex), outline(self.other, self.other_apex)

    def offset_min(self) -> float:
        """The time by which the other label follows; NaN if it elutes apart."""
        traces, (first, other) = self.traces, self.shapes
        tallest_snr = self.other.totals.max(1) / self.other.noise
        both = is_strong(self.signal, self.pair[0], self.transitions, self.first_apex)
        both &= tallest_snr >= tuning.STRONG_SNR
        is_near = both & (
            other.snr >= np.maximum(tuning.STRONG_SNR, tuning.TRACE_OF_STANDARD * tallest_snr)
        )
        may_differ = traces.is_molecule or self.relation != "matching"
        if 2 * is_near.sum() < both.sum() and (may_differ or self._picked_apart(both)):
            return np.nan
        if self.relation == "unknown" and not is_near.any():
            return np.nan
        # Otherwise a neighbour of an absent light form would pass for that form.
        is_pair = is_near & self._have_one_spectrum() & (may_differ or len(self.transitions) > 1)
        offsets = (other.centre - first.centre)[is_pair]
        offset_min = finite_median(offsets * traces.step_min[is_pair])
        scatter = abs(offsets - offset_min / traces.step_min[is_pair]) / other.fwhm[is_pair]
        is_steady = (
            2 * is_pair.sum() >= both.sum() and finite_median(scatter) < tuning.MAX_SCATTER_FWHM
        )
        return offset_min if is_steady else 0.0

    def _picked_apart(self, counts: Bools) -> bool:
        """In most runs. Skyline does that only where the document, or the analyst, says so."""
        start, end = np.moveaxis(self.traces.input_indices[:, list(self.pair)], 2, 0)
        is_apart = counts & (start >= 0).all(1) & (start.max(1) >= end.min(1))
        return bool(2 * is_apart.sum() > len(is_apart))

    def _have_one_spectrum(self) -> Bools:
        runs, height = np.arange(len(self.first_apex)), self.signal.height
        one: Floats = height[runs, self.pair[0], :, self.first_apex][:, self.transitions]
        other: Floats = height[runs, self.pair[1], :, self.other_apex][:, self.transitions]
        lengths = np.linalg.norm(one, axis=1) * np.linalg.norm(other, axis=1)
        return (one * other).sum(1) > tuning.SAME_SPECTRUM * lengths


def _shifted(traces: Traces, shifts: Ints) -> Traces:
    """Each label moved back by its shift. The ends repeat."""
    at = np.arange(traces.intensities.shape[3]) + shifts[:, :, None, None]
    at = np.minimum(np.maximum(at, 0), traces.points[:, None, None, None] - 1)
    intensities, errors_ppm = (
        None if own is None else np.take_along_axis(own, at, 3)
        for own in (traces.intensities, traces.mass_errors_ppm)
    )
    assert intensities is not None
    return replace(traces, intensities=intensities, mass_errors_ppm=errors_ppm)


def shared_between_labels(traces: Traces, *, by_mz_alone: bool = False) -> Bools:
    """(transition,) fragments with the same m/z in two labels.

    They only mix if both precursors fall in one isolation window. No report says so, but the
    two traces are then the same extraction, which SRM and PRM never give.
    """
    shared = np.zeros(len(traces.ions), bool)
    for one, other in combinations(range(len(traces.is_heavy)), 2):
        for j in np.flatnonzero(abs(traces.product_mz[one] - traces.product_mz[other]) < _SAME_MZ):
            first, second = traces.intensities[:, one, j], traces.intensities[:, other, j]
            shared[j] |= by_mz_alone or abs(first - second).sum() < 0.05 * (first + second).sum()
    return shared

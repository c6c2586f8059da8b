"""Traces without their baseline and point-to-point noise."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Floats, Ints, compiled
from dia_plugins.traces import Traces

_SAMPLES = 32  # points that stand for a trace when finding its quartiles
_DYNAMIC_RANGE = 1000  # thresholded data show no noise, so assume a peak is at most this far above


class Signal(NamedTuple):
    height: Floats  # (run, label, transition, point) smoothed, above the baseline, never negative
    baseline: Floats  # (run, label, transition)
    noise: Floats  # (run, label, transition) a standard deviation, always positive
    fwhm_points: Floats  # (run,) the expected peak width at half height


def clean(traces: Traces, fwhm_min: float) -> Signal:
    fwhm_points = np.minimum(np.maximum(fwhm_min / traces.step_min, 2), traces.points)
    baseline, noise = _baseline_and_noise(traces.intensities, traces.points)
    tallest = traces.intensities.max((2, 3))
    usual = np.sort(tallest, 0)[len(tallest) // 2]
    floor = np.maximum(noise.mean(2) / 2, np.where(usual > 0, usual, tallest) / _DYNAMIC_RANGE)
    noise = np.maximum(noise, np.maximum(floor, 1e-9)[..., None])
    height = _smooth(traces.intensities, traces.points, baseline, fwhm_points)
    return Signal(height, baseline, noise, fwhm_points)


@compiled
def _baseline_and_noise(intensities: Floats, points: Ints) -> tuple[Floats, Floats]:
    """The median, and the spread from the lower quartile up to the 60th percentile.

    Both ignore a peak that fills up to two fifths of the trace.
    """
    runs, labels, transitions, _ = intensities.shape
    baseline = np.zeros((runs, labels, transitions))
    noise = np.zeros((runs, labels, transitions))
    sample = np.empty(_SAMPLES, np.float32)
    for run in range(runs):
        for label in range(labels):
            for j in range(transitions):
                for i in range(_SAMPLES):
                    sample[i] = intensities[
                        run, label, j, (2 * i + 1) * points[run] // _SAMPLES // 2
                    ]
                low, high = _at_rank(sample, _SAMPLES // 4), _at_rank(sample, _SAMPLES * 3 // 5)
                baseline[run, label, j] = _at_rank(sample, _SAMPLES // 2 - 1)
                noise[run, label, j] = (high - low) / 0.93  # their distance in a normal sample
    return baseline, noise


@compiled
def _at_rank(sample: Floats, rank: int) -> float:
    """Counting has no branches to mispredict, which on so few values beats sorting."""
    best = np.float32(0)
    for i in range(_SAMPLES):
        below = np.int32(0)
        for k in range(_SAMPLES):
            below += np.int32(sample[k] < sample[i])
        best = max(best, sample[i] if below <= rank else np.float32(0))
    return best  # type: ignore[return-value]


@compiled
def _smooth(intensities: Floats, points: Ints, baseline: Floats, fwhm_points: Floats) -> Floats:
    """Triangular smoothing over about half a peak width, less the baseline."""
    runs, labels, transitions, _ = intensities.shape
    height = np.zeros(intensities.shape, np.float32)
    for run in range(runs):
        count, reach = points[run], max(1, int(fwhm_points[run] / 3.5))
        padded = np.empty(count + 2 * reach, np.float32)
        for label in range(labels):
            for j in range(transitions):
                trace, out = intensities[run, label, j], height[run, label, j]
                middle = padded[reach:]
                for t in range(count):
                    middle[t] = trace[t]
                for t in range(reach):
                    padded[t], middle[count + t] = trace[0], trace[count - 1]
                for lag in range(2 * reach + 1):
                    weight = np.float32((reach + 1 - abs(lag - reach)) / (reach + 1) ** 2)
                    shifted = padded[lag:]
                    for t in range(count):
                        out[t] += weight * shifted[t]
                level = np.float32(baseline[run, label, j])
                for t in range(count):
                    out[t] = max(out[t] - level, np.float32(0))
    return height


@compiled
def elution(height: Floats, transitions: Ints, labels: Ints) -> Floats:
    """(run, point) the sum of some traces."""
    total = np.zeros((height.shape[0], height.shape[3]), np.float32)
    for run in range(len(total)):
        out = total[run]
        for label in labels:
            for j in transitions:
                trace = height[run, label, j]
                for t in range(len(out)):
                    out[t] += trace[t]
    return total


@compiled
def summits(height: Floats, transitions: Ints, zones: Ints, known: Ints) -> Floats:
    """(run, label) the apex: the `known` point of the run, else the zone's highest; NaN if none.

    A zone with nothing in it has its apex in the middle.
    """
    apexes = np.full(zones.shape[:2], np.nan)
    for run in range(zones.shape[0]):
        for label in range(zones.shape[1]):
            start, end, highest = zones[run, label, 0], zones[run, label, 1], 0.0
            if start <= known[run] <= end and start >= 0:
                apexes[run, label] = known[run]
            elif start >= 0:
                apexes[run, label] = (start + end) / 2
                for t in range(start, end + 1):
                    total = 0.0
                    for j in transitions:
                        total += height[run, label, j, t]
                    if total > highest:
                        apexes[run, label], highest = t, total
    return apexes

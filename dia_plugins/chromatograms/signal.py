"""Traces without their baseline and point-to-point noise."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.compiled import compiled, median
from dia_plugins.traces import Traces

_SAMPLES = 32  # points that stand for a trace when finding its quartiles
_DYNAMIC_RANGE = 1000  # the most that a peak is taken to rise above its noise


class Signal(NamedTuple):
    height: Floats  # (run, label, transition, point) smoothed, above the baseline, never negative
    baseline: Floats  # (run, label, transition)
    noise: Floats  # (run, label, transition) a standard deviation, always positive
    fwhm_points: Floats  # (run,) the expected peak width at half height


def clean(traces: Traces, fwhm_min: float) -> Signal:
    fwhm_points = np.minimum(np.maximum(fwhm_min / traces.step_min, 2), traces.points)
    baseline, noise = _baseline_and_noise(traces.intensities, traces.points)
    tallest = traces.intensities.reshape(*noise.shape[:2], -1).max(2)
    usual = np.sort(tallest, 0)[len(tallest) // 2]
    floor = np.maximum(noise.mean(2) / 2, np.where(usual > 0, usual, tallest) / _DYNAMIC_RANGE)
    floor = np.maximum(floor, _threshold(traces.intensities, traces.points) / 2)
    noise = np.maximum(noise, np.maximum(floor, 1e-9)[..., None])
    height = _smooth(traces.intensities, traces.points, baseline, fwhm_points)
    return Signal(height, baseline, noise, fwhm_points)


@compiled
def _baseline_and_noise(intensities: Floats, points: Ints) -> tuple[Floats, Floats]:
    """The median, and the spread from the lower quartile up to the 60th percentile.

    Both ignore a peak that fills up to two fifths of the trace.
    """
    runs, labels, transitions, _ = intensities.shape
    sample = np.empty((_SAMPLES, runs * labels * transitions), np.float32)
    for run in range(runs):
        for i in range(_SAMPLES):
            t = (2 * i + 1) * points[run] // (2 * _SAMPLES)
            for label in range(labels):
                for j in range(transitions):
                    sample[i, (run * labels + label) * transitions + j] = intensities[
                        run, label, j, t
                    ]
    _sort_columns(sample)
    baseline, noise = np.empty(sample.shape[1]), np.empty(sample.shape[1])
    for n in range(len(noise)):
        baseline[n] = sample[_SAMPLES // 2 - 1, n]
        # In a normal sample these two lie 0.93 standard deviations apart.
        noise[n] = (sample[_SAMPLES * 3 // 5, n] - sample[_SAMPLES // 4, n]) / 0.93
    return baseline.reshape(runs, labels, transitions), noise.reshape(runs, labels, transitions)


@compiled
def _threshold(intensities: Floats, points: Ints) -> Floats:
    """(run, label) the usual height at which traces leave zero.

    An Orbitrap reports nothing below its noise, so this is all that shows of it.
    """
    runs, labels, transitions, _ = intensities.shape
    threshold, risen = np.zeros((runs, labels)), np.empty(_SAMPLES + 1)
    for run in range(runs):
        for label in range(labels):
            count = 0
            for t in range(1, points[run]):
                for j in range(transitions):
                    risen[count] = height = intensities[run, label, j, t]
                    rises = (intensities[run, label, j, t - 1] == 0) & (height > 0)
                    count = min(count + rises, _SAMPLES)
                if count == _SAMPLES:
                    break
            threshold[run, label] = median(risen[:count]) if count else 0.0
    return threshold


@compiled
def _sort_columns(table: Floats) -> None:
    """An odd-even sorting network: it has no branches, so all columns are sorted at once."""
    for sweep in range(len(table)):
        for i in range(sweep % 2, len(table) - 1, 2):
            low, high = table[i], table[i + 1]
            for n in range(len(low)):
                low[n], high[n] = min(low[n], high[n]), max(low[n], high[n])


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

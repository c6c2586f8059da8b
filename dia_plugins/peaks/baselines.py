"""The baseline and noise of traces, their smoothed signal, and the background under a peak."""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.blocks import Analyte
from dia_plugins.data.compiled import compiled, inlined, median, select, tallest_of
from dia_plugins.peaks import tuning

_SAMPLES = 32  # points that stand for a trace when finding its quartiles
_LOWER, _MIDDLE, _UPPER = _SAMPLES // 4, _SAMPLES // 2 - 1, _SAMPLES * 3 // 5  # their ranks


class Signal(NamedTuple):
    height: Floats  # (run, label, transition, point) smoothed, above the baseline, never negative
    noise: Floats  # (run, label, transition) a standard deviation, always positive
    fwhm_points: Floats  # (run,) the expected peak width at half height
    fwhm_min: float  # the same


@compiled
def clean(traces: Analyte, fwhm_min: float) -> Signal:
    """Smooth the traces for peaks of this width, and take their baselines off."""
    fwhm_points = np.empty(len(traces.runs))
    for run, points in enumerate(traces.points):
        fwhm_points[run] = min(max(fwhm_min / traces.step_min[run], 2.0), points)
    baseline, noise = baseline_and_noise(traces, fwhm_min)
    height = _smooth(traces.intensities, traces.points, baseline, fwhm_points)
    return Signal(height, noise, fwhm_points, fwhm_min)


@compiled
def baseline_and_noise(traces: Analyte, fwhm_min: float) -> tuple[Floats, Floats]:
    """Each trace's median, and its spread from the lower quartile up to the 60th percentile.

    Both ignore a peak that fills up to two fifths of the trace, and are taken lower in a shorter
    one. A trace that is mostly zeros gets its noise from the run's other traces, from the height at
    which they leave zero, or from the analyte's usual height.
    """
    baseline, noise = np.empty(traces.measured.shape), np.empty(traces.measured.shape)
    sample, ranks = np.empty(_SAMPLES, np.float32), np.empty(_SAMPLES, np.int32)
    bends, intensities = np.empty(_SAMPLES), traces.intensities
    for run, points in enumerate(traces.points):
        beside_peak = 1 - tuning.PEAK_FWHM * fwhm_min / (points * traces.step_min[run])
        share = min(max(beside_peak / 0.75, 0.35), 1.0)
        for label in range(intensities.shape[1]):
            for j in range(intensities.shape[2]):
                trace = intensities[run, label, j][:points]
                _rank_even_sample(trace, sample, ranks)
                baseline[run, label, j] = _at_rank(sample, ranks, int(_MIDDLE * share))
                spread = _at_rank(sample, ranks, int(_UPPER * share))
                spread -= _at_rank(sample, ranks, int(_LOWER * share))
                noise[run, label, j] = spread / 0.93  # in a normal sample, so many SDs apart
                if share < 1:  # with no peak, the lowest points are closer together than that
                    noise[run, label, j] = max(noise[run, label, j], jitter_sd(trace, bends))
    _raise_to_floor(noise, intensities, traces.points)
    return baseline, noise


@inlined
def _rank_even_sample(trace: Floats, sample: Floats, ranks: Ints) -> None:
    """Evenly spaced points, and how many of them are lower than each. Sorting would be slower."""
    for i in range(_SAMPLES):
        sample[i] = trace[(2 * i + 1) * len(trace) // (2 * _SAMPLES)]
    for i in range(_SAMPLES):
        lower = np.int32(0)
        for k in range(_SAMPLES):
            lower = np.int32(lower + (sample[k] < sample[i]))
        ranks[i] = lower


@inlined
def _at_rank(sample: Floats, ranks: Ints, rank: int) -> float:
    bits, highest = sample.view(np.int32), np.int32(0)  # as in `tallest_of`
    for i in range(_SAMPLES):
        highest = max(highest, np.int32(bits[i] * (ranks[i] <= rank)))
    return np.float64(np.int32(highest).view(np.float32))


@inlined
def jitter_sd(trace: Floats, bends: Floats) -> float:
    """The SD of the noise from point to point, by second differences, to which peaks add little."""
    count = min(len(bends), len(trace) - 2)
    for i in range(count):
        t = 1 + i * (len(trace) - 2) // count
        bends[i] = abs(trace[t - 1] - 2 * trace[t] + trace[t + 1])
    return select(bends[:count], count * 3 // 8) / (0.49 * np.sqrt(6)) if count > 0 else 0.0


@compiled
def _raise_to_floor(noise: Floats, intensities: Floats, points: Ints) -> None:
    runs, labels, transitions = noise.shape
    threshold, tallest = _threshold(intensities, points), np.empty(runs)
    for label in range(labels):
        for run in range(runs):
            tallest[run] = tallest_of(intensities[run, label].ravel())
        usual = select(tallest.copy(), runs // 2)
        for run in range(runs):
            own, mean, least = noise[run, label], 0.0, np.inf
            for j in range(transitions):
                mean, least = mean + own[j] / transitions, min(least, own[j])
            height = usual if least == 0 and usual > 0 else tallest[run]
            floor = max(mean / 2, height / tuning.DYNAMIC_RANGE, threshold[run, label] / 2, 1e-9)
            for j in range(transitions):
                own[j] = max(own[j], floor)


@compiled
def _threshold(intensities: Floats, points: Ints) -> Floats:
    """(run, label) the usual height at which traces leave zero.

    An Orbitrap reports nothing below its noise, so this is all that shows of it.
    """
    runs, labels, transitions, length = intensities.shape
    threshold, risen = np.zeros((runs, labels)), np.empty(_SAMPLES + 1)
    rises = np.empty(length, np.int32)  # how many traces leave zero after each point
    for run in range(runs):
        for label in range(labels):
            traces, count, rises[:] = intensities[run, label], 0, 0
            for j in range(transitions):
                for t in range(points[run] - 1):
                    rises[t] += (traces[j, t] == 0) & (traces[j, t + 1] > 0)
            for t in range(points[run] - 1):
                for j in range(transitions if rises[t] and count < _SAMPLES else 0):
                    risen[count] = traces[j, t + 1]
                    count = min(count + ((traces[j, t] == 0) & (risen[count] > 0)), _SAMPLES)
            threshold[run, label] = median(risen[:count]) if count else 0.0
    return threshold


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
def apexes_within(height: Floats, transitions: Ints, boundary_indices: Ints, known: Ints) -> Floats:
    """(run, label) the apex: the `known` point, else the peak's highest; NaN if none.

    Boundaries with nothing between them have the apex in the middle.
    """
    apexes = np.full(boundary_indices.shape[:2], np.nan)
    for run in range(boundary_indices.shape[0]):
        for label in range(boundary_indices.shape[1]):
            start, end, highest = (
                boundary_indices[run, label, 0],
                boundary_indices[run, label, 1],
                0.0,
            )
            if start <= known[run, label] <= end and start >= 0:
                apexes[run, label] = known[run, label]
            elif start >= 0:
                apexes[run, label] = (start + end) / 2
                for t in range(start, end + 1):
                    total = 0.0
                    for j in transitions:
                        total += height[run, label, j, t]
                    if total > highest:
                        apexes[run, label], highest = t, total
    return apexes


@inlined
def background(
    trace: Floats, start: int, end: int, noise: float, work: Floats
) -> tuple[float, float]:
    """The mean of the flanks' quiet points, and the variance of all their points about it.

    A flank is as wide as the peak, and `work` has room for one. The mean, since sparse noise has a
    median of zero and still adds to an area. The lower flank says what is quiet: the other may
    hold a tail, a neighbour, or the rest of a peak that was cut.
    """
    width, lowest = end - start + 1, np.inf
    before, after = trace[max(start - width, 0) : start], trace[end + 1 : end + 1 + width]
    for flank in (before, after):
        if len(flank) >= tuning.MIN_FLANK_POINTS:
            for t in range(len(flank)):
                work[t] = flank[t]
            lowest = min(lowest, median(work[: len(flank)]))
    if np.isinf(lowest):
        return min(trace[start], trace[end]), noise**2
    total = count = 0.0
    for flank in (before, after):
        for height in flank:
            is_quiet = height <= lowest + tuning.QUIET_SDS * noise
            total, count = total + height * is_quiet, count + is_quiet
    level, squares = total / count, tuning.MIN_FLANK_POINTS * noise**2
    for flank in (before, after):
        for height in flank:
            squares += min(abs(height - level), tuning.MAX_DEVIATION_SDS * noise) ** 2
    return level, squares / (len(before) + len(after) + tuning.MIN_FLANK_POINTS)

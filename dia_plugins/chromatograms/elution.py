"""DIA-NN's view of a peak: its best fragment, and the profile that this gives (Demichev 2020)."""

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.compiled import compiled
from dia_plugins.traces import Traces

TOP = 6


def half_windows(traces: Traces, fwhm_min: float) -> Ints:
    """(run,) W: a peak is scored on its apex and W points to either side."""
    return np.maximum((2.2 * fwhm_min / traces.step_min).astype(np.int64), 3)


def usable_fragments(traces: Traces, quantitative: Bools) -> Bools:
    """The quantitative fragments, else any fragments, else the MS1 traces."""
    measured, is_ms1 = np.any(traces.measured, (0, 1)), traces.is_ms1
    choices = measured & ~is_ms1 & quantitative, measured & ~is_ms1, measured
    return next((mask for mask in choices if mask.any()), measured)


@compiled
def window(traces: Floats, rows: Ints, start: int, stop: int) -> Floats:
    out = np.empty((len(rows), stop - start))
    for i in range(len(rows)):
        for t in range(stop - start):
            out[i, t] = traces[rows[i], start + t]
    return out


@compiled
def standardise(trace: Floats, out: Floats) -> None:
    """Centre and scale to unit length; a constant trace becomes zeros."""
    mean = square = 0.0
    for t in range(len(trace)):
        mean += trace[t]
    mean /= len(trace)
    for t in range(len(trace)):
        out[t] = trace[t] - mean
        square += out[t] * out[t]
    scale = 1 / np.sqrt(square) if square > 1e-20 * mean * mean else 0.0
    for t in range(len(trace)):
        out[t] *= scale


@compiled
def correlations(traces: Floats, profile: Floats) -> Floats:
    """Pearson's, of each row with the profile; 0 if either is constant."""
    result, own, other = np.zeros(len(traces)), np.empty(len(profile)), np.empty(len(profile))
    standardise(profile, other)
    for j in range(len(traces)):
        standardise(traces[j], own)
        for t in range(len(own)):
            result[j] += own[t] * other[t]
    return result


@compiled
def best_fragment(traces: Floats) -> tuple[int, float]:
    """The row that correlates best with the others, and that sum of correlations, V."""
    shapes, total = np.empty(traces.shape), np.zeros(traces.shape[1])
    for j in range(len(traces)):
        standardise(traces[j], shapes[j])
        for t in range(len(total)):
            total[t] += shapes[j, t]
    best, evidence = 0, -np.inf
    for j in range(len(traces)):
        summed = length = 0.0
        for t in range(len(total)):
            summed += shapes[j, t] * (total[t] - shapes[j, t])
            length += shapes[j, t] ** 2
        if length > 0 and summed > evidence + 1e-9:
            best, evidence = j, summed
    return best, evidence if np.isfinite(evidence) else 0.0


@compiled
def smoothed(trace: Floats) -> Floats:
    """Weights of 1/4, 1/2, 1/4, and 2/3, 1/3 at the ends."""
    out = np.empty(len(trace))
    for t in range(1, len(trace) - 1):
        out[t] = (trace[t - 1] + 2 * trace[t] + trace[t + 1]) / 4
    out[0], out[-1] = (2 * trace[0] + trace[1]) / 3, (2 * trace[-1] + trace[-2]) / 3
    return out

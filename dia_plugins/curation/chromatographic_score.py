"""Avant-garde's score of every point of a chromatogram (Vaca Jacome et al. 2019, module 2)."""

import numpy as np

from dia_plugins.data.arrays import Floats
from dia_plugins.data.compiled import compiled


@compiled
def chromatographic_score(
    traces: Floats, flag: Floats, library: Floats, profile: Floats
) -> tuple[Floats, Floats]:
    """C and Q of (transition, point) traces, before the mass-error factor.

        Q = f D^3 R^3        C = f med3(D^3 R^3) G^3

    D and R are the cosines of each point with the library and the study's profile, and are 1
    where that is all zeros. G is the sum of log2(1 + x); scaling it to 1 would move no maximum.
    """
    match = _cubed_cosines(traces, library)
    profile_match = _cubed_cosines(traces, profile)
    for t in range(len(match)):
        match[t] *= flag[t] * profile_match[t]
    score, logs = median_of_three(match), _log_sum(traces, flag)
    for t in range(len(score)):
        score[t] *= flag[t] * logs[t] * logs[t] * logs[t]
    return score, match


@compiled
def candidate_flag(traces: Floats, consecutive: int) -> Floats:
    """f: 1 in stretches of `consecutive` points where the same three transitions are above 0.

    An analyte with fewer than three transitions needs all that it has.
    """
    transitions, points = traces.shape
    starts = max(points - consecutive + 1, 0)
    count, lowest = np.zeros(starts, np.float32), np.empty(starts, np.float32)
    for j in range(transitions):
        for lag in range(consecutive):
            shifted = traces[j, lag:]
            for t in range(starts):
                lowest[t] = min(lowest[t], shifted[t]) if lag else shifted[t]
        for t in range(starts):
            count[t] += np.float32(lowest[t] > 0)
    flag, needed = np.zeros(points, np.float32), np.float32(min(3, transitions))
    for lag in range(consecutive):
        shifted = flag[lag:]
        for t in range(starts):
            shifted[t] = max(shifted[t], np.float32(count[t] >= needed))
    return flag


@compiled
def median_of_three(values: Floats) -> Floats:
    """A running median; at either end, the mean of two."""
    out = np.empty(len(values), np.float32)
    for t in range(len(values) - 2):
        before, at, after = values[t], values[t + 1], values[t + 2]
        out[t + 1] = max(min(before, at), min(max(before, at), after))
    out[0], out[-1] = (values[0] + values[1]) / 2, (values[-2] + values[-1]) / 2
    return out


@compiled
def _cubed_cosines(traces: Floats, spectrum: Floats) -> Floats:
    transitions, points = traces.shape
    length = 0.0
    for j in range(transitions):
        length += spectrum[j] ** 2
    if length == 0:
        return np.full(points, 1, np.float32)
    product, square = np.zeros(points, np.float32), np.full(points, 1e-30, np.float32)
    for j in range(transitions):
        trace, share = traces[j], np.float32(spectrum[j] / np.sqrt(length))
        for t in range(points):
            product[t] += trace[t] * share
            square[t] += trace[t] * trace[t]
    for t in range(points):
        cosine = product[t] / np.sqrt(square[t])
        product[t] = cosine * cosine * cosine
    return product


@compiled
def _log_sum(traces: Floats, flag: Floats) -> Floats:
    """Logarithms dominate the cost, so take one of every 16 transitions' product, where flagged."""
    transitions, points = traces.shape
    total = np.zeros(points, np.float32)
    for first in range(0, transitions, 16):
        product = np.full(points, 1.0)
        for j in range(first, min(first + 16, transitions)):
            trace = traces[j]
            for t in range(points):
                product[t] *= 1 + trace[t]
        for t in range(points):
            if flag[t]:
                total[t] += np.log2(product[t])
    return total

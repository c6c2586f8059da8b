"""Candidate peaks, for curation, scoring and the search alike: the best maxima of a score.

On chromatograms that is Avant-garde's score of every point (Vaca Jacome et al. 2019, module 2).
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.compiled import compiled, inlined
from dia_plugins.peaks import tuning
from dia_plugins.peaks.baselines import Signal


class CandidateQuery(NamedTuple):
    """Which traces to look at, and what to expect."""

    labels: Ints
    transitions: Ints
    root_library: Floats  # of those, square roots; zeros without a library
    consecutive: int  # points at which three of them must have signal
    picked: Ints  # (run, 2) boundaries whose peak is a candidate in any case; or -1


@compiled
def find_apexes(signal: Signal, points: Ints, query: CandidateQuery) -> Ints:
    """(run, candidate) the picked peak's apex, and then the best others; -1 after the last."""
    apexes = np.full((len(points), tuning.CANDIDATES + 1), -1, np.int64)
    maxima = np.empty(tuning.CANDIDATES, np.int64)
    for run, own in enumerate(apexes):
        score, total = _score_points(signal.height[run], signal.noise[run], points[run], query)
        (start, end), reach = query.picked[run], max(1, round(signal.fwhm_points[run] / 2))
        if start >= 0:
            apex = climb(total, start + _highest(total[start : end + 1]), reach)
            own[0] = apex if total[apex] > 0 else -1
        count = int(own[0] >= 0)
        for top in maxima[: best_maxima(score, reach, 0.0, maxima)]:
            apex, is_new = climb(total, top, reach), True
            for earlier in own[:count]:
                is_new &= earlier != apex
            if is_new:
                own[count], count = apex, count + 1
    return apexes


@inlined
def best_maxima(score: Floats, reach: int, floor: float, maxima: Ints) -> int:
    """Fill `maxima` with the highest points above the floor, best first, and return their number.

    Each takes its hill out of the `score`, as far as `reach` and on down to the valleys.
    """
    for count in range(len(maxima)):
        top = maxima[count] = _highest(score)
        if score[top] <= floor:
            return count
        left, right = max(top - reach, 0), min(top + reach, len(score) - 1)
        while left > 0 and floor < score[left - 1] <= score[left]:
            left -= 1
        while right < len(score) - 1 and floor < score[right + 1] <= score[right]:
            right += 1
        for t in range(left, right + 1):
            score[t] = floor
    return len(maxima)


@inlined
def _highest(values: Floats) -> int:
    """As np.argmax, which is slowed by looking out for NaN."""
    best, highest = 0, values[0]
    for t in range(len(values)):
        if values[t] > highest:
            best, highest = t, values[t]
    return best


@inlined
def climb(trace: Floats, at: int, reach: int) -> int:
    """Go uphill until no point within `reach` is higher."""
    while True:
        best = at
        for t in range(max(at - reach, 0), min(at + reach + 1, len(trace))):
            if trace[t] > trace[best]:
                best = t
        if best == at:
            return at
        at = best


@compiled
def _score_points(
    height: Floats, noise: Floats, points: int, query: CandidateQuery
) -> tuple[Floats, Floats]:
    """A run's chromatographic score and its summed trace, on square roots and over all labels.

    Square roots keep one interfered transition from ruling either.
    """
    transitions = query.transitions
    score, total = np.zeros(points, np.float32), np.zeros(points, np.float32)
    roots, no_profile = np.empty((len(transitions), points), np.float32), np.zeros(len(transitions))
    for label in query.labels:
        unit = 0.0
        for j in transitions:
            unit += noise[label, j] / len(transitions)
        for i in range(len(transitions)):
            trace, out, scale = height[label, transitions[i]], roots[i], np.float32(1 / unit)
            for t in range(points):
                out[t] = np.sqrt(trace[t] * scale)
                total[t] += out[t]
        flag = candidate_flag(roots, query.consecutive)
        label_score, _ = chromatographic_score(roots, flag, query.root_library, no_profile)
        for t in range(points):
            score[t] += label_score[t]
    return score, total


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

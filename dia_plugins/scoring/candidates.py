"""DIA-NN's candidate peaks: summits of the best fragment at which the others co-elute."""

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.chromatograms.elution import best_fragment, smoothed, window
from dia_plugins.compiled import compiled

_MAX_CANDIDATES = 5
_MIN_EVIDENCE = 0.5
_EVIDENCE_RANGE = 2.0


@compiled
def coelution_evidence(
    intensities: Floats, points: Ints, half_windows: Ints, label: int, top: Ints
) -> Floats:
    """(run, point) V, the best fragment's summed correlation with the others; 0 off a summit."""
    evidence = np.zeros((len(points), intensities.shape[3]))
    for run in range(len(points)):
        traces = window(intensities[run, label], top, 0, points[run])
        _fill_evidence(traces, half_windows[run], evidence[run])
    return evidence


@compiled
def best_candidates(evidence: Floats, half_windows: Ints) -> Ints:
    """(run, candidate) the apex points with the most evidence; -1 where there are no more."""
    apexes = np.full((len(evidence), _MAX_CANDIDATES), -1, np.int64)
    for run in range(len(evidence)):
        left, near = evidence[run].copy(), max(1, half_windows[run] // 3)
        least = max(left.max() - _EVIDENCE_RANGE, _MIN_EVIDENCE)
        for number in range(_MAX_CANDIDATES):
            at = int(np.argmax(left))
            if left[at] >= least:
                apexes[run, number] = at
                left[max(at - near, 0) : at + near + 1] = 0
    return apexes


def best_within(evidence: Floats, zones: Ints) -> Ints:
    """(run,) the summit with the most evidence inside each (run, 2) zone; -1 if there is none."""
    point = np.arange(evidence.shape[1])
    inside = evidence * ((point >= zones[:, :1]) & (point <= zones[:, 1:]))
    return np.where(inside.any(1), inside.argmax(1), -1)


@compiled
def _fill_evidence(traces: Floats, reach: int, evidence: Floats) -> None:
    fragments, count = traces.shape
    smooth = np.empty(traces.shape)
    for j in range(fragments):
        profile = smoothed(traces[j])
        for t in range(count):
            smooth[j, t] = profile[t]
    every = np.arange(fragments)
    for t in range(count):
        # The cheap test first: few points are the summit of any fragment.
        any_summit = False
        for j in range(fragments):
            any_summit = any_summit or _is_summit(smooth[j], t, reach)
        if any_summit:
            best, summed = best_fragment(
                window(traces, every, max(t - reach, 0), min(t + reach + 1, count))
            )
            # Where the apex falls between two points, each may favour the other's fragment.
            for at in range(max(t - 1, 0), min(t + 2, count)):
                if summed >= _MIN_EVIDENCE and _is_summit(smooth[best], at, reach):
                    evidence[at] = max(evidence[at], summed)


@compiled
def _is_summit(profile: Floats, at: int, reach: int) -> bool:
    """The highest within W/3, and at least 0.9 of the highest within W - 1."""
    height, near = profile[at], max(1, reach // 3)
    for step in range(1, reach):
        before, after = profile[max(at - step, 0)], profile[min(at + step, len(profile) - 1)]
        if max(before, after) * (1 if step <= near else 0.9) > height:
            return False
    return height > 0

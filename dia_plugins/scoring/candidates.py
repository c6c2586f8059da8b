"""DIA-NN's candidate peaks: summits of the best fragment at which the others co-elute."""

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.chromatograms.elution import best_fragment, smoothed, window
from dia_plugins.compiled import compiled

SLOTS = 5  # the first holds the curated peak
_MIN_EVIDENCE = 0.5
_EVIDENCE_RANGE = 2.0


@compiled
def find_candidates(
    intensities: Floats, points: Ints, half_windows: Ints, top: Ints, curated: Ints
) -> tuple[Ints, Floats]:
    """(run, slot) apex points, -1 where unused; and (run, label, 2) the largest V and the sum of V.

    Labels pool their candidates, since they share a peak.
    """
    runs, labels = intensities.shape[:2]
    apexes, rivals = np.full((runs, SLOTS), -1, np.int64), np.zeros((runs, labels, 2))
    for run in range(runs):
        reach, pooled = half_windows[run], np.zeros(points[run])
        for label in range(labels):
            evidence = _evidence(window(intensities[run, label], top, 0, points[run]), reach)
            rivals[run, label, 0], rivals[run, label, 1] = evidence.max(), evidence.sum()
            for t in range(len(pooled)):
                pooled[t] = max(pooled[t], evidence[t])
        least, apexes[run, 0] = max(pooled.max() - _EVIDENCE_RANGE, _MIN_EVIDENCE), curated[run]
        for slot in range(SLOTS):
            if slot and pooled.max() >= least:
                apexes[run, slot] = np.argmax(pooled)
            at, near = apexes[run, slot], max(1, reach // 3)
            for t in range(max(at - near, 0), min(at + near + 1, len(pooled)) if at >= 0 else 0):
                pooled[t] = 0
    return apexes, rivals


@compiled
def _evidence(traces: Floats, reach: int) -> Floats:
    """V at each point that is a candidate, else 0."""
    fragments, count = traces.shape
    smooth, evidence = np.empty(traces.shape), np.zeros(count)
    for j in range(fragments):
        profile = smoothed(traces[j])
        for t in range(count):
            smooth[j, t] = profile[t]
    every, summit = np.arange(fragments), np.zeros(fragments, np.bool_)
    for t in range(count):
        # The cheap test first: few points are the summit of any fragment.
        any_summit = False
        for j in range(fragments):
            summit[j] = _is_summit(smooth[j], t, reach)
            any_summit = any_summit or summit[j]
        if any_summit:
            best, summed = best_fragment(
                window(traces, every, max(t - reach, 0), min(t + reach + 1, count))
            )
            if summit[best] and summed >= _MIN_EVIDENCE:
                evidence[t] = summed
    return evidence


@compiled
def _is_summit(profile: Floats, at: int, reach: int) -> bool:
    """The highest within W/3, and at least 0.9 of the highest within W - 1."""
    height, near = profile[at], max(1, reach // 3)
    for step in range(1, reach):
        before, after = profile[max(at - step, 0)], profile[min(at + step, len(profile) - 1)]
        if max(before, after) * (1 if step <= near else 0.9) > height:
            return False
    return height > 0

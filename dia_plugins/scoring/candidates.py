"""DIA-NN's candidate peaks: summits of the best fragment at which the others co-elute."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.chromatograms.elution import best_fragment, smoothed, window
from dia_plugins.compiled import compiled

SLOTS = 6  # the first holds the curated peak
_MIN_EVIDENCE = 0.5
_EVIDENCE_RANGE = 2.0


class Candidates(NamedTuple):
    apexes: Ints  # (run, slot) points; -1 where unused
    is_own: Bools  # (run, slot, label) whether that label's own traces put a candidate there
    rivals: Floats  # (run, label, 2) the largest V, and the sum of V


@compiled
def find_candidates(
    intensities: Floats, points: Ints, half_windows: Ints, top: Ints, curated: Ints, zones: Ints
) -> Candidates:
    """Labels pool their candidates, since they share a peak. `zones` are the curated peak's.

    Only a candidate that is a label's own may be scored. Other runs, or a standard, can point
    to a place where mere noise would do well, and a decoy has nothing to point for it.
    """
    runs, labels = intensities.shape[:2]
    found = Candidates(
        np.full((runs, SLOTS), -1, np.int64),
        np.zeros((runs, SLOTS, labels), np.bool_),
        np.zeros((runs, labels, 2)),
    )
    for run in range(runs):
        near, own = max(1, half_windows[run] // 3), np.zeros((labels, points[run]))
        pooled = np.zeros(points[run])
        for label in range(labels):
            evidence = _evidence(
                window(intensities[run, label], top, 0, points[run]), half_windows[run]
            )
            found.rivals[run, label, 0], found.rivals[run, label, 1] = (
                evidence.max(),
                evidence.sum(),
            )
            least = max(evidence.max() - _EVIDENCE_RANGE, _MIN_EVIDENCE)
            for _ in range(SLOTS - 1):
                at = int(np.argmax(evidence))
                if evidence[at] >= least:
                    own[label, at], pooled[at] = 1, max(pooled[at], evidence[at])
                    evidence[max(at - near, 0) : at + near + 1] = 0
        for slot in range(SLOTS):
            at = curated[run] if slot == 0 else int(np.argmax(pooled)) if pooled.max() > 0 else -1
            if at >= 0:
                found.apexes[run, slot] = at
                pooled[max(at - near, 0) : at + near + 1] = 0
                for label in range(labels):
                    start, end = max(at - near, 0), at + near
                    if slot == 0 and zones[run, label, 0] >= 0:
                        start, end = (
                            min(start, zones[run, label, 0]),
                            max(end, zones[run, label, 1]),
                        )
                    found.is_own[run, slot, label] = own[label, start : end + 1].sum() > 0
    return found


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

"""The peaks of many scans, to be looked up by m/z."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dia_plugins.arrays import Floats, Ints, ranges
from dia_plugins.scans import Scans


class Peaks(NamedTuple):
    """Of all runs, in order of m/z."""

    times_s: Floats  # (scan,) on the common scale
    run: Ints  # (scan,)
    mz: Floats  # (peak,)
    intensity: Floats
    scan: Ints
    rank: Ints  # in its scan, from 1 for the tallest

    @classmethod
    def of(cls, runs: Sequence[Scans]) -> Self:
        counts = [len(one.times_s) for one in runs]
        firsts = np.cumsum([0, *counts])
        scan = np.concatenate([one.scan + first for one, first in zip(runs, firsts, strict=False)])
        times_s, _, mz, intensity = map(np.concatenate, zip(*runs, strict=True))
        rank = np.empty(len(mz), np.int64)
        rank[np.lexsort((-intensity, scan))] = np.arange(len(mz)) - scan.searchsorted(scan) + 1
        order, run = np.argsort(mz, kind="stable"), np.arange(len(runs)).repeat(counts)
        return cls(times_s, run, mz[order], intensity[order], scan[order], rank[order])

    def near(self, mz: Floats, tolerance_ppm: float) -> tuple[Ints, Ints]:
        """The pairs of an ion and a peak within the tolerance."""
        first, stop = self.mz.searchsorted(np.outer(1 + 1e-6 * tolerance_ppm * np.r_[-1, 1], mz))
        return np.arange(len(mz)).repeat(stop - first), ranges(first, stop - first)

    def traces(self, mz: Floats, tolerance_ppm: float) -> Floats:
        """(ion, scan) chromatograms"""
        (ion, peak), scans = self.near(mz, tolerance_ppm), len(self.times_s)
        cells = np.bincount(ion * scans + self.scan[peak], self.intensity[peak], len(mz) * scans)
        return cells.reshape(len(mz), scans).astype(np.float32)

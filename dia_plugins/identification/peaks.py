"""The peaks of many scans, to be looked up by m/z, and the chance of finding one."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter1d

from dia_plugins.arrays import Floats, Ints
from dia_plugins.scans import Scans

_STEP_PPM, _MAX_MZ = 2.0, 5000.0
_STEPS = int(np.log(_MAX_MZ) * 1e6 / _STEP_PPM) + 1
# Wider averages, with their shares, stand in where a short study happens to have no peak.
_BLURS_PPM = (300.0, 0.2), (1e5, 0.1)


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
        ion = np.arange(len(mz)).repeat(stop - first)
        return ion, np.arange(len(ion)) + (stop - (stop - first).cumsum())[ion]

    def traces(self, mz: Floats, tolerance_ppm: float) -> Floats:
        """(ion, scan) chromatograms"""
        (ion, peak), scans = self.near(mz, tolerance_ppm), len(self.times_s)
        cells = np.bincount(ion * scans + self.scan[peak], self.intensity[peak], len(mz) * scans)
        return cells.reshape(len(mz), scans).astype(np.float32)


class Chance(NamedTuple):
    """That one peak of the study, drawn at random, lies within the tolerance of an m/z.

    It knows the scan range, the masses that peptides can have, and ions such as y1 that most share.
    """

    by_step: Floats

    @classmethod
    def of(cls, spectra_mz: Iterable[Floats], tolerance_ppm: float) -> Self:
        counts = np.zeros(_STEPS, np.float32)
        for mz in spectra_mz:
            np.add.at(counts, _step(mz), 1)
        own_share = 1 - sum(share for _, share in _BLURS_PPM)
        density = sum(
            share * uniform_filter1d(counts, max(round(width_ppm / _STEP_PPM), 1))
            for width_ppm, share in ((2 * tolerance_ppm, own_share), *_BLURS_PPM)
        )
        chance = density / max(counts.sum(), 1) * 2 * tolerance_ppm / _STEP_PPM
        return cls(np.maximum(chance, 1e-9, dtype=np.float32))

    def at(self, mz: Floats) -> Floats:
        return self.by_step[_step(mz)]


def _step(mz: Floats) -> Ints:
    return (np.log(np.clip(mz, 1, _MAX_MZ)) * 1e6 / _STEP_PPM).astype(np.int64)

"""The chance of finding a peak at an m/z, as the scans themselves show it."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter1d

from dia_plugins.arrays import Floats, Ints

_MAX_MZ = 5000.0
# Wider averages, with their shares, stand in where a short study happens to have no peak.
_BLURS_PPM = (300.0, 0.2), (1e5, 0.1)


class Chance(NamedTuple):
    """That one peak of the study, drawn at random, lies within the tolerance of an m/z.

    It knows the scan range, the masses that peptides can have, and ions such as y1 that most share.
    """

    by_step: Floats
    step_ppm: float

    @classmethod
    def of(cls, spectra_mz: Iterable[Floats], tolerance_ppm: float, step_ppm: float = 2.0) -> Self:
        empty = cls(np.zeros(int(np.log(_MAX_MZ) * 1e6 / step_ppm) + 1, np.float32), step_ppm)
        counts = empty.by_step
        for mz in spectra_mz:
            np.add.at(counts, empty.step(mz), np.float32(1))
        own_share = 1 - sum(share for _, share in _BLURS_PPM)
        density = sum(
            share * uniform_filter1d(counts, max(round(width_ppm / step_ppm), 1))
            for width_ppm, share in ((2 * tolerance_ppm, own_share), *_BLURS_PPM)
        )
        chance = density / max(counts.sum(), 1) * 2 * tolerance_ppm / step_ppm
        return cls(np.maximum(chance, 1e-9, dtype=np.float32), step_ppm)

    def at(self, mz: Floats) -> Floats:
        return self.by_step[self.step(mz)]

    def step(self, mz: Floats) -> Ints:
        steps = np.clip(mz, 1, _MAX_MZ, dtype=float)
        np.log(steps, out=steps)
        steps *= 1e6 / self.step_ppm
        return steps.astype(np.int32)

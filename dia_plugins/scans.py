"""Mass spectra as they were acquired."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from dia_plugins.arrays import Floats, Ints


class Window(NamedTuple):
    """The precursors that a fragment scan lets through."""

    low_mz: float
    high_mz: float


class Scan(NamedTuple):
    time_s: float
    window: Window | None  # None for a survey scan
    mz: Floats
    intensity: Floats


class Scans(NamedTuple):
    """Successive scans of one window in one run."""

    times_s: Floats  # (scan,) rising
    scan: Ints  # (peak,) rising
    mz: Floats  # (peak,) rising within a scan
    intensity: Floats  # (peak,)

    @classmethod
    def of(cls, scans: Sequence[Scan]) -> "Scans":
        return cls(
            np.array([scan.time_s for scan in scans], float),
            np.repeat(np.arange(len(scans)), [len(scan.mz) for scan in scans]),
            np.concatenate([np.zeros(0), *(scan.mz for scan in scans)]),
            np.concatenate([np.zeros(0), *(scan.intensity for scan in scans)]),
        )

    def within(self, low_mz: float, high_mz: float) -> "Scans":
        kept = (self.mz >= low_mz) & (self.mz < high_mz)
        return Scans(self.times_s, self.scan[kept], self.mz[kept], self.intensity[kept])


class Run(Protocol):
    """Serves scans from wherever they are. Windows count from 0, and SURVEY is the MS1 scans."""

    def times_s(self, window: int) -> Floats: ...

    def read(self, window: int, first: int, stop: int) -> Scans: ...


SURVEY = -1

"""Mass spectra as they were acquired."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints

MS1 = -1
ENVELOPE_MZ = 1.0  # an isotope envelope reaches this far into the next window
_GAP = 2.5  # times the usual spacing of a profile, where a file has left out its zeros


class Window(NamedTuple):
    """The precursors that a fragment scan lets through."""

    low_mz: float
    high_mz: float


def windows_hold(windows: Sequence[Window], mz: Floats) -> Bools:
    lows, highs = np.sort(windows, 0).T
    return lows.searchsorted(mz, "right") > highs.searchsorted(mz, "right")


class Scan(NamedTuple):
    time_s: float
    window: Window | None  # None for an MS1 scan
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
        return self.where((self.mz >= low_mz) & (self.mz < high_mz))

    def where(self, kept: Bools) -> "Scans":
        """The same scans, with some of their peaks."""
        return Scans(self.times_s, self.scan[kept], self.mz[kept], self.intensity[kept])


class Run(Protocol):
    """Serves scans from wherever they are. Windows count from 0, and MS1 is the MS1 scans."""

    def times_s(self, window: int) -> Floats: ...

    def read(self, window: int, first: int, stop: int) -> Scans: ...


def centroid(mz: Floats, intensity: Floats) -> tuple[Floats, Floats]:
    """The mean m/z and summed intensity of each hill of a profile, between valleys or gaps."""
    if len(mz) < 3:
        return mz, intensity
    steps, rise = np.diff(mz), np.diff(intensity)
    usual = np.minimum(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
    is_gap = steps > _GAP * usual
    is_valley = (rise > 0) & np.append(False, (rise[:-1] <= 0) & ~is_gap[:-1])
    hill = np.append(0, (is_valley | is_gap).cumsum())
    area = np.bincount(hill, intensity).astype(np.float64)
    return np.bincount(hill, intensity * mz)[area > 0] / area[area > 0], area[area > 0]

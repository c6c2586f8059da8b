"""Follow centroided peaks from scan to scan."""

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.scans import Run, Scans

SAME_ION_PPM = 30.0  # between two scans; wide enough for a TOF, and rarely met by chance
_SCAN_STRIDE_MZ = 65_536.0  # above any m/z, so that one number orders peaks by scan and m/z


def read_around(run: Run, window: int, times_s: Floats) -> Scans:
    """The scans of a window that span these rising times."""
    first, last = np.searchsorted(run.times_s(window), times_s[[0, -1]]).tolist()
    return run.read(window, max(first - 1, 0), last + 1)


def intensity_at(source: Scans, peaks: Scans) -> Floats:
    """What `source` holds at the m/z and time of each peak, linear between its scans.

    Before its first scan and after its last, that scan counts.
    """
    if not len(source.mz):
        return np.zeros(len(peaks.mz))
    place = np.interp(peaks.times_s, source.times_s, np.arange(len(source.times_s)))[peaks.scan]
    before = place.astype(np.int64)
    earlier, later = (_matched(source, scan, peaks.mz) for scan in (before, before + 1))
    return earlier + (place - before) * (later - earlier)


def _matched(source: Scans, scan: Ints, mz: Floats) -> Floats:
    """The intensity of the nearest peak in each scan, or 0 if that is another ion."""
    known, sought = source.scan * _SCAN_STRIDE_MZ + source.mz, scan * _SCAN_STRIDE_MZ + mz
    nearest = np.searchsorted((known[:-1] + known[1:]) / 2, sought)
    return source.intensity[nearest] * (abs(known[nearest] - sought) <= 1e-6 * SAME_ION_PPM * mz)

"""Follow m/z values through the scans: the tallest centroid within the tolerance, in each."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.compiled import compiled
from dia_plugins.extraction.centroids import NOBODY, Centroids, find_tallest


class Grids(NamedTuple):
    """Even times; each is (trace,)."""

    first_s: Floats
    step_s: Floats
    points: Ints

    @classmethod
    def around(cls, times_s: Floats, middle_s: Floats, reach_scans: int) -> "Grids":
        """On these scans, as far as they are even. Near an end of the run a grid moves inwards."""
        points = min(2 * reach_scans + 1, len(times_s))
        first = np.clip(np.searchsorted(times_s, middle_s) - reach_scans, 0, len(times_s) - points)
        step_s = (times_s[first + points - 1] - times_s[first]) / (points - 1)
        return cls(times_s[first], step_s, np.full(len(first), points))

    @property
    def last_s(self) -> Floats:
        return self.first_s + self.step_s * (self.points - 1)

    def take(self, rows: Ints | slice) -> "Grids":
        return Grids(self.first_s[rows], self.step_s[rows], self.points[rows])


class Chromatograms(NamedTuple):
    """Each is (trace, point), and 0 after a grid's end."""

    intensity: Floats
    error_ppm: Floats


def extract(centroids: Centroids, mz: Floats, grids: Grids, points: int) -> Chromatograms:
    """Between two scans, intensities are interpolated, and errors are weighted by them."""
    result = Chromatograms(*np.zeros((2, len(mz), points), np.float32))
    if len(times_s := centroids.times_s) > 1:
        first = np.clip(np.searchsorted(times_s, grids.first_s, "right") - 1, 0, len(times_s) - 2)
        stop = np.clip(np.searchsorted(times_s, grids.last_s) + 1, first + 2, len(times_s))
        _extract(centroids, np.ascontiguousarray(mz), grids, first, stop, result)
    return result


@compiled
def _extract(
    centroids: Centroids, mz: Floats, grids: Grids, first: Ints, stop: Ints, result: Chromatograms
) -> None:
    room = np.empty(len(centroids.times_s), np.int32)
    for n in range(len(mz)):
        peak, times_s, scan = room[: stop[n] - first[n]], centroids.times_s[first[n] :], 0
        find_tallest(centroids, mz[n], first[n], peak)
        for point in range(grids.points[n]):
            time_s = grids.first_s[n] + point * grids.step_s[n]
            while scan < len(peak) - 2 and times_s[scan + 1] <= time_s:
                scan += 1
            along = (time_s - times_s[scan]) / max(times_s[scan + 1] - times_s[scan], 1e-9)
            along = round(min(max(along, 0.0), 1.0), 2)  # so that an even grid blurs nothing
            total = moment = 0.0
            for own, weight in ((peak[scan], 1 - along), (peak[scan + 1], along)):
                if own != NOBODY:
                    total += weight * centroids.peaks[own].intensity
                    moment += weight * centroids.peaks[own].intensity * centroids.peaks[own].mz
            if total > 0:
                result.intensity[n, point] = total
                result.error_ppm[n, point] = 1e6 * (moment / total / mz[n] - 1)

"""The centroids of one window of a run, indexed by m/z, and the chromatograms drawn from them.

The significance of a centroid is -ln p, where p is the chance that one so tall lies at its m/z in
its scan at random.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.calibration.mass_error import MassError
from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.data.arrays import Floats, Ints, Records
from dia_plugins.data.compiled import compiled, inlined, without_arrays
from dia_plugins.data.scans import Scans
from dia_plugins.spectra.centroids import Chance

NONE = -1
CENTROID = np.dtype(
    [("mz", "f4"), ("intensity", "f4"), ("significance", "f4"), ("scan", "i4"), ("owner", "i4")]
)
STEPS_PER_TOLERANCE = 2  # of the Chance that is given
_BINS_PER_MZ, _BINS_PER_BAND = 100, 1600
_LEVEL_BITS = 20  # dropping these from a float32 leaves eight levels to each doubling


class Centroids(NamedTuple):
    times_s: Floats  # (scan,)
    peaks: Records  # of CENTROID, by bin of m/z and then by scan
    first: Ints  # (bin + 1, block) where each block of scans starts in each bin
    tolerance: float  # as a share of the m/z

    @classmethod
    def of(
        cls, scans: Scans, error: MassError, chance: Chance, peak_scans: int, are_fragments: bool
    ) -> "Centroids":
        """Without their mass error. One analyte's peak lasts `peak_scans`."""
        mz, tolerance = error.of_scans(scans).mz, 1e-6 * error.tolerance_ppm
        edges = np.searchsorted(scans.scan, np.arange(len(scans.times_s) + 1))
        intensity, strips = scans.intensity.astype(np.float32), _strips(mz, edges)
        odds = _ranks(intensity.view(np.int32), edges)
        _multiply_by_chances(odds, chance.step(scans.mz), strips, chance.by_step, peak_scans)
        significance = np.maximum(-np.log(odds), 0)
        if are_fragments:
            _doubt_isotopes(mz, intensity, edges, tolerance, significance)
        peaks = np.empty(len(mz), CENTROID)
        first = _sort_into_bins(mz, intensity, significance, strips, peaks)
        return cls(np.array(scans.times_s), peaks, first, tolerance)


@compiled
def _strips(mz: Floats, edges: Ints) -> Ints:
    """(band of m/z + 1, scan) the first centroid of each scan in each band.

    Band by band, what is looked up or written by m/z stays in the processor's cache.
    """
    highest = 0.0
    for scan in range(len(edges) - 1):
        if edges[scan] < edges[scan + 1]:
            highest = max(highest, mz[edges[scan + 1] - 1])
    strips = np.empty(
        (int(highest * _BINS_PER_MZ) // _BINS_PER_BAND + 2, len(edges) - 1), np.uint32
    )
    for scan in range(len(edges) - 1):
        n = edges[scan]
        for band in range(len(strips)):
            while n < edges[scan + 1] and int(mz[n] * _BINS_PER_MZ) < band * _BINS_PER_BAND:
                n += 1
            strips[band, scan] = n
    return strips


@compiled
def _multiply_by_chances(
    odds: Floats, step: Ints, strips: Ints, by_step: Floats, peak_scans: int
) -> None:
    """The run's, or the window's own where an ion stays longer than a peak, as background does."""
    counts, share = np.zeros(len(by_step) + 2 * STEPS_PER_TOLERANCE, np.int32), 1 / len(step)
    for band in range(len(strips) - 1):
        for scan in range(strips.shape[1]):
            for n in range(strips[band, scan], strips[band + 1, scan]):
                counts[step[n] + STEPS_PER_TOLERANCE] += 1
    for band in range(len(strips) - 1):
        for scan in range(strips.shape[1]):
            for n in range(strips[band, scan], strips[band + 1, scan]):
                others = -peak_scans
                for near in range(2 * STEPS_PER_TOLERANCE + 1):
                    others += counts[step[n] + near]
                odds[n] *= max(by_step[step[n]], np.float32(others * share))


@compiled
def _ranks(bits: Ints, edges: Ints) -> Floats:
    """How many centroids are as tall as each: the geometric mean for its own scan and a usual one.

    By its own scan alone, a tall analyte would be as significant on its flanks as at its apex.
    """
    rank, usual = np.empty(len(bits), np.float32), _as_tall(bits)
    for scan in range(len(edges) - 1):
        own = _as_tall(bits[edges[scan] : edges[scan + 1]])
        for n in range(edges[scan], edges[scan + 1]):
            level = bits[n] >> _LEVEL_BITS
            rank[n] = np.sqrt(own[level] * usual[level] / (len(edges) - 1))
    return rank


@compiled
def _as_tall(bits: Ints) -> Ints:
    """(level,) how many of these intensities reach it. Counting levels needs no sort."""
    count = np.zeros(1 << 31 - _LEVEL_BITS, np.int64)
    for own in bits:
        count[own >> _LEVEL_BITS] += 1
    for level in range(len(count) - 2, -1, -1):
        count[level] += count[level + 1]
    return count


@compiled
def _doubt_isotopes(
    mz: Floats, intensity: Floats, edges: Ints, tolerance: float, significance: Floats
) -> None:
    """A likely isotope, just above a centroid as tall, keeps a third of its significance."""
    for scan in range(len(edges) - 1):
        for charge in (1, 2):
            below = edges[scan]
            for n in range(edges[scan], edges[scan + 1]):
                wanted, reach = mz[n] - ISOTOPE_DA / charge, mz[n] * tolerance
                while mz[below] < wanted - reach:
                    below += 1
                if mz[below] <= wanted + reach and below < n:
                    significance[n] /= 1 + 2 * min(intensity[below] / intensity[n], 1)


@compiled
def _sort_into_bins(
    mz: Floats, intensity: Floats, significance: Floats, strips: Ints, peaks: Records
) -> Ints:
    """Fills `peaks`, and returns `first`, which has about as many cells as there are peaks."""
    bins, scans = (len(strips) - 1) * _BINS_PER_BAND, strips.shape[1]
    blocks = max(min(len(mz) // bins, scans), 1)
    # A counting sort. Cell c is counted at c + 2, so the running sum puts its start at c + 1.
    # Filling the cell raises that to its end, which is the start of cell c + 1.
    first = np.zeros((bins + 2) * blocks, np.int32)
    for band in range(len(strips) - 1):
        for scan in range(scans):
            block = scan * blocks // scans
            for n in range(strips[band, scan], strips[band + 1, scan]):
                first[int(mz[n] * _BINS_PER_MZ) * blocks + block + 2] += 1
        cells = band * _BINS_PER_BAND * blocks, (band + 1) * _BINS_PER_BAND * blocks
        for cell in range(cells[0] + 2, cells[1] + 2):
            first[cell] += first[cell - 1]
        for scan in range(scans):
            block = scan * blocks // scans
            for n in range(strips[band, scan], strips[band + 1, scan]):
                following = int(mz[n] * _BINS_PER_MZ) * blocks + block + 1
                peak = peaks[first[following]]
                first[following] += 1
                peak.mz, peak.intensity, peak.significance = mz[n], intensity[n], significance[n]
                peak.scan, peak.owner = scan, NONE
    return first.reshape(bins + 2, blocks)[: bins + 1]


@inlined
def bins_near(centroids: Centroids, mz: float) -> tuple[int, int]:
    """The first bin within the tolerance, and the one after the last."""
    reach, bins = mz * centroids.tolerance, len(centroids.first) - 1
    low, high = int((mz - reach) * _BINS_PER_MZ), int((mz + reach) * _BINS_PER_MZ) + 1
    return min(max(low, 0), bins), min(max(high, 0), bins)


@without_arrays
def find_tallest(centroids: Centroids, mz: float, first_scan: int, found: Ints) -> None:
    """The tallest centroid within the tolerance, or NONE, in each scan from `first_scan` on."""
    peaks, reach = centroids.peaks, mz * centroids.tolerance
    found[:] = NONE
    first_bin, stop_bin = bins_near(centroids, mz)
    blocks = centroids.first.shape[1]
    block = max(first_scan, 0) * blocks // max(len(centroids.times_s), 1)
    for number in range(first_bin, stop_bin):
        low, stop = centroids.first[number, block], centroids.first[number + 1, 0]
        high = centroids.first[number, block + 1] if block + 1 < blocks else stop
        while low < high:
            middle = (low + high) >> 1
            if peaks[middle].scan < first_scan:
                low = middle + 1
            else:
                high = middle
        for n in range(low, stop):
            at = peaks[n].scan - first_scan
            if at >= len(found):
                break
            is_taller = found[at] == NONE or peaks[n].intensity > peaks[found[at]].intensity
            if is_taller and abs(peaks[n].mz - mz) <= reach:
                found[at] = n


@inlined
def closeness(error: float) -> float:
    """The share of a centroid's significance that an error leaves, in units of the tolerance."""
    return max(1 - error * error, 0) ** 2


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


class Extracted(NamedTuple):
    """Each is (trace, point), and 0 after a grid's end."""

    intensity: Floats
    error_ppm: Floats


def extract(centroids: Centroids, mz: Floats, grids: Grids, points: int) -> Extracted:
    """Between two scans, intensities are interpolated, and errors are weighted by them."""
    result = Extracted(*np.zeros((2, len(mz), points), np.float32))
    if len(times_s := centroids.times_s) > 1:
        first = np.clip(np.searchsorted(times_s, grids.first_s, "right") - 1, 0, len(times_s) - 2)
        stop = np.clip(np.searchsorted(times_s, grids.last_s) + 1, first + 2, len(times_s))
        _extract(centroids, np.ascontiguousarray(mz), grids, first, stop, result)
    return result


@compiled
def _extract(
    centroids: Centroids, mz: Floats, grids: Grids, first: Ints, stop: Ints, result: Extracted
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
                if own != NONE:
                    total += weight * centroids.peaks[own].intensity
                    moment += weight * centroids.peaks[own].intensity * centroids.peaks[own].mz
            if total > 0:
                result.intensity[n, point] = total
                result.error_ppm[n, point] = 1e6 * (moment / total / mz[n] - 1)

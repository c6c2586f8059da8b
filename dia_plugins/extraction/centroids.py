"""The centroids of one window of a run, indexed by m/z, each with its surprise.

The surprise of a centroid is -ln of the chance that so tall a one lies at its m/z in its scan.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Floats, Ints, Records
from dia_plugins.chance import Chance
from dia_plugins.chemistry.mass_error import MassError
from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.compiled import compiled, inlined
from dia_plugins.scans import Scans

NOBODY = -1
CENTROID = np.dtype(
    [("mz", "f4"), ("intensity", "f4"), ("surprise", "f4"), ("scan", "i4"), ("owner", "i4")]
)
STEPS_PER_TOLERANCE = 2  # of the Chance that is given
_BINS_PER_MZ = 100
_LEVEL_BITS = 20  # dropping these from a float32 leaves eight levels to each doubling


class Centroids(NamedTuple):
    times_s: Floats  # (scan,)
    peaks: Records  # of CENTROID, by bin of m/z and then by scan
    first: Ints  # (bin + 1,)
    tolerance: float  # as a share of the m/z

    @classmethod
    def of(
        cls, scans: Scans, error: MassError, chance: Chance, peak_scans: int, are_fragments: bool
    ) -> "Centroids":
        """Without their mass error. One analyte's peak lasts `peak_scans`."""
        mz, tolerance = error.of_scans(scans).mz, 1e-6 * error.tolerance_ppm
        edges = np.searchsorted(scans.scan, np.arange(len(scans.times_s) + 1))
        intensity = scans.intensity.astype(np.float32)
        odds = _chances(chance.step(scans.mz), chance.by_step, peak_scans)
        odds *= _ranks(intensity.view(np.int32), edges)
        surprise = np.maximum(-np.log(odds), 0)
        if are_fragments:
            _doubt_isotopes(mz, intensity, edges, tolerance, surprise)
        peaks = np.empty(len(mz), CENTROID)
        first = _sort_into_bins(mz, intensity, surprise, edges, peaks)
        return cls(np.array(scans.times_s), peaks, first, tolerance)


@compiled
def _chances(step: Ints, by_step: Floats, peak_scans: int) -> Floats:
    """The run's, or the window's own where an ion stays longer than a peak, as background does."""
    counts = np.zeros(len(by_step) + 2 * STEPS_PER_TOLERANCE, np.int32)
    for own in step:
        counts[own + STEPS_PER_TOLERANCE] += 1
    chance = np.empty(len(step), np.float32)
    for n, own in enumerate(step):
        others = -peak_scans
        for near in range(own, own + 2 * STEPS_PER_TOLERANCE + 1):
            others += counts[near]
        chance[n] = max(by_step[own], others / len(step))
    return chance


@compiled
def _ranks(bits: Ints, edges: Ints) -> Floats:
    """How many centroids are as tall as each: the geometric mean for its own scan and a usual one.

    By its own scan alone, a tall analyte would be as surprising on its flanks as at its apex.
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
    mz: Floats, intensity: Floats, edges: Ints, tolerance: float, surprise: Floats
) -> None:
    """A centroid one isotope above another of its height or more keeps a third of its surprise."""
    for scan in range(len(edges) - 1):
        for charge in (1, 2):
            below = edges[scan]
            for n in range(edges[scan], edges[scan + 1]):
                wanted, reach = mz[n] - ISOTOPE_DA / charge, mz[n] * tolerance
                while mz[below] < wanted - reach:
                    below += 1
                if mz[below] <= wanted + reach and below < n:
                    surprise[n] /= 1 + 2 * min(intensity[below] / intensity[n], 1)


@compiled
def _sort_into_bins(
    mz: Floats, intensity: Floats, surprise: Floats, edges: Ints, peaks: Records
) -> Ints:
    """Fills `peaks`, and returns where each bin starts."""
    highest = 0.0
    for own in mz:
        highest = max(highest, own)
    first = np.zeros(int(highest * _BINS_PER_MZ) + 3, np.int32)
    for own in mz:
        first[int(own * _BINS_PER_MZ) + 2] += 1
    for number in range(1, len(first)):
        first[number] += first[number - 1]
    for scan in range(len(edges) - 1):
        for n in range(edges[scan], edges[scan + 1]):
            following = int(mz[n] * _BINS_PER_MZ) + 1
            peak = peaks[first[following]]
            first[following] += 1
            peak.mz, peak.intensity, peak.surprise = mz[n], intensity[n], surprise[n]
            peak.scan, peak.owner = scan, NOBODY
    return first


@inlined
def bins_near(centroids: Centroids, mz: float) -> tuple[int, int]:
    """The first bin within the tolerance, and the one after the last."""
    reach, bins = mz * centroids.tolerance, len(centroids.first) - 1
    low, high = int((mz - reach) * _BINS_PER_MZ), int((mz + reach) * _BINS_PER_MZ) + 1
    return min(max(low, 0), bins), min(max(high, 0), bins)


@compiled
def find_tallest(centroids: Centroids, mz: float, first_scan: int, found: Ints) -> None:
    """The tallest centroid within the tolerance, or NOBODY, in each scan from `first_scan` on."""
    peaks, reach = centroids.peaks, mz * centroids.tolerance
    found[:] = NOBODY
    first_bin, stop_bin = bins_near(centroids, mz)
    for number in range(first_bin, stop_bin):
        low, high = centroids.first[number], centroids.first[number + 1]
        stop = high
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
            is_taller = found[at] == NOBODY or peaks[n].intensity > peaks[found[at]].intensity
            if is_taller and abs(peaks[n].mz - mz) <= reach:
                found[at] = n


@inlined
def closeness(error: float) -> float:
    """The share of its surprise that a centroid keeps, at an error in units of the tolerance."""
    return max(1 - error * error, 0) ** 2

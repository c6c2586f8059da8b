"""The prefilter: the summed significance of each precursor's ions along the whole run."""

from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.compiled import compiled, inlined
from dia_plugins.search import tuning
from dia_plugins.search.centroids import Centroids, bins_near, closeness
from dia_plugins.search.window import ScanIndex, nearest_scans, time_error, time_penalty


class Query(NamedTuple):
    precursor_mz: Floats  # (precursor,)
    charge: Ints
    retention: Floats
    first_ion: Ints  # (precursor + 1,)
    mz: Floats  # (ion,)
    weight: Floats


class PrefilterHits(NamedTuple):
    """Each is (precursor, hit): the times at which a precursor deserves a closer look."""

    scan: Ints
    score: Floats  # -inf where there are no more


def slot_scans(window: ScanIndex) -> int:
    """Scans are added up in slots of about half a peak's width."""
    return max(round(window.fwhm_scans / 2), 1)


class Prefilter(NamedTuple):
    """A window with only its significant centroids, and with slots of several scans."""

    window: ScanIndex
    middle: Ints  # (slot,) its scan

    @classmethod
    def of(cls, window: ScanIndex) -> "Prefilter":
        size, times_s = slot_scans(window), window.fragments.times_s
        slot = np.arange(len(times_s), dtype=np.int32) // size
        middle = np.minimum(np.arange(slot[-1] + 1) * size + size // 2, len(times_s) - 1)
        ms1 = _in_slots(window.ms1, slot[nearest_scans(times_s, window.ms1.times_s)])
        return cls(window._replace(fragments=_in_slots(window.fragments, slot), ms1=ms1), middle)

    def hits(self, query: Query, count: int) -> PrefilterHits:
        """The `count` best of each precursor."""
        shape = len(query.precursor_mz), count
        hits = PrefilterHits(np.zeros(shape, np.int64), np.full(shape, -np.inf))
        _prefilter(self.window, query, self.middle, hits)
        return hits


def _in_slots(centroids: Centroids, slot: Ints) -> Centroids:
    """Their significance is divided by the scans of a slot, so that it adds up to a mean.

    They have no intensity and no owner, which the prefilter does not read.
    """
    kept = centroids._replace(
        peaks=np.empty_like(centroids.peaks), first=np.zeros((len(centroids.first), 1), np.int32)
    )
    _keep_significant(centroids, slot, len(np.unique(slot)) / max(len(slot), 1), kept)
    return kept._replace(peaks=kept.peaks[: kept.first[-1, 0]])


@compiled
def _keep_significant(centroids: Centroids, slot: Ints, weight: float, kept: Centroids) -> None:
    count = 0
    for number in range(len(centroids.first) - 1):
        for n in range(centroids.first[number, 0], centroids.first[number + 1, 0]):
            one, own = centroids.peaks[n], kept.peaks[count]
            own.mz, own.significance, own.scan = one.mz, weight * one.significance, slot[one.scan]
            count += one.significance >= tuning.MIN_SIGNIFICANCE
        kept.first[number + 1, 0] = count


@compiled
def _prefilter(window: ScanIndex, query: Query, middle: Ints, hits: PrefilterHits) -> None:
    summed, score = np.empty(len(middle) + 2, np.float32), np.empty(len(middle))
    for n in range(len(query.precursor_mz)):
        summed[:] = 0
        for ion in range(query.first_ion[n], query.first_ion[n + 1]):
            _add(window.fragments, query.mz[ion], query.weight[ion], summed)
        for isotope in range(2):
            mz = query.precursor_mz[n] + isotope * ISOTOPE_DA / query.charge[n]
            _add(window.ms1, mz, tuning.MS1_WEIGHT, summed)
        for at in range(len(score)):
            penalty = time_penalty(time_error(window, query.retention[n], middle[at]))
            score[at] = (summed[at] + 2 * summed[at + 1] + summed[at + 2]) / 4 - penalty
        for hit in range(hits.scan.shape[1]):
            best = 0
            for at in range(len(score)):
                best = at if score[at] > score[best] else best
            hits.scan[n, hit], hits.score[n, hit] = middle[best], score[best]
            score[max(best - 2, 0) : best + 3] = -np.inf


@inlined
def _add(centroids: Centroids, mz: float, weight: float, summed: Floats) -> None:
    """`summed` has a spare slot at either end."""
    first_bin, stop_bin = bins_near(centroids, mz)
    per_mz = 1 / (mz * centroids.tolerance)
    for n in range(centroids.first[first_bin, 0], centroids.first[stop_bin, 0]):
        peak = centroids.peaks[n]
        summed[peak.scan + 1] += weight * peak.significance * closeness((peak.mz - mz) * per_mz)

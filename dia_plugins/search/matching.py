"""Match precursors to the centroids near their prefilter hits.

The match is a fixed score, close to a log likelihood ratio, which treats targets and decoys alike.
A centroid counts only for the best-scoring precursor that matches it: that one claims it.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.data.arrays import Floats, Ints, Records
from dia_plugins.data.compiled import compiled, inlined, without_arrays
from dia_plugins.scoring.spectral_features import ISOTOPES
from dia_plugins.search import tuning
from dia_plugins.search.centroids import NONE, Centroids, closeness, find_tallest
from dia_plugins.search.library import Library
from dia_plugins.search.window import ScanIndex, time_error, time_penalty


class Assays(NamedTuple):
    """A Library as compiled loops take it."""

    precursor_mz: Floats
    charge: Ints
    retention: Floats
    log_prior: Floats
    first_ion: Ints
    ions: Records
    seen: Floats  # (ion,) the chance that it shows

    @classmethod
    def of(cls, library: Library, log_prior: Floats) -> "Assays":
        seen = np.maximum(tuning.SEEN_SHARE * np.sqrt(library.ions["intensity"]), tuning.MIN_SEEN)
        precursors = library.precursor_mz, library.peptides.charge, library.retention, log_prior
        return cls(*precursors, library.first_ion, library.ions, seen)


class ScanRanges(NamedTuple):
    """Each is (scan range,): a precursor, and the scans in which its apex is sought."""

    precursor: Ints
    first: Ints
    stop: Ints


class IonPeaks(NamedTuple):
    """A precursor's centroids in some scans. The rows are its fragments, and then ISOTOPES.

    Only `peak` is filled in for the scans of the margins.
    """

    first_scan: int
    peak: Ints  # (row, scan)
    significance: (
        Floats  # (row, scan) averaged over a peak at that scan; 0 where another has claimed
    )
    lost: Floats  # (scan,) the same for the claimed fragments, summed
    match: Floats  # (scan,)


class Matches(NamedTuple):
    scan: Ints  # (scan range,) of the apex
    match: Floats
    free_share: Floats


def compete(window: ScanIndex, assays: Assays, scan_ranges: ScanRanges) -> Matches:
    """Each range's best match, on the centroids that better ones leave. Claims stay in place."""
    count, kernel = len(scan_ranges.precursor), peak_kernel(window)
    matches = Matches(np.zeros(count, np.int64), np.zeros(count), np.zeros(count))
    _match_all(window, assays, scan_ranges, kernel, np.arange(count), False, matches)
    _match_all(window, assays, scan_ranges, kernel, np.argsort(-matches.match), True, matches)
    return matches


def peak_kernel(window: ScanIndex) -> Floats:
    """A Gaussian of the run's peak width, by scan, with a sum of 1."""
    reach = max(round(window.fwhm_scans), 1)
    kernel = np.exp2(-6 * (np.arange(-reach, reach + 1) / window.fwhm_scans) ** 2)
    return kernel / kernel.sum()


@compiled
def _match_all(
    window: ScanIndex,
    assays: Assays,
    scan_ranges: ScanRanges,
    kernel: Floats,
    order: Ints,
    claims: bool,
    matches: Matches,
) -> None:
    for n in order:
        number, first, stop = scan_ranges.precursor[n], scan_ranges.first[n], scan_ranges.stop[n]
        ion_peaks = collect(window, assays, number, first, stop, len(kernel) - 1, kernel)
        apex = first - ion_peaks.first_scan
        for at in range(apex, stop - ion_peaks.first_scan):
            apex = at if ion_peaks.match[at] > ion_peaks.match[apex] else apex
        matches.scan[n], matches.match[n] = ion_peaks.first_scan + apex, ion_peaks.match[apex]
        matches.free_share[n] = free_share(ion_peaks, apex)
        if claims and matches.free_share[n] >= tuning.MIN_FREE and ion_peaks.match[apex] > 0:
            _claim(window, assays, number, ion_peaks, apex)


@compiled
def collect(
    window: ScanIndex,
    assays: Assays,
    number: int,
    first: int,
    stop: int,
    margin: int,
    kernel: Floats,
) -> IonPeaks:
    """Of the scans from `first` to `stop` and a margin on either side, as far as the run has it."""
    low, high = max(first - margin, 0), min(stop + margin, len(window.ms1_scan))
    rows = assays.first_ion[number + 1] - assays.first_ion[number] + ISOTOPES
    peak = np.empty((rows, high - low), np.int32)
    ion_peaks = IonPeaks(
        low, peak, np.zeros(peak.shape), np.zeros(high - low), np.empty(high - low)
    )
    in_ms1 = np.empty(window.ms1_scan[high - 1] - window.ms1_scan[low] + 1, np.int32)
    _fill(ion_peaks, window, assays, number, (first - low, stop - low), kernel, in_ms1)
    return ion_peaks


@without_arrays
def _fill(
    ion_peaks: IonPeaks,
    window: ScanIndex,
    assays: Assays,
    number: int,
    inner: tuple[int, int],
    kernel: Floats,
    in_ms1: Ints,
) -> None:
    first, peak, significance = ion_peaks.first_scan, ion_peaks.peak, ion_peaks.significance
    first_ion, ions, match = assays.first_ion[number], len(peak) - ISOTOPES, ion_peaks.match
    for row in range(ions, ions + ISOTOPES):
        mz = assays.precursor_mz[number] + (row - ions - 1) * ISOTOPE_DA / assays.charge[number]
        find_tallest(window.ms1, mz, window.ms1_scan[first], in_ms1)
        for at in range(peak.shape[1]):
            peak[row, at] = in_ms1[window.ms1_scan[first + at] - window.ms1_scan[first]]
        if ions + 1 <= row <= ions + 2:
            _spread(
                window.ms1, mz, number, peak[row], inner, kernel, significance[row], ion_peaks.lost
            )
    ion_peaks.lost[:] = 0  # which is of the fragments alone
    for at in range(*inner):
        error_sd = time_error(window, assays.retention[number], first + at)
        match[at] = assays.log_prior[number] - time_penalty(error_sd)
    for row in range(ions):
        mz = assays.ions[first_ion + row].mz
        find_tallest(window.fragments, mz, first, peak[row])
        _spread(
            window.fragments,
            mz,
            number,
            peak[row],
            inner,
            kernel,
            significance[row],
            ion_peaks.lost,
        )
        _add_odds(significance[row], inner, assays.seen[first_ion + row], 1.0, match)
    if len(window.ms1.times_s):
        _add_odds(significance[ions + 1], inner, tuning.SEEN_SHARE, 1.0, match)
        _add_odds(significance[ions + 2], inner, tuning.SEEN_SHARE, 0.5, match)


@inlined
def _spread(
    centroids: Centroids,
    mz: float,
    number: int,
    peak: Ints,
    inner: tuple[int, int],
    kernel: Floats,
    free: Floats,
    lost: Floats,
) -> None:
    """Add each centroid's significance to the inner scans around it; less if it is on a flank."""
    reach, (first, stop), per_mz = len(kernel) // 2, inner, 1 / (mz * centroids.tolerance)
    for at in range(max(first - reach, 0), min(stop + reach, len(peak))):
        if peak[at] != NONE:
            one = centroids.peaks[peak[at]]
            significance = one.significance * closeness((one.mz - mz) * per_mz)
            if significance == 0:
                continue
            tallest = one.intensity
            for near in range(max(at - reach, 0), min(at + reach + 1, len(peak))):
                if peak[near] != NONE:
                    tallest = max(tallest, centroids.peaks[peak[near]].intensity)
            significance *= np.sqrt(one.intensity / tallest)
            # Numba needs one type in the tuple, and NumPy 1 on Windows counts in 32 bits.
            summed = free if one.owner in (NONE, np.int64(number)) else lost
            for near in range(max(at - reach, first), min(at + reach + 1, stop)):
                summed[near] += significance * kernel[near - at + reach]


@inlined
def _add_odds(
    significance: Floats, inner: tuple[int, int], seen: float, weight: float, match: Floats
) -> None:
    """An ion either shows, with the chance `seen`, or is missed: whichever is likelier."""
    shows, missed = np.log(seen), -seen / 2
    for at in range(*inner):
        match[at] += weight * max(significance[at] + shows, missed)


@inlined
def free_share(ion_peaks: IonPeaks, apex: int) -> float:
    """Of its fragments' significance, what no better precursor has claimed."""
    free = 1e-9
    for row in range(len(ion_peaks.peak) - ISOTOPES):
        free += ion_peaks.significance[row, apex]
    return free / (free + ion_peaks.lost[apex])


@compiled
def _claim(window: ScanIndex, assays: Assays, number: int, ion_peaks: IonPeaks, apex: int) -> None:
    """Its fragments with their next isotopes, and its envelope in MS1."""
    scan, ions = ion_peaks.first_scan + apex, len(ion_peaks.peak) - ISOTOPES
    for row in range(ions):
        if ion_peaks.significance[row, apex] > 0:
            ion = assays.ions[assays.first_ion[number] + row]
            for mz in (ion.mz, ion.mz + ISOTOPE_DA / ion.charge):
                _take(window.fragments, mz, scan, window.fwhm_scans, number)
    fwhm_scans = window.fwhm_scans * len(window.ms1.times_s) / len(window.ms1_scan)
    for isotope in range(ISOTOPES - 1 if len(window.ms1.times_s) else 0):
        mz = assays.precursor_mz[number] + isotope * ISOTOPE_DA / assays.charge[number]
        _take(window.ms1, mz, window.ms1_scan[scan], fwhm_scans, number)


@compiled
def _take(centroids: Centroids, mz: float, apex: int, fwhm_scans: float, number: int) -> None:
    """The free centroids of a peak, and of its tails for as long as they fall."""
    reach = round(tuning.TAIL_FWHM * fwhm_scans)
    peak = np.empty(2 * reach + 1, np.int32)
    find_tallest(centroids, mz, apex - reach, peak)
    for side in (-1, 1):
        before = 0.0
        for step in range(reach + 1):
            own = peak[reach + side * step]
            height = 0.0 if own == NONE else centroids.peaks[own].intensity
            if step > tuning.CLAIM_FWHM * fwhm_scans and not 0 < height < tuning.TAIL_RISE * before:
                break
            before = height
            if own != NONE and centroids.peaks[own].owner == NONE:
                centroids.peaks[own].owner = number

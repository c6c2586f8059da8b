"""The best apexes of each precursor in its scan range, and their spectral features.

Those of `_published` are DIA-NN's (Demichev et al. 2020).
"""

import numpy as np

from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.data.arrays import Floats, Ints, Records
from dia_plugins.data.compiled import compiled, dot, inlined
from dia_plugins.peaks.candidates import best_maxima
from dia_plugins.peaks.elution import best_fragment, correlation, smooth, standardise
from dia_plugins.peaks.tuning import TOP
from dia_plugins.scoring.spectral_features import APEX, ISOTOPES, Row, score_spectrum
from dia_plugins.search import tuning
from dia_plugins.search.centroids import NONE, Centroids, find_tallest
from dia_plugins.search.matching import (
    Assays,
    IonPeaks,
    ScanRanges,
    collect,
    compete,
    free_share,
    peak_kernel,
)
from dia_plugins.search.window import ScanIndex, time_error


def find_apexes(window: ScanIndex, assays: Assays, scan_ranges: ScanRanges) -> Floats:
    """(scan range, APEXES, field of APEX) with the best first. One without a time is empty."""
    compete(window, assays, scan_ranges)
    return _described(window, assays, scan_ranges, tuning.APEXES, 0)


def describe_apexes(window: ScanIndex, assays: Assays, precursor: Ints, scan: Ints) -> Floats:
    """(apex, SPECTRAL_FEATURES) of precursors that have competed already"""
    scan_ranges = ScanRanges(precursor, scan, scan + 1)
    return _described(window, assays, scan_ranges, 1, _reach(window))[:, 0, 1:].copy()


def _described(
    window: ScanIndex, assays: Assays, scan_ranges: ScanRanges, count: int, margin: int
) -> Floats:
    rows = np.zeros((len(scan_ranges.first), count), APEX)
    rows["apex_min"] = np.nan
    _describe_all(window, assays, scan_ranges, margin, peak_kernel(window), rows)
    own = scan_ranges.precursor[:, None]
    rows["log_prior"], rows["charge"] = assays.log_prior[own], assays.charge[own]
    rows["ion_count"] = np.diff(assays.first_ion)[own]
    return rows[..., None].view(np.float32)


@inlined
def _reach(window: ScanIndex) -> int:
    return int(tuning.WINDOW_FWHM * window.fwhm_scans)


@compiled
def _describe_all(
    window: ScanIndex,
    assays: Assays,
    scan_ranges: ScanRanges,
    margin: int,
    kernel: Floats,
    rows: Records,
) -> None:
    """With a `margin`, each scan range is one scan, which is described whatever it holds."""
    apexes = np.empty(rows.shape[1], np.int64)
    for n, number in enumerate(scan_ranges.precursor):
        first, stop = scan_ranges.first[n], scan_ranges.stop[n]
        ion_peaks = collect(window, assays, number, first, stop, margin, kernel)
        if margin:
            _describe(
                window, assays, number, ion_peaks, first - ion_peaks.first_scan, kernel, rows[n, 0]
            )
            continue
        count = best_maxima(_local_maxima(ion_peaks), len(kernel) // 2, -np.inf, apexes)
        for k, apex in enumerate(apexes[:count]):
            if ion_peaks.match[apex] > ion_peaks.match[apexes[0]] - tuning.MATCH_RANGE:
                _describe(window, assays, number, ion_peaks, apex, kernel, rows[n, k])


@compiled
def _local_maxima(ion_peaks: IonPeaks) -> Floats:
    """The match where it is highest among its neighbours and a fragment has signal; else -inf."""
    match, result = ion_peaks.match, np.full(len(ion_peaks.match), -np.inf)
    for at in range(len(match)):
        if match[at] >= max(match[max(at - 1, 0)], match[min(at + 1, len(match) - 1)]):
            for row in range(len(ion_peaks.peak) - ISOTOPES):
                if ion_peaks.significance[row, at] > 0:
                    result[at] = match[at]
    return result


@compiled
def _describe(
    window: ScanIndex,
    assays: Assays,
    number: int,
    ion_peaks: IonPeaks,
    apex: int,
    kernel: Floats,
    row: Row,
) -> None:
    reach = _reach(window)
    first, stop = max(apex - reach, 0), min(apex + reach + 1, len(ion_peaks.match))
    ions = assays.ions[assays.first_ion[number] : assays.first_ion[number + 1]]
    traces, weights = np.empty((len(ion_peaks.peak), stop - first)), np.zeros(stop - first)
    for at in range(max(apex - len(kernel) // 2, first), min(apex + len(kernel) // 2 + 1, stop)):
        weights[at - first] = kernel[at - apex + len(kernel) // 2]
    significance, heights = np.empty(len(traces)), np.empty(len(traces))
    for j in range(len(traces)):
        source = window.fragments if j < len(ions) else window.ms1
        _read(source, ion_peaks.peak[j][first:stop], traces[j])
        significance[j], heights[j] = ion_peaks.significance[j, apex], dot(traces[j], weights)
    scan = ion_peaks.first_scan + apex
    row.apex_min = window.fragments.times_s[scan] / 60
    row.match, row.free_share = ion_peaks.match[apex], free_share(ion_peaks, apex)
    row.time_error = time_error(window, assays.retention[number], scan)
    mass_da = assays.precursor_mz[number] * assays.charge[number]
    score_spectrum(row, ions, mass_da, traces, heights, significance)
    _mass_error(row, window.fragments, ions, ion_peaks, apex)
    _published(row, window.fragments, assays, number, ion_peaks, traces, first, apex)


@inlined
def _read(centroids: Centroids, peak: Ints, trace: Floats) -> None:
    for at in range(len(peak)):
        trace[at] = 0 if peak[at] == NONE else centroids.peaks[peak[at]].intensity


@inlined
def _mass_error(
    row: Row, centroids: Centroids, ions: Records, ion_peaks: IonPeaks, apex: int
) -> None:
    """In the apex scan, as a share of the tolerance, with one more centroid at half of it."""
    error, weight = 0.5, 1.0
    for j, ion in enumerate(ions):
        if ion_peaks.peak[j, apex] != NONE:
            one = centroids.peaks[ion_peaks.peak[j, apex]]
            error += one.significance * abs(one.mz - ion.mz) / (ion.mz * centroids.tolerance)
            weight += one.significance
    row.ion_mass_error = error / weight


@compiled
def _published(
    row: Row,
    centroids: Centroids,
    assays: Assays,
    number: int,
    ion_peaks: IonPeaks,
    traces: Floats,
    first: int,
    apex: int,
) -> None:
    """Correlations with the best fragment, at other m/z than the library's and by owner."""
    first_ion, scans = assays.first_ion[number], traces.shape[1]
    top, first_scan = min(len(traces) - ISOTOPES, TOP), ion_peaks.first_scan + first
    work, peak = np.empty((4, max(scans, TOP))), np.empty(scans, np.int32)
    other, shape = work[2][:scans], work[3][:scans]
    smooth(traces[best_fragment(traces[:top], 0, scans, work)[0]], other)
    standardise(other, shape)
    for j in range(top):
        ion, own = assays.ions[first_ion + j], ion_peaks.peak[j, apex]
        for step in (-1.0, 1 / ion.charge):
            find_tallest(centroids, ion.mz + step * ISOTOPE_DA, first_scan, peak)
            _read(centroids, peak, other)
            for at in range(scans):
                other[at] *= traces[j, at] > 0
            if step < 0:
                row.shadows[j] = correlation(other, shape)
                row.shadow += row.shadows[j]
            else:
                row.fragment_isotopes += correlation(other, shape)
        if own == NONE or centroids.peaks[own].owner in (NONE, np.int64(number)):
            row.own_coelution += correlation(traces[j], shape)
        else:
            row.shared_coelution += correlation(traces[j], shape)
    find_tallest(centroids, assays.precursor_mz[number], first_scan, peak)
    _read(centroids, peak, other)
    row.unfragmented = correlation(other, shape)

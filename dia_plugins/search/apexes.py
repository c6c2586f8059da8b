"""The best places of each precursor in its stretch, with the features that need the spectra.

Those of `_published` are DIA-NN's (Demichev et al. 2020).
"""

from typing import Any

import numpy as np

from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.data.arrays import Floats, Ints, Records
from dia_plugins.data.compiled import compiled, dot, inlined
from dia_plugins.data.tables import SUMMIT
from dia_plugins.peaks.elution import TOP, best_fragment, correlation, smooth, standardise
from dia_plugins.search.centroids import NOBODY, Centroids, find_tallest
from dia_plugins.search.library import FIRST_Y
from dia_plugins.search.matching import (
    ISOTOPES,
    Assays,
    Found,
    Stretches,
    bell_of,
    collect,
    compete,
    free_share,
)
from dia_plugins.search.window import Searchable, time_error

SUMMITS = 3
_MATCH_RANGE = 8.0  # a further summit is no more than this below the best
_WINDOW_FWHM = 2.2  # on either side of an apex
_FAINT = 0.2  # of a mean ion; a library's intensities are not trusted below this
_DA_PER_HEAVY_ATOM = 1800.0

Row = Any  # a record of SUMMIT


def find_summits(window: Searchable, assays: Assays, stretches: Stretches) -> Floats:
    """(stretch, SUMMITS, field of SUMMIT) with the best first. One without a time is empty."""
    compete(window, assays, stretches)
    return _described(window, assays, stretches, SUMMITS, 0)


def describe_apexes(window: Searchable, assays: Assays, precursor: Ints, scan: Ints) -> Floats:
    """(apex, SPECTRAL_FEATURES) of precursors that have competed already"""
    stretches = Stretches(precursor, scan, scan + 1)
    return _described(window, assays, stretches, 1, _reach(window))[:, 0, 1:].copy()


def _described(
    window: Searchable, assays: Assays, stretches: Stretches, count: int, margin: int
) -> Floats:
    rows = np.zeros((len(stretches.first), count), SUMMIT)
    rows["apex_min"] = np.nan
    _describe_all(window, assays, stretches, margin, bell_of(window), rows)
    own = stretches.precursor[:, None]
    rows["log_prior"], rows["charge"] = assays.log_prior[own], assays.charge[own]
    rows["ion_count"] = np.diff(assays.first_ion)[own]
    return rows[..., None].view(np.float32)


@inlined
def _reach(window: Searchable) -> int:
    return int(_WINDOW_FWHM * window.fwhm_scans)


@compiled
def _describe_all(
    window: Searchable,
    assays: Assays,
    stretches: Stretches,
    margin: int,
    bell: Floats,
    rows: Records,
) -> None:
    """With a `margin`, each stretch is one scan, which is described whatever it holds."""
    for n, number in enumerate(stretches.precursor):
        first, stop = stretches.first[n], stretches.stop[n]
        found = collect(window, assays, number, first, stop, margin, bell)
        if margin:
            _describe(window, assays, number, found, first - found.first_scan, bell, rows[n, 0])
            continue
        left, floor = _summits(found), -np.inf
        for row in rows[n]:
            apex = int(left.argmax())
            if left[apex] > floor:
                floor = max(floor, left[apex] - _MATCH_RANGE)
                _describe(window, assays, number, found, apex, bell, row)
                left[max(apex - len(bell) // 2, 0) : apex + len(bell) // 2 + 1] = -np.inf


@compiled
def _summits(found: Found) -> Floats:
    """The match where it is highest among its neighbours and a fragment has signal; else -inf."""
    match, result = found.match, np.full(len(found.match), -np.inf)
    for at in range(len(match)):
        if match[at] >= max(match[max(at - 1, 0)], match[min(at + 1, len(match) - 1)]):
            for row in range(len(found.peak) - ISOTOPES):
                if found.surprise[row, at] > 0:
                    result[at] = match[at]
    return result


@compiled
def _describe(
    window: Searchable, assays: Assays, number: int, found: Found, apex: int, bell: Floats, row: Row
) -> None:
    reach = _reach(window)
    first, stop = max(apex - reach, 0), min(apex + reach + 1, len(found.match))
    ions = assays.ions[assays.first_ion[number] : assays.first_ion[number + 1]]
    traces, weights = np.empty((len(found.peak), stop - first)), np.zeros(stop - first)
    for at in range(max(apex - len(bell) // 2, first), min(apex + len(bell) // 2 + 1, stop)):
        weights[at - first] = bell[at - apex + len(bell) // 2]
    surprise, heights = np.empty(len(traces)), np.empty(len(traces))
    for j in range(len(traces)):
        source = window.fragments if j < len(ions) else window.survey
        _read(source, found.peak[j][first:stop], traces[j])
        surprise[j], heights[j] = found.surprise[j, apex], dot(traces[j], weights)
    scan = found.first_scan + apex
    row.apex_min = window.fragments.times_s[scan] / 60
    row.match, row.free_share = found.match[apex], free_share(found, apex)
    row.time_error = time_error(window, assays.retention[number], scan)
    _ladders(row, ions, surprise)
    _as_expected(row, ions, surprise, heights)
    _precursor(row, assays.precursor_mz[number] * assays.charge[number], surprise, heights)
    _coelution(row, traces[: len(ions)], surprise)
    _mass_error(row, window.fragments, ions, found, apex)
    _published(row, window.fragments, assays, number, found, traces, first, apex)


@inlined
def _read(centroids: Centroids, peak: Ints, trace: Floats) -> None:
    for at in range(len(peak)):
        trace[at] = 0 if peak[at] == NOBODY else centroids.peaks[peak[at]].intensity


@inlined
def _ladders(row: Row, ions: Records, surprise: Floats) -> None:
    """Surprise by kind of ion, and the lesser of each two that are one residue apart."""
    y = b = double = consecutive = 0.0
    for j, ion in enumerate(ions):
        if surprise[j] > 0:
            double += surprise[j] * (ion.charge > 1)
            y += surprise[j] * (ion.charge == 1 and ion.series >= FIRST_Y)
            b += surprise[j] * (ion.charge == 1 and ion.series < FIRST_Y)
            for k, other in enumerate(ions):
                is_kin = other.series == ion.series and other.charge == ion.charge
                if is_kin and other.ordinal == ion.ordinal + 1:
                    consecutive += min(surprise[j], surprise[k])
    row.y_ions, row.b_ions, row.double_ions = np.sqrt(y), np.sqrt(b), np.sqrt(double)
    row.consecutive_ions = np.sqrt(consecutive)


@inlined
def _as_expected(row: Row, ions: Records, surprise: Floats, heights: Floats) -> None:
    """All ions against the library: the cosine of their roots, and which of them show."""
    expected = seen = product = shown = weighted = 1e-30
    for ion in ions:
        expected += ion.intensity
    for j, ion in enumerate(ions):
        trust = min(surprise[j] / 2, 1)  # a peak with less may well be chance
        seen += heights[j] * trust
        product += np.sqrt(heights[j] * trust * ion.intensity)
        shown += ion.intensity * trust
        weighted += surprise[j] * np.log(ion.intensity * len(ions) / expected + _FAINT)
    row.spectrum_match, row.expected_share = product / np.sqrt(seen * expected), shown / expected
    row.expected_surprise = weighted


@inlined
def _precursor(row: Row, mass_da: float, surprise: Floats, heights: Floats) -> None:
    """The envelope against a Poisson distribution, in which the step below is empty."""
    first, usual, product, total, usual_total = len(heights) - ISOTOPES, 1.0, 0.0, 1e-30, 0.0
    for isotope in range(ISOTOPES - 1):
        height = heights[first + 1 + isotope]
        product, total = product + np.sqrt(height * usual), total + height
        usual_total += usual
        usual *= mass_da / _DA_PER_HEAVY_ATOM / (isotope + 1)
    row.ms1_envelope = product / np.sqrt((total + heights[first]) * usual_total)
    row.ms1_surprise = surprise[first + 1]
    row.ms1_isotope_surprise = min(surprise[first + 1], surprise[first + 2])


@compiled
def _coelution(row: Row, traces: Floats, surprise: Floats) -> None:
    """Each ion's surprise, by its correlation with the others, which count by theirs."""
    scale, scans = np.zeros(len(traces)), traces.shape[1]
    total, others, shape = np.zeros(scans), np.empty(scans), np.empty(scans)
    for j, trace in enumerate(traces):
        if surprise[j] > 0:
            scale[j] = surprise[j] / np.sqrt(dot(trace, trace))
            for at in range(scans):
                total[at] += scale[j] * trace[at]
    summed = 0.0
    for j, trace in enumerate(traces):
        if surprise[j] > 0:
            for at in range(scans):
                others[at] = round(total[at] - scale[j] * trace[at], 9)
            standardise(others, shape)
            summed += surprise[j] * max(correlation(trace, shape), 0)
    row.coeluting_ions = np.sqrt(summed)


@inlined
def _mass_error(row: Row, centroids: Centroids, ions: Records, found: Found, apex: int) -> None:
    """In the apex scan, as a share of the tolerance, with one more centroid at half of it."""
    error, weight = 0.5, 1.0
    for j, ion in enumerate(ions):
        if found.peak[j, apex] != NOBODY:
            one = centroids.peaks[found.peak[j, apex]]
            error += one.surprise * abs(one.mz - ion.mz) / (ion.mz * centroids.tolerance)
            weight += one.surprise
    row.ion_mass_error = error / weight


@compiled
def _published(
    row: Row,
    centroids: Centroids,
    assays: Assays,
    number: int,
    found: Found,
    traces: Floats,
    first: int,
    apex: int,
) -> None:
    """Correlations with the best fragment, at other m/z than the library's and by owner."""
    first_ion, scans = assays.first_ion[number], traces.shape[1]
    top, first_scan = min(len(traces) - ISOTOPES, TOP), found.first_scan + first
    work, peak = np.empty((4, max(scans, TOP))), np.empty(scans, np.int32)
    other, shape = work[2][:scans], work[3][:scans]
    smooth(traces[best_fragment(traces[:top], 0, scans, work)[0]], other)
    standardise(other, shape)
    for j in range(top):
        ion, own = assays.ions[first_ion + j], found.peak[j, apex]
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
        if own == NOBODY or centroids.peaks[own].owner in (NOBODY, np.int64(number)):
            row.own_coelution += correlation(traces[j], shape)
        else:
            row.shared_coelution += correlation(traces[j], shape)
    find_tallest(centroids, assays.precursor_mz[number], first_scan, peak)
    _read(centroids, peak, other)
    row.unfragmented = correlation(other, shape)

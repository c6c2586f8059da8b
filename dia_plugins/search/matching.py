"""Match precursors to the centroids around their leads. A centroid speaks for the best that has it.

The match is a fixed score, close to a log likelihood ratio. No label has any part in it.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.data.arrays import Floats, Ints, Records
from dia_plugins.data.compiled import compiled, inlined, without_arrays
from dia_plugins.search.centroids import NOBODY, Centroids, closeness, find_tallest
from dia_plugins.search.library import Library
from dia_plugins.search.window import Searchable, time_error, time_penalty

ISOTOPES = 4  # of the precursor: one step below it, which speaks against it, then M to M+2
_SEEN_SHARE = 0.6  # the chance that a true peptide's tallest fragment shows
_MIN_SEEN = 0.01
_CLAIM_FWHM, _TAIL_FWHM = 1.5, 5  # on either side of an apex
_TAIL_RISE = 1.3  # from one scan to the next; more begins another peak
_MIN_FREE = 0.5  # of its surprise, for a precursor to claim the rest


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
        seen = np.maximum(_SEEN_SHARE * np.sqrt(library.ions["intensity"]), _MIN_SEEN)
        precursors = library.precursor_mz, library.peptides.charge, library.retention, log_prior
        return cls(*precursors, library.first_ion, library.ions, seen)


class Stretches(NamedTuple):
    """Each is (stretch,): a precursor, and the scans in which its apex is sought."""

    precursor: Ints
    first: Ints
    stop: Ints


class Found(NamedTuple):
    """A precursor's centroids in some scans. The rows are its fragments, and then ISOTOPES.

    Only `peak` is filled in for the scans of the margins.
    """

    first_scan: int
    peak: Ints  # (row, scan)
    surprise: Floats  # (row, scan) averaged over a peak at that scan; 0 where another has claimed
    lost: Floats  # (scan,) the same for the claimed fragments, summed
    match: Floats  # (scan,)


class Matches(NamedTuple):
    scan: Ints  # (stretch,) of the apex
    match: Floats
    free_share: Floats


def compete(window: Searchable, assays: Assays, stretches: Stretches) -> Matches:
    """Each stretch's best match, on the centroids that better ones leave. Claims stay in place."""
    count, bell = len(stretches.precursor), bell_of(window)
    matches = Matches(np.zeros(count, np.int64), np.zeros(count), np.zeros(count))
    _match_all(window, assays, stretches, bell, np.arange(count), False, matches)
    _match_all(window, assays, stretches, bell, np.argsort(-matches.match), True, matches)
    return matches


def bell_of(window: Searchable) -> Floats:
    """A Gaussian of the run's peak width, by scan, with a sum of 1."""
    reach = max(round(window.fwhm_scans), 1)
    bell = np.exp2(-6 * (np.arange(-reach, reach + 1) / window.fwhm_scans) ** 2)
    return bell / bell.sum()


@compiled
def _match_all(
    window: Searchable,
    assays: Assays,
    stretches: Stretches,
    bell: Floats,
    order: Ints,
    claims: bool,
    matches: Matches,
) -> None:
    for n in order:
        number, first, stop = stretches.precursor[n], stretches.first[n], stretches.stop[n]
        found = collect(window, assays, number, first, stop, len(bell) - 1, bell)
        apex = first - found.first_scan
        for at in range(apex, stop - found.first_scan):
            apex = at if found.match[at] > found.match[apex] else apex
        matches.scan[n], matches.match[n] = found.first_scan + apex, found.match[apex]
        matches.free_share[n] = free_share(found, apex)
        if claims and matches.free_share[n] >= _MIN_FREE and found.match[apex] > 0:
            _claim(window, assays, number, found, apex)


@compiled
def collect(
    window: Searchable,
    assays: Assays,
    number: int,
    first: int,
    stop: int,
    margin: int,
    bell: Floats,
) -> Found:
    """Of the scans from `first` to `stop` and a margin on either side, as far as the run has it."""
    low, high = max(first - margin, 0), min(stop + margin, len(window.survey_scan))
    rows = assays.first_ion[number + 1] - assays.first_ion[number] + ISOTOPES
    peak = np.empty((rows, high - low), np.int32)
    found = Found(low, peak, np.zeros(peak.shape), np.zeros(high - low), np.empty(high - low))
    in_survey = np.empty(window.survey_scan[high - 1] - window.survey_scan[low] + 1, np.int32)
    _fill(found, window, assays, number, (first - low, stop - low), bell, in_survey)
    return found


@without_arrays
def _fill(
    found: Found,
    window: Searchable,
    assays: Assays,
    number: int,
    inner: tuple[int, int],
    bell: Floats,
    in_survey: Ints,
) -> None:
    first, peak, surprise = found.first_scan, found.peak, found.surprise
    first_ion, ions, match = assays.first_ion[number], len(peak) - ISOTOPES, found.match
    for row in range(ions, ions + ISOTOPES):
        mz = assays.precursor_mz[number] + (row - ions - 1) * ISOTOPE_DA / assays.charge[number]
        find_tallest(window.survey, mz, window.survey_scan[first], in_survey)
        for at in range(peak.shape[1]):
            peak[row, at] = in_survey[window.survey_scan[first + at] - window.survey_scan[first]]
        if ions + 1 <= row <= ions + 2:
            _spread(window.survey, mz, number, peak[row], inner, bell, surprise[row], found.lost)
    found.lost[:] = 0  # which is of the fragments alone
    for at in range(*inner):
        error_sd = time_error(window, assays.retention[number], first + at)
        match[at] = assays.log_prior[number] - time_penalty(error_sd)
    for row in range(ions):
        mz = assays.ions[first_ion + row].mz
        find_tallest(window.fragments, mz, first, peak[row])
        _spread(window.fragments, mz, number, peak[row], inner, bell, surprise[row], found.lost)
        _add_odds(surprise[row], inner, assays.seen[first_ion + row], 1.0, match)
    if len(window.survey.times_s):
        _add_odds(surprise[ions + 1], inner, _SEEN_SHARE, 1.0, match)
        _add_odds(surprise[ions + 2], inner, _SEEN_SHARE, 0.5, match)


@inlined
def _spread(
    centroids: Centroids,
    mz: float,
    number: int,
    peak: Ints,
    inner: tuple[int, int],
    bell: Floats,
    free: Floats,
    lost: Floats,
) -> None:
    """Add each centroid's surprise to the inner scans around it; less if it is on a flank."""
    reach, (first, stop), per_mz = len(bell) // 2, inner, 1 / (mz * centroids.tolerance)
    for at in range(max(first - reach, 0), min(stop + reach, len(peak))):
        if peak[at] != NOBODY:
            one = centroids.peaks[peak[at]]
            surprise = one.surprise * closeness((one.mz - mz) * per_mz)
            if surprise == 0:
                continue
            tallest = one.intensity
            for near in range(max(at - reach, 0), min(at + reach + 1, len(peak))):
                if peak[near] != NOBODY:
                    tallest = max(tallest, centroids.peaks[peak[near]].intensity)
            surprise *= np.sqrt(one.intensity / tallest)
            # Numba needs one type in the tuple, and NumPy 1 on Windows counts in 32 bits.
            summed = free if one.owner in (NOBODY, np.int64(number)) else lost
            for near in range(max(at - reach, first), min(at + reach + 1, stop)):
                summed[near] += surprise * bell[near - at + reach]


@inlined
def _add_odds(
    surprise: Floats, inner: tuple[int, int], seen: float, weight: float, match: Floats
) -> None:
    """An ion either shows, with the chance `seen`, or is missed: whichever is likelier."""
    shows, missed = np.log(seen), -seen / 2
    for at in range(*inner):
        match[at] += weight * max(surprise[at] + shows, missed)


@inlined
def free_share(found: Found, apex: int) -> float:
    """Of its fragments' surprise, what no better precursor has claimed."""
    free = 1e-9
    for row in range(len(found.peak) - ISOTOPES):
        free += found.surprise[row, apex]
    return free / (free + found.lost[apex])


@compiled
def _claim(window: Searchable, assays: Assays, number: int, found: Found, apex: int) -> None:
    """Its fragments with their next isotopes, and its envelope in MS1."""
    scan, ions = found.first_scan + apex, len(found.peak) - ISOTOPES
    for row in range(ions):
        if found.surprise[row, apex] > 0:
            ion = assays.ions[assays.first_ion[number] + row]
            for mz in (ion.mz, ion.mz + ISOTOPE_DA / ion.charge):
                _take(window.fragments, mz, scan, window.fwhm_scans, number)
    fwhm_scans = window.fwhm_scans * len(window.survey.times_s) / len(window.survey_scan)
    for isotope in range(ISOTOPES - 1 if len(window.survey.times_s) else 0):
        mz = assays.precursor_mz[number] + isotope * ISOTOPE_DA / assays.charge[number]
        _take(window.survey, mz, window.survey_scan[scan], fwhm_scans, number)


@compiled
def _take(centroids: Centroids, mz: float, apex: int, fwhm_scans: float, number: int) -> None:
    """The free centroids of a peak, and of its tails for as long as they fall."""
    reach = round(_TAIL_FWHM * fwhm_scans)
    peak = np.empty(2 * reach + 1, np.int32)
    find_tallest(centroids, mz, apex - reach, peak)
    for side in (-1, 1):
        before = 0.0
        for step in range(reach + 1):
            own = peak[reach + side * step]
            height = 0.0 if own == NOBODY else centroids.peaks[own].intensity
            if step > _CLAIM_FWHM * fwhm_scans and not 0 < height < _TAIL_RISE * before:
                break
            before = height
            if own != NOBODY and centroids.peaks[own].owner == NOBODY:
                centroids.peaks[own].owner = number

"""Search one window of one run. A hit is a precursor that matches the scans at one time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Floats, Ints, Records
from dia_plugins.data.tables import declare, table_of
from dia_plugins.prediction.examples import compositions
from dia_plugins.search import tuning
from dia_plugins.search.apexes import describe_apexes
from dia_plugins.search.centroids import Grids, extract
from dia_plugins.search.library import Library, Listed
from dia_plugins.search.matching import Assays, ScanRanges, compete
from dia_plugins.search.prefilter import slot_scans
from dia_plugins.search.sources import WindowSource
from dia_plugins.search.window import ScanIndex, cycle_s

HIT = declare(number=np.int64, window=np.int32, time_s=float, match=float, score=float)


class WindowHits(NamedTuple):
    """The hits of one window, with the best first."""

    hits: Records  # of HIT
    listed: Listed
    row: Ints  # (hit,) in those


class HitFeatures(NamedTuple):
    hits: Records
    features: Floats  # (hit, SPECTRAL_FEATURES)
    family: Ints  # the same for peptides of one composition

    @classmethod
    def joined(cls, parts: Sequence["HitFeatures"]) -> "HitFeatures":
        return cls._make(np.concatenate(own) for own in zip(*parts, strict=True))

    def take(self, rows: Ints) -> "HitFeatures":
        return HitFeatures(self.hits[rows], self.features[rows], self.family[rows])


class MeasuredHits(NamedTuple):
    """Hits of distinct precursors."""

    hits: Records
    seen: Library  # with the heights that were found
    fwhm_s: Floats  # NaN if the peak has no end
    error_ppm: Floats  # (ion of `seen`,) at the apex; NaN without a centroid
    explained: Floats  # (ion,) the share of its trace that has the precursor's shape

    @classmethod
    def joined(cls, parts: Sequence["MeasuredHits"]) -> "MeasuredHits":
        hits, seen, *arrays = zip(*parts, strict=True)
        return cls(np.concatenate(hits), Library.joined(seen), *map(np.concatenate, arrays))

    def take(self, rows: Ints) -> "MeasuredHits":
        of_ions = (own[self.seen.ions_of(rows)] for own in (self.error_ppm, self.explained))
        return MeasuredHits(self.hits[rows], self.seen.take(rows), self.fwhm_s[rows], *of_ions)


def search_window(window: ScanIndex, number: int, source: WindowSource) -> WindowHits:
    listed, row, scan = source.suggest(window)
    reach, scans = slot_scans(window), len(window.ms1_scan)
    scan_ranges = ScanRanges(row, np.maximum(scan - reach, 0), np.minimum(scan + reach + 1, scans))
    matches = compete(window, Assays.of(listed.library, listed.log_prior), scan_ranges)
    order = np.argsort(-matches.match, kind="stable")
    hits = table_of(
        HIT,
        len(order),
        number=listed.number[row[order]],
        window=number,
        time_s=window.fragments.times_s[matches.scan[order]],
        **dict.fromkeys(("match", "score"), matches.match[order]),  # until they are ranked
    )
    return WindowHits(hits, listed, row[order])


def describe(window: ScanIndex, matched: WindowHits, share: float) -> HitFeatures:
    """The spectral features of the best `share` of the hits, or at least of FEW_HITS."""
    count, (_, library, log_prior) = (
        max(int(share * len(matched.row)), tuning.FEW_HITS),
        matched.listed,
    )
    hits, row = matched.hits[:count], matched.row[:count]
    scan = window.fragments.times_s.searchsorted(hits["time_s"])
    features = describe_apexes(window, Assays.of(library, log_prior), row, scan)
    return HitFeatures(hits, features, compositions(library.peptides)[row])


def measure(window: ScanIndex, hits: Records, library: Library) -> MeasuredHits:
    """Peak widths, mass errors and fragment heights. `library` has a precursor for each hit."""
    times_s, owner = window.fragments.times_s, library.owner
    reach = max(round(tuning.MEASURED_REACH_S / cycle_s(times_s)), tuning.MIN_MEASURED_SCANS)
    grids = Grids.around(times_s, hits["time_s"], reach)
    points, ions = min(2 * reach + 1, len(times_s)), library.ions.copy()
    traces, errors_ppm = extract(window.fragments, ions["mz"], grids.take(owner), points)
    apex = np.rint((hits["time_s"] - grids.first_s) / grids.step_s).astype(int)
    at_apex = np.arange(len(ions)), apex.clip(0, points - 1)[owner]
    weighted = (
        np.minimum(traces, tuning.MAX_RISE * traces[at_apex][:, None]) * ions["intensity"][:, None]
    )
    profile = np.zeros((len(hits), points))
    np.add.at(profile, owner, weighted)
    first, last = _half_height(profile, apex)
    top = profile * _between(first - 1, last + 1, points)
    ions["intensity"], explained = _heights(traces, top, owner)
    error_ppm = np.where(traces[at_apex] > 0, errors_ppm[at_apex], np.nan)
    fwhm_s = (last - first) * grids.step_s
    return MeasuredHits(hits, replace(library, ions=ions), fwhm_s, error_ppm, explained)


def _half_height(profile: Floats, apex: Ints) -> tuple[Floats, Floats]:
    """The fractional points at which each row falls to half of its top near the apex."""
    rows, points = np.arange(len(profile)), np.arange(profile.shape[1])
    top = (profile * _between(apex - 1, apex + 1, len(points))).argmax(1)
    half, ends = profile[rows, top] / 2, []
    for side in (-1, 1):
        distance = np.where(profile < half[:, None], side * (points - top[:, None]), 0)
        steps = np.where(distance > 0, distance, len(points)).min(1, initial=len(points))
        below, above = (profile[rows, (top + side * n) % len(points)] for n in (steps, steps - 1))
        beyond = (half - below) / np.maximum(above - below, 1e-30)
        ends.append(np.where(steps < len(points), top + side * (steps - beyond), np.nan))
    return ends[0], ends[1]


def _between(first: Floats | Ints, last: Floats | Ints, points: int) -> Records:
    """(row, point) An end that is NaN sets no limit."""
    return ~(np.arange(points) < first[:, None]) & ~(np.arange(points) > last[:, None])


def _heights(traces: Floats, profile: Floats, owner: Ints) -> tuple[Floats, Floats]:
    """Each trace's multiple of its profile, times the share of it that this explains; and that."""
    shape = profile[owner] / (np.linalg.norm(profile, axis=1)[owner, None] + 1e-30)
    height = (traces * shape).sum(1)
    explained = height**2 / ((traces**2 * (shape > 0)).sum(1) + 1e-30)
    return height * explained, explained

"""Follow the ions of a slice's candidates through its scans, in all runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from dia_plugins.chemistry.ladders import Ladders
from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.data.arrays import Bools, Floats, Ints, Records, ranges
from dia_plugins.data.scans import Scans
from dia_plugins.identification.evidence import (
    FOUND_ION,
    Candidate,
    Competition,
    Evidence,
    ladders_of,
    prefilter_score,
)
from dia_plugins.identification.spectra import NO_COMPONENT, MassErrors, Spectrum
from dia_plugins.parafac.precursors import averagine
from dia_plugins.parafac.slices import Plan, Slice
from dia_plugins.parafac.tensor import onto_grid

_REACH_FWHM = 1.5
_SHIFTS_FWHM = np.linspace(-0.5, 0.5, 7)
_ERROR_SD = 0.4  # as a share of the tolerance; weak peaks scatter more than those that set it
_MIN_SIGNIFICANCE = 0.3
_SAME_TIME_FWHM = 0.75  # of a candidate and a component
_MIN_IN_COMPONENT = 2 / 3  # of a candidate's significance, for the component to be its spectrum
_ISOTOPES = np.arange(-1, 3)  # a peak one step below speaks against a precursor
_CELLS_PER_PASS = 200_000  # candidates times scans


class Peaks(NamedTuple):
    """Of all runs, in order of m/z."""

    times_s: Floats  # (scan,) on the common scale
    run: Ints  # (scan,)
    mz: Floats  # (peak,)
    intensity: Floats
    scan: Ints
    rank: Ints  # in its scan, from 1 for the tallest

    @classmethod
    def of(cls, runs: Sequence[Scans]) -> Self:
        counts = [len(one.times_s) for one in runs]
        firsts = np.cumsum([0, *counts])
        scan = np.concatenate([one.scan + first for one, first in zip(runs, firsts, strict=False)])
        times_s, _, mz, intensity = map(np.concatenate, zip(*runs, strict=True))
        rank = np.empty(len(mz), np.int64)
        rank[np.lexsort((-intensity, scan))] = np.arange(len(mz)) - scan.searchsorted(scan) + 1
        order, run = np.argsort(mz, kind="stable"), np.arange(len(runs)).repeat(counts)
        return cls(times_s, run, mz[order], intensity[order], scan[order], rank[order])

    def near(self, mz: Floats, tolerance_ppm: float) -> tuple[Ints, Ints]:
        """The pairs of an ion and a peak within the tolerance."""
        first, stop = self.mz.searchsorted(np.outer(1 + 1e-6 * tolerance_ppm * np.r_[-1, 1], mz))
        return np.arange(len(mz)).repeat(stop - first), ranges(first, stop - first)

    def traces(self, mz: Floats, tolerance_ppm: float) -> Floats:
        """(ion, scan) chromatograms"""
        (ion, peak), scans = self.near(mz, tolerance_ppm), len(self.times_s)
        cells = np.bincount(ion * scans + self.scan[peak], self.intensity[peak], len(mz) * scans)
        return cells.reshape(len(mz), scans).astype(np.float32)


class SliceWork(NamedTuple):
    piece: Slice
    candidates: list[Candidate]
    chance: Floats  # (ion,) of the candidates' ladders
    components: list[Spectrum]  # of this window and those that overlap it
    kept: int  # how many candidates to return


def examine(plan: Plan, errors: MassErrors, work: SliceWork) -> Evidence:
    """The most promising candidates, each moved to its apex. Their labels play no part."""
    ms1 = Peaks.of([errors.ms1.of_scans(one) for one in plan.ms1_scans(work.piece)])
    fragments = Peaks.of(
        [errors.fragments.of_scans(one) for one in plan.fragment_scans(work.piece)]
    )
    scans = _SliceScans(fragments, ms1, plan.fwhm_s, errors, len(plan.runs))
    step, parts, first_ion = _CELLS_PER_PASS // (len(fragments.times_s) + 1) + 1, [], 0
    for first in range(0, len(work.candidates), step):
        candidates = work.candidates[first : first + step]
        ladders = ladders_of(candidates)
        chance = work.chance[first_ion : (first_ion := first_ion + len(ladders.ions.mz))]
        parts.append(scans.evidence(candidates, ladders, chance))
    found = Evidence.joined(parts)
    competition = Competition(found, plan.windows, plan.fwhm_s, scans.tolerance_ppm)
    return _with_components(found.where(_shortlist(competition, work.kept)), work.components, scans)


def _shortlist(competition: Competition, count: int) -> Bools:
    """The best, and the best by the peaks that those leave: a tall peptide has many relatives."""

    def best(scores: Floats) -> Bools:
        return np.argsort(np.argsort(-scores, kind="stable")) < count

    found = competition.evidence
    scores = prefilter_score(found, np.ones(len(found.ions), bool))
    is_free, stays = competition.claims(scores, best(scores))
    return (best(scores) | best(prefilter_score(found, is_free) * stays)) & (scores > 0)


class _Elution(NamedTuple):
    """Each is (candidate, scan)."""

    shape: Floats  # a Gaussian that is 1 at the apex
    is_near: Bools

    def heights(self, traces: Floats, owner: Ints | slice = slice(None)) -> Floats:
        """Of the Gaussian that best fits each (..., scan) trace."""
        shape = self.shape[owner]
        return (traces * shape).sum(-1) / ((shape**2).sum(-1) + 1e-9)


@dataclass(frozen=True)
class _SliceScans:
    fragments: Peaks
    ms1: Peaks
    fwhm_s: float
    errors: MassErrors
    runs: int

    @property
    def tolerance_ppm(self) -> float:
        return self.errors.fragments.tolerance_ppm

    @property
    def _of_run(self) -> Floats:
        """(fragment scan, run), to sum with"""
        return np.eye(self.runs, dtype=np.float32)[self.fragments.run]

    def evidence(self, candidates: list[Candidate], ladders: Ladders, chance: Floats) -> Evidence:
        start_s = np.array([one.time_s for one in candidates])
        ions, apex_s = self._found_ions(ladders, chance, start_s)
        elution = self._elution(self.fragments, apex_s)
        profile = self._follow(ions, elution)
        height = np.bincount(ions["owner"], ions["height"], len(ladders)) + 1e-9
        unfragmented = self.fragments.traces(ladders.precursor_mz, self.tolerance_ppm)
        features = {
            "chance": np.log(np.bincount(ladders.ions.owner, chance)),
            "peak_shape": _correlation(profile, elution.shape, elution.is_near),
            "unfragmented": np.log1p(10 * elution.heights(unfragmented) / height),
            **self._ms1_features(ladders, apex_s, profile, height),
        }
        best_run = ((profile * elution.shape) @ self._of_run).argmax(1)
        places = zip(candidates, apex_s.tolist(), best_run.tolist(), strict=True)
        moved = [one._replace(time_s=time_s, best_run=run) for one, time_s, run in places]
        return Evidence(moved, {name: v.astype(np.float32) for name, v in features.items()}, ions)

    def _elution(self, peaks: Peaks, apex_s: Floats) -> _Elution:
        distance = ((peaks.times_s - apex_s[..., None]) / self.fwhm_s).astype(np.float32)
        is_near = abs(distance) <= _REACH_FWHM
        return _Elution(np.exp2(-4 * np.minimum(distance**2, 9)) * is_near, is_near)

    def _found_ions(
        self, ladders: Ladders, chance: Floats, start_s: Floats
    ) -> tuple[Records, Floats]:
        """The ions with signal at each candidate's apex, and those apexes."""
        peaks, every = self.fragments, ladders.ions
        ion, peak = peaks.near(every.mz, self.tolerance_ppm)
        owner, scan = every.owner[ion], peaks.scan[peak]
        error = 1e6 * (peaks.mz[peak] / every.mz[ion] - 1)
        significance = -np.log(np.minimum(chance[ion] * peaks.rank[peak], 1))
        significance *= np.exp(-0.5 * (error / (_ERROR_SD * self.tolerance_ppm)) ** 2)
        by_scan = sparse.coo_array(
            (significance, (owner, scan)), (len(start_s), len(peaks.times_s))
        )
        apex_s = self._apexes_s(by_scan.tocsr(), start_s)
        weights = self._elution(peaks, apex_s).shape ** 2
        weight = weights[owner, scan] / (weights.sum(1) + 1e-9)[owner]
        significance, error, total = np.array(
            [
                np.bincount(ion, weight * values, len(every.mz))
                for values in (significance, peaks.intensity[peak] * error, peaks.intensity[peak])
            ]
        )
        seen = np.flatnonzero(significance > _MIN_SIGNIFICANCE)
        ions = np.zeros(len(seen), FOUND_ION)
        for name in ("owner", "is_y", "ordinal", "charge", "mz"):
            ions[name] = getattr(every, name)[seen]
        ions["place"] = seen - every.owner.searchsorted(ions["owner"])
        ions["significance"], ions["error_ppm"] = significance[seen], error[seen] / total[seen]
        return ions, apex_s

    def _apexes_s(self, significance: sparse.csr_array, start_s: Floats) -> Floats:
        """The time near each start at which a peak best fits its (candidate, scan) significance."""
        apex_s = start_s.copy()
        for time_s in np.unique(start_s):
            own, tried_s = np.flatnonzero(start_s == time_s), time_s + self.fwhm_s * _SHIFTS_FWHM
            filters = self._elution(self.fragments, tried_s).shape ** 2
            fit = significance[own] @ filters.T / np.sqrt((filters**2).sum(1) + 1e-9)
            apex_s[own] = tried_s[fit.argmax(1)]
        return apex_s

    def _follow(self, ions: Records, elution: _Elution) -> Floats:
        """Fill in what the ions' chromatograms say; returns the (candidate, scan) profiles."""
        owner, mz = ions["owner"], ions["mz"]

        def heights_at(steps: Floats | float) -> Floats:
            shifted = self.fragments.traces(mz + steps * ISOTOPE_DA, self.tolerance_ppm)
            return elution.heights(shifted, owner)

        shape, is_near = elution.shape[owner], elution.is_near[owner]
        traces = self.fragments.traces(mz, self.tolerance_ppm) * is_near
        ions["height"] = height = elution.heights(traces, owner) + 1e-20
        ions["next_isotope"] = np.minimum(heights_at(1 / ions["charge"]), 9 * height) / height
        ions["shadow"] = np.minimum(np.maximum(heights_at(-1), heights_at(-0.5)), height) / height
        ions["peak_likeness"] = _correlation(traces, shape, is_near)
        profile, others = _consensus(traces, ions, len(elution.shape))
        ions["coelution"] = _correlation(traces, others, is_near)
        if self.runs > 2:  # two points always lie on a line
            of_run = self._of_run
            amounts = (traces * shape) @ of_run / (shape**2 @ of_run + 1e-9)
            _, others = _consensus(amounts, ions, len(elution.shape))
            ions["run_agreement"] = _correlation(amounts, others, shape @ of_run > 0)
        return profile

    def _ms1_features(
        self, ladders: Ladders, apex_s: Floats, profile: Floats, fragments_height: Floats
    ) -> dict[str, Floats]:
        """How the precursor's isotopes follow the fragments' profile and the usual envelope."""
        peaks, tolerance_ppm = self.ms1, self.errors.ms1.tolerance_ppm
        precursor_mz, elution = ladders.precursor_mz, self._elution(peaks, apex_s)
        mz = precursor_mz + _ISOTOPES[:, None] * ISOTOPE_DA / ladders.charge
        traces = peaks.traces(mz.ravel(), tolerance_ppm).reshape(*mz.shape, len(peaks.times_s))
        _, first, *further = _correlation(traces, profile @ self._onto_ms1(), elution.is_near)
        heights, usual = (
            elution.heights(traces),
            averagine(precursor_mz * ladders.charge, _ISOTOPES),
        )
        envelope = np.sqrt(heights * usual.T).sum(0) / np.sqrt(
            heights.sum(0) * usual.sum(1) + 1e-30
        )
        owner, peak = peaks.near(precursor_mz, tolerance_ppm)
        weight = elution.shape[owner, peaks.scan[peak]] * peaks.intensity[peak]
        total, moment = (np.bincount(owner, weight * v, len(ladders)) for v in (1, peaks.mz[peak]))
        error_ppm = 1e6 * abs(moment / (total + 1e-30) / precursor_mz - 1)
        return {
            "ms1_envelope": envelope,
            "ms1_coelution": first,
            "ms1_isotopes_coelution": np.mean(further, 0),
            "ms1_mass_error": np.minimum(error_ppm / tolerance_ppm, 1),
            "ms1_height": np.log1p(heights[1] / fragments_height),
        }

    def _onto_ms1(self) -> Floats:
        """(fragment scan, MS1 scan) weights of interpolation within each run"""
        own, other = self.fragments, self.ms1
        weights = np.zeros((len(own.run), len(other.run)), np.float32)
        for run in range(self.runs):
            here, there = own.run == run, other.run == run
            weights[np.ix_(here, there)] = onto_grid(own.times_s[here], other.times_s[there]).T
        return weights


def _with_components(
    found: Evidence, components: Sequence[Spectrum], scans: _SliceScans
) -> Evidence:
    """Add what the decomposition knows: how far each candidate's ions lie in one component."""
    ions, rows = found.ions, np.arange(len(found.candidates))
    if not components:
        features = dict.fromkeys(
            ("component_share", "is_unimodal"), np.zeros(len(rows), np.float32)
        )
        return found._replace(features=found.features | features)
    peaks = Peaks.of([_as_scan(one) for one in components])
    apex_s = np.array([one.time_s for one in found.candidates])
    together = abs(peaks.times_s - apex_s[:, None]) < _SAME_TIME_FWHM * scans.fwhm_s
    shares = peaks.traces(ions["mz"], scans.tolerance_ppm) * together[ions["owner"]]
    held = _by_owner(ions, len(rows)) @ ((shares > 0) * ions["significance"][:, None])
    best, is_held = held.argmax(1), held.any(1)
    share = shares[np.arange(len(ions)), best[ions["owner"]]]
    ions["in_component"] = share > 0
    is_unimodal = np.array([one.is_unimodal for one in components])[best] & is_held
    is_its = is_held & (held[rows, best] >= _MIN_IN_COMPONENT * found.total(ions["significance"]))
    number = np.where(is_its, np.array([one.component for one in components])[best], NO_COMPONENT)
    features = {"component_share": found.total(share), "is_unimodal": is_unimodal}
    return Evidence(
        [
            one._replace(component=n)
            for one, n in zip(found.candidates, number.tolist(), strict=True)
        ],
        found.features | {name: own.astype(np.float32) for name, own in features.items()},
        ions,
    )


def _as_scan(one: Spectrum) -> Scans:
    roots = np.sqrt(one.intensity)
    return Scans(
        np.array([one.time_s]), np.zeros(len(roots), np.int64), one.mz, roots / roots.sum()
    )


def _by_owner(ions: Records, count: int) -> sparse.csr_array:
    """(candidate, ion), to sum with"""
    cells = np.ones(len(ions), np.float32), (ions["owner"], np.arange(len(ions)))
    return sparse.csr_array(cells, (count, len(ions)))


def _consensus(traces: Floats, ions: Records, count: int) -> tuple[Floats, Floats]:
    """Each candidate's sum of traces, and each ion's without itself. They count by significance."""
    unit = traces / (traces.max(1, keepdims=True, initial=0) + 1e-30)
    unit *= (ions["significance"] / (np.linalg.norm(unit, axis=1) + 1e-9))[:, None]
    total = _by_owner(ions, count) @ unit
    return total, total[ions["owner"]] - unit


def _correlation(first: Floats, second: Floats, is_used: Bools) -> Floats:
    """Pearson's, along the last axis; 0 where either is level."""
    count = np.maximum(is_used.sum(-1, keepdims=True), 1)
    first, second = (
        (one - (one * is_used).sum(-1, keepdims=True) / count) * is_used for one in (first, second)
    )
    return (first * second).sum(-1) / np.sqrt((first**2).sum(-1) * (second**2).sum(-1) + 1e-12)

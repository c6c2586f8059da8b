"""DIA runs of the peptides of a random proteome or a given one, scan by scan."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from dia_plugins.chemistry import masses
from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.scans import Scan, Window
from dia_plugins.simulation import precursors
from dia_plugins.simulation.precursors import (
    PlantedPrecursor,
    random_precursors,
    random_sequence,
    tryptic_precursors,
)

_PEPTIDES_PER_PROTEIN = 12
_REACH_FWHM = 4.0
_FRAGMENT_MZ = 140.0, 1600.0
_Ion = tuple[float, int, float]  # neutral mass, charge and height


@dataclass(frozen=True, kw_only=True)
class Acquisition:
    """What to simulate. Intensities count ions."""

    runs: int = 4
    windows: tuple[Window, ...] = (Window(550.0, 570.5), Window(569.5, 600.0))
    turns: int = 1  # a cycle scans every n-th window, as staggered schemes do
    gradient_s: float = 180.0
    cycle_s: float = 2.0
    per_minute: float = 28.0  # precursors in each 25 m/z
    absent_proteins: int = 200
    seed: int = 0

    fwhm_s: float = 10.0
    drift_s: float = 6.0  # size of each run's smooth, non-linear shift
    jitter_s: float = 0.6  # of one peptide in one run
    heights: tuple[float, float] = (40.0, 2e4)  # of the tallest fragment; log-uniform
    variation: float = 0.35  # of log abundance between runs
    oxidised: float = 0.3  # share of the peptides with a methionine
    without_precursor: float = 0.05  # share that the MS1 scans do not show
    ms1_scans: bool = True
    scatter_ppm: float = 5.0
    offset_ppm: float = 3.0  # size of each run's calibration error
    noise_peaks: int = 150  # in each scan
    background_ions: int = 10  # in each window, all the time

    tallest_peaks: int | None = None  # that each scan is cut to
    unknown_per_minute: float = 0.0  # further analytes in each 25 m/z, which no protein explains
    other_ions: int = 0  # of each analyte: losses and internal ions, which no search explains
    unfragmented: float = 0.0  # usual height of a precursor in MS2, over the tallest fragment
    ms1_error_ppm: float = 0.0  # of MS1 alone, in every run

    follows_sequence: bool = False  # elution order and fragment heights do, with scatter
    absent_per_minute: float = 0.0  # further precursors in each 25 m/z, for a library alone

    @property
    def range_mz(self) -> tuple[float, float]:
        return self.windows[0].low_mz, self.windows[-1].high_mz


# As hard as real single runs; see docs/methods/validation.md.
SLOW_TOF = Acquisition(
    runs=1,
    windows=tuple(Window(549.5 + 8 * n, 558.5 + 8 * n) for n in range(16)),
    gradient_s=160.0,
    cycle_s=3.5,
    fwhm_s=9.0,
    per_minute=40.0,
    unknown_per_minute=80.0,
    absent_proteins=10_000,
    heights=(10.0, 2e3),
    without_precursor=0.7,
    scatter_ppm=4.0,
    tallest_peaks=50,
    other_ions=25,
    unfragmented=0.7,
)
FAST_TOF = replace(
    SLOW_TOF,
    windows=tuple(Window(549.5 + 25 * n, 575.5 + 25 * n) for n in range(4)),
    gradient_s=300.0,
    cycle_s=1.5,
    fwhm_s=18.0,
    per_minute=20.0,
    unknown_per_minute=40.0,
    heights=(3.0, 300.0),
    without_precursor=0.3,
    tallest_peaks=200,
    noise_peaks=400,
    ms1_error_ppm=120.0,
)
STAGGERED_ORBITRAP = replace(
    SLOW_TOF,
    windows=tuple(Window(596.0 + 2 * n, 600.0 + 2 * n) for n in range(32)),
    turns=2,
    gradient_s=100.0,
    cycle_s=2.5,
    fwhm_s=12.0,
    per_minute=100.0,
    unknown_per_minute=200.0,
    heights=(2.0, 400.0),
    without_precursor=0.1,
    scatter_ppm=1.5,
    tallest_peaks=None,
    noise_peaks=60,
    unfragmented=0.05,
)


class Planted(NamedTuple):
    residues: str
    modifications: tuple[float, ...]
    charge: int
    mz: float
    apex_s: float
    amounts: Floats  # (run,) of the tallest fragment
    apexes_s: Floats  # (run,)
    fwhm_s: float
    fragments: Floats  # (ion, 2) m/z and share, isotopes included
    envelope: Floats  # (isotope, 2)


@dataclass(frozen=True)
class DiaStudy:
    design: Acquisition
    proteins: dict[str, str]
    planted: list[Planted]  # in order of time
    unknown: list[Planted]  # in the scans, but not in the proteins
    absent: list[Planted] = field(default_factory=list)  # in the proteins, but not in the scans

    def scans(self, run: int) -> Iterator[Scan]:
        design, rng = self.design, np.random.default_rng([self.design.seed, 1, run])
        calibration = 1 + 1e-6 * rng.normal(0, design.offset_ppm)
        ms1: list[Window | None] = [None] if design.ms1_scans else []
        sources = {window: _Source(self, run, window) for window in (None, *design.windows)}
        starts_s = np.arange(rng.uniform(0, design.cycle_s), design.gradient_s, design.cycle_s)
        for cycle, start_s in enumerate(starts_s):
            turn = [*ms1, *design.windows[cycle % design.turns :: design.turns]]
            for slot, window in enumerate(turn):
                time_s = start_s + design.cycle_s * slot / len(turn)
                mz, height = sources[window].measure(time_s, rng)
                kept = np.sort(np.argsort(-height, kind="stable")[: design.tallest_peaks])
                error = calibration + (0 if window else 1e-6 * design.ms1_error_ppm)
                yield Scan(time_s, window, mz[kept] * error, height[kept])


def simulate_runs(design: Acquisition, proteins: Mapping[str, str] | None = None) -> DiaStudy:
    """Plant peptides of the proteins, or random ones, with a drift and some jitter in each run."""
    rng = np.random.default_rng(design.seed)
    in_scans = design.per_minute + design.unknown_per_minute
    per_minute = in_scans + design.absent_per_minute
    times_s = _elution_times(rng, design, per_minute)
    draws = np.random.default_rng([design.seed, 3]).uniform(0, per_minute, len(times_s))
    is_planted, is_absent = draws <= design.per_minute, draws > in_scans
    is_unknown = ~is_planted & ~is_absent
    at_random = random_precursors(rng, design.range_mz, design.oxidised)
    known = at_random
    if proteins is not None:
        known = tryptic_precursors(rng, design.range_mz, design.oxidised, proteins)
    analytes = [_plant(rng, design, next(at_random if own else known)) for own in is_unknown]
    analytes = _eluted(design, analytes, times_s)
    planted, unknown, absent = (
        sorted(compress(analytes, kept), key=lambda one: one.apex_s)
        for kept in (is_planted, is_unknown, is_absent)
    )
    if proteins is None:
        proteins = _random_proteins(rng, design, [one.residues for one in (*planted, *absent)])
    return DiaStudy(design, dict(proteins), planted, unknown, absent)


def _elution_times(rng: np.random.Generator, design: Acquisition, per_minute: float) -> Floats:
    """(analyte, 1 + run): the usual time, which rises, and then the time in each run."""
    (low_mz, high_mz), edge_s = design.range_mz, 2 * design.fwhm_s
    count = round(per_minute * (high_mz - low_mz) / 25 * (design.gradient_s - 2 * edge_s) / 60)
    apexes_s = np.sort(rng.uniform(edge_s, design.gradient_s - edge_s, count))
    waves = np.cos(np.outer(np.arange(3), np.pi * apexes_s / max(design.gradient_s, 600)))
    drift_s = (rng.normal(0, design.drift_s, (design.runs, 3)) / [1, 2, 3]) @ waves
    drift_s += rng.normal(0, design.jitter_s, drift_s.shape) - drift_s.mean(0)
    return np.column_stack((apexes_s, (apexes_s + drift_s).T))


def _eluted(design: Acquisition, analytes: list[Planted], times_s: Floats) -> list[Planted]:
    """Give each its time. A second charge state elutes, and varies between runs, as the first."""
    rng = np.random.default_rng([design.seed, 4])
    peptides: dict[str, Planted] = {}
    eluted = []
    for one, own_s in zip(analytes, times_s[_ranks(rng, design, analytes)], strict=True):
        one = one._replace(apex_s=own_s[0], apexes_s=own_s[1:])
        if (first := peptides.setdefault(one.residues, one)) is not one:
            one = one._replace(apex_s=first.apex_s, apexes_s=first.apexes_s, fwhm_s=first.fwhm_s)
            one = one._replace(amounts=first.amounts * rng.lognormal(0, 0.8))
        eluted.append(one)
    return eluted


def _ranks(rng: np.random.Generator, design: Acquisition, analytes: list[Planted]) -> Ints:
    """The place of each in the order of elution."""
    if not (design.follows_sequence and analytes):
        return np.arange(len(analytes))
    usual = np.array([precursors.hydrophobicity(p.residues, p.modifications) for p in analytes])
    return rng.normal(usual, precursors.ELUTION_SCATTER * usual.std()).argsort().argsort()


def _random_proteins(
    rng: np.random.Generator, design: Acquisition, peptides: list[str]
) -> dict[str, str]:
    further = _PEPTIDES_PER_PROTEIN * design.absent_proteins
    pieces = peptides + [random_sequence(rng) for _ in range(further)]
    rng.shuffle(pieces)
    return {
        f"Protein{n + 1}": "".join(pieces[first : first + _PEPTIDES_PER_PROTEIN])
        for n, first in enumerate(range(0, len(pieces), _PEPTIDES_PER_PROTEIN))
    }


def _plant(rng: np.random.Generator, design: Acquisition, precursor: PlantedPrecursor) -> Planted:
    """All but its times, which depend on the other analytes."""
    residue_da = masses.residue_masses(precursor.residues, precursor.modifications)
    fragments = _fragments(rng, design, precursor, residue_da)
    response = rng.lognormal(1.2, 0.5) * (rng.random() >= design.without_precursor)
    level = np.exp(rng.uniform(*np.log(design.heights)))
    return Planted(
        *precursor,
        apex_s=np.nan,
        amounts=level * rng.lognormal(0, design.variation, design.runs),
        apexes_s=np.zeros(0),
        fwhm_s=design.fwhm_s * rng.lognormal(0, 0.15),
        fragments=fragments,
        envelope=_isotopes([(residue_da.sum() + masses.WATER_DA, precursor.charge, response)], 4),
    )


def _fragments(
    rng: np.random.Generator, design: Acquisition, precursor: PlantedPrecursor, residue_da: Floats
) -> Floats:
    parts = [_isotopes(_ladders(rng, design, precursor, residue_da), 2)]
    tallest = parts[0][:, 1].max()
    if others := [_other_ion(rng, residue_da, tallest) for _ in range(design.other_ions)]:
        parts.append(_isotopes(others, 2))
    if design.unfragmented:
        height = tallest * design.unfragmented * rng.lognormal(0, 1)
        parts.append(_isotopes([(residue_da.sum() + masses.WATER_DA, precursor.charge, height)], 3))
    fragments = np.vstack(parts)
    fragments = fragments[(fragments[:, 0] > _FRAGMENT_MZ[0]) & (fragments[:, 0] < _FRAGMENT_MZ[1])]
    fragments[:, 1] /= fragments[:, 1].max()
    return fragments


def _ladders(
    rng: np.random.Generator, design: Acquisition, precursor: PlantedPrecursor, residue_da: Floats
) -> Floats:
    """The mass, charge and height of y ions, of b ions from b2, and of y++ ions from y6."""
    y, b = residue_da[:0:-1].cumsum() + masses.WATER_DA, residue_da[:-1].cumsum()
    if design.follows_sequence:
        of_y, of_b = precursors.ladder_propensities(precursor.residues)
        scatter = precursors.FRAGMENT_SCATTER
    else:
        of_y, of_b, scatter = np.ones(len(y)), np.ones(len(b)), 1.0
    doubly = 0.02 if precursor.charge == 2 else 0.3
    neutral_da = np.concatenate((y, b[1:], y[5:]))
    charge = np.repeat([1, 2], [len(y) + len(b[1:]), len(y[5:])])
    usual = np.concatenate((of_y, 0.25 * of_b[1:], doubly * of_y[5:]))
    return np.column_stack((neutral_da, charge, usual * rng.lognormal(0, scatter, len(usual))))


def _other_ion(rng: np.random.Generator, residue_da: Floats, tallest: float) -> _Ion:
    """A short stretch of the peptide, or a long one that has lost water or ammonia."""
    first = rng.integers(1, len(residue_da) - 2)
    if rng.random() < 0.5:
        neutral_da = residue_da[first : first + rng.integers(2, 6)].sum()
    else:
        kept_da = rng.integers(2) * (masses.WATER_DA - masses.AMMONIA_DA)
        neutral_da = residue_da[first:].sum() + kept_da
    return neutral_da, 1, 0.1 * tallest * rng.lognormal(0, 1)


def _isotopes(ions: Floats | list[_Ion], count: int) -> Floats:
    """Binomial in carbon, of which a peptide has an atom in every 22.5 Da."""
    neutral_da, charge, height = np.asarray(ions).T[..., None]
    steps = np.arange(count)
    ratios = (neutral_da / 22.5 - steps[:-1]) / steps[1:] * 0.0108
    shares = np.hstack((np.ones_like(height), ratios.cumprod(1)))
    mz = masses.mz_of(neutral_da + steps * masses.ISOTOPE_DA, charge)
    return np.column_stack((mz.ravel(), (height * shares / shares.max(1, keepdims=True)).ravel()))


def _shape(distance_fwhm: Floats) -> Floats:
    """A Gaussian with an exponential tail; about 1 at 0, and about 1 wide at half height."""
    sd, tail = 0.37, 0.25
    x = distance_fwhm + 0.195
    return 2.14 * np.exp(sd**2 / (2 * tail**2) - x / tail) * erfc((sd / tail - x / sd) / np.sqrt(2))


class _Source:
    """The ions that one kind of scan sees in one run."""

    def __init__(self, study: DiaStudy, run: int, window: Window | None):
        self.design = design = study.design
        inside = [
            p
            for p in (*study.planted, *study.unknown)
            if not window or window[0] <= p.mz < window[1]
        ]
        self.ions = [p.fragments if window else p.envelope for p in inside]
        rows = [(p.apexes_s[run], p.fwhm_s, p.amounts[run]) for p in inside]
        self.apex_s, self.fwhm_s, self.amount = np.reshape(rows, (-1, 3)).T
        whole = design.windows[0].low_mz - 50, design.windows[-1].high_mz + 50
        self.range_mz = _FRAGMENT_MZ if window else whole
        rng = np.random.default_rng([design.seed, 2, int(window.low_mz) if window else 0])
        count = design.background_ions
        self.background = np.column_stack(
            (rng.uniform(*self.range_mz, count), rng.lognormal(3, 1, count))
        )

    def measure(self, time_s: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
        distance = (time_s - self.apex_s) / self.fwhm_s
        near = np.flatnonzero(abs(distance) < _REACH_FWHM)
        levels = self.amount[near] * _shape(distance[near])
        eluting = (self.ions[n] * [1, level] for n, level in zip(near, levels, strict=True))
        mz, expected = np.vstack([self.background, *eluting]).T
        counts = rng.poisson(expected)
        mz, counts = mz[counts > 1], counts[counts > 1]
        scatter = 1e-6 * self.design.scatter_ppm * np.sqrt(0.5 + 5 / counts)
        noise = self.design.noise_peaks
        mz = np.append(mz * rng.normal(1, scatter), rng.uniform(*self.range_mz, noise))
        height = np.append(counts * rng.lognormal(0, 0.05, len(counts)), 1 + rng.gamma(2, 3, noise))
        return np.sort(mz), height[np.argsort(mz)]

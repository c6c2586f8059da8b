"""DIA runs of the peptides of a random proteome, scan by scan."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from dia_plugins.arrays import Floats
from dia_plugins.chemistry import masses
from dia_plugins.scans import Scan, Window

_RESIDUES = list("AAACDDEEFGGGHIILLLMNNPPQQSSSTTVVVWY")
_PEPTIDES_PER_PROTEIN = 12
_REACH_FWHM = 4.0
_FRAGMENT_MZ = 140.0, 1600.0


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
    without_precursor: float = 0.05  # share that the survey scans do not show
    survey_scans: bool = True
    scatter_ppm: float = 5.0
    offset_ppm: float = 3.0  # size of each run's calibration error
    noise_peaks: int = 150  # in each scan
    background_ions: int = 10  # in each window, all the time

    tallest_peaks: int | None = None  # that each scan is cut to
    unknown_per_minute: float = 0.0  # further analytes in each 25 m/z, which no protein explains
    other_ions: int = 0  # of each analyte: losses and internal ions, which no search explains
    unfragmented: float = 0.0  # usual height of a precursor in MS2, over the tallest fragment
    survey_error_ppm: float = 0.0  # of MS1 alone, in every run


# As hard as real single runs; see docs/identification.md.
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
    survey_error_ppm=120.0,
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

    def scans(self, run: int) -> Iterator[Scan]:
        design, rng = self.design, np.random.default_rng([self.design.seed, 1, run])
        calibration = 1 + 1e-6 * rng.normal(0, design.offset_ppm)
        survey: list[Window | None] = [None] if design.survey_scans else []
        sources = {window: _Source(self, run, window) for window in (None, *design.windows)}
        starts_s = np.arange(rng.uniform(0, design.cycle_s), design.gradient_s, design.cycle_s)
        for cycle, start_s in enumerate(starts_s):
            turn = [*survey, *design.windows[cycle % design.turns :: design.turns]]
            for slot, window in enumerate(turn):
                time_s = start_s + design.cycle_s * slot / len(turn)
                mz, height = sources[window].measure(time_s, rng)
                kept = np.sort(np.argsort(-height, kind="stable")[: design.tallest_peaks])
                error = calibration + (0 if window else 1e-6 * design.survey_error_ppm)
                yield Scan(time_s, window, mz[kept] * error, height[kept])


def simulate_runs(design: Acquisition) -> DiaStudy:
    """Plant peptides at random times, with a smooth drift and some jitter in each run."""
    rng = np.random.default_rng(design.seed)
    low_mz, high_mz = design.windows[0].low_mz, design.windows[-1].high_mz
    edge_s = 2 * design.fwhm_s
    per_minute = design.per_minute + design.unknown_per_minute
    count = round(per_minute * (high_mz - low_mz) / 25 * (design.gradient_s - 2 * edge_s) / 60)
    apexes_s = np.sort(rng.uniform(edge_s, design.gradient_s - edge_s, count))
    waves = np.cos(np.outer(np.arange(3), np.pi * apexes_s / max(design.gradient_s, 600)))
    drift_s = (rng.normal(0, design.drift_s, (design.runs, 3)) / [1, 2, 3]) @ waves
    drift_s += rng.normal(0, design.jitter_s, drift_s.shape) - drift_s.mean(0)
    planted = [
        _plant(rng, design, apex_s, apex_s + own_s)
        for apex_s, own_s in zip(apexes_s, drift_s.T, strict=True)
    ]
    draws = np.random.default_rng([design.seed, 3]).uniform(0, per_minute, count)
    unknown = list(compress(planted, draws > design.per_minute))
    planted = list(compress(planted, draws <= design.per_minute))
    pieces = [one.residues for one in planted]
    pieces += [_sequence(rng) for _ in range(_PEPTIDES_PER_PROTEIN * design.absent_proteins)]
    rng.shuffle(pieces)
    proteins = {
        f"Protein{n + 1}": "".join(pieces[first : first + _PEPTIDES_PER_PROTEIN])
        for n, first in enumerate(range(0, len(pieces), _PEPTIDES_PER_PROTEIN))
    }
    return DiaStudy(design, proteins, planted, unknown)


def _sequence(rng: np.random.Generator) -> str:
    """Trypsin would not cut before a proline."""
    inner = "".join(_RESIDUES[n] for n in rng.integers(0, len(_RESIDUES), rng.integers(8, 20)))
    return inner[0].replace("P", "A") + inner[1:] + "KR"[rng.integers(2)]


def _plant(rng: np.random.Generator, design: Acquisition, apex_s: float, own_s: Floats) -> Planted:
    mz = 0.0
    while not design.windows[0].low_mz < mz < design.windows[-1].high_mz:
        residues, charge = _sequence(rng), 2 + int(rng.random() < 0.3)
        modifications = [masses.CARBAMIDOMETHYL_DA * (letter == "C") for letter in residues]
        if "M" in residues and rng.random() < design.oxidised:
            modifications[residues.index("M")] = masses.OXIDATION_DA
        residue_da = masses.residue_masses(residues, modifications)
        mz = masses.precursor_mz(residue_da, charge)
    y, b = residue_da[:0:-1].cumsum() + masses.WATER_DA, residue_da[:-1].cumsum()[1:]
    ladders = (y, 1, 1.0), (b, 1, 0.25), (y[5:], 2, 0.02 if charge == 2 else 0.3)
    fragments = np.vstack(
        [
            _isotopes(neutral, z, usual * rng.lognormal(0, 1), 2)
            for ladder, z, usual in ladders
            for neutral in ladder
        ]
    )
    tallest = fragments[:, 1].max()
    others = [_other_ion(rng, residue_da, tallest) for _ in range(design.other_ions)]
    if design.unfragmented:
        height = tallest * design.unfragmented * rng.lognormal(0, 1)
        others.append(_isotopes(residue_da.sum() + masses.WATER_DA, charge, height, 3))
    fragments = np.vstack([fragments, *others])
    fragments = fragments[(fragments[:, 0] > _FRAGMENT_MZ[0]) & (fragments[:, 0] < _FRAGMENT_MZ[1])]
    fragments[:, 1] /= fragments[:, 1].max()
    response = rng.lognormal(1.2, 0.5) * (rng.random() >= design.without_precursor)
    level = np.exp(rng.uniform(*np.log(design.heights)))
    return Planted(
        *(residues, tuple(modifications), charge, mz, apex_s),
        amounts=level * rng.lognormal(0, design.variation, design.runs),
        apexes_s=own_s,
        fwhm_s=design.fwhm_s * rng.lognormal(0, 0.15),
        fragments=fragments,
        envelope=_isotopes(residue_da.sum() + masses.WATER_DA, charge, response, 4),
    )


def _other_ion(rng: np.random.Generator, residue_da: Floats, tallest: float) -> Floats:
    """A short stretch of the peptide, or a long one that has lost water or ammonia."""
    first = rng.integers(1, len(residue_da) - 2)
    if rng.random() < 0.5:
        neutral_da = residue_da[first : first + rng.integers(2, 6)].sum()
    else:
        neutral_da = residue_da[first:].sum() + rng.choice([0, masses.WATER_DA - masses.AMMONIA_DA])
    return _isotopes(neutral_da, 1, 0.1 * tallest * rng.lognormal(0, 1), 2)


def _isotopes(neutral_da: float, charge: int, height: float, count: int) -> Floats:
    """Binomial in carbon, of which a peptide has an atom in every 22.5 Da."""
    steps = np.arange(count)
    ratios = (neutral_da / 22.5 - steps[:-1]) / steps[1:] * 0.0108
    shares = np.append(1, ratios.cumprod())
    mz = masses.mz_of(neutral_da + steps * masses.ISOTOPE_DA, charge)
    return np.column_stack((mz, height * shares / shares.max()))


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

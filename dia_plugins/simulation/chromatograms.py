"""Simulate the chromatograms of a study, one analyte at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pyteomics import mass

from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.chemistry.modifications import HEAVY_DA
from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.data.identities import Identities
from dia_plugins.data.traces import Traces

_INNER_RESIDUES = list("AADEEFGGHILLNPQSSTVVWY")
_MS1_IONS = "precursor", "precursor [M+1]", "precursor [M+2]"

_SD_PER_FWHM = 1 / 2.355
_TAILING = 0.4
_STRAY_PEAKS = 6  # per analyte and label: other peptides that share one fragment
_PEPTIDES_PER_PROTEIN = 4


@dataclass(frozen=True, kw_only=True)
class Design:
    """Rates are shares, from 0 to 1."""

    targets: int = 100
    entrapments: int = 0  # further targets, of proteins named Foreign..., that are never there
    decoys: int = 0
    runs: int = 6
    transitions: int = 6
    seed: int = 0

    # What the document holds
    heavy: bool = False  # a labelled standard of every peptide, present in every run
    ms1: bool = False  # three isotope traces of the precursor
    library: bool = True
    mass_errors: bool = True
    predicted_times: bool = True

    # Chromatography
    points: int = 120
    step_min: float = 0.047
    fwhm_min: float = 0.2
    gradient_min: tuple[float, float] = (10.0, 70.0)
    drift_min: float = 0.3  # size of each run's smooth, non-linear shift
    jitter_min: float = 0.03

    # Signal
    heights: tuple[float, float] = (1e3, 1e5)  # of the tallest fragment; log-uniform
    noise: float = 40.0
    mass_offset_ppm: float = 2.0  # size of each run's calibration error
    loading_log2: float = 0.3  # size of each run's overall bias
    time_bias_log2: float = 0.3  # size of each run's bias along the gradient

    # Faults
    interfered: float = 0.3  # analytes with one or two spoiled fragments, in half of the runs
    wrong_picks: float = 0.15  # measurements whose input peak is on other signal
    absent: float = 0.1  # measurements without the light peptide
    isomers: float = 0.05  # analytes with a second peak that shares most fragments

    def __post_init__(self) -> None:
        if not 1 <= self.transitions <= 30 or self.runs < 1 or self.points < 30:
            raise ValueError("a design needs 1 to 30 transitions, a run, and 30 points or more")


@dataclass(frozen=True)
class PlantedPeptide:
    sequence: str
    charge: int
    ions: tuple[str, ...]
    precursor_mz: Floats  # (label,) light, heavy
    product_mz: Floats  # (label, ion)
    intensity: Floats  # (ion,) relative to the tallest fragment

    @property
    def heavy_sequence(self) -> str:
        return f"{self.sequence}[+{HEAVY_DA[self.sequence[-1]]}]"


def random_peptide(rng: np.random.Generator, fragments: int, ms1: bool) -> PlantedPeptide:
    """Singly charged ions from y4 up, then from b4 up; the label is on the last residue."""
    length = int(rng.integers(0, 6)) + max(11, min(fragments, 12) + 4, (fragments + 9) // 2)
    sequence = "".join(rng.choice(_INNER_RESIDUES, length - 1)) + str(rng.choice(list("KR")))
    charge, label_da = int(rng.choice([2, 2, 3])), np.array([0, HEAVY_DA[sequence[-1]]])
    series = [(kind, ordinal) for kind in "yb" for ordinal in range(4, length)][:fragments]
    columns = [
        mass.fast_mass(sequence[-n:] if kind == "y" else sequence[:n], ion_type=kind, charge=1)
        + label_da * (kind == "y")
        for kind, n in series
    ]
    ions = tuple(f"{kind}{ordinal}" for kind, ordinal in series)
    intensity = rng.lognormal(0, 0.7, fragments)
    intensity /= intensity.max()
    precursor_mz = mass.fast_mass(sequence, charge=charge) + label_da / charge
    if ms1:
        extra = precursor_mz[0] * charge / 1800  # mean number of heavy isotopes in such a peptide
        ions += _MS1_IONS
        columns += [precursor_mz + n * ISOTOPE_DA / charge for n in range(3)]
        intensity = np.append(intensity, 5 * np.array([1, extra, extra**2 / 2]))
    return PlantedPeptide(sequence, charge, ions, precursor_mz, np.stack(columns, 1), intensity)


@dataclass(frozen=True)
class SimulatedAnalyte:
    protein: str
    peptide: PlantedPeptide
    is_decoy: bool
    traces: Traces
    apex_min: Floats  # (run,) where it elutes, or would
    area: Floats  # (run, label, transition) of the peptide alone; 0 where it is absent
    bias_log2: Floats  # (run,) the part of that area that is loading and gradient bias
    interfered: Bools  # (transition,)
    wrong_pick: Bools  # (run,)

    @property
    def present(self) -> Bools:
        """(run, label)"""
        return self.area.sum(2) > 0


def simulate(design: Design) -> Iterator[SimulatedAnalyte]:
    """Targets, entrapments, then decoys. The last two are built alike: as absent everywhere."""
    runs = _Runs(design)
    for number in range(design.targets + design.entrapments + design.decoys):
        rng = np.random.default_rng([design.seed, 1, number])
        yield _Scene(design, runs, rng).analyte(number)


def identities_of(analytes: Sequence[SimulatedAnalyte]) -> Identities:
    return Identities(
        residues=tuple(one.peptide.sequence for one in analytes),
        peptide=np.arange(len(analytes)),
        charge=np.array([one.peptide.charge for one in analytes], float),
        precursor_mz=np.array([one.peptide.precursor_mz[0] for one in analytes]),
        is_decoy=np.array([one.is_decoy for one in analytes]),
        is_molecule=np.zeros(len(analytes), bool),
        proteins=tuple((one.protein,) for one in analytes),
        labels=tuple(("light", "heavy")[: len(one.traces.is_heavy)] for one in analytes),
        is_shifted=np.zeros(len(analytes), bool),
    )


class _Runs:
    """What differs between runs in the same way for every peptide."""

    def __init__(self, design: Design):
        rng, self._gradient = np.random.default_rng([design.seed, 0]), design.gradient_min
        self._drift = rng.normal(0, design.drift_min, (design.runs, 3))
        self._bias = rng.normal(0, design.time_bias_log2, (design.runs, 3))
        self._bias[:, 0] = rng.normal(0, design.loading_log2, design.runs)
        self.mass_offset_ppm = rng.normal(0, design.mass_offset_ppm, design.runs)
        self.width = rng.lognormal(0, 0.08, design.runs)

    def drift_min(self, time_min: float) -> Floats:
        return self._drift @ self._waves(time_min)

    def bias_log2(self, time_min: float) -> Floats:
        return self._bias @ self._waves(time_min)

    def _waves(self, time_min: float) -> Floats:
        phase = np.pi * (time_min - self._gradient[0]) / (self._gradient[1] - self._gradient[0])
        return np.array([1, np.cos(phase), 0.7 * np.sin(2 * phase)])


class _Scene:
    """Everything that elutes in one analyte's traces."""

    def __init__(self, design: Design, runs: _Runs, rng: np.random.Generator):
        self.design, self.runs, self.rng = design, runs, rng
        self.peptide = random_peptide(rng, design.transitions, design.ms1)
        self.span_min = design.points * design.step_min
        self.time_min = rng.uniform(*design.gradient_min)
        self.predicted_min = self.time_min + np.clip(rng.normal(0, 0.08), -0.2, 0.2) * self.span_min
        self.drift_min = runs.drift_min(self.time_min)
        first_min = self.predicted_min - self.span_min / 2 + self.drift_min / 2
        self.times = first_min[:, None] + design.step_min * np.arange(design.points)
        self.fwhm_min = design.fwhm_min * rng.lognormal(0, 0.12) * runs.width
        self.height = float(np.exp(rng.uniform(*np.log(design.heights))))
        self.shape = design.runs, 1 + design.heavy, len(self.peptide.ions), design.points
        self.signal = np.zeros(self.shape)
        self.signal_ppm = np.zeros(self.shape)  # intensity x mass error

    def analyte(self, number: int) -> SimulatedAnalyte:
        design, rng, is_real = self.design, self.rng, number < self.design.targets
        is_decoy = number >= design.targets + design.entrapments
        apex_min, bias_log2 = self._apexes(0), self.runs.bias_log2(self.time_min)
        amount = 2 ** (bias_log2[:, None] + rng.normal(0, 0.15, self.shape[:2])) * is_real
        amount[rng.random(design.runs) < design.absent, 0] = 0
        heights = self.height * amount[..., None] * self.peptide.intensity
        area = self._add(apex_min, heights * rng.lognormal(0, 0.03, heights.shape), 0.0)
        interfered = self._add_interference(apex_min)
        self._add_strays()
        if rng.random() < design.isomers and is_real:
            unlike = rng.lognormal(0, 0.4, self.shape[2]) * (rng.random(self.shape[2]) < 0.8)
            self._add(
                self._apexes(self._elsewhere()), heights * unlike * rng.lognormal(0, 1.5), 0.0
            )
        intensities, errors_ppm = self._record()
        wrong_pick = rng.random(design.runs) < design.wrong_picks
        traces = self._traces(intensities, errors_ppm, apex_min, wrong_pick, np.any(amount, 1))
        kind = "Protein" if is_real else "Foreign"
        protein = "Decoys" if is_decoy else f"{kind}{number // _PEPTIDES_PER_PROTEIN + 1}"
        return SimulatedAnalyte(
            protein,
            self.peptide,
            is_decoy,
            traces,
            apex_min,
            area,
            bias_log2,
            interfered,
            wrong_pick,
        )

    def _apexes(self, offset_min: float) -> Floats:
        jitter = self.rng.normal(0, self.design.jitter_min, self.design.runs)
        return self.time_min + offset_min + self.drift_min + jitter

    def _elsewhere(self) -> float:
        """An offset that is clear of the peptide's own peak."""
        least = 3 * self.design.fwhm_min
        return self.rng.choice([-1, 1]) * self.rng.uniform(least, max(0.45 * self.span_min, least))

    def _add(self, apex_min: Floats, heights: Floats, error_ppm: float) -> Floats:
        """Add a tailing peak (an exponential-Gaussian hybrid) and return its areas."""
        x = (self.times - apex_min[:, None]) / (self.fwhm_min[:, None] * _SD_PER_FWHM)
        profile = np.exp(-(x**2) / np.maximum(2 + _TAILING * x, 1e-9))
        peak = heights[..., None] * profile[:, None, None]
        self.signal += peak
        self.signal_ppm += peak * error_ppm
        return peak.sum(-1) * self.design.step_min * 60

    def _add_to_one(self, apex_min: Floats, label: int, transition: int, heights: Floats) -> None:
        all_heights = np.zeros(self.shape[:3])
        all_heights[:, label, transition] = heights * self.rng.lognormal(0, 0.3, len(heights))
        self._add(apex_min, all_heights, self.rng.normal(0, 7))

    def _add_interference(self, apex_min: Floats) -> Bools:
        design, rng, interfered = self.design, self.rng, np.zeros(self.shape[2], bool)
        if rng.random() < design.interfered:
            count = min(int(rng.integers(1, 3)), max(design.transitions - 4, 1))
            for j in rng.choice(design.transitions, count, replace=False):
                hit = rng.permutation(design.runs) < (design.runs + 1) // 2
                offset_min = rng.uniform(-0.8, 0.8) * design.fwhm_min
                self._add_to_one(
                    apex_min + offset_min, 0, j, hit * self.height * rng.uniform(0.5, 3)
                )
                interfered[j] = True
        return interfered

    def _add_strays(self) -> None:
        for label in np.repeat(range(self.shape[1]), _STRAY_PEAKS):
            heights = np.full(self.design.runs, self.height * self.rng.lognormal(-1, 1.2))
            transition = int(self.rng.integers(self.shape[2]))
            self._add_to_one(self._apexes(self._elsewhere()), label, transition, heights)

    def _record(self) -> tuple[Floats, Floats]:
        """What the detector makes of it: counting noise, a baseline, and mass errors."""
        rng, gain = self.rng, self.design.noise / 4
        baseline = rng.gamma(1, self.design.noise, self.shape) * (rng.random(self.shape) < 0.7)
        counted = rng.poisson(self.signal / gain) * gain if gain else self.signal
        expected = np.maximum(self.signal + baseline, 1e-9)
        errors = (self.signal_ppm + baseline * rng.uniform(-20, 20, self.shape)) / expected
        errors += rng.normal(0, 1.5, self.shape) + self.runs.mass_offset_ppm[:, None, None, None]
        intensities = np.rint(counted + baseline)
        return intensities, np.where(intensities > 0, errors.round(1), 0)

    def _traces(
        self, intensities: Floats, errors_ppm: Floats, apex_min: Floats, wrong: Bools, there: Bools
    ) -> Traces:
        """The input picks the true peak, or if told to err or there is none, the tallest other."""
        design, (runs, labels, transitions, _) = self.design, self.shape
        away = abs(self.times - apex_min[:, None]) > 3 * design.fwhm_min
        tallest = (intensities.sum((1, 2)) * away).argmax(1)
        picked = np.where(wrong | ~there, self.times[range(runs), tallest], apex_min)
        start = np.maximum(picked - 1.2 * self.fwhm_min, self.times[:, 0])
        end = np.minimum(picked + 1.6 * self.fwhm_min, self.times[:, -1])
        library = 1e4 * self.peptide.intensity * self.rng.lognormal(0, 0.2, transitions)
        in_library = design.library & (np.arange(transitions) < design.transitions)
        return Traces(
            runs=np.arange(runs),
            first_min=self.times[:, 0],
            step_min=np.full(runs, design.step_min),
            points=np.full(runs, design.points),
            intensities=intensities,
            mass_errors_ppm=errors_ppm if design.mass_errors else None,
            measured=np.ones(self.shape[:3], bool),
            start_min=np.minimum(start, end)[:, None].repeat(labels, 1),
            end_min=np.maximum(start, end)[:, None].repeat(labels, 1),
            set_by_hand=np.zeros(runs, bool),
            predicted_min=self.predicted_min if design.predicted_times else np.nan,
            ions=self.peptide.ions,
            product_mz=self.peptide.product_mz[:labels],
            library=np.where(in_library, library.round(1), np.nan),
            quantitative=np.ones(transitions, bool),
            is_heavy=np.arange(labels) > 0,
        )

"""The table that is normalized, and its bias variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from dia_plugins.chemistry import sequences
from dia_plugins.chemistry.masses import mz_of
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled
from dia_plugins.data.verdict import is_usable
from dia_plugins.scoring.protein_groups import SHARED

Variables = dict[str, Floats]  # one value per ion, none missing


@dataclass(frozen=True, kw_only=True)
class IonAreas:
    """An ion is a peptide at one charge. All its labels and copies share its factors."""

    logs: Floats  # (run, ion) log2 area; NaN where there is none
    trusted: Bools  # (run, ion) may shape the fit; false where there is no area
    times_min: Floats  # (run, ion) apex; NaN where unknown
    properties: Variables  # those that are the same in every run
    protein: Ints  # ions with the same number are expected to change together

    def __post_init__(self) -> None:
        shapes = {self.logs.shape, self.trusted.shape, self.times_min.shape}
        counts = {len(values) for values in (self.protein, *self.properties.values())}
        if len(shapes) > 1 or counts != {self.logs.shape[1]}:
            raise ValueError("every field needs one value per ion, or per run and ion")

    def leave_out(self, runs: Bools) -> None:
        self.logs[runs], self.trusted[runs] = np.nan, False

    def part(self, runs: Ints, ions: Ints) -> "IonAreas":
        cells = np.ix_(runs, ions)
        return IonAreas(
            logs=self.logs[cells],
            trusted=self.trusted[cells],
            times_min=self.times_min[cells],
            properties={name: values[ions] for name, values in self.properties.items()},
            protein=self.protein[ions],
        )


class PeakAreas(Protocol):
    """(run, precursor) arrays of any float type. Precursors are sorted by analyte and label."""

    @property
    def precursors(self) -> pd.DataFrame: ...
    @property
    def area(self) -> Floats: ...
    @property
    def time_min(self) -> Floats: ...
    @property
    def verdict(self) -> Ints: ...


def ions_of(peaks: PeakAreas, runs: Ints, left_out: Bools, from_heavy: bool = False) -> IonAreas:
    """One ion for each analyte, from its first measured label, or its last if `from_heavy`.

    Of the copies under several proteins, each of the `runs` gives the first that it has. Those
    `left_out` give none.
    """
    precursors, measured = peaks.precursors, np.zeros(len(peaks.precursors), bool)
    for run in runs[~left_out]:
        measured |= peaks.area[run] > 0
    label = precursors.label.where(measured).groupby(precursors.analyte)
    chosen = precursors[precursors.label == label.transform("max" if from_heavy else "min")]
    analytes = precursors.drop_duplicates("analyte")
    logs, times = np.full((2, len(runs), len(analytes)), np.nan, np.float32)
    trusted = np.zeros(logs.shape, bool)
    column, ion = chosen.index.to_numpy(), chosen.analyte.to_numpy()
    for row, run in zip(np.flatnonzero(~left_out), runs[~left_out], strict=True):
        present = np.flatnonzero(peaks.area[run][column] > 0)
        first = present[np.diff(ion[present], prepend=-1) != 0]
        own, cells = ion[first], column[first]
        logs[row][own], times[row][own] = (
            np.log2(peaks.area[run][cells]),
            peaks.time_min[run][cells],
        )
        trusted[row][own] = is_usable(peaks.verdict[run][cells])
    trusted &= ~analytes.IsDecoy.to_numpy(bool)
    properties, protein = _properties(analytes), _proteins(analytes)
    return IonAreas(
        logs=logs, trusted=trusted, times_min=times, properties=properties, protein=protein
    )


def _properties(analytes: pd.DataFrame) -> Variables:
    peptides = analytes.peptide.mask(analytes.is_molecule, "").tolist()
    charge = analytes.PrecursorCharge.to_numpy(float, na_value=np.nan)
    mz = analytes.PrecursorMz.to_numpy(float, copy=True)
    for number in np.flatnonzero(np.isnan(mz) & (charge > 0)):
        mz[number] = mz_of(sequences.mass_of(peptides[number]), charge[number])
    return properties_of(list(map(sequences.bare, peptides)), charge, mz)


def _proteins(analytes: pd.DataFrame) -> Ints:
    """A peptide that counts for no group stands for itself."""
    group, names = pd.factorize(analytes.ProteinGroup.mask(analytes.ProteinGroup == SHARED))
    return np.where(group < 0, len(names) + pd.factorize(analytes.peptide)[0], group)


def properties_of(residues: Sequence[str], charge: Floats, precursor_mz: Floats) -> Variables:
    """The four variables of the ion itself. One that most ions lack is left out."""
    length = np.array([len(one) or np.nan for one in residues], float)
    basic = np.array([sum(map(one.count, "HKR")) if one else np.nan for one in residues], float)
    every: Variables = {
        "precursor_mz": precursor_mz,
        "length": length,
        "charge_density": charge / np.sqrt(length),
        "mobile_protons": charge - (basic + 1),
    }
    return {name: filled(x) for name, x in every.items() if np.isfinite(x).sum() > len(x) / 2}


def filled(values: Floats) -> Floats:
    """With the median in place of what is missing."""
    known = np.isfinite(values)
    return np.where(known, values, np.median(values[known]) if known.any() else 0.0)


def mean_over_runs(values: Floats, where: Bools, weights: Floats | None = None) -> Floats:
    """Each ion's mean over the given cells; NaN if it has none."""
    weights = np.ones(len(values)) if weights is None else weights.astype(float)
    return _mean(np.ascontiguousarray(values, np.float32), np.ascontiguousarray(where), weights)


@compiled
def _mean(values: Floats, where: Bools, weights: Floats) -> Floats:
    total, weight = np.zeros(values.shape[1]), np.zeros(values.shape[1])
    for run in range(len(values)):
        for ion in range(values.shape[1]):
            if where[run, ion]:
                total[ion] += weights[run] * values[run, ion]
                weight[ion] += weights[run]
    return total / weight

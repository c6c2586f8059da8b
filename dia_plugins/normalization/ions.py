"""The table that is normalized, and its bias variables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.compiled import compiled

Variables = dict[str, Floats]  # one value per ion, none missing


@dataclass(frozen=True, kw_only=True)
class Ions:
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

    def part(self, runs: Ints, ions: Ints) -> "Ions":
        cells = np.ix_(runs, ions)
        return Ions(
            logs=self.logs[cells],
            trusted=self.trusted[cells],
            times_min=self.times_min[cells],
            properties={name: values[ions] for name, values in self.properties.items()},
            protein=self.protein[ions],
        )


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

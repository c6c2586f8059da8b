"""Candidate peaks as a table of features, and the choice of one per measurement."""

from dataclasses import dataclass, replace

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints


def is_of_own_run(name: str) -> bool:
    """False for a feature that compares a peak with other runs, charges or labels."""
    return not name.startswith("study_")


@dataclass(frozen=True, kw_only=True)
class FeatureTable:
    """One row per candidate peak; those of a measurement (a precursor in a run) lie together."""

    names: tuple[str, ...]
    values: Floats  # (row, feature); NaN if unknown
    fixed_score: Floats  # needs no training
    fixed_study_score: Floats  # the same, with the features that are not of the own run
    measurement: Ints
    is_decoy: Bools
    family: Ints  # rows that must share a fold
    likeness: Floats  # a target and a decoy with like values are paired

    def __post_init__(self) -> None:
        if (np.diff(self.measurement) < 0).any() or self.values.shape != (
            len(self),
            len(self.names),
        ):
            raise ValueError("rows must be sorted by measurement, with a value for every name")

    def __len__(self) -> int:
        return len(self.measurement)

    def take(self, rows: Ints | Bools) -> "FeatureTable":
        return replace(
            self, **{key: own[rows] for key, own in vars(self).items() if key != "names"}
        )

    def choose(self, scores: Floats) -> Ints:
        """The row of each measurement's best candidate; the first on a tie."""
        is_first = np.diff(self.measurement, prepend=-1) != 0
        starts, group = np.flatnonzero(is_first), is_first.cumsum() - 1
        if not len(starts):
            return starts
        is_best = scores == np.maximum.reduceat(scores, starts)[group]
        return np.minimum.reduceat(np.where(is_best, np.arange(len(self)), len(self)), starts)

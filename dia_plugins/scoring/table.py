"""Candidate peaks as a table of features, and the choice of one per measurement."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.scoring.features import Feature


@dataclass(frozen=True, kw_only=True)
class FeatureTable:
    """One row per candidate peak; those of a measurement (a precursor in a run) lie together."""

    features: tuple[Feature, ...]
    values: Floats  # (row, feature); NaN if unknown
    is_searched: Bools  # the other rows are scored, but neither learned from nor chosen
    measurement: Ints
    is_decoy: Bools
    family: Ints  # rows that must share a fold
    likeness: Floats  # a target and a decoy with like values are paired

    def __post_init__(self) -> None:
        is_sorted = (np.diff(self.measurement) >= 0).all()
        if not is_sorted or self.values.shape != (len(self), len(self.features)):
            raise ValueError("rows must be sorted by measurement, with a value for every feature")

    def __len__(self) -> int:
        return len(self.measurement)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(feature.name for feature in self.features)

    def column(self, name: str) -> Floats:
        return self.values[:, self.names.index(name)]

    def take(self, rows: Ints | Bools) -> "FeatureTable":
        arrays: dict[str, Any] = {
            key: own for key, own in vars(self).items() if isinstance(own, np.ndarray)
        }
        return replace(self, **{key: own[rows] for key, own in arrays.items()})

    def choose(self, scores: Floats) -> Ints:
        """The row of each measurement's best searched candidate; the first on a tie."""
        scores = np.where(self.is_searched, scores, -np.inf)
        is_first = np.diff(self.measurement, prepend=-1) != 0
        starts, group = np.flatnonzero(is_first), is_first.cumsum() - 1
        if not len(starts):
            return starts
        is_best = scores == np.maximum.reduceat(scores, starts)[group]
        rows = np.minimum.reduceat(np.where(is_best, np.arange(len(self)), len(self)), starts)
        return rows[self.is_searched[rows]]

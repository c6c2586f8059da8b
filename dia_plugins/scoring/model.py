"""A trained classifier: how it scales features, chooses peaks and scores them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.compiled import compiled
from dia_plugins.scoring.features import Feature, FeatureTable, of_own_run
from dia_plugins.scoring.networks import Networks
from dia_plugins.scoring.trees import Trees

_LEVELS = np.linspace(-3.5, 3.5, 29)  # normal quantiles at which a feature's scaling has knots
_SAMPLE = 50_000
_FIXED_RANGE = 1e4  # the most that one term of a fixed score can add


@dataclass(frozen=True)
class Scaling:
    """Halfway between a z-score and a normal rank: it keeps a feature's shape but tames its tails.

    Beyond the outer knots it is flat, so no outlier can rule a fit. Unknown values become 0.
    """

    features: tuple[Feature, ...]
    knots: Floats  # (feature, knot)
    levels: Floats  # (feature, knot)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(feature.name for feature in self.features)

    @classmethod
    def fit(cls, table: FeatureTable, features: tuple[Feature, ...]) -> "Scaling":
        """Labels play no part, so all rows may."""
        knots, levels = np.zeros((2, len(features), len(_LEVELS)))
        for n, feature in enumerate(features):
            values = table.column(feature.name)
            values = np.sort(values[np.isfinite(values)].astype(np.float64))
            values = values[:: max(len(values) // _SAMPLE, 1)]
            knots[n] = np.quantile(values, ndtr(_LEVELS))
            below, upto = values.searchsorted(knots[n]), values.searchsorted(knots[n], "right")
            ranks = ndtri((below + upto + 1) / (2 * len(values) + 2))
            usual = values.clip(*np.quantile(values, [0.01, 0.99]))
            z = (knots[n] - usual.mean()) / (usual.std() or values.std() or 1.0)
            levels[n] = (z.clip(-5, 5) + ranks) / 2
        return cls(features, knots, levels)

    def apply(self, table: FeatureTable) -> Floats:
        """(row, feature) float32. Features are found by name; one that the table lacks is 0."""
        place = {name: n for n, name in enumerate(table.names)}
        columns = np.array([place.get(name, -1) for name in self.names], np.int64)
        values = np.require(table.values, np.float32, ["C", "W"])
        return _interpolate(values, columns, self.knots, self.levels)

    def of_own_run(self, scaled: Floats) -> Floats:
        return scaled * of_own_run(self.features)


@compiled
def _interpolate(values: Floats, columns: Ints, knots: Floats, levels: Floats) -> Floats:
    """As np.interp on each column, but counting knots: a search would branch at random."""
    scaled, count = np.zeros((len(values), len(columns)), np.float32), knots.shape[1]
    for row in range(len(values)):
        for n, column in enumerate(columns):
            value = np.float64(values[row, column]) if column >= 0 else np.nan
            if np.isnan(value):
                continue
            passed = 0
            for k in range(count):
                passed += knots[n, k] <= value
            low, high = max(passed - 1, 0), min(passed, count - 1)
            along = (value - knots[n, low]) / (knots[n, high] - knots[n, low]) if high > low else 0
            scaled[row, n] = levels[n, low] + along * (levels[n, high] - levels[n, low])
    return scaled


@dataclass(frozen=True)
class Model:
    """The study score chooses peaks. The run score mixes the boosted one with the networks'."""

    scaling: Scaling
    weights: Floats  # (2, feature + 1) the linear run score and study score, with their constants
    networks: Networks | None = None
    mix: tuple[float, float] = (1.0, 0.0)  # factors of the boosted run score and of the log odds
    trees: Trees | None = None  # without them, the boosted score is the linear one

    @classmethod
    def fixed(cls, features: Iterable[Feature]) -> "Model":
        """The weighted sum of those features that have a fixed term."""
        used = tuple(sorted((one for one in features if one.fixed), key=lambda one: one.name))
        weight, unknown = np.array([one.fixed for one in used]).reshape(-1, 2).T
        levels = np.outer(1 / abs(weight), [-_FIXED_RANGE, _FIXED_RANGE])
        weights = np.array([np.append(weight * of_own_run(used), 0), np.append(weight, 0)])
        return cls(Scaling(used, unknown[:, None] + levels, levels), weights)

"""A trained model as JSON: numbers and names only, so that loading one runs no code."""

import json
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt

from dia_plugins.scoring.features import feature_named
from dia_plugins.scoring.model import Model, Scaling
from dia_plugins.scoring.networks import Networks
from dia_plugins.scoring.trees import DEPTH, Trees
from skyline_tool.errors import InputError

FORMAT_VERSION = 3
# Since format 2
_RENAMED = {f"{x}_surprise": f"{x}_significance" for x in ("expected", "ms1", "ms1_isotope")}


class _Version(BaseModel):
    format_version: int


class _Trees(BaseModel):
    """Each is (forest, tree, node)."""

    model_config = ConfigDict(allow_inf_nan=False)

    feature: list[list[list[NonNegativeInt]]]
    threshold: list[list[list[float]]]
    leaf: list[list[list[float]]]

    def trees(self, features: int) -> Trees:
        feature = np.array(self.feature, np.int64)
        shape = *feature.shape[:2], 2**DEPTH - 1
        if feature.max() >= features:
            raise ValueError("a tree needs a feature that the model lacks")
        leaf = np.reshape(self.leaf, (*shape[:2], 2**DEPTH))
        return Trees(feature.reshape(shape), np.reshape(self.threshold, shape), leaf)


class _Saved(_Version):
    model_config = ConfigDict(allow_inf_nan=False)

    features: list[str]
    knots: list[list[float]]
    levels: list[list[float]]
    linear: tuple[list[float], list[float]]
    layers: list[list[list[list[float]]]]  # each is (network, input, output)
    mix: tuple[float, float] | None = None  # from format 2
    trees: _Trees | None = None  # from format 3

    def model(self) -> Model:
        """Raises ValueError if the shapes do not fit."""
        count = len(self.features)  # 0 for a fixed score of traces in which nothing varies
        knots, levels = np.reshape([self.knots, self.levels], (2, count, -1 if count else 2))
        weights = np.reshape(self.linear, (2, count + 1))
        layers = tuple(np.array(layer, np.float32) for layer in self.layers)
        networks = Networks(layers) if layers else None
        trial = networks.log_odds(np.ones((1, count), np.float32)) if networks else weights
        if not (knots.shape[1] and np.isfinite(trial).all()):
            raise ValueError("it cannot be applied")
        # In format 1 the networks, if there are any, give the run score alone.
        mix = self.mix or (float(not layers), float(bool(layers)))
        names = (_RENAMED.get(name, name) for name in self.features)
        scaling = Scaling(tuple(map(feature_named, names)), knots, levels)
        return Model(
            scaling, weights, networks, mix, self.trees.trees(count) if self.trees else None
        )


def save_model(model: Model, path: Path) -> None:
    layers = model.networks.layers if model.networks else ()
    trees = model.trees._asdict() if model.trees else {}
    saved = _Saved(
        format_version=FORMAT_VERSION,
        features=list(model.scaling.names),
        knots=model.scaling.knots.tolist(),
        levels=model.scaling.levels.tolist(),
        linear=model.weights.tolist(),
        layers=[layer.astype(np.float64).round(6).tolist() for layer in layers],
        mix=model.mix,
        trees=_Trees(**{n: own.round(6).tolist() for n, own in trees.items()}) if trees else None,
    )
    path.write_text(json.dumps(saved.model_dump()), encoding="utf-8")


def load_model(path: Path) -> Model:
    try:
        text = path.read_text(encoding="utf-8-sig")
        if _Version.model_validate_json(text).format_version > FORMAT_VERSION:
            raise InputError(path, "was saved by a later SkyDIA", "Upgrade SkyDIA")
        return _Saved.model_validate_json(text).model()
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path") from None
    except (ValueError, LookupError, OverflowError):
        remedy = "Give the model.json of an earlier result folder"
        raise InputError(path, "is not a whole SkyDIA model", remedy) from None

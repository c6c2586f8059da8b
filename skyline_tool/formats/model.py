"""A trained model as JSON: numbers and names only, so that loading one runs no code."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from dia_plugins.scoring.features import feature_named
from dia_plugins.scoring.model import Model, Scaling
from dia_plugins.scoring.networks import Networks
from skyline_tool.errors import InputError

FORMAT_VERSION = 2


def save_model(model: Model, path: Path) -> None:
    layers = model.networks.layers if model.networks else ()
    content = {
        "format_version": FORMAT_VERSION,
        "features": model.scaling.names,
        "knots": model.scaling.knots.tolist(),
        "levels": model.scaling.levels.tolist(),
        "linear": model.weights.tolist(),
        "layers": [layer.astype(np.float64).round(6).tolist() for layer in layers],
        "mix": model.mix,
    }
    path.write_text(json.dumps(content, allow_nan=False), encoding="utf-8")


def load_model(path: Path) -> Model:
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        if content["format_version"] > FORMAT_VERSION:
            raise InputError(path, "was saved by a later SkyDIA", "Upgrade SkyDIA")
        return _checked(content)
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path") from None
    except (ValueError, LookupError, TypeError):
        raise InputError(
            path, "is not a whole SkyDIA model", "Give the model.json of an earlier result folder"
        ) from None


def _checked(content: dict[str, Any]) -> Model:
    names = tuple(map(str, content["features"]))
    knots, levels, weights = (
        np.array(content[key], float) for key in ("knots", "levels", "linear")
    )
    if not names:  # a fixed score of traces in which nothing varies
        knots = levels = np.zeros((0, 2))
    layers = tuple(np.array(layer, np.float32) for layer in content["layers"])
    fits = knots.ndim == 2 and knots.shape == levels.shape and len(knots) == len(names)
    if not (fits and knots.shape[1] and weights.shape == (2, len(names) + 1)):
        raise ValueError("the shapes do not fit")
    networks = Networks(layers) if layers else None
    # In format 1 the networks, if there are any, give the run score alone.
    mix = content["mix"] if content["format_version"] > 1 else (not layers, bool(layers))
    of_linear, of_networks = map(float, mix)
    trial = networks.log_odds(np.ones((1, len(names)), np.float32)) if networks else weights
    if not all(np.isfinite(array).all() for array in (knots, levels, weights, trial, mix)):
        raise ValueError("some numbers are not finite")
    scaling = Scaling(tuple(map(feature_named, names)), knots, levels)
    return Model(scaling, weights, networks, (of_linear, of_networks))

"""Starting points for new components, from the bins that a model fits worst."""

import numpy as np

from dia_plugins.arrays import Floats
from dia_plugins.deconvolution.model import Model
from dia_plugins.deconvolution.tensor import Tensor

_TRIES_PER_SEED = 8
_MAX_LIKENESS = 0.5  # of two seeds, as the cosine between what they would explain
_LEAST_NOVELTY = 0.1
_LEAST_HEIGHT = 0.01  # of a profile; its far tails would be numbers so small that they are slow
_LEAST_PULL = 0.15  # in units of a bin's noise


def propose(
    tensor: Tensor,
    model: Model,
    errors: Floats,
    count: int,
    fwhm_cycles: float,
    least_gain: float,
    rng: np.random.Generator,
) -> Model:
    """Up to `count` components with empty spectra, each shaped like a peak of one bin.

    Their shapes come from the data and not from the residual. So where one component has taken
    two analytes, the seed starts as one of them, and not as their difference.
    """
    runs, cycles, bins = tensor.shape
    odds = np.maximum(errors / tensor.noise**2, 1e-6) ** 2
    tried = np.argsort(rng.exponential(size=bins) / odds)[: _TRIES_PER_SEED * count]
    elution = model.elution()
    traces = tensor.values[:, tried].toarray().T
    residuals = traces - model.spectra[tried] @ elution
    seeds = _peaks(
        traces.reshape(-1, runs, cycles), residuals.reshape(-1, runs, cycles), fwhm_cycles
    )
    shapes = seeds.elution().T
    overlap = elution @ shapes
    pull = (tensor.values.T @ shapes - model.spectra @ overlap) / tensor.noise[:, None]
    pull = np.where(pull > _LEAST_PULL, pull, 0).astype(np.float32)
    gram = pull.T @ pull
    size = np.diag(gram)
    # Only the part of a shape that no component has can gain, and it is refitted at full length.
    gains = size / np.maximum(1 - overlap.max(0, initial=0) ** 2, _LEAST_NOVELTY)
    chosen: list[int] = []
    for one in np.argsort(-gains, kind="stable").tolist():
        if len(chosen) == count or gains[one] < least_gain:
            break
        if (gram[one, chosen] ** 2 < _MAX_LIKENESS**2 * size[one] * size[chosen]).all():
            chosen.append(one)
    parts = seeds.amounts[chosen], seeds.profiles[chosen], seeds.shifts[chosen]
    return Model(*parts, np.zeros((bins, len(chosen)), np.float32))


def _peaks(traces: Floats, residuals: Floats, fwhm_cycles: float) -> Model:
    """The peak of each (bin, run, cycle) trace around the place of its largest residual."""
    cycles = np.arange(traces.shape[2])
    distance = (cycles - cycles[:, None]) / fwhm_cycles
    peak, blur = 0.5 ** (4 * distance**2), 0.5 ** (36 * distance**2)
    apex = (np.maximum(residuals @ peak, 0) ** 2).sum(1).argmax(1)
    near = traces * 0.5 ** (distance[apex, None] ** 4)
    profiles = np.einsum("br,brt->bt", np.einsum("brt,bt->br", near, peak[apex]), near) @ blur
    profiles /= np.maximum(profiles.max(1, keepdims=True, initial=0), 1e-30)
    profiles[profiles < _LEAST_HEIGHT] = 0
    amounts = np.einsum("brt,bt->br", near, profiles)
    lengths = np.linalg.norm(amounts, axis=1) * np.linalg.norm(profiles, axis=1)
    amounts /= np.maximum(lengths, 1e-30)[:, None]
    parts = amounts, profiles, np.zeros(amounts.shape), np.zeros((0, len(amounts)))
    return Model(*(part.astype(np.float32) for part in parts))

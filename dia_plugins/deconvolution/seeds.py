"""Starting points for new components, from the bins that a model fits worst."""

import numpy as np
from tensorly.cp_tensor import cp_normalize

from dia_plugins.arrays import Floats, Ints
from dia_plugins.deconvolution.hals import Fit
from dia_plugins.deconvolution.model import Model, reconstruct
from dia_plugins.deconvolution.tensor import Tensor

_TRIES_PER_SEED = 8
_MAX_COSINE = 0.5  # between what two seeds would explain
_MIN_NOVELTY = 0.1
_MIN_HEIGHT = 0.01  # of a profile; its far tails would be numbers so small that they are slow
# In units of a bin's noise
_MIN_PROJECTION = 0.15
_MIN_GAIN = 0.4


def propose(
    tensor: Tensor, fit: Fit, count: int, fwhm_cycles: float, rng: np.random.Generator
) -> Model:
    """Up to `count` components with empty spectra, each shaped like a peak of one bin.

    Bins are drawn with weights (squared error / noise^2)^2. The shapes come from the data and not
    from the residual. So where one component has taken two analytes, the seed starts as one of
    them, and not as their difference.
    """
    model = fit.model
    runs, cycles, bins = tensor.shape
    weights = np.maximum(fit.squared_errors / tensor.noise**2, 1e-6) ** 2
    tried = np.argsort(rng.exponential(size=bins) / weights)[: _TRIES_PER_SEED * count]
    elution = model.elution()
    traces = tensor.values[:, tried].toarray().T
    residuals = traces - reconstruct(model.spectra[tried], elution)
    seeds = _peaks(
        traces.reshape(-1, runs, cycles), residuals.reshape(-1, runs, cycles), fwhm_cycles
    )
    chosen = seeds.take(_most_useful(tensor, model.spectra, elution, seeds.elution().T, count))
    return Model.of(chosen.amounts, chosen.profiles, np.zeros((bins, chosen.rank)), chosen.shifts)


def _most_useful(
    tensor: Tensor, spectra: Floats, elution: Floats, shapes: Floats, count: int
) -> Ints:
    """The (row, seed) shapes that would explain most of the residual, no two of them alike."""
    overlap = elution @ shapes
    projection = (tensor.values.T @ shapes - spectra @ overlap) / tensor.noise[:, None]
    projection = np.where(projection > _MIN_PROJECTION, projection, 0).astype(np.float32)
    gram = projection.T @ projection
    size = np.diag(gram)
    # Only the part of a shape that no component has can gain, and it is refitted at full length.
    gains = size / np.maximum(1 - overlap.max(0, initial=0) ** 2, _MIN_NOVELTY)
    chosen: list[int] = []
    for one in np.argsort(-gains, kind="stable").tolist():
        if len(chosen) == count or gains[one] < _MIN_GAIN:
            break
        if (gram[one, chosen] ** 2 < _MAX_COSINE**2 * size[one] * size[chosen]).all():
            chosen.append(one)
    return np.array(chosen, int)


def _peaks(traces: Floats, residuals: Floats, fwhm_cycles: float) -> Model:
    """The peak of each (bin, run, cycle) trace around the place of its largest residual."""
    cycles = np.arange(traces.shape[2])
    distance = (cycles - cycles[:, None]) / fwhm_cycles
    peak, blur = 0.5 ** (4 * distance**2), 0.5 ** (36 * distance**2)
    apex = (np.maximum(residuals @ peak, 0) ** 2).sum(1).argmax(1)
    near = traces * 0.5 ** (distance[apex, None] ** 4)
    profiles = np.einsum("br,brt->bt", np.einsum("brt,bt->br", near, peak[apex]), near) @ blur
    profiles /= np.maximum(profiles.max(1, keepdims=True, initial=0), 1e-30)
    profiles[profiles < _MIN_HEIGHT] = 0
    amounts = np.einsum("brt,bt->br", near, profiles)
    lengths = cp_normalize((None, [amounts.T, profiles.T])).weights
    amounts /= np.maximum(lengths, 1e-30)[:, None]
    return Model.of(amounts, profiles, np.zeros((0, len(amounts))), np.zeros(amounts.shape))

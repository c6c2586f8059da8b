"""Fit models of rising rank, and choose one by unimodality and fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats
from dia_plugins.deconvolution import hals
from dia_plugins.deconvolution.model import Model
from dia_plugins.deconvolution.seeds import propose
from dia_plugins.deconvolution.settings import DeconvolutionSettings
from dia_plugins.deconvolution.tensor import Tensor
from dia_plugins.deconvolution.unimodality import is_unimodal

# Sizes are in units of a bin's noise, so a bin of pure noise has a sum of squares of 1.
_LEAST_GAIN = 0.8  # that a component must add to the fit
_PENALTY = 0.25
_LEAST_PEAK = 0.3
_ITERATIONS, _LAST_ITERATIONS = 6, 20
_GROWTH = 0.4
_PATIENCE = 2  # steps without a better model
_MAX_STEPS = 30


class Decomposition(NamedTuple):
    model: Model
    is_unimodal: Bools
    r_squared: float  # of the weighted tensor


def decompose(
    tensor: Tensor, fwhm_cycles: float, settings: DeconvolutionSettings, rng: np.random.Generator
) -> Decomposition:
    """The best model of the search; of equally good ones, the first."""
    is_ours, max_shift = settings.solver == "hals", settings.max_shift_fwhm * fwhm_cycles
    models = _grown(tensor, fwhm_cycles, settings, rng) if is_ours else _afresh(tensor, settings)
    best, most, waited = Model.empty(*tensor.shape), -1.0, 0
    for model in models:
        unimodal = is_unimodal(model.profiles, fwhm_cycles)
        by_fraction = settings.rank_by == "fraction"
        merit = unimodal.mean() if by_fraction else (unimodal & _is_needed(tensor, model)).sum()
        best, most, waited = (model, merit, 0) if merit > most else (best, most, waited + 1)
        if waited >= _PATIENCE * (1 if is_ours else 5) and not by_fraction:
            break
    if is_ours and best.rank:
        best = hals.improve(tensor, best, _LAST_ITERATIONS, max_shift, _PENALTY)[0]
    if best.rank:
        best = hals.keep_significant(tensor, best, _LEAST_PEAK)
    total = tensor.values.astype(np.float64).power(2).sum()
    r_squared = 1 - hals.squared_errors(tensor, best).sum() / total
    return Decomposition(best, is_unimodal(best.profiles, fwhm_cycles), float(r_squared))


def _grown(
    tensor: Tensor, fwhm_cycles: float, settings: DeconvolutionSettings, rng: np.random.Generator
) -> Iterator[Model]:
    """Each model starts from the last, plus components for what that left unexplained."""
    model, max_shift = Model.empty(*tensor.shape), settings.max_shift_fwhm * fwhm_cycles
    errors = hals.squared_errors(tensor, model)
    for _ in range(_MAX_STEPS):
        wanted = max(settings.min_rank, int(_GROWTH * model.rank))
        count = min(wanted, settings.max_rank - model.rank)
        new = propose(tensor, model, errors, count, fwhm_cycles, _LEAST_GAIN / 2, rng)
        if not new.rank:
            return
        model = hals.improve(tensor, model.joined(new), _ITERATIONS, max_shift, _PENALTY)[0]
        model = model.take(_is_needed(tensor, model))
        if not model.rank:
            return
        model, errors = hals.improve(tensor, model, 2, max_shift, _PENALTY)
        yield model


def _afresh(tensor: Tensor, settings: DeconvolutionSettings) -> Iterator[Model]:
    """The published search: TensorLy on the dense tensor, from a random start at every rank."""
    import tensorly
    from tensorly import decomposition

    is_hals = settings.solver == "tensorly-hals"
    solve = (
        decomposition.non_negative_parafac_hals if is_hals else decomposition.non_negative_parafac
    )
    where = {"device": settings.device} if settings.backend == "pytorch" else {}
    values = tensor.dense()
    for rank in range(settings.min_rank, settings.max_rank + 1):
        with tensorly.backend_context(settings.backend):
            dense = tensorly.tensor(values, dtype=tensorly.float32, **where)
            weights, factors = solve(
                dense, rank, settings.max_iterations, "random", tol=1e-7, random_state=settings.seed
            )
            factors = [tensorly.to_numpy(one) for one in (*factors[:2], factors[2] * weights)]
        yield Model.from_cp(factors)


def _is_needed(tensor: Tensor, model: Model) -> Bools:
    """Whether the fit would suffer from dropping a component, or merging it into a larger one."""
    spectra, elution = model.spectra / tensor.noise[:, None], model.elution()
    gram = spectra.T @ spectra
    size = np.diag(gram)
    losses = _merging_losses(elution @ elution.T, gram)
    order = np.argsort(-size, kind="stable")
    needed = np.zeros(model.rank, bool)
    for f in order[size[order] >= _LEAST_GAIN]:
        needed[f] = (losses[f, needed] >= _LEAST_GAIN).all()
    return needed


def _merging_losses(overlap: Floats, gram: Floats) -> Floats:
    """For each pair, the square of the second singular value of their sum."""
    size = np.diag(gram)
    trace = size + size[:, None] + 2 * overlap * gram
    determinant = (1 - overlap**2) * (size * size[:, None] - gram**2)
    return (trace - np.sqrt(np.maximum(trace**2 - 4 * determinant, 0))) / 2

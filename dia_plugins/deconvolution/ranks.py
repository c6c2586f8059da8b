"""Fit models of rising rank, and choose one by unimodality and fit."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorly
from tensorly import decomposition
from tensorly.cp_tensor import CPTensor

from dia_plugins.arrays import Bools, Floats
from dia_plugins.deconvolution import hals
from dia_plugins.deconvolution.model import Model
from dia_plugins.deconvolution.seeds import propose
from dia_plugins.deconvolution.settings import DeconvolutionSettings
from dia_plugins.deconvolution.tensor import Tensor
from dia_plugins.deconvolution.unimodality import is_unimodal

# Sizes are in units of a bin's noise, so a bin of pure noise has a sum of squares of 1.
_MIN_GAIN = 0.8  # that a component must add to the fit
_PENALTY = 0.25
_MIN_PEAK = 0.3
_ITERATIONS, _ITERATIONS_AFTER_PRUNING, _LAST_ITERATIONS = 6, 2, 20
_GROWTH = 0.4
_PATIENCE = 2  # steps without a better model
_PATIENCE_IN_RANKS = 10  # where a step adds one component
_MAX_STEPS = 30


class Decomposition(NamedTuple):
    model: Model
    is_unimodal: Bools
    r_squared: float  # of the weighted tensor


def decompose(
    tensor: Tensor, fwhm_cycles: float, settings: DeconvolutionSettings, rng: np.random.Generator
) -> Decomposition:
    """Search over ranks for the model with the most unimodal components that the fit needs.

    The paper takes the largest unimodal fraction instead. Of equally good models, the first wins.
    """
    is_sparse, max_shift = settings.solver == "hals", settings.max_shift_fwhm * fwhm_cycles
    if is_sparse:
        models, patience = _warm_started(tensor, fwhm_cycles, settings, rng), _PATIENCE
    else:
        models, patience = _randomly_started(tensor, settings), _PATIENCE_IN_RANKS
    by_fraction = settings.rank_by == "fraction"
    best, best_score, waited = Model.empty(*tensor.shape), -1.0, 0
    for model in models:
        unimodal = is_unimodal(model.profiles, fwhm_cycles)
        score = unimodal.mean() if by_fraction else (unimodal & _is_needed(tensor, model)).sum()
        if score > best_score:
            best, best_score, waited = model, score, 0
        elif (waited := waited + 1) >= patience and not by_fraction:
            break
    if is_sparse and best.rank:
        best = hals.improve(tensor, best, _LAST_ITERATIONS, max_shift, _PENALTY).model
    if best.rank:
        best = hals.keep_significant(tensor, best, _MIN_PEAK)
    total = tensor.values.astype(np.float64).power(2).sum()
    r_squared = 1 - hals.squared_errors(tensor, best).sum() / total
    return Decomposition(best, is_unimodal(best.profiles, fwhm_cycles), float(r_squared))


def _warm_started(
    tensor: Tensor, fwhm_cycles: float, settings: DeconvolutionSettings, rng: np.random.Generator
) -> Iterator[Model]:
    """Each model starts from the last, plus components for what that left unexplained."""
    model, max_shift = Model.empty(*tensor.shape), settings.max_shift_fwhm * fwhm_cycles
    fit = hals.Fit(model, hals.squared_errors(tensor, model))
    improve = partial(hals.improve, tensor, max_shift=max_shift, penalty=_PENALTY)
    for _ in range(_MAX_STEPS):
        wanted = max(settings.min_rank, int(_GROWTH * fit.model.rank))
        count = min(wanted, settings.max_rank - fit.model.rank)
        seeds = propose(tensor, fit, count, fwhm_cycles, rng)
        if not seeds.rank:
            return
        model = improve(fit.model.joined(seeds), _ITERATIONS).model
        model = model.take(_is_needed(tensor, model))
        if not model.rank:
            return
        fit = improve(model, _ITERATIONS_AFTER_PRUNING)
        yield fit.model


def _randomly_started(tensor: Tensor, settings: DeconvolutionSettings) -> Iterator[Model]:
    """The published search: TensorLy on the dense tensor, from a random start at every rank."""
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
            weights, *factors = map(tensorly.to_numpy, (weights, *factors))
        yield Model.from_cp(CPTensor((weights, factors)))


def _is_needed(tensor: Tensor, model: Model) -> Bools:
    """Whether the fit would suffer from dropping a component, or merging it into a larger one."""
    spectra, elution = model.spectra / tensor.noise[:, None], model.elution()
    gram = spectra.T @ spectra
    size = np.diag(gram)
    losses = _merging_losses(elution @ elution.T, gram)
    order = np.argsort(-size, kind="stable")
    needed = np.zeros(model.rank, bool)
    for f in order[size[order] >= _MIN_GAIN]:
        needed[f] = (losses[f, needed] >= _MIN_GAIN).all()
    return needed


def _merging_losses(overlap: Floats, gram: Floats) -> Floats:
    """For each pair, the square of the second singular value of their sum."""
    size = np.diag(gram)
    trace = size + size[:, None] + 2 * overlap * gram
    determinant = (1 - overlap**2) * (size * size[:, None] - gram**2)
    return (trace - np.sqrt(np.maximum(trace**2 - 4 * determinant, 0))) / 2

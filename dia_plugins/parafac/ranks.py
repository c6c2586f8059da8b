"""Fit models of rising rank, and choose by fit and by unimodal profiles (Du et al. 2006)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import tensorly
from tensorly import decomposition
from tensorly.cp_tensor import CPTensor, cp_normalize

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.parafac import hals, tuning
from dia_plugins.parafac.hals import ModelFit
from dia_plugins.parafac.model import ParafacModel, reconstruct
from dia_plugins.parafac.settings import DeconvolutionSettings
from dia_plugins.parafac.tensor import Tensor

_MIN_HEIGHT = 0.01  # of a profile; its far tails would be numbers so small that they are slow


@dataclass(slots=True)
class _Ridge:
    row: int  # the narrowest wavelet that it has reached
    cycle: int
    length: int = 1


def is_unimodal(profiles: Floats, fwhm_cycles: float) -> Bools:
    """Whether each elution profile has exactly one wavelet ridge."""
    return count_peaks(profiles, fwhm_cycles) == 1


def count_peaks(profiles: Floats, fwhm_cycles: float) -> Ints:
    """Of each (component, cycle) profile, with the defaults of SciPy's `find_peaks_cwt`.

    That function takes longer than fitting the model, so all profiles are transformed at once.
    """
    cycles = profiles.shape[1]
    clipped = np.where(
        profiles > tuning.PROFILE_FLOOR * profiles.max(1, keepdims=True), profiles, 0
    )
    wavelets = _wavelets(cycles, max(int(np.ceil(2 * fwhm_cycles)) - 1, 1))
    transform = (clipped @ wavelets).transpose(1, 0, 2)  # (component, width, cycle)
    middle, is_top = transform[..., 1:-1], np.zeros(transform.shape, bool)
    is_top[..., 1:-1] = (middle > transform[..., :-2]) & (middle > transform[..., 2:])
    span = -(-cycles // 20)
    counts = np.zeros(len(profiles), np.int64)
    for number, own in enumerate(transform):
        for ridge in _ridges(is_top[number]):
            # The noise is the 10th percentile of the narrowest wavelet's transform nearby.
            at = ridge.cycle
            near = sorted(own[0, max(at - span // 2, 0) : at + (span + 1) // 2].tolist())
            below, part = divmod(0.1 * (len(near) - 1), 1)
            noise = near[int(below)] * (1 - part) + near[int(below + (part > 0))] * part
            counts[number] += abs(own[ridge.row, at]) >= abs(noise)
    return counts


@lru_cache(maxsize=8)
def _wavelets(cycles: int, widths: int) -> Floats:
    """(width, cycle, cycle) matrices that convolve with Ricker wavelets of widths 1, 2, ..."""
    matrices = []
    for width in range(1, widths + 1):
        points = min(10 * width, cycles)
        square = ((np.arange(points) - (points - 1) / 2) / width) ** 2
        ricker = 2 / (np.sqrt(3 * width) * np.pi**0.25) * (1 - square) * np.exp(-square / 2)
        matrices.append([np.convolve(one, ricker, "same") for one in np.eye(cycles)])
    return np.array(matrices)


def _ridges(is_top: Bools) -> list[_Ridge]:
    """Follow maxima from the widest wavelet down, and keep the ridges that are long enough."""
    tops: list[list[int]] = [[] for _ in is_top]
    for row, at in np.argwhere(is_top).tolist():
        tops[row].append(at)
    ridges: list[_Ridge] = []
    for row in reversed(range(len(is_top))):
        alive = [ridge for ridge in ridges if ridge.row - row <= tuning.MAX_RIDGE_GAP + 1]
        places = [ridge.cycle for ridge in alive]
        for at in tops[row]:
            gaps = [abs(place - at) for place in places]
            if gaps and min(gaps) <= (row + 1) / 4:
                ridge = alive[gaps.index(min(gaps))]
                ridge.row, ridge.cycle, ridge.length = row, at, ridge.length + 1
            else:
                ridges.append(_Ridge(row, at))
    return [ridge for ridge in ridges if ridge.length >= len(is_top) / 4]


def propose(
    tensor: Tensor, fit: ModelFit, count: int, fwhm_cycles: float, rng: np.random.Generator
) -> ParafacModel:
    """Up to `count` components with empty spectra, each shaped like a peak of one bin.

    Bins are drawn with weights (squared error / noise^2)^2. The shapes come from the data and not
    from the residual. So where one component has taken two analytes, the seed starts as one of
    them, and not as their difference.
    """
    model = fit.model
    runs, cycles, bins = tensor.shape
    weights = np.maximum(fit.squared_errors / tensor.noise**2, 1e-6) ** 2
    tried = np.argsort(rng.exponential(size=bins) / weights)[: tuning.TRIES_PER_SEED * count]
    elution = model.elution()
    traces = tensor.values[:, tried].toarray().T
    residuals = traces - reconstruct(model.spectra[tried], elution)
    seeds = _peaks(
        traces.reshape(-1, runs, cycles), residuals.reshape(-1, runs, cycles), fwhm_cycles
    )
    chosen = seeds.take(_most_useful(tensor, model.spectra, elution, seeds.elution().T, count))
    return ParafacModel.of(
        chosen.amounts, chosen.profiles, np.zeros((bins, chosen.rank)), chosen.shifts
    )


def _most_useful(
    tensor: Tensor, spectra: Floats, elution: Floats, shapes: Floats, count: int
) -> Ints:
    """The (row, seed) shapes that would explain most of the residual, no two of them alike."""
    overlap = elution @ shapes
    projection = (tensor.values.T @ shapes - spectra @ overlap) / tensor.noise[:, None]
    projection = np.where(projection > tuning.MIN_PROJECTION, projection, 0).astype(np.float32)
    gram = projection.T @ projection
    size = np.diag(gram)
    # Only the part of a shape that no component has can gain, and it is refitted at full length.
    gains = size / np.maximum(1 - overlap.max(0, initial=0) ** 2, tuning.MIN_NOVELTY)
    chosen: list[int] = []
    for one in np.argsort(-gains, kind="stable").tolist():
        if len(chosen) == count or gains[one] < tuning.MIN_SEED_GAIN:
            break
        if (gram[one, chosen] ** 2 < tuning.MAX_SEED_COSINE**2 * size[one] * size[chosen]).all():
            chosen.append(one)
    return np.array(chosen, int)


def _peaks(traces: Floats, residuals: Floats, fwhm_cycles: float) -> ParafacModel:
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
    return ParafacModel.of(amounts, profiles, np.zeros((0, len(amounts))), np.zeros(amounts.shape))


class Decomposition(NamedTuple):
    model: ParafacModel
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
        models, patience = _warm_started(tensor, fwhm_cycles, settings, rng), tuning.PATIENCE
    else:
        models, patience = _randomly_started(tensor, settings), tuning.PATIENCE_IN_RANKS
    by_fraction = settings.rank_by == "fraction"
    best, best_score, waited = ParafacModel.empty(*tensor.shape), -1.0, 0
    for model in models:
        unimodal = is_unimodal(model.profiles, fwhm_cycles)
        score = unimodal.mean() if by_fraction else (unimodal & _is_needed(tensor, model)).sum()
        if score > best_score:
            best, best_score, waited = model, score, 0
        elif (waited := waited + 1) >= patience and not by_fraction:
            break
    if is_sparse and best.rank:
        best = hals.improve(
            tensor, best, tuning.LAST_ITERATIONS, max_shift, tuning.SPARSITY_PENALTY
        ).model
    if best.rank:
        best = hals.keep_significant(tensor, best, tuning.MIN_PEAK)
    total = tensor.values.astype(np.float64).power(2).sum()
    r_squared = 1 - hals.squared_errors(tensor, best).sum() / total
    return Decomposition(best, is_unimodal(best.profiles, fwhm_cycles), float(r_squared))


def _warm_started(
    tensor: Tensor, fwhm_cycles: float, settings: DeconvolutionSettings, rng: np.random.Generator
) -> Iterator[ParafacModel]:
    """Each model starts from the last, plus components for what that left unexplained."""
    model, max_shift = ParafacModel.empty(*tensor.shape), settings.max_shift_fwhm * fwhm_cycles
    fit = hals.ModelFit(model, hals.squared_errors(tensor, model))
    improve = partial(hals.improve, tensor, max_shift=max_shift, penalty=tuning.SPARSITY_PENALTY)
    for _ in range(tuning.MAX_STEPS):
        wanted = max(settings.min_rank, int(tuning.GROWTH * fit.model.rank))
        count = min(wanted, settings.max_rank - fit.model.rank)
        seeds = propose(tensor, fit, count, fwhm_cycles, rng)
        if not seeds.rank:
            return
        model = improve(fit.model.joined(seeds), tuning.ITERATIONS).model
        model = model.take(_is_needed(tensor, model))
        if not model.rank:
            return
        fit = improve(model, tuning.ITERATIONS_AFTER_PRUNING)
        yield fit.model


def _randomly_started(tensor: Tensor, settings: DeconvolutionSettings) -> Iterator[ParafacModel]:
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
        yield ParafacModel.from_cp(CPTensor((weights, factors)))


def _is_needed(tensor: Tensor, model: ParafacModel) -> Bools:
    """Whether the fit would suffer from dropping a component, or merging it into a larger one."""
    spectra, elution = model.spectra / tensor.noise[:, None], model.elution()
    gram = spectra.T @ spectra
    size = np.diag(gram)
    losses = _merging_losses(elution @ elution.T, gram)
    order = np.argsort(-size, kind="stable")
    needed = np.zeros(model.rank, bool)
    for f in order[size[order] >= tuning.MIN_GAIN]:
        needed[f] = (losses[f, needed] >= tuning.MIN_GAIN).all()
    return needed


def _merging_losses(overlap: Floats, gram: Floats) -> Floats:
    """For each pair, the square of the second singular value of their sum."""
    size = np.diag(gram)
    trace = size + size[:, None] + 2 * overlap * gram
    determinant = (1 - overlap**2) * (size * size[:, None] - gram**2)
    return (trace - np.sqrt(np.maximum(trace**2 - 4 * determinant, 0))) / 2

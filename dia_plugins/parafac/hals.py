"""Hierarchical alternating least squares (Cichocki and Phan 2009) on a sparse tensor.

With the tensor unfolded as X = E'M', where E is the elution and M the spectra, it minimises
|X - E'M'|^2 / 2 + sum of penalty * M, for factors >= 0. One pass over the stored cells updates
every spectrum and gathers what the other factors need. A bin belongs to few components, and the
loops skip the rest.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.compiled import compiled
from dia_plugins.parafac import tuning
from dia_plugins.parafac.model import ParafacModel
from dia_plugins.parafac.tensor import Tensor

_TINY = 1e-6  # less is 0: products of such numbers leave the range where processors are fast


class ModelFit(NamedTuple):
    model: ParafacModel
    squared_errors: Floats  # (bin,)


class _Cells(NamedTuple):
    """X by columns. Indices are unsigned, so that the loops need not check for negative ones."""

    starts: Ints
    rows: Ints
    values: Floats


class _Regression(NamedTuple):
    """What every bin is fitted with."""

    design: Floats  # E'
    gram: Floats  # E E'
    penalty: Floats  # (bin,)
    may_add_peaks: bool


class _Products(NamedTuple):
    """What a pass over the spectra leaves for the other factors."""

    cross: Floats  # M'X'
    gram: Floats  # M'M
    squared_errors: Floats  # (bin,)


class _Elution(NamedTuple):
    amounts: Floats
    profiles: Floats
    shifts: Floats
    values: Floats  # E


class _ShiftPrior(NamedTuple):
    max_cycles: float
    ridge: float  # the penalty on a squared shift


def improve(
    tensor: Tensor, model: ParafacModel, iterations: int, max_shift: float, penalty: float
) -> ModelFit:
    """The model after some iterations, each of which updates the spectra and then the elution.

    `penalty` is on the sum of the spectra, in units of each bin's noise. Of the many models that
    fit alike, it favours the one whose components are purest.
    """
    model = model.take()
    elution = _Elution(model.amounts, model.profiles, model.shifts, model.elution())
    # A shift of half the limit must gain as much as the noise of a few cells.
    cell_variance = float(np.median(tensor.noise)) ** 2 / len(tensor.times_s)
    prior = _ShiftPrior(max_shift, 4 * cell_variance / max(max_shift, 1e-3) ** 2)
    for _ in range(iterations):
        products = _fit_spectra(tensor, model.spectra, elution.values, penalty)
        model.spectra[:] *= _update_elution(elution, products, prior)
    return ModelFit(
        model, _fit_spectra(tensor, model.spectra, elution.values, penalty).squared_errors
    )


def keep_significant(
    tensor: Tensor, model: ParafacModel, min_signal_to_noise: float
) -> ParafacModel:
    """Refit the spectra without penalty, while the threshold on their peaks rises to its value."""
    model, elution = model.take(), model.elution()
    for share in (0.25, 0.5, 1, 1):
        model.spectra[model.spectra < share * min_signal_to_noise * tensor.noise[:, None]] = 0
        _fit_spectra(tensor, model.spectra, elution, penalty=0, may_add_peaks=False)
    return model


def squared_errors(tensor: Tensor, model: ParafacModel) -> Floats:
    """|x|^2 - 2 m E x + m E E' m' of each bin, which needs no dense tensor."""
    elution, spectra = model.elution().astype(np.float64), model.spectra
    inner = (spectra @ (elution @ elution.T) - 2 * (tensor.values.T @ elution.T)) * spectra
    return tensor.values.astype(np.float64).power(2).sum(0) + inner.sum(1)


def _fit_spectra(
    tensor: Tensor, spectra: Floats, elution: Floats, penalty: float, may_add_peaks: bool = True
) -> _Products:
    values, design = tensor.values, np.ascontiguousarray(elution.T)
    cells = _Cells(values.indptr.view(np.uint32), values.indices.view(np.uint32), values.data)
    penalties = (penalty * tensor.noise).astype(np.float32)
    regression = _Regression(design, elution @ design, penalties, may_add_peaks)
    products = _Products(*map(np.zeros_like, (elution, regression.gram, penalties)))
    _update_spectra(cells, regression, spectra, products)
    return products


@compiled
def _update_spectra(
    cells: _Cells, regression: _Regression, spectra: Floats, products: _Products
) -> None:
    """Non-negative least squares of each bin by coordinate descent, summed into `products`."""
    starts, rows, values = cells
    design, overlap, penalty, may_add_peaks = regression
    cross, gram, errors = products
    rank = spectra.shape[1]
    projected, slope = np.empty(rank, np.float32), np.empty(rank, np.float32)
    inverse = np.empty(rank, np.float32)
    for f in range(rank):
        inverse[f] = 1 / (overlap[f, f] + 1e-9)
    for m in range(len(spectra)):
        first, stop, total = starts[m], starts[m + 1], np.float32(0)
        for at in range(first, stop):
            total += values[at] * values[at]
        _project(cells, m, design, projected)
        for g in range(rank):
            slope[g] = projected[g]
        for f in range(rank):
            size = spectra[m, f]
            if size > 0:
                for g in range(rank):
                    slope[g] -= size * overlap[f, g]
        for _ in range(tuning.SWEEPS):
            moved = np.float32(0)
            for f in range(rank):
                if spectra[m, f] > 0 or (may_add_peaks and slope[f] > penalty[m]):
                    step = max((slope[f] - penalty[m]) * inverse[f], -spectra[m, f])
                    spectra[m, f] += step
                    moved += step * step
                    for g in range(rank):
                        slope[g] -= step * overlap[f, g]
            if moved < tuning.CONVERGED * total:
                break
        for f in range(rank):
            size = spectra[m, f]
            if size > 0:
                total -= size * (projected[f] + slope[f])
                for g in range(rank):
                    gram[f, g] += size * spectra[m, g]
                for at in range(first, stop):
                    cross[f, rows[at]] += size * values[at]
        errors[m] = total


@compiled
def _project(cells: _Cells, m: int, design: Floats, projected: Floats) -> None:
    """E x for bin `m`."""
    starts, rows, values = cells
    first, stop, rank = starts[m], starts[m + 1], len(projected)
    for g in range(rank):
        projected[g] = 0
    for at in range(first, stop - 3, 4):  # four cells at once save most of the stores
        a, b, c, d = rows[at], rows[at + 1], rows[at + 2], rows[at + 3]
        w, x, y, z = values[at], values[at + 1], values[at + 2], values[at + 3]
        for g in range(rank):
            projected[g] += (
                w * design[a, g] + x * design[b, g] + y * design[c, g] + z * design[d, g]
            )
    for at in range(stop - (stop - first) % 4, stop):
        for g in range(rank):
            projected[g] += values[at] * design[rows[at], g]


@compiled
def _update_elution(elution: _Elution, products: _Products, prior: _ShiftPrior) -> Floats:
    """Fit each component to what the others leave; returns the lengths that were divided out."""
    amounts, profiles, shifts, values = elution
    gram, (rank, runs) = products.gram, amounts.shape
    cycles, lengths = profiles.shape[1], np.zeros(rank, np.float32)
    for f in range(rank):
        if gram[f, f] <= 0:
            continue
        residual = products.cross[
            f
        ]  # becomes the best free elution less this one, times gram[f, f]
        for g in range(rank):
            if gram[f, g] > 0:
                for at in range(runs * cycles):
                    residual[at] -= gram[f, g] * values[g, at]
        _fit_profile(elution, f, residual, gram[f, f])
        square = 0.0
        for i in range(runs):
            trace = values[f, i * cycles : (i + 1) * cycles]
            for t in range(cycles):
                trace[t] += residual[i * cycles + t] / gram[f, f]
            amounts[f, i], shifts[f, i] = _fit_run(
                trace, profiles[f], shifts[f, i], prior.max_cycles, prior.ridge / gram[f, f]
            )
            for t in range(cycles):
                square += trace[t] ** 2
        lengths[f], tallest = np.sqrt(square), 1e-20
        for t in range(cycles):
            tallest = max(tallest, profiles[f, t])
        shrink = 1 / max(lengths[f], 1e-20)
        for t in range(cycles):
            profiles[f, t] *= (profiles[f, t] > _TINY * tallest) / tallest
        for i in range(runs):
            amounts[f, i] *= tallest * shrink
    for f in range(rank):  # only now, since `gram` is of the spectra before they were rescaled
        if lengths[f] > 0:
            for at in range(runs * cycles):
                values[f, at] *= (values[f, at] > _TINY * lengths[f]) / lengths[f]
    return lengths


@compiled
def _fit_profile(elution: _Elution, f: int, residual: Floats, spectrum_square: float) -> None:
    """Add the runs' residuals to a profile, each shifted back and weighted by its amount."""
    amounts, profiles, shifts, _ = elution
    cycles = profiles.shape[1]
    step, weight = np.zeros(cycles), np.zeros(cycles)
    for i in range(amounts.shape[1]):
        for t in range(cycles):
            below, part = _place(t - shifts[f, i], cycles)
            gradient = amounts[f, i] * residual[i * cycles + t] / spectrum_square
            step[below] += (1 - part) * gradient
            step[below + 1] += part * gradient
            weight[below] += (1 - part) * amounts[f, i] ** 2
            weight[below + 1] += part * amounts[f, i] ** 2
    for t in range(cycles):
        profiles[f, t] = max(profiles[f, t] + step[t] / (weight[t] + 1e-12), 0.0)


@compiled
def _fit_run(
    trace: Floats, profile: Floats, shift: float, max_shift: float, ridge: float
) -> tuple[float, float]:
    """A Gauss-Newton step for the shift, then the amount. `trace` is replaced by its fit."""
    cycles, amount = len(profile), 0.0
    for moves in (True, False):
        height_trace = height_square = slope_trace = slope_height = slope_square = 0.0
        for t in range(cycles):
            below, part = _place(t - shift, cycles)
            slope = profile[below + 1] - profile[below]
            height = profile[below] + part * slope
            height_trace += height * trace[t]
            height_square += height * height
            slope_trace += slope * trace[t]
            slope_height += slope * height
            slope_square += slope * slope
        amount = max(height_trace, 0.0) / (height_square + 1e-20)
        if moves:
            gradient = amount * (slope_trace - amount * slope_height) + ridge * shift
            step = gradient / (amount * amount * slope_square + ridge + 1e-20)
            shift -= min(max(step, -tuning.MAX_SHIFT_STEP), tuning.MAX_SHIFT_STEP)
            shift = min(max(shift, -max_shift), max_shift)
    for t in range(cycles):
        below, part = _place(t - shift, cycles)
        trace[t] = amount * (profile[below] * (1 - part) + profile[below + 1] * part)
    return amount, shift


@compiled
def _place(at: float, cycles: int) -> tuple[int, float]:
    """The cycle below a place, and the part of the way to the next."""
    inside = min(max(at, 0.0), cycles - 1.0)
    below = min(int(inside), cycles - 2)
    return below, inside - below

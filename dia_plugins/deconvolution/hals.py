"""Hierarchical alternating least squares (Cichocki and Phan 2009) on a sparse tensor.

One pass over the stored cells updates every spectrum and gathers what the other factors need. A
bin belongs to few components, and the loops skip the rest.
"""

from dataclasses import replace

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.compiled import compiled
from dia_plugins.deconvolution.model import Model
from dia_plugins.deconvolution.tensor import Tensor

_SWEEPS = 4  # over the components of a bin, which cost little beside reading its cells
_SETTLED = 1e-4  # squared steps of a sweep, as a share of the bin's sum of squares
_TINY = 1e-6  # less is 0: products of such numbers leave the range where processors are fast


def improve(
    tensor: Tensor, model: Model, iterations: int, max_shift: float, penalty: float
) -> tuple[Model, Floats]:
    """The model after some iterations, and the squared error of each bin.

    `penalty` is on the sum of the spectra, in units of each bin's noise. Of the many models that
    fit alike, it favours the one whose components are purest.
    """
    model = model.take(np.arange(model.rank))  # a copy, as the loops work in place
    elution, cost = model.elution(), (penalty * tensor.noise).astype(np.float32)
    # A shift of half the limit must gain as much as the noise of a few cells.
    cell_noise = float(np.median(tensor.noise)) ** 2 / len(tensor.times_s)
    stiffness = 4 * cell_noise / max(max_shift, 1e-3) ** 2
    for _ in range(iterations):
        gathered, gram, _ = _spectra_step(tensor, model, elution, cost)
        factors = model.amounts, model.profiles, model.shifts
        lengths = _update_elution(*factors, elution, gathered, gram, max_shift, stiffness)
        model.spectra[:] *= lengths
    return model, _spectra_step(tensor, model, elution, cost)[2]


def keep_significant(tensor: Tensor, model: Model, least: float) -> Model:
    """Refit the spectra without penalty, and without the peaks under `least` times the noise."""
    model, elution = replace(model, spectra=model.spectra.copy()), model.elution()
    free = np.zeros(len(tensor.noise), np.float32)
    for share in (0.25, 0.5, 1, 1):
        model.spectra[model.spectra < share * least * tensor.noise[:, None]] = 0
        _spectra_step(tensor, model, elution, free, grow=False)
    return model


def squared_errors(tensor: Tensor, model: Model) -> Floats:
    """Of each bin, without building the model's tensor."""
    elution, spectra = model.elution().astype(np.float64), model.spectra
    inner = (spectra @ (elution @ elution.T) - 2 * (tensor.values.T @ elution.T)) * spectra
    return tensor.values.astype(np.float64).power(2).sum(0) + inner.sum(1)


def _spectra_step(
    tensor: Tensor, model: Model, elution: Floats, cost: Floats, grow: bool = True
) -> tuple[Floats, Floats, Floats]:
    # Unsigned, so that the loops need not check for places counted from the end
    starts, rows = tensor.values.indptr, tensor.values.indices
    cells = starts.view(np.uint32), rows.view(np.uint32), tensor.values.data
    by_row = np.ascontiguousarray(elution.T)
    gathered, gram = np.zeros_like(elution), np.zeros((model.rank, model.rank), np.float32)
    errors = np.zeros(len(cost), np.float32)
    overlap = elution @ by_row
    _update_spectra(*cells, by_row, overlap, cost, grow, model.spectra, gathered, gram, errors)
    return gathered, gram, errors


@compiled
def _update_spectra(
    starts: Ints,
    rows: Ints,
    values: Floats,
    elution: Floats,
    overlap: Floats,
    cost: Floats,
    grow: bool,
    spectra: Floats,
    gathered: Floats,
    gram: Floats,
    errors: Floats,
) -> None:
    """Non-negative least squares of each bin by coordinate descent; then X M and M'M are summed."""
    rank = spectra.shape[1]
    projected, slope = np.empty(rank, np.float32), np.empty(rank, np.float32)
    inverse = np.empty(rank, np.float32)
    for f in range(rank):
        inverse[f] = 1 / (overlap[f, f] + 1e-9)
    for m in range(len(spectra)):
        total = np.float32(0)
        for g in range(rank):
            projected[g] = 0
        first, stop = starts[m], starts[m + 1]
        for at in range(first, stop):
            total += values[at] * values[at]
        for at in range(first, stop - 3, 4):  # four cells at once save most of the stores
            a, b, c, d = rows[at], rows[at + 1], rows[at + 2], rows[at + 3]
            w, x, y, z = values[at], values[at + 1], values[at + 2], values[at + 3]
            for g in range(rank):
                projected[g] += (
                    w * elution[a, g] + x * elution[b, g] + y * elution[c, g] + z * elution[d, g]
                )
        for at in range(stop - (stop - first) % 4, stop):
            for g in range(rank):
                projected[g] += values[at] * elution[rows[at], g]
        for g in range(rank):
            slope[g] = projected[g]
        for f in range(rank):
            size = spectra[m, f]
            if size > 0:
                for g in range(rank):
                    slope[g] -= size * overlap[f, g]
        for _ in range(_SWEEPS):
            moved = np.float32(0)
            for f in range(rank):
                if spectra[m, f] > 0 or (grow and slope[f] > cost[m]):
                    step = max((slope[f] - cost[m]) * inverse[f], -spectra[m, f])
                    spectra[m, f] += step
                    moved += step * step
                    for g in range(rank):
                        slope[g] -= step * overlap[f, g]
            if moved < _SETTLED * total:
                break
        for f in range(rank):
            size = spectra[m, f]
            if size > 0:
                total -= size * (projected[f] + slope[f])
                for g in range(rank):
                    gram[f, g] += size * spectra[m, g]
                for at in range(first, stop):
                    gathered[f, rows[at]] += size * values[at]
        errors[m] = total


@compiled
def _update_elution(
    amounts: Floats,
    profiles: Floats,
    shifts: Floats,
    elution: Floats,
    gathered: Floats,
    gram: Floats,
    max_shift: float,
    stiffness: float,
) -> Floats:
    """Fit each component to what the others leave; returns the lengths that were divided out."""
    rank, runs = amounts.shape
    cycles, lengths = profiles.shape[1], np.zeros(rank, np.float32)
    for f in range(rank):
        if gram[f, f] <= 0:
            continue
        lack = gathered[f]  # becomes the best free elution minus the present one, times gram[f, f]
        for g in range(rank):
            if gram[f, g] > 0:
                for at in range(runs * cycles):
                    lack[at] -= gram[f, g] * elution[g, at]
        step, weight = np.zeros(cycles), np.zeros(cycles)
        for i in range(runs):
            for t in range(cycles):
                below, part = _place(t - shifts[f, i], cycles)
                pull = amounts[f, i] * lack[i * cycles + t] / gram[f, f]
                step[below] += (1 - part) * pull
                step[below + 1] += part * pull
                weight[below] += (1 - part) * amounts[f, i] ** 2
                weight[below + 1] += part * amounts[f, i] ** 2
        for t in range(cycles):
            profiles[f, t] = max(profiles[f, t] + step[t] / (weight[t] + 1e-12), 0.0)
        square = 0.0
        for i in range(runs):
            own = elution[f, i * cycles : (i + 1) * cycles]
            for t in range(cycles):
                own[t] += lack[i * cycles + t] / gram[f, f]
            amounts[f, i], shifts[f, i] = _fit_run(
                own, profiles[f], shifts[f, i], max_shift, stiffness / gram[f, f]
            )
            for t in range(cycles):
                square += own[t] ** 2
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
                elution[f, at] *= (elution[f, at] > _TINY * lengths[f]) / lengths[f]
    return lengths


@compiled
def _fit_run(
    trace: Floats, profile: Floats, shift: float, max_shift: float, stiffness: float
) -> tuple[float, float]:
    """A Gauss-Newton step for the shift, then the amount. `trace` is replaced by its fit."""
    cycles, amount = len(profile), 0.0
    for moves in (True, False):
        match = square = pull = lean = steepness = 0.0
        for t in range(cycles):
            below, part = _place(t - shift, cycles)
            slope = profile[below + 1] - profile[below]
            height = profile[below] + part * slope
            match += height * trace[t]
            square += height * height
            pull += slope * trace[t]
            lean += slope * height
            steepness += slope * slope
        amount = max(match, 0.0) / (square + 1e-20)
        if moves:
            force = amount * (pull - amount * lean) + stiffness * shift
            step = force / (amount * amount * steepness + stiffness + 1e-20)
            shift = min(max(shift - min(max(step, -0.5), 0.5), -max_shift), max_shift)
    for t in range(cycles):
        below, part = _place(t - shift, cycles)
        trace[t] = amount * (profile[below] * (1 - part) + profile[below + 1] * part)
    return amount, shift


@compiled
def _place(at: float, cycles: int) -> tuple[int, float]:
    inside = min(max(at, 0.0), cycles - 1.0)
    below = min(int(inside), cycles - 2)
    return below, inside - below

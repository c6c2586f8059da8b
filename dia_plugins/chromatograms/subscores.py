"""Avant-garde's subscores of a set of transitions (Vaca Jacome et al. 2019).

An observation is one label in one run. Everything that the subscores need from its traces is
reduced once, so that scoring a subset never touches a trace.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.compiled import compiled, inlined, select


class MassLimits(NamedTuple):
    offset_ppm: Floats  # (run,)
    tolerance_ppm: float
    cutoff_ppm: float


class PeakSet(NamedTuple):
    """Some peaks of an analyte, each in the same transitions."""

    zones: Ints  # (run, label, 2) first and last point
    runs: Ints  # (observation,)
    labels: Ints  # (observation,)
    transitions: Ints


class Source(NamedTuple):
    """(run, label, transition, point)"""

    scored: Floats
    raw: Floats
    errors_ppm: Floats  # empty if unknown


class ShapeGate(NamedTuple):
    """A peak has a shape only where two traces stay above the floor for some points."""

    signal_floor: float  # of each trace's maximum
    consecutive: int


class Observations(NamedTuple):
    """The peaks of a pool of transitions. Observations are the last axis, so loops vectorise."""

    label: Ints  # (observation,)
    area: Floats  # (transition, observation) plain sums
    product: Floats  # (transition, transition, observation) of traces scaled to a maximum of 1
    inverse_length: Floats  # (transition, observation) of those; 0 if empty or gated
    error_ppm: Floats  # (transition, observation) intensity-weighted; NaN without mass errors
    mass: Floats  # (transition, observation) the ramp of that error
    library: Floats  # (transition,) zeros without a library


class Parts(NamedTuple):
    """(observation,) what the subscores of a subset are made of. Cosines of an empty peak are 0."""

    mean_shape: Floats  # the mean cosine of the traces with their mean
    rest_shape: Floats  # the same without the best one
    mass: Floats
    library: Floats  # the cosine of the areas with the library
    profile: Floats  # with the sum of the label's observations
    trusted_profile: Floats  # with the sum of the best observations
    spread: Floats  # the total area over the largest


@inlined
def ramp(error_ppm: float, tolerance_ppm: float, cutoff_ppm: float) -> float:
    """1 up to the tolerance, falling to 0 at the cut-off."""
    return min(max((cutoff_ppm - error_ppm) / (cutoff_ppm - tolerance_ppm), 0.0), 1.0)


def published_subscores(seen: Observations) -> Floats:
    """(observation, 4) PSS, SLS, M and MPRA of the whole pool; NaN without library or errors."""
    parts = score_subset(seen, np.arange(len(seen.area)))
    subscores = (
        parts.mean_shape * parts.rest_shape,
        parts.library * (1 if seen.library.any() else np.nan),
        np.where(np.isnan(seen.error_ppm[0]), np.nan, parts.mass),
        parts.profile * parts.trusted_profile,
    )
    return np.minimum(np.array(subscores).T, 1)


def usable_library(intensities: Floats, members: Bools) -> Floats:
    """(transition,) zeros unless the library knows two members, and at least half of them."""
    library = np.where(intensities > 0, intensities, 0.0)
    known = np.count_nonzero(library[members])
    return library if known >= max(2, members.sum() / 2) else np.zeros(len(library))


@compiled
def observe(source: Source, peaks: PeakSet, limits: MassLimits, gate: ShapeGate) -> Observations:
    """Reduce the peaks' traces; the library is left at zero."""
    zones, runs, labels, pool = peaks
    m, n = len(pool), len(runs)
    seen = Observations(
        label=labels,
        area=np.zeros((m, n)),
        product=np.zeros((m, m, n)),
        inverse_length=np.zeros((m, n)),
        error_ppm=np.full((m, n), np.nan),
        mass=np.full((m, n), 1.0),
        library=np.zeros(m),
    )
    streak = np.empty(m, np.int64)
    for r in range(n):
        run, label = runs[r], labels[r]
        start, stop = zones[run, label, 0], zones[run, label, 1] + 1
        scaled = np.empty((m, stop - start))
        for j in range(m):
            trace = source.scored[run, label, pool[j]][start:stop]
            seen.area[j, r] = _scale(trace, scaled[j])
            if len(source.errors_ppm):
                raw = source.raw[run, label, pool[j]][start:stop]
                errors = source.errors_ppm[run, label, pool[j]][start:stop]
                error = _weighted_error(trace, raw, errors, limits.offset_ppm[run])
                seen.error_ppm[j, r] = error
                seen.mass[j, r] = ramp(error, limits.tolerance_ppm, limits.cutoff_ppm)
        is_open = _two_rise_together(scaled, gate, streak)
        for j in range(m):
            for k in range(j + 1):
                product = 0.0
                for t in range(stop - start):
                    product += scaled[j, t] * scaled[k, t]
                seen.product[j, k, r] = seen.product[k, j, r] = product
            if is_open and seen.area[j, r] > 0:
                seen.inverse_length[j, r] = 1 / np.sqrt(seen.product[j, j, r])
    return seen


@inlined
def _scale(trace: Floats, out: Floats) -> float:
    """Scale to a maximum of 1 and return the sum."""
    top = total = 0.0
    for t in range(len(trace)):
        top, total = max(top, trace[t]), total + trace[t]
    for t in range(len(trace)):
        out[t] = trace[t] / top if top > 0 else 0.0
    return total


@inlined
def _weighted_error(trace: Floats, raw: Floats, errors_ppm: Floats, offset_ppm: float) -> float:
    """Smoothing spreads signal to points that measured nothing, and so have no error."""
    weighted = total = 0.0
    for t in range(len(trace)):
        weight = min(trace[t], raw[t])
        weighted, total = weighted + weight * abs(errors_ppm[t] - offset_ppm), total + weight
    return weighted / total if total > 0 else 0.0


@inlined
def _two_rise_together(scaled: Floats, gate: ShapeGate, streak: Ints) -> bool:
    streak[:] = 0
    for t in range(scaled.shape[1]):
        risen = 0
        for j in range(len(scaled)):
            streak[j] = streak[j] + 1 if scaled[j, t] > gate.signal_floor else 0
            risen += streak[j] >= gate.consecutive
        if risen >= 2:
            return True
    return False


@compiled
def shape_cosines(seen: Observations, subset: Ints, scored: Ints) -> Floats:
    """(scored, observation) cosines with the mean scaled trace of the subset."""
    n = len(seen.label)
    cosines, square = np.zeros((len(scored), n)), np.full(n, 1e-300)
    for i in range(len(scored)):
        out, inside = cosines[i], False
        for k in subset:
            inside = inside or k == scored[i]
            product = seen.product[scored[i], k]
            for r in range(n):
                out[r] += product[r]
        for r in range(n if inside else 0):
            square[r] += out[r]
    for r in range(n):
        square[r] = 1 / np.sqrt(square[r])
    for i in range(len(scored)):
        out, inverse_length = cosines[i], seen.inverse_length[scored[i]]
        for r in range(n):
            out[r] *= inverse_length[r] * square[r]
    return cosines


@compiled
def score_subset(seen: Observations, subset: Ints) -> Parts:
    """Score every observation as if it had only these transitions."""
    n, size = len(seen.label), len(subset)
    mean_shape, rest_shape, mean_mass, spread = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    library, profile, trusted_profile = np.zeros(n), np.zeros(n), np.zeros(n)
    best, largest = np.zeros(n), np.full(n, 1e-300)
    cosines, inverse_length = shape_cosines(seen, subset, subset), np.full(n, 1e-300)
    for i in range(size):
        area, mass = seen.area[subset[i]], seen.mass[subset[i]]
        for r in range(n):
            mean_shape[r] += cosines[i, r]
            mean_mass[r] += mass[r]
            spread[r] += area[r]
            best[r], largest[r] = max(best[r], cosines[i, r]), max(largest[r], area[r])
            inverse_length[r] += area[r] * area[r]
    for r in range(n):
        rest_shape[r] = (mean_shape[r] - best[r]) / max(size - 1, 1)
        mean_shape[r] /= size
        mean_mass[r] /= size
        spread[r] /= largest[r]
        inverse_length[r] = 1 / np.sqrt(inverse_length[r])

    _add_cosines(seen, subset, seen.library, inverse_length, library)
    trusted = _trusted(mean_shape, mean_mass)
    _add_cosines(seen, subset, _summed(seen, subset, trusted), inverse_length, trusted_profile)
    own, scale = np.empty(n, np.bool_), np.empty(n)
    for label in range(seen.label.max() + 1):
        for r in range(n):
            own[r] = seen.label[r] == label
            scale[r] = inverse_length[r] * own[r]
        _add_cosines(seen, subset, _summed(seen, subset, own), scale, profile)
    return Parts(mean_shape, rest_shape, mean_mass, library, profile, trusted_profile, spread)


@compiled
def _summed(seen: Observations, subset: Ints, chosen: Bools) -> Floats:
    profile = np.zeros(len(seen.area))
    for j in subset:
        total, area = 0.0, seen.area[j]
        for r in range(len(chosen)):
            total += area[r] * chosen[r]
        profile[j] = total
    return profile


@inlined
def _add_cosines(
    seen: Observations, subset: Ints, profile: Floats, inverse_length: Floats, out: Floats
) -> None:
    square = 1e-300
    for j in subset:
        square += profile[j] * profile[j]
    for j in subset:
        share, area = profile[j] / np.sqrt(square), seen.area[j]
        for r in range(len(out)):
            out[r] += share * area[r] * inverse_length[r]


@compiled
def _trusted(shape: Floats, mass: Floats) -> Bools:
    """Observations in the best quarter by both shape and mass error, else the best of each."""
    n = len(shape)
    quarter, trusted, any_trusted = max(n // 4, 1), np.empty(n, np.bool_), False
    min_shape, min_mass = select(shape.copy(), n - quarter), select(mass.copy(), n - quarter)
    for r in range(n):
        trusted[r] = shape[r] >= min_shape and mass[r] >= min_mass
        any_trusted = any_trusted or trusted[r]
    if not any_trusted:
        rank = n - max(quarter // 2, 1)
        min_shape, min_mass = select(shape.copy(), rank), select(mass.copy(), rank)
        for r in range(n):
            trusted[r] = shape[r] >= min_shape or mass[r] >= min_mass
    return trusted

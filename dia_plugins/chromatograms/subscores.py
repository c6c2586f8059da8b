"""Avant-garde's subscores of a set of transitions (Vaca Jacome et al. 2019).

An observation is one label in one run. Everything that the subscores need from its traces is
reduced once, so that scoring a subset never touches a trace.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.compiled import compiled, dot, inlined, select, without_arrays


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
    scored: Floats  # (run, label, transition, point)
    raw: Floats  # like those
    errors_ppm: Floats  # like those; empty if unknown
    library: Floats  # (transition,) zeros without a library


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


@compiled
def usable_library(intensities: Floats, members: Bools) -> Floats:
    """(transition,) zeros unless the library knows two members, and at least half of them."""
    library, count, known = np.zeros(len(members)), 0, 0
    for j in range(len(members)):
        library[j] = intensities[j] if intensities[j] > 0 else 0.0
        count, known = count + members[j], known + (members[j] and intensities[j] > 0)
    return library if known >= max(2, count / 2) else np.zeros(len(members))


@compiled
def peak_set(zones: Ints, is_wanted: Bools, transitions: Ints) -> PeakSet:
    """The wanted (run, label) that have a zone."""
    runs, labels, count = np.empty(is_wanted.size, np.int64), np.empty(is_wanted.size, np.int64), 0
    for run in range(len(zones)):
        for label in range(zones.shape[1]):
            runs[count], labels[count] = run, label
            count += is_wanted[run, label] and zones[run, label, 0] >= 0
    return PeakSet(zones, runs[:count], labels[:count], transitions)


@compiled
def observe(source: Source, peaks: PeakSet, limits: MassLimits, gate: ShapeGate) -> Observations:
    """Reduce the peaks' traces."""
    zones, runs, labels, pool = peaks
    m, n = len(pool), len(runs)
    seen = Observations(
        label=labels,
        area=np.zeros((m, n)),
        product=np.zeros((m, m, n)),
        inverse_length=np.zeros((m, n)),
        error_ppm=np.full((m, n), np.nan),
        mass=np.full((m, n), 1.0),
        library=np.empty(m),
    )
    for j in range(m):
        seen.library[j] = source.library[pool[j]]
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


class Room(NamedTuple):
    """For scoring one subset after another, as asking for memory takes longer than the sums."""

    parts: Parts
    cosines: Floats  # (transition, observation)
    inverse_length: Floats  # (observation,) of the areas
    weight: Floats  # (observation,)
    spare: Floats  # (observation,)
    profile: Floats  # (transition,)


@compiled
def room_for(seen: Observations) -> Room:
    m, n = seen.area.shape
    rows = np.empty((10, n))
    parts = Parts(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6])
    return Room(parts, np.empty((m, n)), rows[7], rows[8], rows[9], np.empty(m))


@without_arrays
def shape_cosines(seen: Observations, subset: Ints, scored: Ints, room: Room) -> None:
    """Fill `room.cosines` with those of the `scored` with the subset's mean scaled trace."""
    n, cosines, square = len(seen.label), room.cosines, room.spare
    square[:] = 1e-300
    for i in range(len(scored)):
        out, inside = cosines[i], False
        out[:] = 0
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


@without_arrays
def score_subset(seen: Observations, subset: Ints, room: Room) -> None:
    """Fill `room.parts`, as if every observation had only these transitions."""
    parts, size, inverse_length, weight = room.parts, len(subset), room.inverse_length, room.weight
    shape_cosines(seen, subset, subset, room)
    for r in range(len(seen.label)):
        shape = mass = total = best = 0.0
        largest = squares = 1e-300
        for i, j in enumerate(subset):
            cosine, area = room.cosines[i, r], seen.area[j, r]
            shape, mass, total = shape + cosine, mass + seen.mass[j, r], total + area
            best, largest, squares = max(best, cosine), max(largest, area), squares + area * area
        parts.mean_shape[r], parts.rest_shape[r] = shape / size, (shape - best) / max(size - 1, 1)
        parts.mass[r], parts.spread[r] = mass / size, total / largest
        parts.library[r] = parts.profile[r] = parts.trusted_profile[r] = 0
        inverse_length[r] = 1 / np.sqrt(squares)

    _add_cosines(seen, subset, seen.library, inverse_length, parts.library)
    _mark_trusted(parts.mean_shape, parts.mass, weight, room.spare)
    _sum_areas(seen, subset, weight, room.profile)
    _add_cosines(seen, subset, room.profile, inverse_length, parts.trusted_profile)
    labels = 0
    for label in seen.label:
        labels = max(labels, label + 1)
    for label in range(labels):
        for r in range(len(weight)):
            weight[r] = seen.label[r] == label
            room.spare[r] = inverse_length[r] * weight[r]
        _sum_areas(seen, subset, weight, room.profile)
        _add_cosines(seen, subset, room.profile, room.spare, parts.profile)


@inlined
def _sum_areas(seen: Observations, subset: Ints, weight: Floats, profile: Floats) -> None:
    for j in subset:
        profile[j] = dot(seen.area[j], weight)


@inlined
def _add_cosines(
    seen: Observations, subset: Ints, profile: Floats, inverse_length: Floats, out: Floats
) -> None:
    square = 1e-300
    for j in subset:
        square += profile[j] * profile[j]
    per_length = 1 / np.sqrt(square)
    for j in subset:
        share, area = profile[j] * per_length, seen.area[j]
        for r in range(len(out)):
            out[r] += share * area[r] * inverse_length[r]


@inlined
def _mark_trusted(shape: Floats, mass: Floats, trusted: Floats, work: Floats) -> None:
    """1 for those in the best quarter by both shape and mass error, else the best of each."""
    quarter, count = max(len(shape) // 4, 1), 0.0
    min_shape, min_mass = _nth_best(shape, quarter, work), _nth_best(mass, quarter, work)
    for r in range(len(shape)):
        trusted[r] = shape[r] >= min_shape and mass[r] >= min_mass
        count += trusted[r]
    if not count:
        eighth = max(quarter // 2, 1)
        min_shape, min_mass = _nth_best(shape, eighth, work), _nth_best(mass, eighth, work)
        for r in range(len(shape)):
            trusted[r] = shape[r] >= min_shape or mass[r] >= min_mass


@without_arrays
def _nth_best(values: Floats, n: int, work: Floats) -> float:
    for r in range(len(values)):
        work[r] = values[r]
    return select(work, len(values) - n)

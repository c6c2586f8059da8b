"""Avant-garde's subscores of a set of transitions (Vaca Jacome et al. 2019)."""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.compiled import compiled, dot, inlined, select, without_arrays
from dia_plugins.peaks.observations import Observations


class Parts(NamedTuple):
    """(observation,) what the subscores of a subset are made of. Cosines of an empty peak are 0."""

    mean_shape: Floats  # the mean cosine of the traces with their mean
    rest_shape: Floats  # the same without the best one
    mass: Floats
    library: Floats  # the cosine of the areas with the library
    profile: Floats  # with the sum of the label's observations
    trusted_profile: Floats  # with the sum of the best observations
    spread: Floats  # the total area over the largest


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

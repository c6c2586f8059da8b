"""The fitness of subsets of a pool of transitions."""

from typing import NamedTuple

import numpy as np

from dia_plugins.curation import tuning
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled, inlined, without_arrays
from dia_plugins.peaks.observations import Observations
from dia_plugins.peaks.subscores import Parts, Room, room_for, score_subset


class _Terms(NamedTuple):
    min_size: int
    barred: Bools  # (transition,) beyond the mass cut-off in most observations
    is_top: Bools  # (transition,) among the library's most intense
    min_top: int
    intensity_weight: float
    mass_weight: float
    library_limit: float
    agreement_weight: float
    disagreement: Floats  # (transition, transition)
    allowance: Floats  # (transition,)
    share: Floats  # (observation,) weights that give each label the same say


class Fitness(NamedTuple):
    """Of a subset S of a pool of transitions; -inf if it is not allowed.

        F(S) = (1 - a - b) (MPRA + PSS) + a I + b M + 0.05 T(SLS)  +  w/m sum over S of (v_j - d_j)

    The first part is Avant-garde's. In the second, d_j is the mean disagreement of transition j
    with the rest of S, v_j its allowance and m the size of the pool. A clean one adds to F.
    """

    seen: Observations
    terms: _Terms


@compiled
def fitness_of(
    seen: Observations,
    disagreement: Floats,
    allowance: Floats,
    cutoff_ppm: float,
    settings: CurationSettings,
) -> Fitness:
    min_size = min(settings.min_transitions, len(allowance))
    barred = _barred(seen.error_ppm, cutoff_ppm, min_size)
    is_top = _most_intense(seen.library, settings.library_top) & ~barred
    terms = _Terms(
        min_size=min_size,
        barred=barred,
        is_top=is_top,
        min_top=min(settings.min_library_top, int(is_top.sum())),
        intensity_weight=settings.intensity_weight,
        mass_weight=settings.mass_weight,
        library_limit=settings.library_limit,
        agreement_weight=settings.agreement_weight,
        disagreement=disagreement,
        allowance=allowance,
        share=_equal_say(seen.label),
    )
    return Fitness(seen, terms)


@compiled
def _equal_say(labels: Ints) -> Floats:
    per_label, distinct, share = np.zeros(labels.max() + 1), 0, np.empty(len(labels))
    for label in labels:
        distinct += per_label[label] == 0
        per_label[label] += 1
    for r, label in enumerate(labels):
        share[r] = 1 / (per_label[label] * distinct)
    return share


@compiled
def _barred(error_ppm: Floats, cutoff_ppm: float, min_size: int) -> Bools:
    """None is, if too few would be left."""
    barred, left = np.empty(len(error_ppm), np.bool_), 0
    for j, errors_ppm in enumerate(error_ppm):
        beyond = 0
        for own_ppm in errors_ppm:
            beyond += own_ppm >= cutoff_ppm
        barred[j] = 2 * beyond > len(errors_ppm)
        left += not barred[j]
    return barred if left >= min_size else np.zeros(len(barred), np.bool_)


@compiled
def _most_intense(library: Floats, count: int) -> Bools:
    """The earlier of two equals comes first."""
    is_top = np.empty(len(library), np.bool_)
    for j, own in enumerate(library):
        ahead = 0
        for k, other in enumerate(library):
            ahead += other > own or (other == own and k < j)
        is_top[j] = own > 0 and ahead < count
    return is_top


@compiled
def evaluate(fitness: Fitness, subsets: Bools) -> Floats:
    """Of each row of (subset, transition) masks."""
    seen, terms = fitness
    values, members = np.full(len(subsets), -np.inf), np.arange(subsets.shape[1])
    room = room_for(seen)
    score_subset(seen, members, room)
    _evaluate_in(room, subsets, seen, terms, room.parts.spread.copy(), members, values)
    return values


@without_arrays
def _evaluate_in(
    room: Room,
    subsets: Bools,
    seen: Observations,
    terms: _Terms,
    pool_spread: Floats,
    members: Ints,
    values: Floats,
) -> None:
    for n in range(len(subsets)):
        size = top = barred = 0
        for j in range(subsets.shape[1]):
            if subsets[n, j]:
                members[size], size, top = j, size + 1, top + terms.is_top[j]
                barred += terms.barred[j]
        if size >= terms.min_size and top >= terms.min_top and not barred:
            score_subset(seen, members[:size], room)
            values[n] = _published(room.parts, pool_spread, terms)
            values[n] += terms.agreement_weight * _net_agreement(members[:size], terms)


@inlined
def _published(parts: Parts, pool_spread: Floats, terms: _Terms) -> float:
    n = len(pool_spread)
    shape = rest = mass = library = profile = trusted = intensity = shares = 0.0
    for r in range(n):
        shape += parts.mean_shape[r] / n
        rest += parts.rest_shape[r] / n
        mass += parts.mass[r] / n
        share = terms.share[r] if pool_spread[r] > 0 else 0.0  # an empty peak has no cosines
        library += share * parts.library[r]
        profile += share * parts.profile[r]
        trusted += share * parts.trusted_profile[r]
        intensity += share * parts.spread[r] / max(pool_spread[r], 1.0)
        shares += share
    shares = max(shares, 1e-100)
    return (
        (1 - terms.intensity_weight - terms.mass_weight)
        * (profile * trusted / shares**2 + shape * rest)
        + terms.intensity_weight * intensity / shares
        + terms.mass_weight * mass
        + tuning.LIBRARY_WEIGHT * library_transform(library / shares, terms.library_limit)
    )


@inlined
def library_transform(cosine: float, limit: float) -> float:
    """T: the polyline through (0, 0), (0.95 limit, 0.1), (limit, 0.85), ((1 + limit)/2, 1)."""
    if cosine < 0.95 * limit:
        return 0.1 * cosine / (0.95 * limit)
    if cosine < limit:
        return 0.1 + 0.75 * (cosine - 0.95 * limit) / (0.05 * limit)
    return min(0.85 + 0.15 * (cosine - limit) / ((1 - limit) / 2), 1.0)


@inlined
def _net_agreement(subset: Ints, terms: _Terms) -> float:
    allowance = disagreement = 0.0
    for j in subset:
        allowance += terms.allowance[j]
        for k in subset:
            disagreement += terms.disagreement[j, k]
    return (allowance - disagreement / max(len(subset) - 1, 1)) / len(terms.allowance)

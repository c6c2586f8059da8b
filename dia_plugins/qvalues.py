"""q-values from targets and decoys."""

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints

_DECOYS_TO_ESTIMATE = 100
_ERROR_BINS = 2000


def q_values(scores: Floats, is_decoy: Bools, least: float = 1.0) -> Floats:
    """The least false discovery rate at which each score is accepted; higher scores are better.

        FDR(s) = (decoys at or above s + 1) / (targets at or above s) x false targets per decoy

    The added decoy keeps small studies honest, and the last factor allows for unequal numbers.
    Tied scores share a value. NaN scores take no part; without both kinds all values are NaN.
    """
    result = np.full(len(scores), np.nan)
    scored = ~np.isnan(scores)
    decoy = is_decoy[scored]
    if decoy.all() or not decoy.any():
        return result
    rank, targets, decoys = _tally(scores[scored], decoy)
    rate = (decoys + 1) / np.maximum(targets, 1e-9) * _false_per_decoy(targets, decoys, least)
    result[scored] = _least_from_below(rate)[rank]
    return result


def competition_q_values(scores: Floats, is_decoy: Bools) -> Floats:
    """(decoys + 1) / targets. Each winner stands for a pair, whose loser ranks last."""
    losers = np.full(len(scores), scores.min() - 1)
    return q_values(np.append(scores, losers), np.append(is_decoy, ~is_decoy))[: len(scores)]


def favoured_q_values(
    scores: Floats, is_decoy: Bools, is_favoured: Bools, bonus: float, least: float
) -> Floats:
    """q-values where some rows are likelier to be true, for reasons outside their scores.

    Those rank `bonus` higher. A favoured target that is false all the same scores like any decoy,
    so every decoy is counted twice: at its own rank for the ordinary false targets, and with the
    bonus for as many favoured ones as are estimated to be false.
    """
    weights = []
    for group in (~is_favoured, is_favoured):
        rows = is_decoy | group
        weights.append(_false_per_decoy(*_tally(scores[rows], is_decoy[rows])[1:], least))
    ranked = np.concatenate((scores + bonus * is_favoured, scores[is_decoy] + bonus))
    false = np.concatenate((is_decoy * weights[0], np.full(is_decoy.sum(), weights[1])))
    _, rank = np.unique(-ranked, return_inverse=True)
    targets = np.bincount(rank[: len(scores)], ~is_decoy, rank.max() + 1).cumsum()
    rate = (np.bincount(rank, false).cumsum() + sum(weights)) / np.maximum(targets, 1e-9)
    return _least_from_below(rate)[rank[: len(scores)]]


def group_q_values(scores: Floats, is_decoy: Bools, groups: Ints, least: float = 1.0) -> Floats:
    """Each row gets the q-value of its group's best score. Targets and decoys never share one."""
    keys, group = np.unique(groups.astype(np.int64) * 2 + is_decoy, return_inverse=True)
    best = np.full(len(keys), np.nan)
    np.fmax.at(best, group, scores)
    return q_values(best, keys % 2 == 1, least)[group]


def error_probabilities(scores: Floats, is_decoy: Bools, least: float = 1.0) -> Floats:
    """The chance that a target with this score is false: the local, monotone ratio of decoys.

    It is the slope of the greatest convex curve under (targets, decoys + 1), which is what
    isotonic regression gives.
    """
    result, scored = np.full(len(scores), np.nan), ~np.isnan(scores)
    if is_decoy[scored].all() or not is_decoy[scored].any():
        return result
    rank, targets, decoys = _tally(scores[scored], is_decoy[scored])
    corners = np.flatnonzero(np.diff(decoys, append=np.inf) > 0)
    every = max(len(corners) // _ERROR_BINS, 1)
    corners = np.union1d(corners[:200], corners[::-every])
    hull = [(0.0, 0.0, -1)]
    for x, y, at in zip(targets[corners], decoys[corners] + 1, corners, strict=True):
        while len(hull) > 1:
            (x0, y0, _), (x1, y1, _) = hull[-2:]
            if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y, int(at)))
    xs, ys, ends = np.array(hull).T
    slopes = np.diff(ys) / np.maximum(np.diff(xs), 1e-9) * _false_per_decoy(targets, decoys, least)
    result[scored] = np.minimum(slopes[np.searchsorted(ends[1:], rank)], 1)
    return result


def _least_from_below(rates: Floats) -> Floats:
    return np.minimum.accumulate(np.minimum(rates, 1)[::-1])[::-1]


def _tally(scores: Floats, is_decoy: Bools) -> tuple[Ints, Floats, Floats]:
    """Each score's rank among the distinct ones, and the targets and decoys up to each rank."""
    _, rank = np.unique(-scores, return_inverse=True)
    return rank, np.bincount(rank, ~is_decoy).cumsum(), np.bincount(rank, is_decoy).cumsum()


def _false_per_decoy(targets: Floats, decoys: Floats, least: float) -> float:
    """At most, every target is false. Given enough decoys, their lower half shows how many are.

    Nearly all targets that score so low are false (Storey 2002). With `least` 1, a decoy never
    counts for less than one target; a lower floor is allowed for with a margin.
    """
    most = targets[-1] / decoys[-1]
    upper = np.searchsorted(decoys, decoys[-1] / 2, "right") - 1
    if decoys[-1] < _DECOYS_TO_ESTIMATE or upper < 0:
        return most
    low_targets, low_decoys = targets[-1] - targets[upper], decoys[-1] - decoys[upper]
    margin = (1 - least) * np.sqrt(low_targets + 1)
    return min(max((low_targets + margin) / low_decoys, least * min(most, 1)), most)

"""q-values from targets and decoys. Higher scores are better, and NaN scores take no part."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.scoring import tuning

_ERROR_BINS = 2000
_EXACT_ERROR_BINS = 200  # among the best scores, each decoy ends a bin


class Pi0(NamedTuple):
    """The share of the targets that is taken to be false."""

    value: float
    is_floor: bool = False  # the estimate was lower


class _Tally(NamedTuple):
    rank: Ints  # of each score among the distinct ones, from the best
    targets: Floats  # (rank,) how many score so well
    decoys: Floats  # (rank,) the same, weighted


def q_values(
    scores: Floats, is_decoy: Bools, pi0: float = 1.0, weights: Floats | None = None
) -> Floats:
    """The least false discovery rate at which each score is accepted.

        FDR(s) = pi0 x (all targets / all decoys) x (decoys at or above s + 1) / (targets there)

    The added decoy keeps small studies honest. Decoys count by their `weights`, if given, which
    should have a mean near 1. Tied scores share a value. Without both kinds all values are NaN.
    """
    result = np.full(len(scores), np.nan)
    if tally := _tally(scores, is_decoy, weights):
        rank, targets, decoys = tally
        false = pi0 * targets[-1] / decoys[-1] * (decoys + 1)
        result[~np.isnan(scores)] = monotone(false / np.maximum(targets, 1e-9))[rank]
    return result


def estimate_pi0(
    scores: Floats, is_decoy: Bools, floor: float, weights: Floats | None = None
) -> Pi0:
    """Storey's (2002) estimate: nearly all targets below the decoys' median are false.

        pi0 = (share of the targets below that median) / (share of the decoys below it)

    With too few decoys it is 1. It is never so low that a decoy counts for less than `floor`
    targets, or for less than `floor` times its share where decoys outnumber them. A floor under
    1 is allowed for by adding (1 - floor) standard errors to the count of targets.
    """
    tally = _tally(scores, is_decoy, weights)
    if not tally or (is_decoy & ~np.isnan(scores)).sum() < tuning.DECOYS_TO_ESTIMATE[floor >= 1]:
        return Pi0(1.0)
    _, targets, decoys = tally
    upper = np.searchsorted(decoys, decoys[-1] / 2, "right") - 1
    if upper < 0:
        return Pi0(1.0)
    low_targets, low_decoys = targets[-1] - targets[upper], decoys[-1] - decoys[upper]
    low_targets += (1 - floor) * np.sqrt(low_targets + 1)
    estimate = (low_targets / targets[-1]) / (low_decoys / decoys[-1])
    pi0_floor = floor * min(decoys[-1] / targets[-1], 1)
    return Pi0(float(min(max(estimate, pi0_floor), 1)), bool(estimate < pi0_floor < 1))


def competition_q_values(scores: Floats, is_decoy: Bools) -> Floats:
    """Target-decoy competition, in which only the better of each pair was kept.

    FDR(s) = (decoys at or above s + 1) / (targets there)
    """
    # Putting back each pair's loser, in last place, makes targets and decoys equal in number.
    losers = np.full(len(scores), scores.min() - 1)
    return q_values(np.append(scores, losers), np.append(is_decoy, ~is_decoy))[: len(scores)]


def best_of_groups(scores: Floats, is_decoy: Bools, groups: Ints) -> tuple[Ints, Ints]:
    """The best row of each group, and each row's group. Targets and decoys never share one.

    Groups are numbered from -1 or 0, without large gaps.
    """
    key, scores = 2 * (groups + 1) + is_decoy, np.fmax(scores, -np.inf)
    best = np.full(key.max(initial=0) + 1, -np.inf, scores.dtype)
    np.maximum.at(best, key, scores)
    rows, first = np.flatnonzero(scores == best[key]), np.full(len(best), len(scores))
    np.minimum.at(first, key[rows], rows)
    exists = first < len(scores)
    return first[exists], (exists.cumsum() - 1)[key]


def cautious_q_values(scores: Floats, is_decoy: Bools) -> Floats:
    """q-values in which a decoy counts for one target or more, however many are present."""
    return q_values(scores, is_decoy, estimate_pi0(scores, is_decoy, floor=1).value)


def group_q_values(scores: Floats, is_decoy: Bools, groups: Ints) -> Floats:
    """Each row gets the cautious q-value of its group's best score."""
    best, group = best_of_groups(scores, is_decoy, groups)
    return cautious_q_values(scores[best], is_decoy[best])[group]


def error_probabilities(
    scores: Floats, is_decoy: Bools, pi0: float = 1.0, weights: Floats | None = None
) -> Floats:
    """The chance that a target with this score is false.

        PEP(s) = pi0 x (all targets / all decoys) x (decoys per target near s)

    The last is the isotonic regression of the decoys, and one more, on the targets in rank order.
    """
    result = np.full(len(scores), np.nan)
    if not (tally := _tally(scores, is_decoy, weights)):
        return result
    rank, targets, decoys = tally
    ends = np.flatnonzero(np.diff(decoys, append=np.inf) > 0)
    ends = np.union1d(ends[:_EXACT_ERROR_BINS], ends[:: -max(len(ends) // _ERROR_BINS, 1)])
    in_bin = np.maximum(np.diff(targets[ends], prepend=0), 1e-9)
    ratio = isotonic_regression(np.diff(decoys[ends] + 1, prepend=0) / in_bin, weights=in_bin).x
    of_bin = np.minimum(ratio * pi0 * targets[-1] / decoys[-1], 1)
    result[~np.isnan(scores)] = of_bin.repeat(np.diff(ends, prepend=-1))[rank]
    return result


def monotone(rates: Floats) -> Floats:
    """The q-value is the lowest FDR of all thresholds that accept a score."""
    return np.minimum.accumulate(np.minimum(rates, 1)[::-1])[::-1]


def _tally(scores: Floats, is_decoy: Bools, weights: Floats | None) -> _Tally | None:
    """Of the scores that are not NaN; None without both targets and decoys among them."""
    scored = ~np.isnan(scores)
    decoy = is_decoy[scored]
    if decoy.all() or not decoy.any():
        return None
    _, rank = np.unique(-scores[scored], return_inverse=True)
    counted = decoy if weights is None else decoy * weights[scored]
    return _Tally(rank, np.bincount(rank, ~decoy).cumsum(), np.bincount(rank, counted).cumsum())


class Tail(NamedTuple):
    """The upper tail, as Weibull's: with x = (score - median)^1.25, it falls exponentially in x.

    mProphet's normal fit is like a power of 2, and real decoys outrun that. Allowing for the error
    of the fitted rate gives

        decoys above x = decoys x (1 + (x - start) / (sources x mean excess))^-sources
    """

    median: float
    start: float
    decoys: float  # above the start
    mean_excess: float
    sources: int  # distinct decoys. One that scores well in every run tells no more than once.

    def decoys_above(self, scores: Floats) -> Floats:
        excess = np.maximum(_stretched(scores, self.median) - self.start, 0)
        return self.decoys * (1 + excess / (self.sources * self.mean_excess)) ** -self.sources


def _stretched(scores: Floats, median: float) -> Floats:
    return np.maximum(scores - median, 0) ** tuning.TAIL_POWER


class NullScores(NamedTuple):
    """The scores of the decoys of one run, or of several that are pooled."""

    scores: Floats  # rising
    weights: Floats  # as decoys of one run
    runs: int
    tail: Tail | None  # None if too few decoys have a score of their own

    @classmethod
    def of(cls, scores: Floats, weights: Floats, decoy: Ints, runs: int = 1) -> "NullScores":
        """`decoy` says whose each score is."""
        order = np.argsort(scores, kind="stable")[: np.count_nonzero(~np.isnan(scores))]
        scores, weights, tail = scores[order].astype(float), weights[order] / runs, None
        size = round(runs * np.clip(tuning.TAIL_SHARE * len(scores) / runs, *tuning.TAIL_DECOYS))
        if 2 * size <= len(scores):
            x = _stretched(scores, median := float(np.median(scores)))
            is_above = x > (start := x[-size - 1])
            if (sources := len(np.unique(decoy[order][is_above]))) >= tuning.TAIL_DECOYS[0]:
                excess = np.average(x[is_above] - start, weights=weights[is_above])
                tail = Tail(median, start, weights[is_above].sum(), float(excess), sources)
        return cls(scores, weights, runs, tail)

    def share_above(self, scores: Floats) -> Floats:
        """The chance that an absent target scores so well.

        Counting adds a decoy for those that a larger sample would have shown. So it could never
        show a rate under 1 / decoys, and beyond the best decoy the fitted tail takes its place.
        """
        at_or_above = np.append(self.weights[::-1].cumsum()[::-1], 0)
        counted = at_or_above[self.scores.searchsorted(scores)]
        fitted = self.tail.decoys_above(scores) if self.tail else np.inf
        return (
            np.clip(fitted, counted + (counted > 0) / self.runs**0.5, counted + 1) / at_or_above[0]
        )


def q_values_against(
    scores: Floats, is_decoy: Bools, absent: Iterable[tuple[float, NullScores]]
) -> Floats:
    """The least false discovery rate at which each score is accepted; NaN for a NaN score.

        FDR(s) = sum of (absent targets x their share above s) / (targets at or above s)

    `absent` has the number of absent targets of each kind, and the scores that such targets get.
    """
    result, is_scored, absent = np.full(len(scores), np.nan), ~np.isnan(scores), list(absent)
    if (is_scored & ~is_decoy).any() and all(len(null.scores) for _, null in absent):
        negated, rank = np.unique(-scores[is_scored].astype(float), return_inverse=True)
        false = sum(count * null.share_above(-negated) for count, null in absent)
        targets = np.bincount(rank, ~is_decoy[is_scored]).cumsum()
        result[is_scored] = monotone(false / np.maximum(targets, 1e-9))[rank]
    return result


class Entrapment(NamedTuple):
    nominal: float
    accepted: int  # targets, with the entrapment hits
    entrapped: int
    estimated_fdr: float


def check_entrapment(q: Floats, is_entrapment: Bools, nominal: float) -> Entrapment:
    """From targets alone: FDR = entrapped x (1 + others / entrapment targets) / accepted.

    A false hit falls on an entrapment target or on another in the ratio of their numbers. This
    overstates the rate where most other targets are truly present.
    """
    accepted = q <= nominal
    entrapped, count = int((accepted & is_entrapment).sum()), int(accepted.sum())
    rate = entrapped * len(q) / max(is_entrapment.sum(), 1) / max(count, 1)
    return Entrapment(nominal, count, entrapped, float(min(rate, 1)))

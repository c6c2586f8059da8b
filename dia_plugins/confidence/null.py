"""How absent targets score, as the decoys show it: counted, and fitted where counting ends."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.confidence.qvalues import monotone

_TAIL_SHARE = 0.2
_TAIL_POWER = 1.25
_TAIL_DECOYS = 5, 50  # the fewest and the most that the tail is fitted to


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
    return np.maximum(scores - median, 0) ** _TAIL_POWER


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
        size = round(runs * np.clip(_TAIL_SHARE * len(scores) / runs, *_TAIL_DECOYS))
        if 2 * size <= len(scores):
            x = _stretched(scores, median := float(np.median(scores)))
            is_above = x > (start := x[-size - 1])
            if (sources := len(np.unique(decoy[order][is_above]))) >= _TAIL_DECOYS[0]:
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

"""The m/z ranges in which a run scans MS1, and which of them to believe where they overlap."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Floats, Ints, Records
from dia_plugins.scans import SURVEY, Scans

_MAX_KINDS = 12  # more ranges than this are those of the peaks, and not of the method
_MIN_REPEATS = 3  # likewise, if the mean range has fewer scans
_SAME_RANGE = 0.8  # overlap over union, of ranges that are known from their peaks only
_SLACK_MZ = 0.1  # so that such a range does not end within its outermost ion


class Division(NamedTuple):
    """Which range gives the peaks in each stretch of m/z."""

    cuts_mz: Floats  # (cut,) rising
    owner: Ints  # (cut + 1,)

    def share_of(self, kind: int, scans: Scans) -> Scans:
        return scans.where(self.owner[np.searchsorted(self.cuts_mz, scans.mz)] == kind)


def survey_kinds(scans: Records, number: Ints) -> tuple[Ints, Floats]:
    """The kind of each MS1 scan, and the (kind, 2) ranges. `number` gives every scan's window."""
    survey = scans[number == SURVEY]
    stated = np.column_stack([survey[name] for name in ("scan_low_mz", "scan_high_mz", "function")])
    found, kind = np.unique(stated, return_inverse=True, axis=0)
    is_range = np.isfinite(found).all() and (found[:, 0] < found[:, 1]).all()
    if is_range and len(found) <= min(_MAX_KINDS, len(survey) / _MIN_REPEATS):
        return kind.ravel(), found[:, :2]
    return _observed_kinds(survey, _places(number, survey["function"]))


def divide_mz(ranges_mz: Floats) -> Division:
    """A range within another is the more sensitive, and wins. Others meet halfway across their
    overlap, since the ends of a range transmit worst. Of equal ones, the first wins.
    """
    low, high = ranges_mz.T
    cuts_mz = np.unique([*low, *high, *np.add.outer(low, high).ravel() / 2])[1:-1]
    edges = np.concatenate(([low.min()], cuts_mz, [high.max()]))
    middle = (edges[:-1, None] + edges[1:, None]) / 2
    depth = np.minimum(middle - low, high - middle)  # (stretch, range); negative outside
    width = high - low
    lies_in = (low[:, None] >= low) & (high[:, None] <= high) & (width[:, None] < width)
    return Division(cuts_mz, np.where((depth > 0) @ lies_in, -np.inf, depth).argmax(1))


def _places(number: Ints, function: Ints) -> Ints:
    """Each MS1 scan's place in the cycle: the window that comes next, and how many scans later."""
    survey, others = np.flatnonzero(number == SURVEY), np.flatnonzero(number != SURVEY)
    following = others[np.minimum(np.searchsorted(others, survey), len(others) - 1)]
    window = number[following]
    if np.sort(np.bincount(window - window.min()))[-_MAX_KINDS:].sum() < 0.9 * len(window):
        window = np.zeros_like(window)  # they come in random order
    ahead = np.clip(following - survey, 0, _MAX_KINDS)
    places = np.column_stack((window, ahead, function))
    return np.unique(places, return_inverse=True, axis=0)[1].ravel()


def _observed_kinds(survey: Records, place: Ints) -> tuple[Ints, Floats]:
    """Places whose peaks span about the same range are of one kind."""
    counts, function = np.bincount(place), np.zeros(place.max() + 1, int)
    function[place] = survey["function"]
    low, high = np.array([_seen_range(survey[place == one]) for one in range(len(counts))]).T
    overlap = np.minimum.outer(high, high) - np.maximum.outer(low, low)
    union = np.maximum.outer(high, high) - np.minimum.outer(low, low)
    is_alike = (overlap >= _SAME_RANGE * union) & np.equal.outer(function, function)
    # A place without any peak matches none, and so goes with the commonest.
    commonest = np.argsort(-counts * np.isfinite(low), kind="stable")
    kind = commonest[is_alike[:, commonest].argmax(1)]
    return kind[place], np.column_stack((low, high))


def _seen_range(scans: Records) -> tuple[float, float]:
    """Without scans of another range, which take this place when one is missing from a cycle."""
    low, high = (scans[name][scans["peaks"] > 0] for name in ("lowest_mz", "highest_mz"))
    if not len(low):
        return np.nan, np.nan
    usual = np.quantile(low, 0.25, method="lower"), np.quantile(high, 0.75, method="higher")
    is_own = (low + high >= 2 * usual[0]) & (low + high <= 2 * usual[1])
    return low[is_own].min() - _SLACK_MZ, high[is_own].max() + _SLACK_MZ

"""Give each window, and MS1, one scan for each cycle.

A cycle may scan MS1 in several m/z ranges, or a window at several collision energies. Left as
they are, such scans would show each ion now and then, and it would be taken for noise.
"""

from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.scans import MS1, Scans
from dia_plugins.spectra.centroids import moved_to, pooled, read_around, sum_ions
from skyline_tool.errors import InputError
from skyline_tool.formats.spectra.reading import CONVERT
from skyline_tool.ledger import Ledger
from skyline_tool.store.scans import LEFT_OUT, Blocks, ScanStore, index_scans, replace_scans
from skyline_tool.store.windows import MIN_CYCLES, Scheme, too_short_error

_MAX_KINDS = 12  # more ranges than this are those of the peaks, and not of the method
_MIN_REPEATS = 3  # likewise, if the mean range has fewer scans
_SAME_RANGE = 0.8  # overlap over union, of ranges that are known from their peaks only
_SLACK_MZ = 0.1  # so that such a range does not end within its outermost ion

_MAX_SIMULTANEOUS = 0.1  # share of scans at the time of the last of their series
_MIN_FREQUENCY = 0.25  # of a kind of scan, beside the commonest of its window
_MIN_SPAN = 0.7  # share of its window's time over which it must recur
_MAX_ENERGIES, _MIN_ALTERNATING = 8, 0.6  # share of scans at another energy than the last
_CYCLE_S_BY_UNIT = {"seconds": (1.0, 0.1, 15.0), "minutes": (60.0, 0.3, 15.0)}  # factor, limits


class Division(NamedTuple):
    """Which range gives the peaks in each stretch of m/z."""

    cuts_mz: Floats  # (cut,) rising
    owner: Ints  # (cut + 1,)

    def share_of(self, kind: int, scans: Scans) -> Scans:
        return scans.where(self.owner[np.searchsorted(self.cuts_mz, scans.mz)] == kind)


def ms1_kinds(scans: Records, number: Ints) -> tuple[Ints, Floats]:
    """The kind of each MS1 scan, and the (kind, 2) ranges. `number` gives every scan's window."""
    ms1 = scans[number == MS1]
    stated = np.column_stack([ms1[name] for name in ("scan_low_mz", "scan_high_mz", "function")])
    found, kind = np.unique(stated, return_inverse=True, axis=0)
    is_range = np.isfinite(found).all() and (found[:, 0] < found[:, 1]).all()
    if is_range and len(found) <= min(_MAX_KINDS, len(ms1) / _MIN_REPEATS):
        return kind.ravel(), found[:, :2]
    return _observed_kinds(ms1, _places(number, ms1["function"]))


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
    ms1, others = np.flatnonzero(number == MS1), np.flatnonzero(number != MS1)
    following = others[np.minimum(np.searchsorted(others, ms1), len(others) - 1)]
    window = number[following]
    if np.sort(np.bincount(window - window.min()))[-_MAX_KINDS:].sum() < 0.9 * len(window):
        window = np.zeros_like(window)  # they come in random order
    ahead = np.clip(following - ms1, 0, _MAX_KINDS)
    places = np.column_stack((window, ahead, function))
    return np.unique(places, return_inverse=True, axis=0)[1].ravel()


def _observed_kinds(ms1: Records, place: Ints) -> tuple[Ints, Floats]:
    """Places whose peaks span about the same range are of one kind."""
    counts, function = np.bincount(place), np.zeros(place.max() + 1, int)
    function[place] = ms1["function"]
    low, high = np.array([_seen_range(ms1[place == one]) for one in range(len(counts))]).T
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


class _Series(NamedTuple):
    """A window's scans by kind. The first kind sets the times."""

    scans: list[Ints]
    division: Division | None = None  # which kind gives each m/z. Without one, they are summed


def times_in_seconds(path: Path, scans: Records, scheme: Scheme, ledger: Ledger) -> Floats:
    """Times without a unit get the only one that gives a likely cycle time."""
    times = scans["time_s"]
    if scans["has_time_unit"].all():
        return times
    cycle = np.median(np.diff(times[scheme.number == 0]))
    likely = {
        unit: factor
        for unit, (factor, least_s, most_s) in _CYCLE_S_BY_UNIT.items()
        if least_s <= factor * cycle <= most_s
    }
    if len(likely) != 1 or scans["has_time_unit"].any():
        raise InputError(path, "has times without a unit, which cannot be inferred", CONVERT)
    [(unit, factor)] = likely.items()
    ledger.note(
        f"{path.name} has times without a unit. They were taken for {unit}, "
        f"which gives a cycle of {factor * cycle:.2g} s."
    )
    return factor * times


def index_by_cycle(
    path: Path, folder: Path, scans: Records, scheme: Scheme, ledger: Ledger
) -> ScanStore:
    """Index the stored peaks by window, joining the scans of a cycle where there are several."""
    by_window = [_ms1_series(path, scans, scheme.number, ledger)]
    for window in range(len(scheme.windows)):
        by_window.append(_fragment_series(path, scans, scheme.number == window, ledger))
    every, number = [own for one in by_window for own in one.scans], np.full(len(scans), LEFT_OUT)
    for series, own in enumerate(every, MS1):
        number[own] = series
    _check_simultaneous(path, [scans["time_s"][own] for own in every])
    store = index_scans(folder, scans, number, len(every) - 1)
    if len(every) == len(by_window):
        return store
    return replace_scans(folder, _joined(store, by_window, ledger), len(scheme.windows))


def _check_simultaneous(path: Path, times_s: list[Floats]) -> None:
    steps_s = np.concatenate([np.diff(own) for own in times_s])
    if (steps_s == 0).mean() > _MAX_SIMULTANEOUS:
        remedy = (
            "If it has ion mobility, convert the vendor file again with: "
            "msconvert RUN --mzML --zlib --combineIonMobilitySpectra"
        )
        raise InputError(path, "has many scans of one window at the same time", remedy)


def _ms1_series(path: Path, scans: Records, number: Ints, ledger: Ledger) -> _Series:
    own = np.flatnonzero(number == MS1)
    if len(own) <= MIN_CYCLES:
        return _Series([own])
    kind, ranges_mz = ms1_kinds(scans, number)
    kinds = _recurring(path, scans["time_s"][own], kind, ledger)
    if len(kinds) == 1:
        return _Series([own[kinds[0]]])
    ranges_mz = ranges_mz[[kind[one][0] for one in kinds]]
    division = divide_mz(ranges_mz)
    used, owner = np.unique(division.owner, return_inverse=True)
    series = [own[kinds[one]] for one in used]
    covered = int(np.sum(kinds)) - sum(map(len, series))
    ledger.skip("MS1 scans: others cover their range", covered)
    if len(used) > 1:
        named = ", ".join(f"{low:.0f}-{high:.0f}" for low, high in sorted(ranges_mz[used].tolist()))
        ledger.note(f"The MS1 scans of each cycle ({named} m/z) were joined into one.")
    return _Series(series, division._replace(owner=owner))


def _fragment_series(path: Path, scans: Records, is_own: Bools, ledger: Ledger) -> _Series:
    own = np.flatnonzero(is_own)
    energy = np.unique(scans["energy_ev"][own].round(), return_inverse=True)[1]
    alternates = energy.max() < _MAX_ENERGIES and (np.diff(energy) != 0).mean() >= _MIN_ALTERNATING
    kind = _MAX_ENERGIES * scans["function"][own].astype(int) + energy * alternates
    kinds = _recurring(path, scans["time_s"][own], kind, ledger)
    if len(kinds) > 1:
        ledger.note(f"The {len(kinds)} collision energies of each cycle were summed.")
    if (cycles := kinds[0].sum()) < MIN_CYCLES:
        raise too_short_error(path, cycles)
    return _Series([own[one] for one in kinds])


def _recurring(path: Path, times_s: Floats, kind: Ints, ledger: Ledger) -> list[Bools]:
    """The scans of each kind that is part of the cycle, the commonest first.

    Kinds that follow each other in a few long stretches are one series.
    """
    if np.count_nonzero(np.diff(kind)) < MIN_CYCLES:
        return [np.ones(len(kind), bool)]
    counts = np.bincount(kind)
    frequent = np.argsort(-counts, kind="stable")[: (counts >= _MIN_FREQUENCY * counts.max()).sum()]
    kinds = [kind == one for one in frequent]
    kinds = [one for one in kinds if np.ptp(times_s[one]) >= _MIN_SPAN * np.ptp(times_s)]
    if not kinds:
        cause = "changes the MS1 ranges or the collision energies of its cycle during the run"
        remedy = 'Build a library from each stretch, cut out with msconvert\'s filter "scanTime"'
        raise InputError(path, cause, remedy)
    ledger.skip("scans: not part of the cycle", len(kind) - int(np.sum(kinds)))
    return kinds


def _joined(store: ScanStore, by_window: list[_Series], ledger: Ledger) -> Blocks:
    """`store` has each series as a window of its own."""
    ends = np.cumsum([MS1, *(len(one.scans) for one in by_window)]).tolist()
    for window, (first, stop) in enumerate(pairwise(ends), MS1):
        division = by_window[window - MS1].division
        if division and stop - first > 1:
            _count_covered(store, range(first, stop), division, ledger)
        for scans in store.blocks(first):
            others = (read_around(store, other, scans.times_s) for other in range(first + 1, stop))
            parts = [scans, *(moved_to(other, scans.times_s) for other in others)]
            yield window, _join(parts, division)


def _join(parts: list[Scans], division: Division | None) -> Scans:
    if len(parts) == 1:
        return parts[0]
    if division:
        return pooled([division.share_of(kind, part) for kind, part in enumerate(parts)])
    return sum_ions(pooled(parts))


def _count_covered(store: ScanStore, series: range, division: Division, ledger: Ledger) -> None:
    for kind, one in enumerate(series):
        for scans in store.blocks(one):
            covered = len(scans.mz) - len(division.share_of(kind, scans).mz)
            ledger.skip("MS1 peaks: another scan of the cycle gives their m/z", covered)

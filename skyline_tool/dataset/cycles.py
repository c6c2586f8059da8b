"""Give each window, and the survey, one scan for each cycle.

A cycle may scan MS1 in several m/z ranges, or a window at several collision energies. Left as
they are, such scans would show each ion now and then, and it would be taken for noise.
"""

from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.peak_lists import moved_to, pooled, read_around, sum_ions
from dia_plugins.scans import SURVEY, Scans
from skyline_tool.dataset.scan_store import LEFT_OUT, Blocks, ScanStore, index_scans, replace_scans
from skyline_tool.dataset.survey_ranges import Division, divide_mz, survey_kinds
from skyline_tool.dataset.windows import MIN_CYCLES, Scheme, too_short_error
from skyline_tool.errors import InputError
from skyline_tool.formats.spectra.elements import CONVERT
from skyline_tool.ledger import Ledger

_MAX_SIMULTANEOUS = 0.1  # share of scans at the time of the last of their series
_MIN_FREQUENCY = 0.25  # of a kind of scan, beside the commonest of its window
_MIN_SPAN = 0.7  # share of its window's time over which it must recur
_MAX_ENERGIES, _MIN_ALTERNATING = 8, 0.6  # share of scans at another energy than the last
_CYCLE_S_BY_UNIT = {"seconds": (1.0, 0.1, 15.0), "minutes": (60.0, 0.3, 15.0)}  # factor, limits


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
    by_window = [_survey_series(path, scans, scheme.number, ledger)]
    for window in range(len(scheme.windows)):
        by_window.append(_fragment_series(path, scans, scheme.number == window, ledger))
    every, number = [own for one in by_window for own in one.scans], np.full(len(scans), LEFT_OUT)
    for series, own in enumerate(every, SURVEY):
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


def _survey_series(path: Path, scans: Records, number: Ints, ledger: Ledger) -> _Series:
    own = np.flatnonzero(number == SURVEY)
    if len(own) <= MIN_CYCLES:
        return _Series([own])
    kind, ranges_mz = survey_kinds(scans, number)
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
    ends = np.cumsum([SURVEY, *(len(one.scans) for one in by_window)]).tolist()
    for window, (first, stop) in enumerate(pairwise(ends), SURVEY):
        division = by_window[window - SURVEY].division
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

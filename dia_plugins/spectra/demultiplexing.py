"""Demultiplex staggered isolation windows, after Amodei et al. (2019).

Successive cycles shift their windows by half a width, or a third. The edges cut the m/z range into
sub-windows, and a scan of window i measures, for each ion, the sum of the k that it covers:

    y[i] = x[i] + ... + x[i + k - 1]        x >= 0

The neighbouring windows, interpolated to the scan's time, give the other equations. The solution
only sets the proportions: the shares of a peak sum to its measured intensity.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Floats
from dia_plugins.data.scans import Run, Scans, Window
from dia_plugins.spectra.centroids import intensity_at, read_around

_FOLDS = 2, 3  # how many windows may cover one m/z
_MAX_MARGIN_MZ, _MAX_MARGIN_SHARE = 2.1, 0.25  # of an overlap that only guards the edges
_ROUNDING_MZ = 0.1
_MIN_LAG = 0.4  # between the scans of overlapping windows, as a share of the even spacing
_REACH = 3  # neighbours on each side
_ITERATIONS = 40
_MIN_SHARE = 0.1  # a smaller one is within the error of the interpolation
_SCANS_PER_READ = 64


class Stagger(NamedTuple):
    """Successive windows of a run that overlap in a regular way."""

    members: range  # their numbers in the run
    sub_windows: tuple[Window, ...]
    covers: Floats  # (member, sub-window) 1 or 0


def find_staggers(run: Run, windows: Sequence[Window]) -> list[Stagger]:
    """The staggered stretches of the rising windows; usually all of them, or none."""
    low, high = np.array(windows).T
    is_apart = high[:-1] - low[1:] <= _margin_mz(low, high)[:-1]
    ends = [0, *(np.flatnonzero(is_apart) + 1).tolist(), len(windows)]
    return [
        _cut(range(first, stop), low[first:stop], high[first:stop], fold)
        for first, stop in pairwise(ends)
        for fold in _FOLDS
        if _is_staggered(low[first:stop], high[first:stop], fold)
        and _take_turns(run, range(first, stop), fold)
    ]


def demultiplex(run: Run, stagger: Stagger) -> Iterator[tuple[int, Scans]]:
    """Yields a sub-window's number and some of its scans, until every scan is shared out."""
    for member, window in enumerate(stagger.members):
        for first in range(0, len(run.times_s(window)), _SCANS_PER_READ):
            scans = run.read(window, first, first + _SCANS_PER_READ)
            own = np.flatnonzero(stagger.covers[member]).tolist()
            for sub_window, share in zip(own, _shares(run, stagger, member, scans), strict=True):
                yield sub_window, _scaled(scans, share)


def _margin_mz(low: Floats, high: Floats) -> Floats:
    return np.minimum(_MAX_MARGIN_SHARE * (high - low), _MAX_MARGIN_MZ)


def _is_staggered(low: Floats, high: Floats, fold: int) -> bool:
    """Whether each window ends where the one that is `fold` further starts, and none repeats."""
    if len(low) <= fold or (np.diff(low + high) < 2 * _ROUNDING_MZ).any():
        return False
    overlap = high[:-fold] - low[fold:]
    return bool(((overlap >= -_ROUNDING_MZ) & (overlap <= _margin_mz(low, high)[:-fold])).all())


def _take_turns(run: Run, members: range, fold: int) -> bool:
    """Overlapping windows that are scanned in a row would give pairs of scans, not a cycle."""
    lags = []
    for own, other in pairwise(map(run.times_s, members)):
        steps_s = np.diff(np.sort(np.concatenate((own, other))))
        lags.append(np.quantile(steps_s, 0.25) * fold >= _MIN_LAG * np.median(np.diff(own)))
    return bool(np.mean(lags) > 0.5)


def _cut(members: range, low: Floats, high: Floats, fold: int) -> Stagger:
    """A sub-window is what its windows have in common, so it keeps their margins."""
    starts, ends = np.append(low, high[-fold:-1]), np.append(low[1:fold], high)
    covers = sum(np.eye(len(low), len(starts), shift) for shift in range(fold))
    is_real = ends - starts > _ROUNDING_MZ  # not so where an outer window is cut short
    sub_windows = tuple(map(Window, starts[is_real].tolist(), ends[is_real].tolist()))
    return Stagger(members, sub_windows, np.asarray(covers)[:, is_real])


def _shares(run: Run, stagger: Stagger, member: int, scans: Scans) -> Floats:
    """(sub-window of this member, peak), summing to 1 for each peak."""
    rows = range(max(member - _REACH, 0), min(member + _REACH + 1, len(stagger.members)))
    measured = [
        scans.intensity
        if row == member
        else intensity_at(read_around(run, stagger.members[row], scans.times_s), scans)
        for row in rows
    ]
    covers = stagger.covers[rows]
    covers = covers[:, covers.any(0)]
    amounts = _solve(covers, np.array(measured) / scans.intensity)[covers[rows.index(member)] > 0]
    amounts *= amounts >= _MIN_SHARE * amounts.sum(0)
    return amounts / amounts.sum(0)


def _solve(covers: Floats, measured: Floats) -> Floats:
    """The x >= 0 with covers @ x = measured, for each column, by Richardson-Lucy iteration.

    That is the fit for counted ions. Unlike least squares, it does not let the error of a tall
    neighbour decide a small peak, and where the equations leave a choice it shares evenly.
    """
    covers, measured = covers.astype(np.float32), measured.astype(np.float32)
    back = (covers / covers.sum(0)).T
    amounts = back @ measured
    for _ in range(_ITERATIONS):
        amounts *= back @ (measured / (covers @ amounts + 1e-9))
        amounts += 1e-12  # subnormal numbers are slow
    return amounts.astype(np.float64)


def _scaled(scans: Scans, share: Floats) -> Scans:
    return scans._replace(intensity=scans.intensity * share).where(share > 0)

"""Signal that was never measured: in single peaks, and in whole stretches of a run.

What a sample lacks is spread over the gradient. A dropout takes all that elutes during it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dia_plugins.calibration.chromatograms import Calibration
from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.compiled import compiled, inlined, where
from dia_plugins.data.tables import Findings, declare
from dia_plugins.quantification import tuning
from dia_plugins.quantification.background import Label

DROPOUT = declare(run=np.int32, start_min=float, end_min=float)


class Breaks(NamedTuple):
    """(peak,)"""

    is_cut: Bools  # its chromatogram ends at its apex, or above half its height
    is_broken: Bools  # the scans have a gap, or the signal stops or starts, while it elutes


@compiled
def find_breaks(label: Label, runs: Ints, apexes: Floats, fwhm_min: float) -> Breaks:
    """`apexes` are in points."""
    breaks = Breaks(np.zeros(len(runs), np.bool_), np.zeros(len(runs), np.bool_))
    for n, run in enumerate(runs):
        start, end = (
            label.boundary_indices[run, label.number, 0],
            label.boundary_indices[run, label.number, 1],
        )
        last, fwhm = label.points[run] - 1, fwhm_min / label.step_min[run]
        total, variance, count = np.zeros(last + 1), 0.0, 0
        for j in where(label.is_measured[run, label.number]):
            variance, count = variance + label.noise[run, label.number, j] ** 2, count + 1
            for t in range(last + 1):
                total[t] += label.intensities[run, label.number, j, t]
        top = total[start : end + 1].max()
        edge = max(total[0] * (start == 0), total[last] * (end == last))
        breaks.is_cut[n] = edge > top / 2 or apexes[n] < 0.5 or apexes[n] > last - 0.5
        height = top - total[start : end + 1].min()
        if fwhm >= tuning.ENOUGH_POINTS and height >= tuning.CLEAR_SNR * max(
            np.sqrt(variance), count
        ):
            has_gap = _has_line(
                total, (start, end), int(fwhm) + 1, count + tuning.STRAIGHT * height, height
            )
            breaks.is_broken[n] = has_gap or _has_cliff(total, (start, end), height)
    return breaks


@inlined
def _has_line(
    total: Floats, bounds: tuple[int, int], steps: int, bend: float, height: float
) -> bool:
    """A sloping straight line as long as a peak is wide: interpolation has bridged a gap."""
    lowest = total[bounds[0] : bounds[1] + 1].min()
    for first in range(max(bounds[0] - steps, 0), min(bounds[1], len(total) - steps)):
        rise = total[first + steps] - total[first]
        is_line = (
            abs(rise) > 4 * bend and max(total[first], total[first + steps]) > lowest + height / 2
        )
        for k in range(1, steps if is_line else 0):
            is_line = is_line and abs(total[first + k] - total[first] - rise * k / steps) <= bend
        if is_line:
            return True
    return False


@compiled
def _has_cliff(total: Floats, bounds: tuple[int, int], height: float) -> bool:
    """The signal falls away in one step, and takes the background with it; or returns so.

    A steep flank alone says nothing, as sharp and overloaded peaks have one.
    """
    start, end = bounds
    for t in range(start, end):
        if abs(total[t + 1] - total[t]) >= tuning.CLIFF * height:
            is_fall, width = total[t + 1] < total[t], end - start
            dry = total[t + 1 : t + 1 + width] if is_fall else total[max(t + 1 - width, 0) : t + 1]
            flowing = total[:start] if is_fall else total[end + 1 :]
            if len(flowing) >= width and dry.mean() < tuning.DRY * flowing.min():
                return True
    return False


class Witnesses(NamedTuple):
    """(run, precursor) of different peptides, in runs that should hold the same."""

    quantity: Floats
    time_min: Floats
    is_measured: Bools
    is_usable: Bools  # in some run, for each
    is_broken: Bools  # as its own traces show


def find_dropouts(peaks: Witnesses, runs: Ints, calibration: Calibration) -> Records:
    """Rows of DROPOUT. `runs` has the number of each in the study."""
    alignment, found = calibration.alignment, []
    common_min = alignment.to_common(runs, np.ascontiguousarray(peaks.time_min, float))
    common_min = np.nanmedian(np.where(peaks.is_usable, common_min, np.nan), 0)
    usual = np.nanmedian(np.where(peaks.is_usable, peaks.quantity, np.nan), 0)
    order = np.argsort(common_min)
    for row, run in enumerate(runs):
        own = order[peaks.is_measured[row, order]]
        ratio, is_usable = peaks.quantity[row, own] / usual[own], peaks.is_usable[row, own]
        if not is_usable.any():
            continue
        is_lost = (
            ~(ratio >= tuning.LOST_BELOW * np.median(ratio[is_usable])) | peaks.is_broken[row, own]
        )
        for first, last in _unbroken_losses(is_lost):
            ends_min = (
                alignment.to_runs(runs[[row]], t)[0] for t in common_min[own[[first, last]]]
            )
            found.append((run, *ends_min))
    rows = np.array(sorted(found), DROPOUT)
    # A shorter stretch may be one compound under several names.
    return rows[~(rows["end_min"] - rows["start_min"] < calibration.fwhm_min)]


def _unbroken_losses(is_lost: Bools) -> Iterator[tuple[int, int]]:
    """The first and last of each stretch that chance does not explain, by a scan statistic.

    The likeliest stretch has the largest sum of log likelihood ratios, of a dropout against the
    share of peaks that the rest of the run lacks.
    """
    is_open = np.ones(len(is_lost), bool)
    while (share := (is_lost[is_open].sum() + 1) / (is_open.sum() + 2)) < tuning.LOST_IN_DROPOUT:
        odds = np.where(
            is_lost, tuning.LOST_IN_DROPOUT / share, (1 - tuning.LOST_IN_DROPOUT) / (1 - share)
        )
        sums = np.append(0, np.where(is_open, np.log(odds), -len(is_lost)).cumsum())
        gains = sums - np.minimum.accumulate(sums)
        stop = int(gains.argmax())
        if gains[stop] < tuning.LEAST_LOG_ODDS + np.log(len(is_lost)):
            return
        first = int(sums[:stop].argmin())
        is_open[first:stop] = False
        yield first, stop - 1


def with_dropouts(findings: Findings, dropouts: Records, fwhm_min: float) -> Findings:
    """Mark the peaks of which a part may lie in one. Their boundaries end where the signal does."""
    assert findings.quantities is not None
    peaks, quantities = findings.peaks, findings.quantities.copy()
    margin_min = np.nan_to_num(fwhm_min / 2)
    from_min, until_min = peaks["start_min"] - margin_min, peaks["end_min"] + margin_min
    for run, start_min, end_min in dropouts.tolist():
        is_near = (from_min < end_min) & (until_min > start_min)
        quantities["is_broken"] |= (peaks["run"] == run) & is_near
    return findings._replace(quantities=quantities)

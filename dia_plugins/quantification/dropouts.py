"""Stretches of a run without signal, as from a gap in its scans or a lost spray.

What a sample lacks is spread over the gradient. A dropout takes all that elutes during it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.chromatograms.calibration import Calibration
from dia_plugins.tables import Findings, declare

DROPOUT = declare(run=np.int32, start_min=float, end_min=float)

_LOST_BELOW = 1 / 8  # of the quantity that the other runs suggest
_LOST_IN_DROPOUT = 0.95  # the share of peaks; interference stands in for the others
_LEAST_LOG_ODDS = 9.0  # beyond the log of the number of peaks, for the choice among stretches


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
        is_lost = ~(ratio >= _LOST_BELOW * np.median(ratio[is_usable])) | peaks.is_broken[row, own]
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
    while (share := (is_lost[is_open].sum() + 1) / (is_open.sum() + 2)) < _LOST_IN_DROPOUT:
        odds = np.where(is_lost, _LOST_IN_DROPOUT / share, (1 - _LOST_IN_DROPOUT) / (1 - share))
        sums = np.append(0, np.where(is_open, np.log(odds), -len(is_lost)).cumsum())
        gains = sums - np.minimum.accumulate(sums)
        stop = int(gains.argmax())
        if gains[stop] < _LEAST_LOG_ODDS + np.log(len(is_lost)):
            return
        first = int(sums[:stop].argmin())
        is_open[first:stop] = False
        yield first, stop - 1


def with_dropouts(findings: Findings, dropouts: Records, fwhm_min: float) -> Findings:
    """Mark the peaks of which a part may lie in one. Their boundaries end where the signal does."""
    assert findings.is_broken is not None
    peaks, is_broken = findings.peaks, findings.is_broken.copy()
    margin_min = np.nan_to_num(fwhm_min / 2)
    from_min, until_min = peaks["start_min"] - margin_min, peaks["end_min"] + margin_min
    for run, start_min, end_min in dropouts.tolist():
        is_broken |= (peaks["run"] == run) & (from_min < end_min) & (until_min > start_min)
    return findings._replace(is_broken=is_broken)

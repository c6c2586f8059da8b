"""Find where runs have lost their signal, tell the user, and mark the peaks there."""

from functools import partial

import numpy as np

from dia_plugins.arrays import Bools, Ints, Records
from dia_plugins.chromatograms.calibration import Calibration
from dia_plugins.parts import Part, Stored
from dia_plugins.quantification.dropouts import DROPOUT, Witnesses, find_dropouts, with_dropouts
from dia_plugins.tables import Findings
from dia_plugins.verdict import Verdict, is_usable
from skyline_tool.formats.skyline.areas import Areas
from skyline_tool.ledger import first_few
from skyline_tool.stages.curation import Analysis
from skyline_tool.stages.job import Job

_CLEAR_ERROR = 0.1  # relative; such a peak is not lost by being a few times lower
_PLACE = "{replicate} from {start_min:.2f} to {end_min:.2f} min"
_MAX_PEAKS, _LEAST_PRECURSORS = 5_000_000, 2000


def dropouts_of(areas: Areas, is_measured: Bools, calibration: Calibration) -> Records:
    """Rows of DROPOUT. Runs are compared with those of their fraction."""
    found = [np.zeros(0, DROPOUT)]
    for _, own in areas.runs.groupby("fraction"):
        runs = own.index.to_numpy()
        if len(runs) > 1 and len(columns := _witnesses(areas, runs)):
            at = np.ix_(runs, columns)
            checks = is_usable(areas.verdict[at]), areas.verdict[at] == Verdict.SIGNAL_LOST
            peaks = Witnesses(areas.area[at], areas.time_min[at], is_measured[at], *checks)
            found.append(find_dropouts(peaks, runs, calibration))
    return np.concatenate(found)


def _witnesses(areas: Areas, runs: Ints) -> Ints:
    """One precursor of each peptide that is clear in half of the runs."""
    assert areas.relative_error is not None
    clear = sum(
        (is_usable(areas.verdict[run]) & (areas.relative_error[run] < _CLEAR_ERROR)).astype(int)
        for run in runs
    )
    rows = areas.precursors[(2 * clear >= len(runs)) & ~areas.precursors.IsDecoy]
    columns = rows.drop_duplicates("PeptideModifiedSequence").index.to_numpy()
    return columns[:: len(columns) // max(_MAX_PEAKS // len(runs), _LEAST_PRECURSORS) + 1]


def mark_dropouts(job: Job, analysis: Analysis, dropouts: Records) -> Stored[Findings]:
    """They go into the record, from which the review page takes them."""
    names = analysis.study.runs.ReplicateName
    job.record["dropouts"] = [
        {"run": run, "replicate": names[run], "start_min": start_min, "end_min": end_min}
        for run, start_min, end_min in dropouts.tolist()
    ]
    places = [_PLACE.format(**one) for one in job.record["dropouts"]]
    job.ledger.warn(
        f"The signal is lost in {first_few(places, 6)}, as from a gap in the scans or a failing "
        "spray. The peaks there are not usable. Check these runs, and consider repeating them."
    )
    step = partial(_marked, analysis.findings, dropouts, analysis.calibration.fwhm_min)
    return analysis.study.partition.compute("Marking dropouts", step)


def _marked(stored: Stored[Findings], dropouts: Records, fwhm_min: float, part: Part) -> Findings:
    return with_dropouts(stored.of(part), dropouts, fwhm_min)

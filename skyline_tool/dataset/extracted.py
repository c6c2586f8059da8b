"""Turn what was extracted from each run for one part into its analytes and first peaks."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dia_plugins.arrays import Floats, Ints, Records
from dia_plugins.extraction.summits import SUMMITS
from dia_plugins.extraction.tracing import Extracted
from dia_plugins.tables import SUMMIT_VALUES
from dia_plugins.traces import Traces
from skyline_tool.dataset.assembling import assay_fields
from skyline_tool.formats.skyline.columns import DETECTION_COLUMNS

_TIMES = ["MinStartTime", "MaxEndTime"]
NO_PEAK: dict[str, Any] = {
    **dict.fromkeys((*_TIMES, *DETECTION_COLUMNS), np.nan),
    **dict.fromkeys(("set_by_hand", "in_document"), False),
    "PrecursorResultLocator": "",
}


def first_peaks(transitions: pd.DataFrame, by_run: Sequence[list[Extracted]]) -> pd.DataFrame:
    """They stand where a document's would, for curation to start from."""
    pieces = (
        pd.DataFrame(one.peak_min, columns=_TIMES).assign(
            analyte=one.analyte, label=one.label, run=run
        )
        for run, own in enumerate(by_run)
        for one in own
    )
    peaks = pd.concat([pd.DataFrame(columns=["analyte", "label", "run"], dtype=int), *pieces])
    peaks = peaks.merge(transitions[["analyte", "label", "precursor"]].drop_duplicates())
    return peaks.assign(**{name: none for name, none in NO_PEAK.items() if name not in peaks})


def analytes_of(
    transitions: pd.DataFrame, peaks: pd.DataFrame, by_run: Sequence[list[Extracted]]
) -> Iterator[Traces]:
    """All of a part are laid out in a few arrays by run, from which each analyte is cut."""
    fields = list(assay_fields(transitions))
    labels, ions = np.array([one["product_mz"].shape for one in fields]).T
    first_label, first_slot = (np.append(0, own.cumsum()) for own in (labels, labels * ions))
    runs, pieces = len(by_run), [(run, one) for run, own in enumerate(by_run) for one in own]
    points = max((one.intensity.shape[1] for _, one in pieces), default=2)
    values = np.zeros((2, runs, first_slot[-1], points), np.float32)
    measured, grids = np.zeros(values.shape[1:3], bool), np.zeros((3, runs, len(fields)))
    summits = np.full((runs, first_label[-1], SUMMITS, SUMMIT_VALUES), np.nan, np.float32)
    for row, one in pieces:
        slot = (first_slot[one.analyte] + one.label * ions[one.analyte])[one.owner] + one.transition
        values[:, row, slot, : one.intensity.shape[1]] = one.intensity, one.error_ppm
        measured[row, slot], grids[:, row, one.analyte] = True, one.grids
        summits[row, first_label[one.analyte] + one.label] = one.summits
    times_min, by_hand = _input_peaks(peaks, first_label, runs)
    for number, own in enumerate(fields):
        slots, label = (
            slice(*first_slot[number : number + 2]),
            slice(*first_label[number : number + 2]),
        )
        run = np.flatnonzero(grids[2, :, number])
        first_s, step_s, counts = grids[:, run, number]
        shape = len(run), labels[number], ions[number], int(counts.max(initial=2))
        yield Traces(
            runs=run,
            first_min=first_s / 60,
            step_min=step_s / 60,
            points=counts.astype(int),
            intensities=values[0, run, slots, : shape[3]].reshape(shape),
            mass_errors_ppm=values[1, run, slots, : shape[3]].reshape(shape),
            measured=measured[run, slots].reshape(shape[:3]),
            start_min=times_min[0, run, label],
            end_min=times_min[1, run, label],
            set_by_hand=by_hand[run, number],
            predicted_min=np.nan,
            summits=summits[run, label],
            **own,
        )


def _input_peaks(peaks: pd.DataFrame, first_label: Ints, runs: int) -> tuple[Floats, Records]:
    """(2, run, label of the part) boundaries, and (run, analyte) whether they were set by hand."""
    times_min = np.full((2, runs, first_label[-1]), np.nan)
    by_hand = np.zeros((runs, len(first_label) - 1), bool)
    peaks = peaks[peaks.MinStartTime.notna()].sort_values("set_by_hand", kind="stable")
    run, analyte = peaks.run.to_numpy(int), peaks.analyte.to_numpy(int)
    label = first_label[analyte] + peaks.label.to_numpy(int)
    times_min[:, run, label] = peaks.MinStartTime, peaks.MaxEndTime
    by_hand[run, analyte] = peaks.set_by_hand
    return times_min, by_hand

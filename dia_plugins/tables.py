"""What the steps report for each peak and transition."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.traces import Traces


class Reason(IntEnum):
    """Why a transition is or is not used for quantities."""

    KEPT = 0
    NOT_CURATED = 1
    MS1 = 2
    ALREADY_NOT_QUANTITATIVE = 3
    NO_CHROMATOGRAM = 4
    LOW_ORDINAL = 5
    NOT_IN_EVERY_LABEL = 6
    SHARED_BETWEEN_LABELS = 7
    MASS_ERROR = 8
    WEAK_SIGNAL = 9
    PEAK_SHAPE = 10
    AREA_RATIO = 11
    LIBRARY_MISMATCH = 12


class Status(IntEnum):
    """Where a peak's boundaries come from."""

    FOUND = 0
    EXPECTED_TIME = 1
    SET_BY_HAND = 2
    UNCHANGED = 3
    NO_SIGNAL = 4
    OUTSIDE_TRACE = 5
    NOT_CURATED = 6


SUBSCORES = ("shape", "library", "mass", "profile")

# One row per analyte, run and label that has a chromatogram.
PEAK = np.dtype(
    [
        *((name, np.int32) for name in ("analyte", "run", "label")),
        ("status", np.int8),
        ("suitable", np.bool_),
        *((name, np.float64) for name in ("apex_min", "start_min", "end_min", "area", "ms1_area")),
        *((name, np.float64) for name in (*SUBSCORES, "score", "input_score")),
        *((name, np.float64) for name in ("q_value", "peptide_q_value")),
    ]
)

# One row per analyte and transition; labels share it.
TRANSITION = np.dtype(
    [
        *((name, np.int32) for name in ("analyte", "transition")),
        ("quantitative", np.bool_),
        ("reason", np.int8),
        *((name, np.float64) for name in ("shape", "disagreement", "mass_error_ppm")),
    ]
)


# One row for each row of PEAK. `*_q` are q-values: of the precursor unless named otherwise, and
# over the study unless they say `run`. Detected is in that run, and identified over the study.
# Undecided is not detected, in a run with too few targets or decoys to show the FDR.
CONFIDENCE = np.dtype(
    [
        *((name, np.float64) for name in ("score", "error_probability", "run_q", "study_q")),
        *(
            (name, np.float64)
            for name in ("peptide_q", "run_peptide_q", "protein_q", "run_protein_q")
        ),
        *((name, np.bool_) for name in ("detected", "identified", "protein_passes")),
        *((name, np.bool_) for name in ("undecided", "seen_elsewhere", "borrows")),
    ]
)


class Guide(NamedTuple):
    """One analyte's peaks and transitions, for a later step to find them again in its traces."""

    peaks: Records
    quantitative: Bools  # (transition,)

    def rows(self, traces: Traces) -> Ints:
        """(run, label) the row in `peaks`, or -1."""
        rows = np.full(traces.start_min.shape, -1)
        rows[np.searchsorted(traces.runs, self.peaks["run"]), self.peaks["label"]] = range(
            len(self.peaks)
        )
        return rows

    def zones(self, traces: Traces) -> Ints:
        return traces.zones(self._spread(traces, "start_min"), self._spread(traces, "end_min"))

    def leading_labels(self, traces: Traces) -> Ints:
        """(run,) the label with the largest area."""
        return np.nan_to_num(self._spread(traces, "area"), nan=-1).argmax(1)

    def apexes(self, traces: Traces) -> Ints:
        """(run,) the apex point of that label, or -1."""
        label = self.leading_labels(traces)
        apex = traces.point_at(self._spread(traces, "apex_min"))[np.arange(len(label)), label]
        return np.where(np.isnan(apex), -1, np.rint(apex)).astype(np.int64)

    def _spread(self, traces: Traces, field: str) -> Floats:
        return np.append(self.peaks[field], np.nan)[self.rows(traces)]


def guides(peaks: Records, transitions: Records, analytes: int) -> list[Guide]:
    def split(rows: Records) -> list[Records]:
        return np.split(rows, np.searchsorted(rows["analyte"], np.arange(1, analytes)))

    return [
        Guide(own, kept["quantitative"])
        for own, kept in zip(split(peaks), split(transitions), strict=True)
    ]


def concatenate_by_peak(parts: list[Records], peaks: Records) -> Records:
    """Join the analytes' rows, turning their `peak` from a row of a guide into one of `peaks`."""
    rows, first = np.concatenate(parts), np.searchsorted(peaks["analyte"], np.arange(len(parts)))
    rows["peak"] += first.repeat(list(map(len, parts))).astype(np.int32)
    return rows


class AnalyteResult(NamedTuple):
    peaks: Records
    transitions: Records
    skipped: str = ""  # why the analyte was left as it was


def blank(dtype: np.dtype[np.void], count: int) -> Records:
    """Rows whose numbers are NaN and whose other fields are zero."""
    row = tuple(np.nan if dtype[name].kind == "f" else 0 for name in dtype.names or ())
    return np.array([row], dtype).repeat(count)

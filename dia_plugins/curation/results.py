"""What curation reports for each peak and transition."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Records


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


class AnalyteResult(NamedTuple):
    peaks: Records
    transitions: Records
    skipped: str = ""  # why the analyte was left as it was


def blank(dtype: np.dtype[np.void], count: int) -> Records:
    """Rows whose numbers are NaN and whose other fields are zero."""
    row = tuple(np.nan if dtype[name].kind == "f" else 0 for name in dtype.names or ())
    return np.array([row], dtype).repeat(count)

"""The declared tables in which the steps report on each peak and transition.

The fields that become columns of the results are declared in columns.py.
Result folders keep the numbers of Reason, Status and Flaw for review, so none may be renumbered.
"""

from collections.abc import Mapping
from enum import IntEnum, IntFlag, auto
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dia_plugins.data.arrays import Bools, Records
from dia_plugins.data.columns import PEAKS, TRANSITIONS, Stage, fields_of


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
    REPORTER = 13
    MS2 = 14  # of an analyte that is quantified on MS1
    SET_IN_REVIEW = 15


# These keep the flag that the input gave them.
UNDECIDED = Reason.NOT_CURATED, Reason.MS1, Reason.MS2, Reason.REPORTER, Reason.NO_CHROMATOGRAM


class Status(IntEnum):
    """Where a peak's boundaries come from."""

    FOUND = 0
    EXPECTED_TIME = 1
    SET_BY_HAND = 2
    UNCHANGED = 3
    NO_SIGNAL = 4
    OUTSIDE_TRACE = 5
    NOT_CURATED = 6
    IN_DOUBT = 7  # the input's peak is strong, but may be another compound's
    LABELS_APART = 8
    SET_IN_REVIEW = 9


class Decision(IntEnum):
    """What the analyst has said of a peak or a transition."""

    NONE = 0
    ACCEPTED = 1  # as the analysis had it
    REJECTED = 2  # back to the input's
    CORRECTED = 3


class Flaw(IntFlag):
    """What lowers a peak's quality."""

    NOT_SEEN = auto()
    WEAK = auto()
    SHOULDER = auto()
    TAILING = auto()
    FRONTING = auto()
    JAGGED = auto()
    TRUNCATED = auto()
    FEW_POINTS = auto()
    SHAPES_DIFFER = auto()
    ION_RATIO = auto()
    LABELS_DISAGREE = auto()
    TIME_OFF = auto()


UNSEEN = Status.EXPECTED_TIME, Status.NO_SIGNAL, Status.OUTSIDE_TRACE
UNSURE = *UNSEEN, Status.IN_DOUBT
IS_SURE = ~np.isin(list(Status), UNSURE)  # by Status, for compiled code


def declare(**fields: DTypeLike) -> np.dtype[np.void]:
    """The type of a table's rows."""
    return np.dtype(list(fields.items()))


SUBSCORES = ("shape", "library", "mass", "profile")

# One row per analyte, run and label that has a chromatogram, in that order
PEAK = declare(
    analyte=np.int32,
    run=np.int32,
    label=np.int32,
    status=np.int8,
    flaws=np.uint16,  # of Flaw
    **fields_of(PEAKS, Stage.CURATION, Stage.SUITABILITY),
    input_detected=float,  # 1 or 0 by the input's own q-value; NaN where that does not decide
)

# One row per analyte and transition; labels share it.
TRANSITION = declare(
    analyte=np.int32,
    transition=np.int32,
    quantitative=bool,
    reason=np.int8,
    **fields_of(TRANSITIONS, Stage.CURATION),
)

# What the analyst has said of each peak or transition
DECIDED = declare(
    decision=np.int8,
    # Now or earlier. The document may show that, so it must be told what holds.
    was_changed=bool,
    marked=float,  # 1 for a peak that is to be used, 0 if not, and NaN if the checks decide
    is_unscored=bool,  # its verdict rested on a q-value, which was of another place
)

# Whose each peak is, in the numbers of the whole study
PEAK_ID = declare(analyte=np.int32, precursor=np.int32, run=np.int32)

# The scores of each peak; NaN where it has no candidate that counts
EVIDENCE = declare(
    in_run=np.float32,  # from this run alone
    in_study=np.float32,  # with the agreement of the other runs
    at_expected=np.float32,  # `in_run`, or a bonus at the time that the other runs show
    at_control=np.float32,  # the same at a time that has nothing to do with the trace
    held_in_run=np.float32,  # as much of `in_run` as the reported boundaries hold
    held_at_expected=np.float32,
)

# For each peak
CONFIDENCE = declare(
    **fields_of(PEAKS, Stage.SCORING),
    identified=bool,  # over the study
    protein_passes=bool,
    undecided=bool,  # not detected, among decoys that cannot show the FDR
)

# For each peak. Quantities are in intensity x seconds, as areas are.
QUANTITY = declare(
    **fields_of(PEAKS, Stage.QUANTITIES),
    is_cut=bool,  # by the end of a searched run
    is_broken=bool,  # by a gap in the scans, or a loss of signal
)

# One row per peak and quantitative fragment, for the analytes that have a usable peak
FRAGMENT = declare(
    peak=np.int32,
    transition=np.int32,
    quantity=float,  # its part of the precursor's; NaN where its trace is missing
    correlation=np.float32,  # with the precursor's elution profile
)

# One row per peptide or protein group of one label, and run in which it was measured
PROTEIN = declare(
    group=np.int32,
    run=np.int32,
    quantity=float,  # MaxLFQ
    normalized=float,
    top_three=float,
    precursors=np.int32,  # that count in this run
    ratio=float,  # to the standard
    is_linked=bool,  # to most other runs, by shared precursors
)


def table_of(dtype: np.dtype[np.void], count: int, **columns: ArrayLike) -> Records:
    """Rows with these columns. In the others, numbers are NaN, and all else is zero."""
    rows = np.zeros(count, dtype)
    for name in dtype.names or ():
        if name in columns or dtype[name].base.kind == "f":
            rows[name] = columns.pop(name, np.nan)
    if columns:
        raise KeyError(f"the table has no column {min(columns)}")
    return rows


def blank(dtype: np.dtype[np.void], count: int) -> Records:
    """Rows whose numbers are NaN and whose other fields are zero."""
    return np.frombuffer(bytearray(_blank_row(dtype) * count), dtype)


@cache
def _blank_row(dtype: np.dtype[np.void]) -> bytes:
    return table_of(dtype, 1).tobytes()


class Findings(NamedTuple):
    """What the steps have found so far in some analytes. Each step returns a fuller copy."""

    peaks: Records  # of PEAK
    transitions: Records  # of TRANSITION
    skipped: dict[int, str]  # analytes that are left as they were, and why
    has_suitability: bool = False
    confidence: Records | None = None  # of CONFIDENCE
    has_q_values: bool = False  # anywhere in the study
    quantities: Records | None = None  # of QUANTITY
    fragments: Records | None = None  # of FRAGMENT
    decided_peaks: Records | None = None  # of DECIDED
    decided_transitions: Records | None = None

    @property
    def is_excluded(self) -> Bools:
        """(peak,) whether the analyst has marked it as not usable."""
        decided = self.decided_peaks
        return np.zeros(len(self.peaks), bool) if decided is None else decided["marked"] == 0

    def of_analyte(self, number: int) -> "Findings":
        """Views of its rows, without the fragments."""
        peaks, ions = (
            slice(*rows["analyte"].searchsorted([number, number + 1]))
            for rows in (self.peaks, self.transitions)
        )
        by_peak = "peaks", "confidence", "quantities", "decided_peaks"
        rows = dict.fromkeys(by_peak, peaks) | {"transitions": ions, "decided_transitions": ions}
        own: dict[str, Any] = {
            name: values[at]
            for name, at in rows.items()
            if (values := getattr(self, name)) is not None
        }
        return self._replace(**own, fragments=None)

    def leaving_alone(self, faults: Mapping[int, str]) -> "Findings":
        """Take back what was decided for the analytes on which a step failed."""
        if not faults:
            return self
        peaks, transitions = self.peaks.copy(), self.transitions.copy()
        rows = np.isin(peaks["analyte"], list(faults))
        whose = {name: peaks[name][rows] for name in ("analyte", "run", "label")}
        peaks[rows] = table_of(PEAK, rows.sum(), status=Status.NOT_CURATED, **whose)
        ions = np.isin(transitions["analyte"], list(faults))
        transitions["reason"][ions] = Reason.NOT_CURATED
        return self._replace(
            peaks=peaks,
            transitions=transitions,
            skipped={**self.skipped, **faults},
            decided_peaks=_undecided(self.decided_peaks, rows),
            decided_transitions=_undecided(self.decided_transitions, ions),
        )


def _undecided(decided: Records | None, rows: Bools) -> Records | None:
    return None if decided is None else np.where(rows, blank(DECIDED, 1), decided)

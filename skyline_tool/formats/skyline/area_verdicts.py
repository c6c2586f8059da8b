"""The verdicts of an earlier analysis, read back from the annotations in an area report.

Skyline exports a true/false annotation that was never set, or was cleared, as False. So True always
counts, but False only beside the score that is set with it. Where the report has no column for
that score, False counts in the runs in which some peak has True.
"""

from collections.abc import Iterable
from enum import IntEnum

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.verdict import Checks
from dia_plugins.normalization.settings import NormalizationSettings
from skyline_tool.formats.skyline import cells
from skyline_tool.formats.skyline.area_columns import AREAS_REPORT_NAME, SCORE_OF
from skyline_tool.formats.skyline.runs import number_runs
from skyline_tool.ledger import Ledger, first_few

_COUNTED = *SCORE_OF, "low_q"
FIELDS = *_COUNTED, "untruncated"  # each a Mark, kept with its row
_DEFAULT_Q = NormalizationSettings.model_fields["max_q_value"].default


class Mark(IntEnum):
    FAILED = 0
    PASSED = 1
    ABSENT = 2
    UNSET = 3  # False beside an empty score
    IN_DOUBT = 4  # False, with no column for its score; or a missing q-value
    SCORE_ONLY = 5


_CHECK = np.array([0, 1, *[np.nan] * (len(Mark) - 2)])  # by Mark


class AreaVerdicts:
    """`mark` every block of one report first: a run's verdicts depend on all of its rows."""

    def __init__(self, max_q_value: float):
        self._max_q_value = max_q_value
        self._counts = {name: np.zeros((0, len(Mark)), np.int64) for name in _COUNTED}  # by run

    def mark(self, table: pa.Table, run: Ints, counted: Bools) -> list[Ints]:
        """The FIELDS of each row. `counted` are those with a run."""
        marks = [*(_marks(table, name) for name in SCORE_OF), self._low_q(table)]
        for name, own in zip(_COUNTED, marks, strict=True):
            more = max(run.max() + 1 - len(self._counts[name]), 0)
            self._counts[name] = counts = np.pad(self._counts[name], ((0, more), (0, 0)))
            cell = run[counted] * len(Mark) + own[counted]
            counts += np.bincount(cell, minlength=counts.size).reshape(counts.shape)
        truncated = (_numbers(table, "CountTruncated") > 0) | (_flags(table, "Truncated") == 1)
        return [*marks, ~truncated]

    def _low_q(self, table: pa.Table) -> Ints:
        """A light peptide that lacks Skyline's q-value beside given ones was not detected.

        Standards and other labels are often not scored at all.
        """
        q = _numbers(table, "QValue")
        q = np.where(np.isnan(q), _numbers(table, "DetectionQValue"), q)
        is_due = np.full(len(table), _has(table, "DetectionQValue") and not _has(table, "QValue"))
        for name, usual in (("IsotopeLabelType", ["light"]), ("StandardType", [])):
            if _has(table, name):
                text = pc.utf8_lower(pc.utf8_trim_whitespace(table[name]))
                is_usual = pc.is_in(text, pa.array([*usual, *map(str.lower, cells.MISSING)]))
                is_due &= is_usual.to_numpy()
        unknown = np.where(is_due, Mark.IN_DOUBT, Mark.ABSENT)
        return np.where(np.isnan(q), unknown, q <= self._max_q_value)

    def verdicts(self, rows: pd.DataFrame) -> Ints:
        """From the FIELDS and the `report_run` of rows."""
        checks = self._checks(rows)
        usable, low_q = checks["Usable"], checks["low_q"]
        if self._max_q_value != _DEFAULT_Q:  # the user's own cutoff outranks an earlier verdict
            usable = np.where((usable == 1) & (low_q == 0), np.nan, usable)
        return Checks(
            marked=usable,
            detected=np.fmin(checks["Detected"], low_q),
            suitable=checks["Suitable"],
            untruncated=rows.untruncated.to_numpy(),
        ).verdicts()

    def account(self, report: str, ledger: Ledger) -> None:
        for name in SCORE_OF:
            counts = self._counts[name]
            total, has_true = counts.sum(0), counts[:, Mark.PASSED] > 0
            unset = total[Mark.UNSET] + counts[~has_true, Mark.IN_DOUBT].sum()
            ledger.skip("False verdicts taken as unset: no score beside them", unset)
            if total[Mark.IN_DOUBT]:
                ledger.warn(_on_lacking_score(report, name, has_true))
            if total[Mark.FAILED] and not total[Mark.PASSED]:
                ledger.warn(
                    f"In {report}, SkyDIA_{name} is False for every peak. If it was defined after "
                    "the results were applied, apply them again."
                )

    def note_unjudged(
        self, report: str, blocks: Iterable[pd.DataFrame], runs: pd.DataFrame, ledger: Ledger
    ) -> None:
        """Peaks without a verdict count as usable, which is unfair beside those that have one."""
        signs = [Mark.FAILED, Mark.PASSED, Mark.SCORE_ONLY]
        if not any(self._counts[name][:, signs].any() for name in SCORE_OF):
            return
        unjudged = np.zeros(len(runs), np.int64)
        for rows in blocks:
            lacks = np.isnan([*self._checks(rows).values()]).all(0)
            has_area = ((rows.area > 0) | (rows.other_area > 0)).to_numpy()
            unjudged += np.bincount(rows.report_run[lacks & has_area], minlength=len(runs))
        if unjudged.any():
            names = sorted(set(number_runs(runs[unjudged > 0].assign(report=0)).ReplicateName))
            listed = first_few(names)
            ledger.warn(
                f"{report} has results of SkyDIA, but no verdict for {unjudged.sum():,} rows, in "
                f"{listed}. They count as usable. To judge them, define SkyDIA_Usable and "
                "SkyDIA_UsableReason in the document, then analyse it and apply again."
            )

    def _checks(self, rows: pd.DataFrame) -> dict[str, Floats]:
        checks = {}
        for name, counts in self._counts.items():
            marks = rows[name].to_numpy()
            in_judged_run = counts[rows.report_run, Mark.PASSED] > 0
            checks[name] = np.where((marks == Mark.IN_DOUBT) & in_judged_run, 0, _CHECK[marks])
        return checks


def _on_lacking_score(report: str, name: str, has_true: Bools) -> str:
    return (
        f"{report} has SkyDIA_{name} without SkyDIA_{SCORE_OF[name]}, which tells a failed peak "
        f"from one that was never judged. So False counts only in runs where some peak has True "
        f"({has_true.sum()} of {len(has_true)}), and there also for targets that were added since. "
        f"Define both annotations in the document, apply again, and export {AREAS_REPORT_NAME}."
    )


def _marks(table: pa.Table, name: str) -> Ints:
    flag, score = _flags(table, name), SCORE_OF[name]
    if not (has_column := _has(table, score)):
        is_scored = np.zeros(len(table), bool)
    elif name == "Usable":
        is_blank = pc.is_in(pc.utf8_trim_whitespace(table[score]), pa.array(cells.MISSING))
        is_scored = ~is_blank.to_numpy()
    else:
        is_scored = ~np.isnan(_numbers(table, score))
    return np.select(
        [flag == 1, (flag == 0) & is_scored, flag == 0, is_scored],
        [Mark.PASSED, Mark.FAILED, Mark.UNSET if has_column else Mark.IN_DOUBT, Mark.SCORE_ONLY],
        Mark.ABSENT,
    )


def _has(table: pa.Table, name: str) -> bool:
    return name in table.column_names and not str(table[name][0]).startswith("#COLUMN ")


def _numbers(table: pa.Table, name: str) -> Floats:
    if not _has(table, name):
        return np.full(len(table), np.nan)
    return cells.numbers(table[name].combine_chunks(), name)


def _flags(table: pa.Table, name: str) -> Floats:
    """1 or 0; NaN where the report does not say."""
    if name not in table.column_names:
        return np.full(len(table), np.nan)
    text = table[name].combine_chunks()
    text = pc.if_else(pc.starts_with(text, "#COLUMN "), "", text)
    yes, no = (cells.flags(text, name, default=default) for default in (True, False))
    return np.where(yes == no, yes, np.nan)

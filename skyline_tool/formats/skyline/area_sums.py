"""From the rows of area reports to one area for each precursor and run."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.verdict import Checks, is_usable
from dia_plugins.quantification.labels import in_every_label
from skyline_tool.errors import InputError
from skyline_tool.formats.skyline.area_columns import AREAS_ADVICE
from skyline_tool.formats.skyline.area_verdicts import AreaVerdicts
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.cells import RowError
from skyline_tool.formats.skyline.identities import are_intact
from skyline_tool.ledger import Ledger

_TELL_APART = f"{AREAS_ADVICE}: it tells charges, labels, copies, files and samples apart"
_OTHER_CHARGE = 1.2  # the least ratio between the m/z of one fragment at two charges


class Rows(Protocol):
    """One report. `precursor` and `run` turn its numbers into the study's."""

    file: ReportFile
    items: pd.DataFrame
    first_rows: Ints  # by item
    verdicts: AreaVerdicts
    precursor: Ints
    run: Ints

    def rows(self) -> Iterator[pd.DataFrame]: ...


class Sums:
    """Arrays are (run, precursor)."""

    def __init__(self, runs: int, precursors: int):
        self.area = np.full((runs, precursors), np.nan)
        self._time, self._time_weight = np.zeros((2, runs, precursors))
        self.listed, self._incomplete = np.zeros((2, runs, precursors), bool)
        self._verdict = np.zeros((runs, precursors), np.int8)
        self._unpaired = np.zeros((runs, precursors))  # takes no memory until it is written to

    def add(self, report: Rows, ledger: Ledger) -> None:
        if "Area" in report.file.columns:
            self._add_transitions(report, ledger)
        else:
            self._add_totals(report, ledger)

    def times_and_verdicts(self) -> tuple[Floats, Ints]:
        """Once all reports are added."""
        self._time_weight[self._time_weight == 0] = np.nan
        self._time /= self._time_weight
        for verdict, area, incomplete in zip(
            self._verdict, self.area, self._incomplete, strict=True
        ):
            sums = Checks(
                has_peak=~np.isnan(area), complete=~incomplete, has_quantity=area > 0
            ).verdicts()
            np.maximum(verdict, sums, out=verdict, where=~is_usable(sums))
        return self._time.round(4, self._time).astype(np.float32), self._verdict

    def paired_share(self) -> Floats | None:
        """Of each area, in the transitions that every label has; None if those are all."""
        if not self._unpaired.any():
            return None
        return 1 - self._unpaired / np.where(self.area > 0, self.area, np.nan)

    def _add_totals(self, report: Rows, ledger: Ledger) -> None:
        """A precursor takes the report's second kind of total if it never has the first."""
        has_first, has_second = np.zeros((2, self.area.shape[1]), bool)
        repeats = np.count_nonzero(self.listed)
        for rows in report.rows():
            has_first[rows.precursor[rows.area > 0]] = True
            has_second[rows.precursor[rows.other_area.notna()]] = True
            repeats += len(rows)
        for rows in report.rows():
            at = rows.run.to_numpy(), rows.precursor.to_numpy()
            area = np.where((has_second & ~has_first)[at[1]], rows.other_area, rows.area)
            earlier = np.where(self.listed[at], self.area[at], area)
            self.area[at], self.listed[at] = area, True
            values = np.nan_to_num([earlier, self.area[at]])
            if (differs := (values != np.nan_to_num(area)).any(0)).any():
                cause = "this precursor has another area in the same run"
                raise _refusal(report, cause, rows.row[differs].iloc[0])
            self._add_peaks(report, rows, np.ones(len(rows)))
        repeats -= np.count_nonzero(self.listed)
        ledger.skip("rows that repeat a precursor's area in a run", int(repeats))

    def _add_transitions(self, report: Rows, ledger: Ledger) -> None:
        counted = _counted(report, ledger)
        is_unpaired = counted.copy()
        is_unpaired[counted] = ~in_every_label(report.items[counted])
        runs, own_run = np.unique(report.run), np.zeros(len(self.area), int)
        own_run[runs] = np.arange(len(runs))
        seen, again = np.zeros((2, len(runs), len(counted)), bool)
        measured = np.zeros((len(runs), self.area.shape[1]), np.uint16)
        for rows in report.rows():
            self.listed[rows.run, rows.precursor] = True
            rows = rows[counted[rows["item"]] & rows.area.notna()]
            cell = own_run[rows.run], rows["item"].to_numpy()
            repeated = seen[cell] | rows.duplicated(["run", "item"]).to_numpy()
            again[cell[0][repeated], cell[1][repeated]] = True
            ledger.skip("rows that repeat a transition's area in a run", int(repeated.sum()))
            seen[cell], rows = True, rows[~repeated]
            at = rows.run.to_numpy(), rows.precursor.to_numpy()
            self.area[at] = np.nan_to_num(self.area[at])
            np.add.at(self.area, at, rows.area.to_numpy())
            lone = rows[is_unpaired[rows["item"]]]
            np.add.at(self._unpaired, (lone.run, lone.precursor), lone.area.to_numpy())
            np.add.at(measured, (own_run[at[0]], at[1]), 1)
            self._add_peaks(report, rows, rows.area.clip(lower=0).to_numpy())
        if again.any():
            _check_repeats(report, again, own_run)
        # A sum that lacks one of its usual transitions is too low.
        self._incomplete[runs] |= measured < measured.max(0)

    def _add_peaks(self, report: Rows, rows: pd.DataFrame, weight: Floats) -> None:
        cell = rows.run.to_numpy() * self.area.shape[1] + rows.precursor.to_numpy()
        weight = weight * rows.time.notna().to_numpy()
        np.add.at(self._time.ravel(), cell, weight * rows.time.fillna(0).to_numpy())
        np.add.at(self._time_weight.ravel(), cell, weight)
        np.maximum.at(self._verdict.ravel(), cell, report.verdicts.verdicts(rows))


def _counted(report: Rows, ledger: Ledger) -> Bools:
    """(item,) the quantitative fragments; MS1 stands in where a precursor has none."""
    items = report.items
    is_fragment = items.Quantitative & ~are_intact(items.FragmentIon)
    only_ms1 = ~is_fragment.groupby(report.precursor).transform("any")
    counted = (is_fragment | items.Quantitative & only_ms1).to_numpy()
    ledger.skip("transitions not summed: not quantitative", int((~items.Quantitative).sum()))
    beside = int((items.Quantitative & ~counted).sum())
    ledger.skip("transitions not summed: MS1 beside fragments", beside)
    _check_one_precursor(report, items[counted])
    return counted


def _check_one_precursor(report: Rows, items: pd.DataFrame) -> None:
    """Where nothing identifies a precursor, one fragment at two near m/z gives away two labels."""
    rows = items[items.PrecursorMz.isna() & (items.TransitionLocator == "")]
    rows = rows[rows.FragmentIon.str.fullmatch(r"[abcxyz]\d+")].sort_values("ProductMz")
    earlier = rows.ProductMz.groupby([report.precursor[rows.index], rows.FragmentIon]).shift()
    if (is_twin := rows.ProductMz.between(earlier, earlier * _OTHER_CHARGE, "neither")).any():
        item = rows.index[is_twin][0]
        cause = f"{rows.FragmentIon[item]} has two m/z in one precursor, as two labels would"
        raise _refusal(report, cause, report.first_rows[item])


def _check_repeats(report: Rows, again: Bools, own_run: Ints) -> None:
    """A transition may stand twice in a run only with the same area."""
    blocks = (rows[rows.area.notna()] for rows in report.rows())
    rows = pd.concat(
        own.loc[again[own_run[own.run], own["item"]], ["run", "item", "area", "row"]]
        for own in blocks
    )
    if (differs := rows.area != rows.groupby(["run", "item"]).area.transform("first")).any():
        cause = "an earlier row has the same transition and run, but another area"
        raise _refusal(report, cause, rows.row[differs].iloc[0])


def _refusal(report: Rows, cause: str, row: int) -> InputError:
    return report.file.located(RowError(0, "", cause, _TELL_APART), row)

"""Read reports with areas, of transitions or precursors, into (run, precursor) tables.

Which precursors and runs there are is known only at the end of a file, so its rows wait on disk.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.verdict import Checks, is_usable
from skyline_tool.errors import InputError
from skyline_tool.execution.progress import Advance, Progress
from skyline_tool.formats.skyline import area_columns as columns
from skyline_tool.formats.skyline import cells
from skyline_tool.formats.skyline.area_verdicts import FIELDS, AreaVerdicts
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.columns import TRANSITION_COLUMNS
from skyline_tool.formats.skyline.identities import (
    number_runs,
    number_transitions,
    parse_transitions,
)
from skyline_tool.formats.skyline.keys import Distinct
from skyline_tool.formats.skyline.row_errors import RowError, refuse
from skyline_tool.ledger import Ledger

_ITEM = *columns.OF_PRECURSOR, *columns.OF_TRANSITION  # an item is a transition or a precursor
_HEAVY_END = r"(?i)[KR][\[(](?:\+?(?:6|8|10)(?:\.0\d*)?|unimod:(?:188|259|267)|label:.*)[\])]$"
_AGAIN = f"{columns.AREAS_ADVICE} again"
_ROW = pa.schema(
    {
        **{"item": pa.int32(), "run": pa.int32(), "row": pa.int64()},
        **{"area": pa.float64(), "other_area": pa.float64(), "time": pa.float64()},
        "locator": pa.string(),
        **dict.fromkeys(FIELDS, pa.int8()),
    }
)


@dataclass(frozen=True)
class Areas:
    """A precursor is one label of an analyte under one protein. Arrays are (run, precursor)."""

    runs: pd.DataFrame
    precursors: pd.DataFrame  # sorted by analyte and label
    area: Floats
    time_min: Floats
    verdict: Ints


class AreaReport:
    """One report's rows on disk. `precursor` and `run` turn its numbers into the study's."""

    precursor: Ints
    run: Ints

    def __init__(self, file: ReportFile, spill: Path, max_q_value: float, advance: Advance):
        self.file, self._spill, self.verdicts = file, spill, AreaVerdicts(max_q_value)
        items, runs = Distinct(_ITEM), Distinct(columns.OF_RUN)
        self._spill_rows(items, runs, advance)
        if not items or not runs:
            remedy = f"Import results into the document. {_AGAIN}"
            raise InputError(file.path, "has no rows with results", remedy)
        file.columns = columns.plain_names(file.columns)
        with file.locating(items.first_rows, _AGAIN):
            self.items = _parse_items(items.text(TRANSITION_COLUMNS))
        self.runs = runs.text().replace("#N/A", "")

    def rows(self) -> Iterator[pd.DataFrame]:
        """Block by block, with the study's `precursor` and `run`."""
        with pa.OSFile(str(self._spill)) as source:
            for batch in pa.ipc.open_stream(source):
                rows = batch.to_pandas()
                numbers = {"precursor": self.precursor[rows["item"]], "run": self.run[rows.run]}
                yield rows.assign(report_run=rows.run, **numbers)

    def _spill_rows(self, items: Distinct, runs: Distinct, advance: Advance) -> None:
        with pa.OSFile(str(self._spill), "wb") as sink, pa.ipc.new_stream(sink, _ROW) as writer:
            for first, pivoted in self.file.tables(advance, _AGAIN):
                if len(pivoted):
                    table = columns.unpivoted(pivoted)
                    rows = first + np.arange(len(table)) % len(pivoted)
                    with self.file.locating(rows, _AGAIN):
                        writer.write_table(self._checked(table, rows, items, runs))

    def _checked(self, table: pa.Table, rows: Ints, items: Distinct, runs: Distinct) -> pa.Table:
        def numbers(*names: str) -> Floats:
            """Of the first of these columns that the report has."""
            for name in names:
                if name in table.column_names:
                    return cells.numbers(table[name].combine_chunks(), name)
            return np.full(len(table), np.nan)

        kinds = [name for name in (*columns.TOTALS, "Area") if name in table.column_names]
        area, other_area = numbers(*kinds), numbers(*kinds[1:])
        time = numbers("BestRetentionTime", "RetentionTime")
        time = np.where(time > 0, time, (numbers("MinStartTime") + numbers("MaxEndTime")) / 2)
        text = {name: table[name].combine_chunks() for name in table.column_names}
        item = items.number(text, rows)
        run = runs.number(text, rows)
        blank = pa.repeat("", len(table))
        named, is_trial = (item >= 0) & (run >= 0), cells.is_trial(text.get("OptStep", blank))
        refuse(~named & (area > 0), "", "the area has no peptide or no replicate")
        self.file.ledger.skip(cells.EMPTY_ROWS, int((~named).sum()))
        self.file.ledger.skip(cells.TRIAL_ROWS, int((named & is_trial).sum()))
        kept, locator = named & ~is_trial, text.get("PrecursorResultLocator", blank)
        marks = [one.astype(np.int8) for one in self.verdicts.mark(table, run, kept)]
        values = [item, run, rows, area, other_area, time, locator, *marks]
        return pa.table(values, schema=_ROW).filter(kept)


def read_areas(
    paths: Sequence[Path],
    settings: NormalizationSettings,
    folder: Path,
    ledger: Ledger,
    progress: Progress,
) -> tuple[list[AreaReport], Areas, Bools]:
    """The reports, their areas, and which cells they list. `folder` must outlive the reports."""
    match = partial(columns.match_area_columns, settings.condition)
    with progress.task("Reading", sum(path.stat().st_size for path in paths)) as advance:
        reports = [
            AreaReport(
                ReportFile(path, match, ledger, folder),
                folder / f"areas{number}.arrow",
                settings.max_q_value,
                advance,
            )
            for number, path in enumerate(paths)
        ]
    runs, precursors = _number_runs(reports), _number_precursors(reports)
    sums = _Sums(len(runs), len(precursors))
    for report in reports:
        sums.add(report, ledger)
        report.verdicts.account(report.file.path.name, ledger)
        report.verdicts.note_unjudged(report.file.path.name, report.rows(), report.runs, ledger)
    if not (sums.area > 0).any():
        remedy = "Check that the document has integrated peaks, then export again"
        raise InputError(paths[0], "has no areas above zero", remedy)
    return reports, sums.areas(runs, precursors), sums.listed


def _parse_items(text: pd.DataFrame) -> pd.DataFrame:
    """As the transitions of a chromatogram report, so that analytes and labels mean the same."""
    no_charge = text.PrecursorCharge.isin(cells.MISSING) & text.PrecursorMz.isin(cells.MISSING)
    # Without its label's name, a heavy form would pass for another peptide and get other factors.
    is_heavy = (text.IsotopeLabelType == "") & text.ModifiedSequence.str.contains(_HEAVY_END)
    items = parse_transitions(
        text.assign(
            FragmentIon=text.FragmentIon.replace("", "all"),
            PrecursorCharge=text.PrecursorCharge.mask(no_charge, "0"),
            IsotopeLabelType=text.IsotopeLabelType.mask(is_heavy, "heavy"),
        )
    )
    parent = text.TransitionLocator.str.replace(r'/(?:[^/"]|"[^"]*")*$', "", regex=True)
    return items.assign(
        PrecursorCharge=items.PrecursorCharge.mask(no_charge),
        StandardType=text.StandardType,
        copy=text.PrecursorLocator + parent + text.ModifiedSequence,
        # Only m/z or a locator tells a repeated row from a loss ion of the same name.
        is_identified=items.ProductMz.notna() | (text.TransitionLocator != ""),
    )


def _number_runs(reports: list[AreaReport]) -> pd.DataFrame:
    given = pd.concat([r.runs.assign(report=n) for n, r in enumerate(reports)], ignore_index=True)
    runs = number_runs(given)
    keys = ["report", "ReplicateName", "FileName", "FilePath", "SampleName"]
    run = runs.groupby(keys, sort=False).ngroup().sort_index()
    for number, report in enumerate(reports):
        report.run = run[given.report == number].to_numpy()
    return runs.drop_duplicates(keys, ignore_index=True)


def _number_precursors(reports: list[AreaReport]) -> pd.DataFrame:
    """Reports share a precursor's column, so that a study in many plates takes no more room."""
    given = pd.concat([r.items.assign(report=n) for n, r in enumerate(reports)], ignore_index=True)
    items = number_transitions(given)
    keys = ["analyte", "label", "ProteinName", "PeptideModifiedSequence", "copy", "PrecursorMz"]
    items["precursor"] = items.groupby(keys, dropna=False).ngroup()
    for number, report in enumerate(reports):
        report.precursor = items.precursor.sort_index()[given.report == number].to_numpy()
    return items.drop_duplicates("precursor").sort_values("precursor", ignore_index=True)


class _Sums:
    def __init__(self, runs: int, precursors: int):
        self.area = np.full((runs, precursors), np.nan)
        self._time, self._time_weight = np.zeros((2, runs, precursors))
        self.listed, self._incomplete = np.zeros((2, runs, precursors), bool)
        self._verdict = np.zeros((runs, precursors), np.int8)

    def add(self, report: AreaReport, ledger: Ledger) -> None:
        if "Area" in report.file.columns:
            self._add_transitions(report, ledger)
        else:
            self._add_totals(report)

    def areas(self, runs: pd.DataFrame, precursors: pd.DataFrame) -> Areas:
        self._time_weight[self._time_weight == 0] = np.nan
        self._time /= self._time_weight
        times = self._time.round(4, self._time).astype(np.float32)
        for verdict, area, incomplete in zip(
            self._verdict, self.area, self._incomplete, strict=True
        ):
            sums = Checks(
                has_peak=~np.isnan(area), complete=~incomplete, has_quantity=area > 0
            ).verdicts()
            np.maximum(verdict, sums, out=verdict, where=~is_usable(sums))
        return Areas(runs, precursors, self.area, times, self._verdict)

    def _add_totals(self, report: AreaReport) -> None:
        """A precursor takes the report's second kind of total if it never has the first."""
        has_first, has_second = np.zeros((2, self.area.shape[1]), bool)
        for rows in report.rows():
            has_first[rows.precursor[rows.area > 0]] = True
            has_second[rows.precursor[rows.other_area.notna()]] = True
        for rows in report.rows():
            at = rows.run.to_numpy(), rows.precursor.to_numpy()
            area = np.where((has_second & ~has_first)[at[1]], rows.other_area, rows.area)
            earlier = np.where(self.listed[at], self.area[at], area)
            self.area[at], self.listed[at] = area, True
            values = np.nan_to_num([earlier, self.area[at]])
            if (differs := (values != np.nan_to_num(area)).any(0)).any():
                cause = "this precursor has another area in the same run"
                remedy = f"{columns.AREAS_ADVICE}: it tells charges, labels, copies and files apart"
                raise report.file.located(RowError(0, "", cause, remedy), rows.row[differs].iloc[0])
            self._add_peaks(report, rows, np.ones(len(rows)))

    def _add_transitions(self, report: AreaReport, ledger: Ledger) -> None:
        """Sum the quantitative fragments; MS1 stands in where a precursor has none."""
        items = report.items
        is_fragment = items.Quantitative & ~items.FragmentIon.str.startswith("precursor")
        only_ms1 = ~is_fragment.groupby(report.precursor).transform("any")
        counted = (is_fragment | items.Quantitative & only_ms1).to_numpy()
        ledger.skip("transitions not summed: not quantitative", int((~items.Quantitative).sum()))
        ledger.skip(
            "transitions not summed: MS1 beside fragments",
            int((items.Quantitative & ~counted).sum()),
        )
        runs, own_run = np.unique(report.run), np.zeros(len(self.area), int)
        own_run[runs] = np.arange(len(runs))
        seen = np.zeros((len(runs), len(items)), bool)
        measured = np.zeros((len(runs), self.area.shape[1]), np.uint16)
        for rows in report.rows():
            self.listed[rows.run, rows.precursor] = True
            rows = rows[counted[rows["item"]] & rows.area.notna()]
            cell = own_run[rows.run], rows["item"].to_numpy()
            repeated = seen[cell] | rows.duplicated(["run", "item"]).to_numpy()
            repeated &= items.is_identified.to_numpy()[cell[1]]
            ledger.skip("rows that repeat a transition in a run", int(repeated.sum()))
            seen[cell], rows = True, rows[~repeated]
            at = rows.run.to_numpy(), rows.precursor.to_numpy()
            self.area[at] = np.nan_to_num(self.area[at])
            np.add.at(self.area, at, rows.area.to_numpy())
            np.add.at(measured, (own_run[at[0]], at[1]), 1)
            self._add_peaks(report, rows, rows.area.clip(lower=0).to_numpy())
        # A sum that lacks one of its usual transitions is too low.
        self._incomplete[runs] |= measured < measured.max(0)

    def _add_peaks(self, report: AreaReport, rows: pd.DataFrame, weight: Floats) -> None:
        cell = rows.run.to_numpy() * self.area.shape[1] + rows.precursor.to_numpy()
        weight = weight * rows.time.notna().to_numpy()
        np.add.at(self._time.ravel(), cell, weight * rows.time.fillna(0).to_numpy())
        np.add.at(self._time_weight.ravel(), cell, weight)
        np.maximum.at(self._verdict.ravel(), cell, report.verdicts.verdicts(rows))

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

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.normalization.settings import NormalizationSettings
from skyline_tool.errors import InputError
from skyline_tool.formats.skyline import area_columns as columns
from skyline_tool.formats.skyline import cells
from skyline_tool.formats.skyline.area_sums import Sums
from skyline_tool.formats.skyline.area_verdicts import FIELDS, AreaVerdicts
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.cells import refuse
from skyline_tool.formats.skyline.columns import RUN_COLUMNS, TRANSITION_COLUMNS
from skyline_tool.formats.skyline.identities import number_transitions, parse_transitions
from skyline_tool.formats.skyline.names import DECOY_LIST, ion_names, with_precursor_text
from skyline_tool.formats.skyline.numbering import Distinct
from skyline_tool.formats.skyline.runs import number_runs
from skyline_tool.ledger import Ledger
from skyline_tool.progress import Advance, Progress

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
    relative_error: Floats | None = None  # the standard error over the area, where that is known
    paired_share: Floats | None = None  # of the area, in transitions that every label has; else 1


class AreaReport:
    """One report's rows on disk. `precursor` and `run` turn its numbers into the study's."""

    precursor: Ints
    run: Ints

    def __init__(self, file: ReportFile, spill: Path, max_q_value: float, advance: Advance):
        self.file, self._spill, self.verdicts = file, spill, AreaVerdicts(max_q_value)
        self._thousands = cells.Thousands()
        items, runs = Distinct(_ITEM), Distinct(RUN_COLUMNS)
        self._spill_rows(items, runs, advance)
        if not items or not runs:
            remedy = f"Import results into the document. {_AGAIN}"
            raise InputError(file.path, "has no rows with results", remedy)
        with file.locating():
            self._thousands.check()
        file.columns, self.first_rows = (
            columns.plain_names(file.columns),
            np.array(items.first_rows),
        )
        with file.locating(items.first_rows, _AGAIN):
            self.items = _parse_items(items.text(TRANSITION_COLUMNS))
        if "IsDecoy" not in file.columns:
            self._take_decoys_by_name()
        self.runs = runs.text().replace("#N/A", "")

    def rows(self) -> Iterator[pd.DataFrame]:
        """Block by block, with the study's `precursor` and `run`."""
        with pa.OSFile(str(self._spill)) as source:
            for batch in pa.ipc.open_stream(source):
                rows = batch.to_pandas()
                numbers = {"precursor": self.precursor[rows["item"]], "run": self.run[rows.run]}
                yield rows.assign(report_run=rows.run, **numbers)

    def _take_decoys_by_name(self) -> None:
        self.items["IsDecoy"] = self.items.ProteinName.str.fullmatch(DECOY_LIST)
        if self.items.IsDecoy.any():
            self.file.ledger.note(
                f"{self.file.path.name} has no column IsDecoy, so the list named Decoys is taken "
                "to hold the decoys."
            )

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
        for name in kinds[:2]:
            self._thousands.look(table[name], name, rows)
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
    match = partial(columns.match_area_columns, settings.annotations, ledger)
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
    sums = Sums(len(runs), len(precursors))
    for report in reports:
        sums.add(report, ledger)
        report.verdicts.account(report.file.path.name, ledger)
        report.verdicts.note_unjudged(report.file.path.name, report.rows(), report.runs, ledger)
    if not (sums.area > 0).any():
        remedy = "Check that the document has integrated peaks, then export again"
        raise InputError(paths[0], "has no areas above zero", remedy)
    times_min, verdicts = sums.times_and_verdicts()
    areas = Areas(runs, precursors, sums.area, times_min, verdicts, None, sums.paired_share())
    return reports, areas, sums.listed


def _parse_items(text: pd.DataFrame) -> pd.DataFrame:
    """As the transitions of a chromatogram report, so that analytes and labels mean the same."""
    text = with_precursor_text(text)
    no_charge = text.PrecursorCharge.isin(cells.MISSING) & text.PrecursorMz.isin(cells.MISSING)
    # Without its label's name, a heavy form would pass for another peptide and get other factors.
    is_heavy = (text.IsotopeLabelType == "") & text.ModifiedSequence.str.contains(_HEAVY_END)
    items = parse_transitions(
        text.assign(
            FragmentIon=ion_names(text).replace("", "all"),
            PrecursorCharge=text.PrecursorCharge.mask(no_charge, "0"),
            IsotopeLabelType=text.IsotopeLabelType.mask(is_heavy, "heavy"),
        )
    )
    parent = text.TransitionLocator.str.replace(r'/(?:[^/"]|"[^"]*")*$', "", regex=True)
    return items.assign(
        PrecursorCharge=items.PrecursorCharge.mask(no_charge),
        StandardType=text.StandardType,
        copy=text.PrecursorLocator + parent + text.ModifiedSequence,
    )


def _number_runs(reports: list[AreaReport]) -> pd.DataFrame:
    given = pd.concat([r.runs.assign(report=n) for n, r in enumerate(reports)], ignore_index=True)
    runs = number_runs(given)
    keys = ["replicate", "FileName", "FilePath", "SampleName"]
    run = runs.groupby(keys, sort=False).ngroup().sort_index()
    for number, report in enumerate(reports):
        report.run = run[given.report == number].to_numpy()
    # In a pivot, a precursor without a result leaves its run's own columns empty.
    fullest = runs.assign(run=run, filled=(runs != "").sum(axis=1))
    fullest = fullest.sort_values(["run", "filled"]).drop_duplicates("run", keep="last")
    return fullest.drop(columns=["run", "filled"]).reset_index(drop=True)


def _number_precursors(reports: list[AreaReport]) -> pd.DataFrame:
    """Reports share a precursor's column, so that a study in many plates takes no more room."""
    given = pd.concat([r.items.assign(report=n) for n, r in enumerate(reports)], ignore_index=True)
    items = number_transitions(given)
    keys = ["analyte", "label", "ProteinName", "PeptideModifiedSequence", "copy", "PrecursorMz"]
    items["precursor"] = items.groupby(keys, dropna=False).ngroup()
    for number, report in enumerate(reports):
        own = items[["precursor", "analyte", "transition"]].sort_index()[given.report == number]
        report.precursor = own.precursor.to_numpy()
        report.items[["analyte", "transition"]] = own[["analyte", "transition"]].to_numpy()
    return items.drop_duplicates("precursor").sort_values("precursor", ignore_index=True)

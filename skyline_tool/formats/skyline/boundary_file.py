"""Peak boundary files, which give a chromatogram export the peaks that it lacks."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from dia_plugins.chemistry import sequences
from dia_plugins.data.arrays import Floats, Records
from dia_plugins.data.tables import declare
from skyline_tool.errors import InputError
from skyline_tool.formats.paths import file_name, file_stem
from skyline_tool.formats.skyline import cells
from skyline_tool.formats.skyline.blocks import ReportFile, headers_of
from skyline_tool.formats.skyline.columns import LIST_COLUMNS, find_columns
from skyline_tool.ledger import Ledger

# The headers that Skyline's own import takes, besides those of reports
_OTHER_HEADERS = {
    "FullPeptideName": ("EG.ModifiedSequence",),
    "Charge": ("FG.Charge",),
    "R.FileName": ("align_origfilename",),
    "leftWidth": (),
    "rightWidth": (),
    "decoy": (),
}
_COLUMNS = {
    "name": ("PeptideModifiedSequence", "ModifiedSequence", "FullPeptideName", "MoleculeName"),
    "file": ("FileName", "R.FileName", "FilePath"),
    "MinStartTime": ("MinStartTime", "leftWidth"),
    "MaxEndTime": ("MaxEndTime", "rightWidth"),
    "PrecursorCharge": ("PrecursorCharge", "Charge"),
    "IsDecoy": ("IsDecoy", "decoy"),
}
_NEEDED = {"name", "file", "MinStartTime", "MaxEndTime"}
_TIMES = ["MinStartTime", "MaxEndTime"]
EXTENT = declare(precursor=np.int32, run=np.int32, first_min=float, last_min=float)  # of a trace
_ANY_CHARGE = 0.5  # no real one


def is_boundary_file(path: Path) -> bool:
    headers = headers_of(path)
    has_lists = any(name.endswith(LIST_COLUMNS) for name in find_columns(headers))
    return not has_lists and _match(path, headers).keys() >= _NEEDED


def _match(_: Path, headers: Sequence[str]) -> dict[str, int]:
    found = find_columns(headers, _OTHER_HEADERS)
    places = {name: [found[n] for n in known if n in found] for name, known in _COLUMNS.items()}
    return {name: own[0] for name, own in places.items() if own}


class BoundaryFiles:
    """Rows are matched as Skyline's import matches them: to all labels, and the last row wins."""

    def __init__(self, paths: Sequence[Path], ledger: Ledger):
        self.files, self._ledger = [ReportFile(path, _match, ledger) for path in paths], ledger
        rows = pd.concat([_read(file).assign(source=n) for n, file in enumerate(self.files)])
        self._rows = rows.reset_index(drop=True)

    def decoy_flags(self, transitions: pd.DataFrame) -> "pd.Series[bool]":
        """A decoy with a target's sequence cannot be told from it, and counts as the target."""
        only_decoy = self._rows.groupby("name").IsDecoy.all()
        names = _mapped(transitions.PeptideModifiedSequence, sequences.plain_form)
        return names.isin(only_decoy.index[only_decoy])

    def times_min(self, extents: Records, transitions: pd.DataFrame, runs: pd.DataFrame) -> Floats:
        """(measurement, 2) the boundaries of those with these extents; NaN where there are none."""
        owners = transitions.drop_duplicates("precursor")
        name, names = pd.factorize(_mapped(owners.PeptideModifiedSequence, sequences.plain_form))
        file, files = pd.factorize(_mapped(runs.FileName, file_stem))
        charge = owners.PrecursorCharge.to_numpy(float, na_value=_ANY_CHARGE)
        precursor, rows = extents["precursor"], self._rows
        wanted = {
            "name": name[precursor],
            "file": file[extents["run"]],
            "charge": charge[precursor],
        }
        given = rows.assign(
            name=names.get_indexer(pd.Index(rows["name"])),
            file=files.get_indexer(pd.Index(_mapped(rows.file, _known_stem(set(files))))),
        )
        hits = pd.DataFrame(wanted).reset_index()
        hits = hits.merge(given.reset_index(names="row"), on=["name", "file"])
        is_any = hits.PrecursorCharge.isna() | (hits.charge == _ANY_CHARGE)
        hits = hits[is_any | (hits.PrecursorCharge == hits.charge)]
        self._account(rows, hits)
        last = hits.sort_values("row").drop_duplicates("index", keep="last").set_index("index")
        last = last.reindex(range(len(extents)))
        times = last[_TIMES].to_numpy(float, copy=True)
        for number, report in enumerate(self.files):
            own = (last.source == number).to_numpy()
            if _in_seconds(times[own], extents[own]):
                times[own] /= 60
                self._ledger.note(f"The times in {report.path.name} were taken as seconds.")
        return times

    def _account(self, rows: pd.DataFrame, hits: pd.DataFrame) -> None:
        for number, file in enumerate(self.files):
            if not (hits.source == number).any():
                cause = "none of its rows names a peptide, charge and file of the chromatograms"
                raise InputError(file.path, cause, "Export both from the same document")
        self._ledger.skip("boundary rows without a chromatogram", len(rows) - hits.row.nunique())


def _read(file: ReportFile) -> pd.DataFrame:
    table = file.whole()
    column = {name: table[name].combine_chunks() for name in table.column_names}
    blank = pa.repeat("", len(table))
    with file.locating(remedy="Correct it, or export the boundaries again"):
        start, end = (cells.numbers(column[name], name).copy() for name in _TIMES)
        cells.check_boundaries(start, end)
        rows = (
            table.select(["name", "file"])
            .to_pandas()
            .assign(
                MinStartTime=start,
                MaxEndTime=end,
                PrecursorCharge=cells.charges(
                    column.get("PrecursorCharge", blank), "PrecursorCharge"
                ),
                IsDecoy=cells.flags(column.get("IsDecoy", blank), "IsDecoy", default=False),
            )
        )
    file.ledger.skip(cells.EMPTY_ROWS, int((rows.file == "").sum()))
    return rows.assign(name=_mapped(rows["name"], sequences.plain_form))[rows.file != ""]


def _in_seconds(times: Floats, traces: Records) -> bool:
    """Whether more peaks lie in their chromatograms if their times are seconds."""
    middle = times.mean(1)
    inside = [(traces["first_min"] <= t) & (t <= traces["last_min"]) for t in (middle, middle / 60)]
    # An unscheduled trace starts near 0, where minutes over 60 would lie too: a tie is minutes.
    return bool(inside[1].sum() > inside[0].sum() and (middle > traces["last_min"]).mean() > 0.5)


def _known_stem(known: set[str]) -> Callable[[str], str]:
    """Other tools give a file without its extension, or with further ones."""

    def stem(path: str) -> str:
        name = file_name(path).casefold()
        while name not in known and "." in name:
            name = name.rpartition(".")[0]
        return name

    return stem


def _mapped(column: "pd.Series[str]", function: Callable[[str], str]) -> "pd.Series[str]":
    return column.map({one: function(one) for one in column.unique()})

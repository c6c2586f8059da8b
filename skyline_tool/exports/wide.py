"""Tables with a row for each precursor, peptide or protein group, and a column for each run."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from dia_plugins.data.columns import PRECURSOR_ROWS, PROTEIN_ROWS, Columns, names_of
from skyline_tool.exports.schemas import conformed
from skyline_tool.exports.shards import Shards

_RATIO = "RatioToStandard"


def with_names(runs: pd.DataFrame, reports: list[str]) -> pd.DataFrame:
    """With its `Report`, the `column` that heads it in wide tables, and its `Run` for MSstats."""
    replicate, file = (
        runs.ReplicateName,
        runs.FileName.where(runs.FileName != "", runs.ReplicateName),
    )
    is_taken = replicate.duplicated(keep=False) | replicate.isin(
        [*names_of(PRECURSOR_ROWS), *names_of(PROTEIN_ROWS)]
    )
    column = replicate.mask(is_taken, replicate + "_" + file)
    report = runs.report.map(dict(enumerate(reports)))
    return runs.assign(
        Report=report, column=_numbered_if_alike(column), Run=_numbered_if_alike(file)
    )


def _numbered_if_alike(names: "pd.Series[str]") -> "pd.Series[str]":
    numbered = names + "_" + (names.index + 1).astype(str)
    unique = names.mask(names.duplicated(keep=False), numbered)
    return unique if unique.is_unique else numbered


def add_precursor_tables(shards: Shards, peaks: pd.DataFrame, runs: pd.DataFrame) -> None:
    """Targets only, each once. A peak that is not usable leaves its cell empty."""
    peaks, base = peaks[~peaks.IsDecoy], "Quantity" if "Quantity" in peaks else "Area"
    row = peaks.groupby(["analyte", "label"]).ngroup().to_numpy()
    rows = conformed(peaks.iloc[np.unique(row, return_index=True)[1]], PRECURSOR_ROWS)
    usable = peaks.filter(["run", base, f"Normalized{base}", _RATIO]).assign(row=row)[peaks.Usable]
    _add_each(shards, "precursor", rows, usable.drop_duplicates(["row", "run"]), runs)


def add_group_tables(
    shards: Shards, level: str, table: pd.DataFrame, named_by: Columns, runs: pd.DataFrame
) -> None:
    """Of peptides or proteins."""
    _, first, row = np.unique(table.group, return_index=True, return_inverse=True)
    cells = table.filter(["run", "Quantity", "NormalizedQuantity", _RATIO]).assign(row=row)
    _add_each(shards, level, conformed(table.iloc[first], named_by), cells, runs)


def _add_each(
    shards: Shards, level: str, rows: pa.Table, cells: pd.DataFrame, runs: pd.DataFrame
) -> None:
    """One table for each column of `cells` besides their `row` and `run`."""
    for name in cells.columns.drop(["row", "run"]):
        matrix = np.full((len(runs), len(rows)), np.nan)
        matrix[cells.run, cells.row] = cells[name]
        columns = [*rows.columns, *(pa.array(run, from_pandas=True) for run in matrix)]
        table = pa.Table.from_arrays(columns, [*rows.column_names, *runs.column])
        shards.add_arrow(f"wide/{level}" + re.sub("([A-Z])", r"_\1", name).lower(), table)

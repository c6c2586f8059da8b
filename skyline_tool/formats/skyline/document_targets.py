"""The targets, runs and peaks of a saved document, without its chromatograms."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from skyline_tool.errors import InputError
from skyline_tool.formats.skyline import cells
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.columns import (
    DETECTION_COLUMNS,
    RUN_COLUMNS,
    TRANSITION_COLUMNS,
    find_columns,
    with_annotations,
)
from skyline_tool.formats.skyline.identities import number_transitions, parse_transitions
from skyline_tool.ledger import Ledger

# These tell a precursor even where no locator can be built.
_PRECURSOR = ["PrecursorLocator", "ProteinName", "ModifiedSequence", "IsDecoy", "PrecursorMz"]
_NUMBERS = "MinStartTime", "MaxEndTime", *DETECTION_COLUMNS
_OF_PEAK = *_NUMBERS, "UserSetTotal", "PrecursorResultLocator"


class DocumentTargets(NamedTuple):
    file: ReportFile
    transitions: pd.DataFrame  # numbered
    runs: pd.DataFrame  # as text
    peaks: pd.DataFrame  # by `precursor`, and by `document_run` among those


def read_document_targets(
    path: Path, annotations: dict[str, str], ledger: Ledger
) -> DocumentTargets:
    """In two passes, as a row for each transition in each run would be far more."""
    file, text = _read(path, (*TRANSITION_COLUMNS, _PRECURSOR[0]), {}, ledger)
    if not len(text):
        raise InputError(path, "has no targets", "Add peptides to the document, and save it")
    with file.locating():
        parsed = parse_transitions(text).assign(report=0)
    transitions = number_transitions(parsed)
    precursors = text[_PRECURSOR].assign(precursor=transitions.precursor).drop_duplicates()
    results, text = _read(path, (*_PRECURSOR, *RUN_COLUMNS, *_OF_PEAK), annotations, Ledger())
    file.columns |= results.columns
    text = text[text.FilePath != ""]
    numbers = text.groupby([*RUN_COLUMNS], sort=False).ngroup()
    with file.locating():
        known = {name: cells.numbers(pa.array(text[name]), name) for name in _NUMBERS}
    peaks = text[[*_PRECURSOR, "PrecursorResultLocator"]].assign(
        document_run=numbers, set_by_hand=text.UserSetTotal.str.lower().isin(cells.TRUE), **known
    )
    peaks = peaks.merge(precursors).drop_duplicates(["precursor", "document_run"])
    runs = text.loc[~numbers.duplicated(), list(RUN_COLUMNS)].reset_index(drop=True)
    return DocumentTargets(file, transitions, runs, peaks.drop(columns=_PRECURSOR))


def _read(
    path: Path, wanted: Sequence[str], annotations: dict[str, str], ledger: Ledger
) -> tuple[ReportFile, pd.DataFrame]:
    file = ReportFile(path, partial(_match, wanted, annotations), ledger)
    tables = [table for _, table in file.tables()]
    text = pa.concat_tables(tables).to_pandas() if tables else pd.DataFrame()
    return file, text.reindex(columns=list(wanted), fill_value="")


def _match(
    wanted: Sequence[str], annotations: dict[str, str], _: Path, headers: Sequence[str]
) -> dict[str, int]:
    found = with_annotations(find_columns(headers, {_PRECURSOR[0]: ()}), headers, annotations)
    return {name: at for name, at in found.items() if name in wanted}

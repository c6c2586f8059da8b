"""The transitions of any report that lists them, with or without results."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from skyline_tool.reading.blocks import FIRST_ROW, ReportFile, RowError
from skyline_tool.reading.columns import TRANSITION_COLUMNS, find_columns, require_columns
from skyline_tool.reading.identities import parse_transitions

_NEEDED = (
    ("PeptideModifiedSequence", "ModifiedSequence"),
    ("PrecursorMz",),
    ("FragmentIon",),
    ("ProductMz",),
)


def read_transition_list(path: Path) -> tuple[ReportFile, pd.DataFrame]:
    report = ReportFile(path, _match)
    text = report.whole().to_pandas().reindex(columns=list(TRANSITION_COLUMNS), fill_value="")
    text = text[(text != "").any(axis=1)].drop_duplicates()
    try:
        return report, parse_transitions(text.reset_index(drop=True))
    except RowError as error:
        raise error.located(path, FIRST_ROW + text.index[error.row] - error.row) from None


def _match(path: Path, headers: Sequence[str]) -> dict[str, int]:
    found = find_columns(headers)
    require_columns(path, found, _NEEDED)
    return {name: at for name, at in found.items() if name in TRANSITION_COLUMNS}

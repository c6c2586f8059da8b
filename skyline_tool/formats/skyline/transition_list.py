"""The transitions of any report that lists them, with or without results."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.columns import TRANSITION_COLUMNS, find_columns, require_columns
from skyline_tool.formats.skyline.identities import parse_transitions
from skyline_tool.ledger import Ledger

_NEEDED = (
    ("PeptideModifiedSequence", "ModifiedSequence", "MoleculeName"),
    ("PrecursorMz",),
    ("FragmentIon",),
    ("ProductMz",),
)
_WANTED = set(TRANSITION_COLUMNS) - {"TransitionLocator"}


def read_transition_list(path: Path, ledger: Ledger) -> tuple[ReportFile, pd.DataFrame]:
    report = ReportFile(path, _match, ledger)
    text = report.whole().to_pandas().reindex(columns=list(TRANSITION_COLUMNS), fill_value="")
    text = text[(text != "").any(axis=1)].drop_duplicates()
    with report.locating(text.index.to_numpy()):
        return report, parse_transitions(text.reset_index(drop=True))


def _match(path: Path, headers: Sequence[str]) -> dict[str, int]:
    found = find_columns(headers)
    require_columns(path, found, _NEEDED)
    return {name: at for name, at in found.items() if name in _WANTED}

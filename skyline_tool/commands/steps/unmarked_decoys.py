"""Notice targets that were meant as decoys. Every analysis asks, so this loads nothing heavy."""

import pandas as pd

from skyline_tool.formats.skyline.names import DECOY_LIST
from skyline_tool.ledger import Ledger

_SEARCH = (
    "For DIA runs, Tools > SkyDIA > Search runs for these targets gives q-values without a new "
    "import (`skydia search RUN... --document FILE.sky`)"
)
ADD_DECOYS = (
    f"{_SEARCH}. Else choose Refine > Add Decoys (or use `skydia decoys`), and re-import the runs"
)
REIMPORT_DECOYS = (
    f"They were added after the import: choose Edit > Manage Results > Re-import. {_SEARCH}"
)


def are_false_decoys(table: pd.DataFrame) -> "pd.Series[bool]":
    """Skyline imports a decoy whose m/z is not shifted as a target, under the name it was given."""
    return table.ProteinName.astype(str).str.fullmatch(DECOY_LIST) & ~table.IsDecoy.astype(bool)


def false_decoys(table: pd.DataFrame) -> str:
    """What to tell the user, if anything."""
    if not (count := table.PeptideModifiedSequence[are_false_decoys(table)].nunique()):
        return ""
    return (
        f"The list named Decoys holds {count:,} peptides that are not marked as decoys, so they "
        "count as targets. Skyline imports the decoys.csv of earlier SkyDIA versions that way. "
        "Delete that list, make the decoys again and re-import the runs; or, if Skyline does show "
        "them as decoys, add the column IsDecoy to the report"
    )


def warn_of_false_decoys(table: pd.DataFrame, ledger: Ledger) -> None:
    if warning := false_decoys(table):
        ledger.warn(f"{warning}.")

"""Faults in single rows. The file that they come from gives them their place."""

from dia_plugins.arrays import Bools
from skyline_tool.formats.skyline.columns import EXPORT_ADVICE

EXPORT_AGAIN = f"{EXPORT_ADVICE} again"
EXCEL_CELL_LENGTHS = range(32_759, 32_768)  # what Excel leaves of a longer cell
EXCEL_ADVICE = "Export the report again and do not save it in Excel, which cuts long cells"


class RowError(Exception):
    """A fault in a row, counted from the start of its block."""

    def __init__(self, row: int, column: str, cause: str, remedy: str = EXPORT_AGAIN):
        self.row, self.column, self.cause, self.remedy = int(row), column, cause, remedy


def refuse(wrong: Bools, column: str, cause: str) -> None:
    """Raise for the first row that is wrong."""
    if wrong.any():
        raise RowError(int(wrong.argmax()), column, cause)

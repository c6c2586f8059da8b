"""Numbers and flags from the cells of a report, and the faults of single rows."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.data.arrays import Bools, Floats, Ints
from skyline_tool.formats.skyline.columns import EXPORT_ADVICE

EXPORT_AGAIN = f"{EXPORT_ADVICE} again"
EXCEL_CELL_LENGTHS = range(32_759, 32_768)  # what Excel leaves of a longer cell
EXCEL_ADVICE = "Export the report again and do not save it in Excel, which cuts long cells"

# Excel writes #N/A, True and False in the user's language.
MISSING = "", "#N/A", "NaN", "nan", "NA", "#NV", "#N/D", "#N/B", "#I/T", "#SAKNAS!"
TRUE = "true", "1", "1.0", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "sant", "sand"
_MISSING_TEXTS = pa.array(MISSING)
_FALSE = "false", "0", "0.0", "falsch", "faux", "falso", "onwaar", "falskt", "falsk"
_FLAGS = dict.fromkeys(TRUE, True) | dict.fromkeys(_FALSE, False)

EMPTY_ROWS = "rows that are empty or belong to no run"
_GROUPED = r"^-?[1-9]\d{0,2}[.,]\d{3}($|[.,])"
_UNGROUP = "Save the numbers without a thousands separator"
TRIAL_ROWS = "rows of optimization steps other than the central one"


class RowError(Exception):
    """A fault in a row, counted from the start of its block."""

    def __init__(self, row: int, column: str, cause: str, remedy: str = EXPORT_AGAIN):
        self.row, self.column, self.cause, self.remedy = int(row), column, cause, remedy


def refuse(wrong: Bools, column: str, cause: str) -> None:
    """Raise for the first row that is wrong."""
    if wrong.any():
        raise RowError(int(wrong.argmax()), column, cause)


def numbers(cells: pa.Array, column: str, allow_infinite: bool = False) -> Floats:
    """NaN where missing. A decimal comma is accepted: Skyline never groups thousands."""
    for tidy in (False, True):  # most columns need no tidying
        text = _tidied(cells, column) if tidy else cells
        text = pc.if_else(pc.is_in(text, _MISSING_TEXTS), None, text)
        with suppress(pa.ArrowInvalid):
            values = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
            if allow_infinite or not np.isinf(values).any():
                return values
    row = next(n for n, cell in enumerate(text) if not _is_number(cell))
    error = RowError(row, column, f"{short(cells[row].as_py())} is not a number")
    error.remedy = _UNGROUP if re.match(_GROUPED, cells[row].as_py()) else error.remedy
    raise error


class Thousands:
    """Whether the one mark in a report's areas parts thousands: it does if no cell says otherwise.

    Skyline writes a decimal point before any number of digits, so a point is in doubt only beside
    whole numbers under 1,000.
    """

    def __init__(self) -> None:
        self._first: RowError | None = None
        self._is_decimal = self._is_plausible = False

    def look(self, cells: pa.ChunkedArray, column: str, rows: Ints) -> None:
        if self._is_decimal:
            return
        text = pc.utf8_trim_whitespace(cells)
        grouped = pc.match_substring_regex(text, _GROUPED)
        others = text.filter(pc.invert(grouped))
        self._is_decimal = _any_matches(others, r"^-?\d*[.,]\d")
        self._is_plausible |= _any_matches(text, r"\d,") or _any_matches(others, r"^[1-9]\d?\d?$")
        if not self._first and (row := pc.index(grouped, True).as_py()) >= 0:
            cause = f"{short(text[row].as_py())} is in doubt: its mark may part thousands"
            self._first = RowError(rows[row], column, cause, _UNGROUP)

    def check(self) -> None:
        if self._first and self._is_plausible and not self._is_decimal:
            raise self._first


def _any_matches(cells: pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


def flags(cells: pa.Array, column: str, default: bool) -> Bools:
    known = _FLAGS | dict.fromkeys(map(str.lower, MISSING), default)
    place = pc.index_in(pc.utf8_lower(pc.utf8_trim_whitespace(cells)), pa.array(list(known)))
    if place.null_count:
        row = pc.index(place.is_null(), True).as_py()
        raise RowError(row, column, f"{short(cells[row].as_py())} is neither True nor False")
    return np.array(list(known.values()))[place.to_numpy()]


def charges(cells: pa.Array, column: str) -> Floats:
    """NaN where missing, and where an adduct such as [M+H] stands for the charge."""
    values = numbers(pc.if_else(pc.starts_with(cells, "["), "", cells), column)
    refuse((values % 1 > 0) | (abs(values) > 1000), column, "is not a charge")
    return values


def is_trial(steps: pa.Array) -> Bools:
    """From OptStep. Each trial of a collision energy has a row, with the central one's locator."""
    return np.nan_to_num(numbers(steps, "OptStep")) != 0


def check_boundaries(start: Floats, end: Floats) -> None:
    """Also turns 0 to 0, which stands for no peak, into NaN."""
    refuse(end < start, "MaxEndTime", "the peak ends before it starts")
    refuse(np.isnan(start) != np.isnan(end), "MaxEndTime", "the peak has only one boundary")
    no_peak = end == 0
    start[no_peak] = end[no_peak] = np.nan


def _tidied(cells: pa.Array, column: str) -> pa.Array:
    text = pc.utf8_trim_whitespace(cells)
    if pc.any(pc.match_substring(text, ",")).as_py():
        _refuse_thousands(text, column)
        text = pc.replace_substring(text, ",", ".")
    return pc.if_else(pc.starts_with(text, "#COLUMN "), "", text)


def _refuse_thousands(text: pa.Array, column: str) -> None:
    """Beside 12.5, the cell 1,234 could mean either; and so could 1.234 beside 12,5."""
    if pc.any(pc.match_substring(text, ".")).as_py():
        grouped = pc.match_substring_regex(text, _GROUPED)
        if (row := pc.index(grouped, True).as_py()) >= 0:
            cause = f"{short(text[row].as_py())} is in doubt: the column has points and commas"
            raise RowError(row, column, cause, _UNGROUP)


def _is_number(cell: pa.Scalar) -> bool:
    try:
        return not np.isinf(cell.cast(pa.float64()).as_py() or 0)
    except pa.ArrowInvalid:
        return False


def short(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")

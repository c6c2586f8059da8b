"""Numbers and flags from the cells of a report."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.arrays import Bools, Floats
from skyline_tool.reading.blocks import RowError

MISSING = ("", "#N/A", "NaN", "NA")
_FLAGS = {"true": True, "1": True, "false": False, "0": False}


def numbers(cells: pa.Array, column: str, allow_infinite: bool = False) -> Floats:
    """NaN where missing. A decimal comma is accepted: Skyline never groups thousands."""
    text = pc.replace_substring(pc.utf8_trim_whitespace(cells), ",", ".")
    missing = pc.or_(pc.is_in(text, pa.array(MISSING)), pc.starts_with(text, "#COLUMN "))
    text = pc.if_else(missing, None, text)
    try:
        values = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        if allow_infinite or not np.isinf(values).any():
            return values
    except pa.ArrowInvalid:
        pass
    row = next(n for n, cell in enumerate(text) if not _is_number(cell))
    raise RowError(row, column, f"{short(cells[row].as_py())} is not a number")


def flags(cells: pa.Array, column: str, default: bool) -> Bools:
    known = _FLAGS | dict.fromkeys(map(str.lower, MISSING), default)
    place = pc.index_in(pc.utf8_lower(pc.utf8_trim_whitespace(cells)), pa.array(list(known)))
    if place.null_count:
        row = pc.index(place.is_null(), True).as_py()
        raise RowError(row, column, f"{short(cells[row].as_py())} is neither True nor False")
    return np.array(list(known.values()))[place.to_numpy()]


def _is_number(cell: pa.Scalar) -> bool:
    try:
        return not np.isinf(cell.cast(pa.float64()).as_py() or 0)
    except pa.ArrowInvalid:
        return False


def short(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")

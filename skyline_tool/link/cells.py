"""Columns of text, which is all that Skyline exports and imports. A missing value is empty."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.arrays import Bools, Floats, Ints

JOINER = "\x1f"  # in no cell of Skyline's
EMPTY = pa.scalar("")
_NUMBER = r"^-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def is_one_of(cells: pa.Array, *texts: str) -> Bools:
    return is_in(cells, pa.array(texts, pa.string()))


def is_in(cells: pa.Array, others: pa.Array) -> Bools:
    return np.asarray(pc.is_in(cells, others), bool)


def positions(cells: pa.Array, others: pa.Array) -> Ints:
    """Where each cell first stands among `others`; -1 if nowhere."""
    return np.asarray(pc.index_in(cells, others).fill_null(-1), np.int64)


def for_each(cells: pa.Array, function: Callable[[str], int]) -> Ints:
    """`function` is called once for each text, in the order in which they first stand."""
    texts = pc.unique(cells)
    return np.fromiter(map(function, texts.to_pylist()), np.int64)[positions(cells, texts)]


def joined(rows: pa.Table, names: Sequence[str], between: str = JOINER) -> pa.Array:
    return pc.binary_join_element_wise(*rows.select(names).columns, pa.scalar(between))


def emptied(cells: pa.Array, where: Bools) -> pa.Array:
    return pc.if_else(where, EMPTY, cells) if where.any() else cells


def with_columns(rows: pa.Table, columns: Mapping[str, pa.Array]) -> pa.Table:
    return pa.table({**dict(zip(rows.column_names, rows.columns, strict=True)), **columns})


def numbers(rows: pa.Table, names: Sequence[str]) -> Floats:
    """(row, name); NaN for whatever is no number."""
    return np.column_stack([_numbers(rows[name]) for name in names])


def same_numbers(first: Floats, second: Floats) -> Bools:
    """Skyline keeps some in single precision."""
    return np.isclose(first, second, 1e-6, 1e-40, equal_nan=True)


def same_cells(first: pa.Array, second: pa.Array) -> Bools:
    """Skyline writes numbers in its own way, and keeps False as no value."""
    is_same = np.array(pc.equal(first, second), bool)
    if is_same.all():
        return is_same
    is_same |= is_one_of(first, "", "False", "NaN") & is_one_of(second, "", "False", "NaN")
    one = _numbers(first)
    return is_same | (same_numbers(one, _numbers(second)) & ~np.isnan(one))


def _numbers(cells: pa.Array) -> Floats:
    text = pc.if_else(pc.match_substring_regex(cells, _NUMBER), cells, pa.scalar("NaN"))
    return np.asarray(text.cast(pa.float64()), float)

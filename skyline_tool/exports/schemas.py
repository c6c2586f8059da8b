"""The declared columns as Arrow types."""

import pandas as pd
import pyarrow as pa

from dia_plugins.data.columns import TELLING_APART, Columns
from skyline_tool.formats.delimited import as_arrow

_TYPES = {str: pa.string(), float: pa.float64(), int: pa.int64(), bool: pa.bool_()}


def schema_of(columns: Columns) -> pa.Schema:
    return pa.schema({one.name: _TYPES[one.kind] for one in columns})


def conformed(table: pd.DataFrame, columns: Columns) -> pa.Table:
    """Those of the columns that the table has, in their order and with their types."""
    present = schema_of(tuple(one for one in columns if one.name in table))
    return as_arrow(table[present.names]).cast(present)


def telling_nothing(precursors: pd.DataFrame) -> list[str]:
    """Those of TELLING_APART that are empty throughout."""
    return [name for name in TELLING_APART if (precursors[name] == "").all()]

"""What is saved comes back as it was, and any reader of Arrow can open it."""

from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dia_plugins.data.scans import Window
from dia_plugins.data.tables import PEAK, Status, table_of
from dia_plugins.scoring.spectral_features import APEX
from dia_plugins.search.library import ION
from skyline_tool.store.arrow_files import is_whole, load, save, save_each


@pytest.mark.parametrize(
    "array",
    [
        np.zeros((0, 3), np.int8),
        np.array(True),
        np.arange(12, dtype=np.float32).reshape(3, 4).T,
        np.linspace(0, 1, 50_000).reshape(5, -1),
        table_of(PEAK, 3, run=[4, 5, 6], suitable=[True, False, True]),
        np.zeros(0, APEX),
        np.ones(2, APEX),
        np.ones(2, ION),
    ],
)
def test_arrays_keep_their_type_and_shape_and_can_be_written_to(array, tmp_path):
    save([array, array], tmp_path / "a")
    for found in load(tmp_path / "a"):
        assert (found.dtype, found.shape) == (array.dtype, array.shape) and found.flags.writeable
        for name in array.dtype.names or [...]:
            np.testing.assert_array_equal(found[name], array[name])


def test_plain_values_keep_their_types(tmp_path):
    values = [
        {(1, "a"): [None, np.inf, b"\0\xff"], 2: frozenset("é")},
        *(Counter("aab"), Window(1.0, 2.0), Status.IN_DOUBT, np.float32(0.1), 2**70),
    ]
    starts = save_each(values, tmp_path / "a")
    found = [load(tmp_path / "a", start) for start in starts]
    assert found == values and list(map(type, found)) == list(map(type, values))
    assert is_whole(tmp_path / "a")


def test_pyarrow_alone_reads_a_saved_table(tmp_path):
    frame = pd.DataFrame({"name": ["a", "b"], "charge": pd.array([2, None], "Int64")}, [7, 3])
    save(frame, tmp_path / "a", "lz4")
    with (tmp_path / "a").open("rb") as file:
        _, table = (pa.ipc.open_stream(file).read_all() for _ in range(2))
    for found in (table.to_pandas(), load(tmp_path / "a")):
        pd.testing.assert_frame_equal(found, frame)

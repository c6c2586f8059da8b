import csv

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dia_plugins.chemistry import sequences
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.skyline import cells
from skyline_tool.formats.skyline.cells import RowError
from skyline_tool.formats.skyline.lists import parse_lists

NUMBERS = st.one_of(st.integers(-(10**20), 10**20), st.floats(-1e30, 1e30))


@given(st.lists(st.lists(NUMBERS, max_size=6), min_size=1, max_size=4), st.booleans())
def test_lists_are_parsed_as_python_parses_them(rows, localized):
    texts = [",".join(map(str, row)).upper() for row in rows]
    if localized:
        texts = [text.replace(",", ";").replace(".", ",") for text in texts]
    values, edges = parse_lists(pa.array(texts), "Intensities", localized)
    assert np.diff(edges).tolist() == [len(row) for row in rows]
    expected = np.array([float(x) for row in rows for x in row], np.float32)
    np.testing.assert_allclose(values, expected, rtol=2e-7, atol=1e-40)


def test_undefined_items():
    values, _ = parse_lists(pa.array(["1,NaN,,#N/A, 2 ,-Infinity"]), "Intensities", False)
    assert values == pytest.approx([1, np.nan, np.nan, np.nan, 2, np.nan], nan_ok=True)


@pytest.mark.parametrize("item", ["x", "1.2.3", "1e", "-", "1 2", "12a", "N", "１"])  # noqa: RUF001
def test_a_bad_item_is_named(item):
    with pytest.raises(RowError) as caught:
        parse_lists(pa.array(["1,2", f"3,{item},4"]), "Intensities", False)
    assert (caught.value.row, caught.value.cause) == (1, f"item 2, {item!r}, is not a number")


@pytest.mark.parametrize(
    "form", ["C[+57]", "C[+57.021464]", "C(UniMod:4)", "C[Carbamidomethyl (C)]", "C[Label:13C(6)]"]
)
def test_notations(form):
    assert sequences.is_valid(f"PEP{form}TIDEK")
    assert sequences.bare(f"PEP{form}TIDEK") == "PEPCTIDEK"


@pytest.mark.parametrize(
    "form", ["[+1]", "[+1.0]", "[+0.984016]", "(UniMod:7)", "[Deamidated (NQ)]"]
)
def test_deamidation_is_told_from_other_modifications(form):
    others = "M[+16]C(UniMod:75)K[+10]S[+1.003]"
    assert sequences.without_deamidation(f"AN{form}{others}") == f"AN{others}"


def test_a_labelled_sequence_finds_its_light_form():
    forms = ["AMK", "AM[+16]K"]
    assert sequences.light_form("AMK[+8]", forms) == "AMK"
    assert sequences.light_form("AM[+16]K[+8]", forms) == "AM[+16]K"


@given(st.lists(st.text('ab,"\n\t é'), min_size=1, max_size=5), st.sampled_from(",\t"))
def test_written_text_reads_back(tmp_path_factory, texts, separator):
    path = tmp_path_factory.mktemp("text") / "table"
    write_table(pd.DataFrame({"text": texts, "flag": True, "number": np.nan}), path, separator)
    with path.open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file, delimiter=separator))[1:] == [
            [text, "True", ""] for text in texts
        ]


@pytest.mark.parametrize("others", [["12.5", "1,234"], ["12,5", "1.234"], ["7", "1,234.5"]])
def test_grouped_thousands_are_not_taken_for_decimals(others):
    assert cells.numbers(pa.array(["12,5", "1,234", "#NV"]), "Area")[:2].tolist() == [12.5, 1.234]
    with pytest.raises(RowError, match="Area") as caught:
        cells.numbers(pa.array(others), "Area")
    assert caught.value.row == 1 and "thousands" in caught.value.remedy

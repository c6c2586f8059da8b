"""Skyline's way of writing a run's file."""

import pytest

from skyline_tool.formats.paths import RunPath, file_stem


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (r"C:\data\A.1.raw", (r"C:\data\A.1.raw", "", "")),
        (r"C:\data\A.1.raw?centroid_ms2=true", (r"C:\data\A.1.raw", "", "")),
        (r"C:\data\A.1.wiff|rat 2|1?lockmass_pos=785.8", (r"C:\data\A.1.wiff", "rat 2", "1")),
        (r"\\?\C:\data\A.1.wiff|rat 2|1", (r"\\?\C:\data\A.1.wiff", "rat 2", "1")),
        ("/data/a.1.mzML", ("/data/a.1.mzML", "", "")),
    ],
)
def test_a_path_is_told_from_its_sample_and_options(text, parts):
    assert RunPath.parse(text) == parts
    assert file_stem(text) == "a.1"

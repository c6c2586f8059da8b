"""What Skyline's report columns hold, as its source defines them, and what we make of it."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from documents import save_document
from skyline_tools import menu_items, reports
from studies import curate, report, score

from skyline_tool.reading.area_columns import AREAS_REPORT_NAME
from skyline_tool.reading.columns import REPORT_NAME
from skyline_tool.writing.imports import ImportFiles

ROOT = Path(__file__).parent.parent
DETECTION = ["DetectionQValue", "DetectionZScore"]
INPUT_DETECTION = [f"Input{name}" for name in DETECTION]


@pytest.fixture
def handed_over(monkeypatch):
    """The report's columns and the peaks, each time that import files are given them."""
    calls, add_peaks = [], ImportFiles.add_peaks

    def spy(files, peaks):
        calls.append((files.columns, peaks.set_index("PrecursorResultLocator")))
        add_peaks(files, peaks)

    monkeypatch.setattr(ImportFiles, "add_peaks", spy)
    return calls


def with_detection(table):
    """Each precursor result has values of its own, and the first has none."""
    number = table.PrecursorResultLocator.factorize()[0].astype(float)
    number[number == 0] = np.nan
    return table.assign(DetectionQValue=number * 1e-12, DetectionZScore=2.5 - number)


def test_the_menu_uses_the_newest_reports_and_the_released_ones_stay():
    views = reports(ROOT)
    used = {item.get("InputReportName") for item in menu_items(ROOT).values()}
    assert {REPORT_NAME, AREAS_REPORT_NAME} <= used
    for name, released, count in (
        (REPORT_NAME, "SkyDIA_Chromatograms", 34),
        (AREAS_REPORT_NAME, "SkyDIA_Areas", 26),
    ):
        new, old = ({column.get("name") for column in views[n]} for n in (name, released))
        assert released not in used and old < new and len(old) == count


@pytest.mark.parametrize("form", ["report", "document"])
def test_skylines_own_scores_reach_the_import_files(form, handed_over, tmp_path):
    table = with_detection(report(targets=3, heavy=True))
    curate(table if form == "report" else save_document(table, tmp_path / "a.sky"), tmp_path)
    ((columns, peaks),) = handed_over
    expected = table.groupby("PrecursorResultLocator")[DETECTION].first().loc[peaks.index]
    np.testing.assert_array_equal(peaks[INPUT_DETECTION], expected)
    assert "DetectionQValue" in columns


def test_an_imported_score_wins_as_it_does_when_skyline_opens_a_document(handed_over, tmp_path):
    path = save_document(with_detection(report(targets=1)), tmp_path / "a.sky")
    tree = ElementTree.parse(path)
    texts = ("125E-5", "-2,5"), ("", "none"), ("0.25", "")
    for peak, own in zip(tree.iter("precursor_peak"), texts, strict=True):
        for name, text in zip(("annotation_QValue", "annotation_Score"), own, strict=True):
            ElementTree.SubElement(peak, "annotation", name=name).text = text
    tree.write(path, "utf-8", xml_declaration=True)
    curate(path, tmp_path)
    found = handed_over[0][1][INPUT_DETECTION].to_numpy().tolist()
    assert found == [[0.00125, -2.5], [1e-12, 1.5], [0.25, 0.5]]


def test_skylines_own_scores_change_no_result(handed_over, tmp_path):
    table = report(targets=30, decoys=30, runs=2, points=40)
    plain, given = score(table, tmp_path / "a"), score(with_detection(table), tmp_path / "b")
    assert plain.same_as(given)
    columns, peaks = handed_over[0]
    assert "DetectionQValue" not in columns
    assert (peaks[INPUT_DETECTION].dtypes == "float64").all()
    assert peaks[INPUT_DETECTION].isna().all(axis=None)


@pytest.mark.parametrize("form", ["report", "document"])
def test_only_a_peak_that_the_user_set_is_set_by_hand(form, handed_over, tmp_path):
    kinds = ["TRUE", "FALSE", "IMPORTED", "REINTEGRATED", "MATCHED"]  # Skyline's UserSet
    table = report(targets=1, runs=5)
    table["UserSetTotal"] = pd.Series(kinds)[table.ReplicateName.factorize()[0]].to_numpy()
    curate(table if form == "report" else save_document(table, tmp_path / "a.sky"), tmp_path)
    assert handed_over[0][1].set_by_hand.tolist() == [True, False, False, False, False]

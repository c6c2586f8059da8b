"""What Skyline's report columns hold, as its source defines them, and what we make of it."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from documents import save_document
from skyline_tools import export, menu_items, reports
from studies import FLAWLESS, analyse, curate, cut_short, report, save, score

from skyline_tool.formats.skyline.area_columns import AREAS_REPORT_NAME
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.columns import REPORT_NAME, RUN_COLUMNS, TRANSITION_COLUMNS
from skyline_tool.formats.skyline.numbering import Distinct
from skyline_tool.ledger import Ledger
from skyline_tool.store.rows import check_block

ROOT = Path(__file__).parents[2]
DETECTION = ["DetectionQValue", "DetectionZScore"]
TRIALS = "rows of optimization steps other than the central one"


def restored(results):
    """The scores that undoing would put back, by peptide and run."""
    table = results.table("skyline/undo/boundaries.tsv")
    return table.sort_values(["PeptideModifiedSequence", "FileName"]).filter(regex="QValue|Score")


def with_detection(table):
    """Each precursor result has values of its own, and the first has none."""
    number = table.PrecursorResultLocator.factorize()[0].astype(float)
    number[number == 0] = np.nan
    return table.assign(DetectionQValue=number * 1e-12, DetectionZScore=2.5 - number)


def test_the_menu_uses_the_newest_reports_and_the_released_ones_stay():
    views = reports(ROOT)
    used = {item.get("InputReportName") for item in menu_items(ROOT).values()}
    assert {REPORT_NAME, AREAS_REPORT_NAME} <= used
    for name, released in (
        (REPORT_NAME, "SkyDIA_Chromatograms_4"),
        (AREAS_REPORT_NAME, "SkyDIA_Areas_3"),
    ):
        new, old = ({column.get("name") for column in views[n]} for n in (name, released))
        assert released not in used and old < new


@pytest.mark.parametrize("form", ["report", "document"])
def test_undoing_puts_skylines_own_scores_back(form, tmp_path):
    table = with_detection(cut_short(targets=3, **FLAWLESS))
    source = table if form == "report" else save_document(table, tmp_path / "a.sky")
    expected = table.groupby(["PeptideModifiedSequence", "FileName"])[DETECTION].first()
    np.testing.assert_allclose(restored(curate(source, tmp_path)), expected)


def test_an_imported_score_wins_as_it_does_when_skyline_opens_a_document(tmp_path):
    path = save_document(with_detection(cut_short(targets=1, **FLAWLESS)), tmp_path / "a.sky")
    tree = ElementTree.parse(path)
    texts = ("125E-5", "-2,5"), ("", "none"), ("0.25", "NaN")
    for peak, own in zip(tree.iter("precursor_peak"), texts, strict=True):
        for name, text in zip(("annotation_QValue", "annotation_Score"), own, strict=True):
            ElementTree.SubElement(peak, "annotation", name=name).text = text
    tree.write(path, "utf-8", xml_declaration=True)
    found = restored(curate(path, tmp_path))
    np.testing.assert_allclose(found, [[0.00125, -2.5], [1e-12, 1.5], [0.25, np.nan]])


def test_skylines_own_scores_change_no_result(tmp_path):
    table = report(targets=30, decoys=30, runs=2, points=40)
    table = table.drop(columns=["DetectionQValue", "DetectionZScore"])
    plain, given = score(table, tmp_path / "a"), score(with_detection(table), tmp_path / "b")
    assert plain.same_as(given)


@pytest.mark.parametrize("form", ["report", "document"])
def test_only_a_peak_that_the_user_set_is_set_by_hand(form, tmp_path):
    kinds = ["TRUE", "FALSE", "IMPORTED", "REINTEGRATED", "MATCHED"]  # Skyline's UserSet
    table = report(targets=1, runs=5)
    table["UserSetTotal"] = pd.Series(kinds)[table.ReplicateName.factorize()[0]].to_numpy()
    source = table if form == "report" else save_document(table, tmp_path / "a.sky")
    is_by_hand = curate(source, tmp_path).peaks.PeakStatus == "set by hand"
    assert is_by_hand.tolist() == [True, False, False, False, False]


@pytest.mark.parametrize("command", ["curate", "normalize"])
def test_only_the_central_optimization_step_is_read(command, tmp_path):
    """Skyline gives each trial of a collision energy a row, with the same locator."""
    table = report(targets=3).assign(OptStep=0)
    if command == "normalize":
        table = export(AREAS_REPORT_NAME, table)
    weaker = {
        "TotalAreaFragment": 1.0,
        "InterpolatedIntensities": ",".join(["1"] * 60),
        "MinStartTime": 1.0,
    }
    trials = table.assign(**{name: value for name, value in weaker.items() if name in table})
    both = pd.concat([trials.assign(OptStep=-1), table, trials.assign(OptStep=1)])
    plain, found = analyse(command, table, tmp_path / "a"), analyse(command, both, tmp_path / "b")
    pd.testing.assert_frame_equal(found.peaks, plain.peaks)
    assert found.record["skipped"] == plain.record["skipped"] | {TRIALS: 2 * len(table)}


def test_a_skyline_without_file_path_gives_the_path_as_result_file(tmp_path):
    """A column that is not found is headed by its path, and says so in every row."""
    path = "Results!*.Value.PrecursorResult.PeptideResult.ResultFile.FilePath"
    table = cut_short(targets=3).assign(FileName="a.wiff")
    table["ResultFile"] = "D:\\a.wiff|" + table.ReplicateName + "|0"
    table = table.drop(columns="FilePath").assign(**{path: f"#COLUMN {path} NOT FOUND#"})
    rows = curate(table, tmp_path).table("skyline/boundaries.tsv")
    assert set(rows.FileName) == set(table.ResultFile)
    assert set(rows.SampleName) == set(table.ReplicateName)


def test_an_explicit_time_overrides_the_predicted_one_as_in_skyline(tmp_path):
    table = report(targets=2)
    explicit = np.where(table.PeptideModifiedSequence == table.PeptideModifiedSequence[0], 7, None)
    path = save(
        table.assign(PredictedRetentionTime=3, ExplicitRetentionTime=explicit), tmp_path / "a"
    )
    (block,) = ReportFile(path).blocks(lambda _: None)
    checked = check_block(block(), 0, Distinct(TRANSITION_COLUMNS), Distinct(RUN_COLUMNS), Ledger())
    assert checked.rows["predicted_min"].tolist() == [t or 3 for t in explicit]

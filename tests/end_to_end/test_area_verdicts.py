"""Verdicts read back from Skyline, which exports a true/false annotation that is unset as False."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from documents import save_document
from studies import report
from test_normalize import areas, normalize

SCORES = {
    "SkyDIA_Suitable": ("SkyDIA_SuitabilityScore", 0.9, 0.1),
    "SkyDIA_Detected": ("SkyDIA_QValue", 0.001, 0.005),  # a failed peak can have a low q-value
    "SkyDIA_Usable": ("SkyDIA_UsableReason", "detected", "not detected"),
}
UNSET = "False verdicts taken as unset: no score beside them"
each_verdict = pytest.mark.parametrize("verdict", SCORES)


def study():
    table = areas(count=90, loads=(1, 2, 4), wave=0, noise=0)
    return table.assign(good=table.index % 3 > 0)


def judged(table, verdict, runs=("R0", "R1", "R2")):
    score, high, low = SCORES[verdict]
    was_judged = table.ReplicateName.isin(runs)
    values = table.good.map({True: str(high), False: str(low)}).where(was_judged, "")
    return table.assign(**{verdict: table.good & was_judged, score: values})


def unusable(results):
    return (~results.peaks.Usable).groupby(results.peaks.ReplicateName).sum().tolist()


def after_undo(table):
    for verdict in SCORES:
        table = judged(table, verdict, runs=())
    return table


@each_verdict
def test_false_counts_beside_its_score(verdict, tmp_path):
    results = normalize(judged(study(), verdict), tmp_path)
    assert unusable(results) == [30, 30, 30]
    assert not results.says("verdict") and UNSET not in results.record["skipped"]


@pytest.mark.parametrize("has_scores", [True, False], ids=["newest report", "released report"])
def test_after_undo_it_is_as_if_nothing_was_judged(has_scores, tmp_path):
    table = after_undo(study())
    if not has_scores:
        table = table.drop(columns=[score for score, *_ in SCORES.values()])
    results, plain = normalize(table, tmp_path / "a"), normalize(study(), tmp_path / "b")
    pd.testing.assert_frame_equal(results.peaks, plain.peaks)
    assert results.record["skipped"] == {UNSET: 3 * len(table)}


@each_verdict
@pytest.mark.parametrize("score", ["defined", "lacking", "not found"])
def test_a_run_that_was_imported_later_has_not_failed(verdict, score, tmp_path):
    table, name = judged(study(), verdict, runs=("R0", "R1")), SCORES[verdict][0]
    if score == "lacking":
        del table[name]
    elif score == "not found":
        table[name] = f'#COLUMN Results!*.Value."annotation_{name}" NOT FOUND#'
    results = normalize(table, tmp_path)
    assert unusable(results) == [30, 30, 0]
    factors = results.peaks.groupby("ReplicateName").NormalizationFactor.median()
    assert factors.tolist() == pytest.approx([2, 1, 0.5], rel=1e-3)
    assert results.says("no verdict for 90 rows, in R2")
    assert results.says(f"has {verdict} without {name}") == (score != "defined")


def test_one_box_ticked_by_hand_does_not_fail_the_rest(tmp_path):
    table = after_undo(study())
    table.loc[0, "SkyDIA_Usable"] = True
    results = normalize(table, tmp_path)
    assert results.peaks.UsableReason.value_counts().to_dict() == {
        "not checked": 269,
        "marked usable": 1,
    }
    assert results.says("no verdict for 269 rows")


def test_each_annotation_is_believed_on_its_own(tmp_path):
    """Curate sets no Detected, which an earlier Run may have defined."""
    table = judged(study(), "SkyDIA_Suitable").assign(SkyDIA_Detected=False)
    del table["SkyDIA_SuitabilityScore"]
    assert unusable(normalize(table, tmp_path)) == [30, 30, 30]


@pytest.mark.parametrize("verdict", ["SkyDIA_Suitable", "SkyDIA_Usable"])
def test_a_score_without_its_verdict_is_told(verdict, tmp_path):
    results = normalize(judged(study(), verdict).drop(columns=verdict), tmp_path)
    assert unusable(results) == [0, 0, 0] and results.says("no verdict for 270 rows")


def test_usable_wins_unless_the_user_gives_a_cutoff(tmp_path):
    table = judged(study(), "SkyDIA_Usable").assign(
        SkyDIA_QValue=0.04, SkyDIA_Detected=False, SkyDIA_Suitable=False, SkyDIA_SuitabilityScore=0
    )
    assert unusable(normalize(table, tmp_path / "a")) == [30, 30, 30]
    table["SkyDIA_QValue"] = np.where(table.ReplicateName == "R1", 0.04, 0.001)
    assert unusable(normalize(table, tmp_path / "b", lines="max_q_value = 0.02")) == [30, 90, 30]


def test_skylines_q_value_counts_where_ours_is_unset(tmp_path):
    table = judged(study(), "SkyDIA_Detected", runs=["R0"])
    table["DetectionQValue"] = np.where(table.index % 2, 0.5, 0.001)
    assert unusable(normalize(table, tmp_path)) == [30, 45, 45]


def test_a_missing_q_value_beside_given_ones_is_not_detected(tmp_path):
    table = study()
    table["DetectionQValue"] = np.where(table.good & (table.ReplicateName != "R2"), 0.001, np.nan)
    assert unusable(normalize(table, tmp_path / "a")) == [30, 30, 0]
    table["StandardType"] = np.where(table.good, "", "iRT")
    assert unusable(normalize(table, tmp_path / "b")) == [0, 0, 0]


def test_verdicts_may_be_pivoted(tmp_path):
    table = judged(study(), "SkyDIA_Usable", runs=("R0", "R1")).drop(columns="good")
    table = table.pivot(index=list(table.columns[:4]), columns="ReplicateName")
    table.columns = [f"{run} {name}" for name, run in table.columns]
    assert unusable(normalize(table.reset_index(), tmp_path)) == [30, 30, 0]


def test_a_document_has_its_verdicts_too(tmp_path):
    """Skyline saves True as the annotation's name, and False not at all."""
    path = save_document(report(targets=1), tmp_path / "a.sky")
    tree, add = ElementTree.parse(path), ElementTree.SubElement
    defined = add(tree.find("settings_summary"), "data_settings")
    for name, kind in (("SkyDIA_Usable", "true_false"), ("SkyDIA_UsableReason", "text")):
        add(defined, "annotation", name=name, targets="precursor_result", type=kind)
    good, failed, _ = tree.iter("precursor_peak")
    add(good, "annotation", name="SkyDIA_Usable").text = "SkyDIA_Usable"
    add(good, "annotation", name="SkyDIA_UsableReason").text = "detected"
    add(failed, "annotation", name="SkyDIA_UsableReason").text = "not detected"
    tree.write(path, "utf-8", xml_declaration=True)
    reasons = normalize(path, tmp_path).peaks.UsableReason.tolist()
    assert reasons == ["marked usable", "marked not usable", "not checked"]


def test_a_verdict_that_was_defined_after_its_score_was_applied_is_told(tmp_path):
    results = normalize(judged(study(), "SkyDIA_Suitable").assign(SkyDIA_Suitable=False), tmp_path)
    assert results.says("SkyDIA_Suitable is False for every peak")

"""One verdict, one quantity and honest q-values, as they reach the tables and Skyline."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from studies import FLAWLESS, analyse, curate, report, run, score

from dia_plugins.data.verdict import Checks, Verdict, has_failed, is_usable
from skyline_tool.web.report.summary import findings, summarise

PEAK = ["PeptideModifiedSequence", "FileName"]


@pytest.mark.parametrize(
    ("checks", "verdict", "usable", "removed"),
    [
        ({"detected": 1, "suitable": 0, "seen": 0}, Verdict.DETECTED_WITH_FLAWS, True, False),
        ({"detected": 0, "suitable": 1}, Verdict.NOT_DETECTED, False, True),
        ({"detected": 0, "decided": 0}, Verdict.TOO_FEW_FOR_FDR, False, False),
        ({"detected": 0, "decided": 0, "suitable": 1}, Verdict.SUITABLE, True, False),
        ({"detected": 0, "decided": 0, "suitable": 0}, Verdict.NOT_SUITABLE, False, True),
        ({"detected": 1, "sure": 0}, Verdict.IN_DOUBT, False, False),
        ({"suitable": 0, "sure": 0}, Verdict.IN_DOUBT, False, False),
        ({"detected": 1, "precise": 0}, Verdict.IMPRECISE, False, False),
        ({"detected": 1, "unbroken": 0}, Verdict.SIGNAL_LOST, False, False),
        ({"marked": 1, "sure": 0, "precise": 0}, Verdict.MARKED_USABLE, True, False),
        ({"detected": 1, "has_quantity": 0}, Verdict.NO_QUANTITY, False, False),
        ({"suitable": 1, "seen": 1}, Verdict.SUITABLE, True, False),
        ({"suitable": 1, "seen": 0}, Verdict.NOT_SEEN, False, True),
        ({"suitable": 0}, Verdict.NOT_SUITABLE, False, True),
        ({"suitable": 0, "curated": 0}, Verdict.NOT_CURATED, False, False),
        ({}, Verdict.UNCHECKED, True, False),
    ],
)
def test_the_verdict(checks, verdict, usable, removed):
    found = Checks(**checks).verdicts()
    assert (found, is_usable(found), has_failed(found)) == (verdict, usable, removed)


@pytest.fixture(scope="module")
def faint(tmp_path_factory):
    """Faint light forms, often absent, beside standards. Each peptide is a protein."""
    table = report(targets=240, decoys=240, heavy=True, absent=0.3, heights=(150, 3000), runs=2)
    table["ProteinName"] = table.ProteinName.where(table.IsDecoy, table.PeptideModifiedSequence)
    return run(table, tmp_path_factory.mktemp("faint"))


def sent(results, name):
    rows = results.table(f"skyline/{name}.tsv").query("PrecursorIsDecoy == 0")
    return rows.assign(FileName=rows.FileName.str[-9:]).set_index(PEAK).sort_index()


def test_the_filter_keeps_every_detected_peak_and_says_how_many_go(faint):
    peaks = faint.peaks.query("not IsDecoy")
    assert (peaks.Usable == peaks.Detected).mean() > 0.995
    assert set(peaks.UsableReason[peaks.Usable & ~peaks.Suitable]) == {
        "detected, though not suitable"
    }
    removed = sent(faint, "boundaries_filtered").MinStartTime.isna()
    assert not peaks.groupby(PEAK).Detected.any()[removed.index[removed]].any()
    assert faint.record["counts"]["target_peaks_removed_by_filter"] == 2 * removed.sum() > 0
    assert any(f"would remove {2 * removed.sum()} peaks" in line for line in findings(faint.record))


def test_proteins_msstats_and_normalization_take_the_usable_quantities(faint):
    peaks = faint.peaks.query("not IsDecoy")
    keys, usable = ["ProteinGroup", "IsotopeLabelType", "ReplicateName"], peaks.query("Usable")
    proteins = faint.table("tables/proteins.csv").dropna(subset="Quantity").set_index(keys)
    passed = usable.query("ProteinQValue <= 0.01").set_index(keys)
    assert len(passed) > 500
    assert proteins.Quantity.to_dict() == pytest.approx(passed.Quantity.to_dict())
    assert faint.record["counts"]["protein_groups_quantified"] == passed.ProteinName.nunique()
    sums = faint.table("tables/msstats.csv").groupby("ProteinName").Intensity.sum()
    first_label = passed.Quantity.groupby(keys[:2]).sum().groupby("ProteinGroup").last()
    assert sums.to_dict() == pytest.approx(first_label.to_dict())
    left_out = faint.record["skipped"]["peaks not fitted in normalization: not usable"]
    assert left_out == len(
        peaks.query("IsotopeLabelType == 'light' and Quantity > 0 and not Usable")
    )


def test_a_boundary_row_has_a_q_value_only_where_the_labels_agree(faint):
    labels = faint.peaks.query("not IsDecoy").groupby(PEAK)
    agree, q = labels.Detected.nunique() == 1, sent(faint, "boundaries").DetectionQValue
    assert (~agree).sum() > 50 and q.reindex(agree.index[~agree]).isna().all()
    both = q.dropna()
    assert len(both) > 200 and np.allclose(both, labels.QValue.max()[both.index])
    annotated = faint.table("skyline/scores.csv").annotation_SkyDIA_QValue
    assert sorted(annotated) == pytest.approx(sorted(faint.peaks.QValue))


def test_a_standard_does_not_vouch_for_the_suitability_of_its_light_form(faint):
    peptides = faint.peaks.query("not IsDecoy").groupby([PEAK[0], "IsotopeLabelType"])
    q = peptides.PeptideSuitabilityQValue.first().unstack()
    assert ((q.heavy <= 0.02) & (q.light > 0.1)).sum() > 5


def test_a_small_assay_gets_its_results_and_a_setting_of_an_earlier_release_opens(tmp_path):
    (tmp_path / "own.toml").write_text("[scoring]\nsmall_assay_fdr = 0.2")
    table = report(targets=20, decoys=20, **FLAWLESS)
    results = run(table, tmp_path, settings=tmp_path / "own.toml")
    targets = results.peaks.query("not IsDecoy")
    assert targets.Usable.all() and targets.QValue.max() <= 0.01
    assert results.record["counts"]["protein_groups_quantified"] == 5
    with closing(sqlite3.connect(results.folder / "skyline/library.blib")) as library:
        assert library.execute("SELECT count(*) FROM RefSpectra").fetchone() == (20,)


@pytest.fixture(scope="module")
def balanced():
    return report(targets=60, decoys=60, runs=1, ms1=True)


def test_like_assays_draw_no_warning(balanced, tmp_path):
    results = score(balanced, tmp_path)
    assert results.record["scoring"]["warnings"] == []
    assert not results.says("trusted") and not results.says("same assays")


def test_targets_that_no_decoy_is_like_draw_a_plain_warning(balanced, tmp_path):
    other_charge = balanced.PrecursorCharge.where(balanced.IsDecoy, 5)
    results = score(balanced.assign(PrecursorCharge=other_charge), tmp_path)
    assert results.says("60 light targets cannot be trusted") and results.says("alike in: charge")
    said = summarise(results.record, results.folder)
    assert any(line.startswith("Warning: The q-values") for line in said)
    assert (results.folder / "report.html").read_text("utf-8").count(
        "targets cannot be trusted"
    ) == 1


def test_the_ms1_traces_of_shifted_decoys_are_not_scored(balanced, tmp_path):
    shifted = balanced.assign(PrecursorMz=balanced.PrecursorMz + 10 * balanced.IsDecoy)
    results = score(shifted, tmp_path / "a")
    assert results.says("true MS1 traces (60)")
    assert "ms1_" not in (results.folder / "model.json").read_text()
    assert score(shifted[shifted.FragmentIon.str.startswith("prec")], tmp_path / "b").says(
        "only MS1"
    )


def test_edits_to_targets_alone_draw_a_warning_on_the_suitability_q_values(balanced, tmp_path):
    assert not curate(balanced, tmp_path / "a").says("SuitabilityQValue cannot be trusted")
    unticked = balanced.assign(Quantitative=balanced.IsDecoy | (balanced.index % 9 != 2))
    assert curate(unticked, tmp_path / "b").says("SuitabilityQValue cannot be trusted")


def test_a_shared_peptide_is_no_further_protein(tmp_path):
    table = report(**FLAWLESS)
    shared = table[table.PeptideModifiedSequence == table.PeptideModifiedSequence[0]]
    results = run(pd.concat([table, shared.replace("Protein1", "Protein2", regex=True)]), tmp_path)
    counts = results.table("tables/proteins.csv").groupby("ProteinGroup").Precursors.max()
    assert counts.to_dict() == {"Protein1": 3, "Protein2": 4}
    assert set(results.table("tables/msstats.csv").ProteinName) == {"Protein1", "Protein2"}
    why = "peptides that count for no protein: several protein groups share them"
    assert results.record["skipped"][why] == 1


def test_peptides_without_a_protein_stand_for_themselves(tmp_path):
    results = run(report(**FLAWLESS).drop(columns="ProteinName"), tmp_path)
    proteins = results.table("tables/proteins.csv")
    assert (
        proteins.ProteinGroup.nunique()
        == 8
        == results.table("tables/msstats.csv").ProteinName.nunique()
    )
    assert sorted(proteins.Quantity) == sorted(results.peaks.Quantity)


def test_a_high_baseline_neither_flattens_proteins_nor_bends_the_factors(tmp_path):
    table = report(targets=40, runs=1, heights=(2e3, 2e4), noise=4, **FLAWLESS)
    traces = np.array([cell.split(",") for cell in table.InterpolatedIntensities], float)
    changes = (table.ProteinName == "Protein1").to_numpy()[:, None]
    runs = [
        table.replace("run01", f"run{fold}", regex=True).assign(
            InterpolatedIntensities=[
                ",".join(map(str, trace)) for trace in traces * np.where(changes, fold, 1) + 2e4
            ]
        )
        for fold in (1, 4, 16)
    ]
    proteins = run(pd.concat(runs), tmp_path).table("tables/proteins.csv")
    own = proteins.query("ProteinGroup == 'Protein1'")
    for found in (own.Quantity.to_numpy(), own.NormalizedQuantity.to_numpy()):
        assert found / found[0] == pytest.approx([1, 4, 16], rel=0.03)


def test_normalize_takes_a_detected_peak_whatever_its_shape(tmp_path):
    table = report().drop_duplicates("PrecursorResultLocator").rename(columns={"Area": "TotalArea"})
    table = table.assign(SkyDIA_Suitable=False, SkyDIA_Detected=table.ReplicateName != "run02")
    table = table.assign(SkyDIA_SuitabilityScore=0.1, SkyDIA_QValue=0.001)
    peaks = analyse("normalize", table.query("TotalArea > 0"), tmp_path).peaks
    assert (peaks.Usable == (peaks.ReplicateName != "run02")).all()

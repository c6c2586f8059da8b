"""What we write, through the stand-in for Skyline's importers."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from imported import assert_imported, assert_restored, located
from skyline_stand_in import Document, Refused, run_batch
from studies import curate, cut_short, report, save

from skyline_tool.exports.boundaries import score_cells


def apply(table, folder, batch="import.txt", german=False, hidden=(), **options):
    """Curate and import. Returns the results, and the document before, after and undone."""
    results = curate(table.drop(columns=list(hidden)), folder, **options)
    before = Document.from_report(table, german)
    disk = {(folder / "study.sky").resolve(): before}
    after = run_batch(results.folder / "skyline" / batch, disk)
    return results, before, after, run_batch(results.folder / "skyline/undo/import.txt", disk)


@pytest.mark.parametrize("german", [False, True])
def test_everything_arrives_and_can_be_undone(german, tmp_path):
    table = report(heavy=True, ms1=True, decoys=3, interfered=1, wrong_picks=0.4)
    table.loc[table.FragmentIon == "precursor [M+2]", "Quantitative"] = False
    results, before, after, undone = apply(table, tmp_path / "Zoë Müller", german=german)
    assert_imported(table, results, after)
    assert after.peaks != before.peaks and after.quantitative != before.quantitative
    key = ["PeptideModifiedSequence", "IsotopeLabelType", "FragmentIon"]
    for row in results.transitions.merge(
        table[[*key, "TransitionLocator"]].drop_duplicates()
    ).itertuples():
        assert after.quantitative[row.TransitionLocator] == row.Quantitative
        if row.FragmentIon.startswith("precursor"):
            assert row.Quantitative == before.quantitative[row.TransitionLocator]
        elif not row.Quantitative:
            assert after.annotations[row.TransitionLocator, "SkyDIA_Reason"] == row.Reason
    for row in located(table, results).itertuples():
        assert (
            (row.PrecursorResultLocator, "SkyDIA_Suitable") in after.annotations
        ) == row.Suitable
        score = after.annotations[row.PrecursorResultLocator, "SkyDIA_SuitabilityScore"]
        assert score == pytest.approx(row.SuitabilityScore)
    assert_restored(before, undone)


def test_filtered_boundaries_remove_a_peak_only_if_no_label_is_usable(tmp_path):
    table = report(heavy=True, decoys=3, absent=0.5)
    results, before, after, undone = apply(table, tmp_path, "import_filtered.txt")
    peaks = located(table, results)
    may_be_true = peaks.Usable | (peaks.UsableReason == "left in doubt")
    keep = may_be_true.groupby([peaks.PeptideModifiedSequence, peaks.ReplicateName]).transform(
        "any"
    )
    assert [
        after.peaks[locator] is not None for locator in peaks.PrecursorResultLocator
    ] == keep.tolist()
    assert (keep & ~peaks.Usable).any() and not keep.all()
    assert_restored(before, undone)


@pytest.mark.parametrize(
    "steps",
    [
        ["transitions", "suitability"],
        ["boundaries", "suitability"],
        ["suitability"],
        ["transitions"],
        ["boundaries"],
    ],
    ids=str,
)
def test_each_workflow_imports_only_its_own_changes(steps, tmp_path):
    _, before, after, undone = apply(report(interfered=1), tmp_path, steps=steps)
    assert (after.peaks != before.peaks) == ("boundaries" in steps)
    assert (after.quantitative != before.quantitative) == ("transitions" in steps)
    assert ("SkyDIA_Suitable" in after.definitions) == ("suitability" in steps)
    assert_restored(before, undone)


def test_a_run_without_a_peak_gets_one_and_a_peak_set_by_hand_stays(tmp_path):
    table = cut_short(heavy=True, absent=0, wrong_picks=1)
    table.loc[table.ReplicateName == "run01", ["MinStartTime", "MaxEndTime"]] = np.nan
    table.loc[
        (table.ReplicateName == "run02") & (table.IsotopeLabelType == "heavy"), "UserSetTotal"
    ] = "TRUE"
    table.loc[table.ReplicateName == "run03", "UserSetTotal"] = "IMPORTED"
    for batch in ("import.txt", "import_filtered.txt"):
        _, before, after, undone = apply(table, tmp_path, batch)
        for locator, peak in before.peaks.items():
            if locator.endswith("run02") or batch == "import.txt":
                assert (after.peaks[locator] == peak) == locator.endswith("run02")
        assert_restored(before, undone)


def test_a_peptide_under_two_proteins_has_one_boundary_row_and_two_annotations(tmp_path):
    table = cut_short(targets=4, interfered=1, absent=0)
    copy = table.replace("Protein1", '"A/B, fusion"', regex=True)
    both = pd.concat([table, copy], ignore_index=True)
    results, before, after, undone = apply(both, tmp_path)
    assert len(results.table("skyline/boundaries.tsv")) == 4 * 3
    assert len(results.table("skyline/scores.csv")) == 2 * 4 * 3
    assert list(after.quantitative.values())[:24] == list(after.quantitative.values())[24:]
    assert_imported(both, results, after)
    assert_restored(before, undone)


@pytest.mark.parametrize("in_path", [True, False])
def test_samples_of_one_file_stay_apart_beside_ordinary_files(in_path, tmp_path):
    table = report()
    sample = table.ReplicateName != "run03"
    table.loc[sample, "FileName"] = "plate.wiff"
    table.loc[sample, "FilePath"] = "D:\\plate.wiff" + (
        "|" + table.ReplicateName + "|0" if in_path else ""
    )
    table["SampleName"] = table.ReplicateName.where(sample, "")
    results, _, after, _ = apply(table, tmp_path)
    assert set(results.table("skyline/boundaries_samples.tsv").SampleName) == {"run01", "run02"}
    assert_imported(table, results, after)


def test_similar_file_names_need_the_full_path(tmp_path):
    table = report().replace({"run01.raw": "run.raw", "run02.raw": "RUN.1.raw"}, regex=True)
    results, _, after, _ = apply(table, tmp_path)
    assert_imported(table, results, after)

    results, before, after, _ = apply(table, tmp_path, hidden=["FilePath"])
    assert results.says("RUN.1.raw, run.raw")
    moved = results.peaks.query("not InputMinStartTime < RetentionTime < InputMaxEndTime")
    assert results.record["skipped"] == {
        "peaks not sent to Skyline: their run is ambiguous": 16,
        "scores not sent to Skyline: they are of a peak that Skyline cannot be told to move": (
            moved.FileName != "run03.raw"
        ).sum(),
    }
    changed = {key[-5:] for key, peak in before.peaks.items() if after.peaks[key] != peak}
    assert changed == {"run03"}


def test_sequences_go_back_as_given(tmp_path):
    table = report(targets=4)
    forms = ["PEPC[+57]K", "PEPC[+57.021464]R", "AC(UniMod:4)K", "AC[Carbamidomethyl (C)]R"]
    table["PeptideModifiedSequence"] = np.repeat(forms, len(table) // 4)
    results, _, after, _ = apply(table, tmp_path)
    assert_imported(table, results, after)


def test_a_repeated_locator_is_withheld_and_counted(tmp_path):
    table = report(targets=1)
    table["TransitionLocator"] = table.TransitionLocator.str.replace("y5", "y4")
    results, *_ = apply(table, tmp_path)
    assert len(results.table("skyline/quantitative.csv")) == 4
    assert list(results.record["skipped"].values()) == [2]


def test_two_reports_with_the_same_replicates_stay_apart(tmp_path):
    tables = {"a": report(), "b": report(targets=5, noise=80)}
    results = curate(
        [save(table, tmp_path / f"{name}.csv") for name, table in tables.items()], tmp_path
    )
    assert results.peaks.Report.value_counts().to_dict() == {"a.csv": 24, "b.csv": 15}
    for number, (name, table) in enumerate(tables.items(), 1):
        disk = {(tmp_path / f"{name}.sky").resolve(): Document.from_report(table)}
        after = run_batch(results.folder / f"skyline/{number}_{name}/import.txt", disk)
        own = results.peaks[results.peaks.Report == f"{name}.csv"]
        assert sorted(start for start, _ in after.peaks.values()) == pytest.approx(
            sorted(own.MinStartTime)
        )


def test_a_report_that_hides_skylines_q_values_draws_a_warning(tmp_path):
    for hidden in ([], ["DetectionQValue"]):
        results, *_ = apply(report(), tmp_path, hidden=hidden)
        assert results.says("would keep their old ones") == bool(hidden)


def test_the_stand_in_has_skylines_traps():
    table = report(targets=1, runs=1).assign(DetectionQValue=0.5)
    document, row = Document.from_report(table, german=True), table.iloc[0]
    locator = row.PrecursorResultLocator
    header = "FileName,PeptideModifiedSequence,PrecursorCharge,MinStartTime,MaxEndTime"
    cells = f"run01.raw,{row.PeptideModifiedSequence},{row.PrecursorCharge},12.25,12.75"
    with pytest.raises(Refused):
        document.import_boundaries(f"{header}\n{cells}\n")
    for q, later in (("1E-2", 0.01), ("", 0.5)):
        document.import_boundaries(f"{header},DetectionQValue\n{cells},{q}\n".replace(",", "\t"))
        assert document.detection[locator, "QValue"] == 0.5
        assert document.reopened().detection[locator, "QValue"] == later
    assert document.peaks[locator] == (1225 / 60, 1275 / 60)
    for times_defined in range(3):
        with nullcontext() if times_defined == 1 else pytest.raises(Refused):
            document.import_annotations(f"ElementLocator,annotation_New\n{locator},1\n")
        document.define("New", "precursor_result", "number")


def test_a_score_keeps_its_digits_without_a_decimal_mark():
    cells = score_cells(pd.Series([0.0042, 1.25e-13, -3.5, 0, 1, np.nan]))
    assert cells.tolist() == [
        "42000000E-10",
        "12500000E-20",
        "-35000000E-7",
        "0E-7",
        "10000000E-7",
        "NaN",
    ]

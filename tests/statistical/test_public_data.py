"""Real chromatograms, and other programs' results on them."""

import pandas as pd
import pytest
from skyline_stand_in import Document, run_batch
from studies import curate, run

MEASUREMENT = ["PeptideModifiedSequence", "PrecursorCharge", "FileName"]


def read(path):
    return pd.read_csv(path, low_memory=False)


@pytest.mark.parametrize("name", ["dosr", "mprophet", "plasma", "prm", "sgs"])
def test_every_report_is_curated_and_imports_in_german(name, data, tmp_path):
    path, document = data / f"reports/{name}.csv.gz", tmp_path / "study.sky"
    results, table = curate(path, tmp_path, document=document), read(path)
    assert len(results.peaks) == table.PrecursorResultLocator.nunique()
    assert results.peaks.query("not IsDecoy").Suitable.mean() > 0.25
    disk = {document.resolve(): Document.from_report(table, german=True)}
    after = run_batch(results.folder / "skyline/import.txt", disk)
    assert sorted(start for start, _ in after.peaks.values()) == pytest.approx(
        sorted(results.peaks.MinStartTime),
        abs=0.001,  # a row that would change less is not sent
    )
    undone = run_batch(results.folder / "skyline/undo/import.txt", disk)
    for locator, peak in disk[document.resolve()].peaks.items():
        assert undone.peaks[locator] == pytest.approx(peak, abs=1e-6)


def test_areas_are_skylines(data, tmp_path):
    path, key = (
        data / "reports/sgs.csv.gz",
        ["PeptideModifiedSequence", "PrecursorCharge", "IsDecoy"],
    )
    ours = curate(path, tmp_path, steps=["suitability"]).peaks.groupby(key).Area.sum()
    assert (ours / read(path).groupby(key).Area.sum()).between(0.99, 1.01).mean() > 0.97


def test_plasma_peaks_are_the_published_ones(data, tmp_path):
    peaks = curate(data / "reports/plasma.csv.gz", tmp_path).peaks
    both = read(data / "truth/plasma_apex.csv").merge(peaks)
    assert ((both.RetentionTime - both.Apex).abs() <= 10 / 60).mean() >= 0.98


def test_a_true_export_with_raw_chromatograms_and_no_charges(data, tmp_path):
    peaks = curate(data / "exports/interference_signal_over_time.csv", tmp_path).peaks
    assert peaks.PrecursorCharge.tolist() == [2] * 5
    assert peaks.RetentionTime.between(peaks.InputMinStartTime, peaks.InputMaxEndTime).all()


@pytest.fixture
def avant_garde(data):
    """Its input with the transitions that it chose, its boundaries and its scores."""
    folder = data / "truth/avant-garde"
    table, flags = read(folder / "input.csv.gz"), read(folder / "transitions.csv")
    table["Quantitative"] = table.TransitionLocator.map(
        flags.set_index("ElementLocator").Quantitative
    )
    return table, read(folder / "boundaries.csv"), read(folder / "scores.csv")


def test_avant_gardes_export_works_as_it_is(data, avant_garde, tmp_path):
    table = avant_garde[0].set_axis(
        list(read(data / "exports/AvantGardeDIA_Export_Template.csv")), axis=1
    )
    results = curate(table, tmp_path)
    changed, kept = (results.table(f"skyline/boundaries{name}.tsv") for name in ("", "_kept"))
    assert len(changed) and len(changed) + len(kept) >= 0.99 * 29 * 24


def test_published_boundaries_equal_the_r_packages(avant_garde, tmp_path):
    table, boundaries, _ = avant_garde
    both = curate(table, tmp_path, preset="qtof-dia", steps=["boundaries"]).peaks.merge(
        boundaries, on=MEASUREMENT
    )
    picked = both[both.RT_maxSkor.notna()]
    same = ((picked.MinStartTime - picked.left).abs() < 0.011) & (
        (picked.MaxEndTime - picked.right).abs() < 0.011
    )
    assert same.all() and len(same) == 686
    assert set(both.PeakStatus[both.RT_maxSkor.isna()]) == {"no signal"}


def test_scores_equal_the_r_packages(avant_garde, tmp_path):
    table, boundaries, scores = avant_garde
    table = table.merge(boundaries[[*MEASUREMENT, "left", "right"]])
    table = table.assign(MinStartTime=table.left, MaxEndTime=table.right)
    both = curate(table, tmp_path, preset="qtof-dia", steps=["suitability"]).peaks.merge(
        scores, on=MEASUREMENT
    )
    assert len(both) == 696
    # Where some runs have no peak, the package counts them when it takes the best quarter.
    complete = both.groupby("ID_Analyte").MinStartTime.transform("count") == 24
    both, tolerance = both[both.MinStartTime.notna()], complete.map({True: 1e-6, False: 3e-3})
    for ours, theirs in (
        ("ShapeScore", "Similarity.Score"),
        ("LibraryScore", "Library.dotp"),
        ("MassErrorScore", "Score.MassError"),
        ("ProfileScore", "MPRA.Score"),
        ("SuitabilityScore", "Skor"),
    ):
        assert ((both[ours] - both[theirs]).abs() <= tolerance[both.index]).all(), ours


@pytest.mark.parametrize(("name", "least"), [("dosr", 0.9), ("mprophet", 0.95)])
def test_decoys_cost_a_real_small_assay_none_of_its_results(name, least, data, tmp_path):
    peaks = run(data / f"reports/{name}.csv.gz", tmp_path).peaks.query("not IsDecoy")
    assert peaks.Usable.mean() > least and peaks.QValue[peaks.Usable].max() <= 0.01


def test_real_isomers_do_not_pass_for_one_another(data, tmp_path):
    peaks = curate(data / "reports/bile_acids.csv.gz", tmp_path).peaks
    peaks = peaks.merge(pd.read_csv(data / "truth/bile_acids.csv"))
    is_right = peaks.RetentionTime.between(peaks.Low, peaks.High)
    assert (
        is_right[peaks.Usable].mean() > 0.98 and (is_right & peaks.Usable)[peaks.Seen].mean() > 0.9
    )

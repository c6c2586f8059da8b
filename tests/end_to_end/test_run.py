"""`score` and `run` on chromatograms, from the report to the document."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from skyline_stand_in import Document, run_batch
from studies import FLAWLESS, report, run, score, simulated

from skyline_tool import InputError

DESIGN = {"targets": 120, "entrapments": 20, "decoys": 140, "runs": 3, "points": 60, "absent": 0.2}
LISTS = ["InterpolatedTimes", "InterpolatedIntensities", "InterpolatedMassErrors"]


@pytest.fixture(scope="module")
def study():
    return report(**DESIGN)


@pytest.fixture(scope="module")
def results(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return run(study, folder, entrapment="^Foreign", document=folder / "study.sky")


def with_truth(peaks):
    analytes = {one.peptide.sequence: one for one in simulated(**DESIGN)}
    rows = [
        (analytes[sequence], int(name[3:]) - 1)
        for sequence, name in zip(peaks.PeptideModifiedSequence, peaks.ReplicateName, strict=True)
    ]
    return peaks.assign(
        Apex=[one.apex_min[n] for one, n in rows], Amount=[one.area[n].sum() for one, n in rows]
    )


@pytest.mark.parametrize("command", ["run", "score"])
def test_what_is_detected_is_there_and_inside_its_boundaries(command, results, study, tmp_path):
    peaks = with_truth((results if command == "run" else score(study, tmp_path)).peaks)
    detected = peaks.query("Detected and not IsDecoy")
    assert len(detected) >= 0.95 * (peaks.Amount > 0).sum()
    right = (detected.Amount > 0) & detected.Apex.between(
        detected.MinStartTime, detected.MaxEndTime
    )
    assert right.mean() >= 0.96


def test_an_absent_peptide_stays_at_its_expected_time(results):
    peaks = with_truth(results.peaks)
    absent = peaks[
        (peaks.Amount == 0) & (peaks.groupby("PeptideModifiedSequence").Amount.transform("max") > 0)
    ]
    assert (
        len(absent) > 50
        and absent.Apex.between(absent.MinStartTime, absent.MaxEndTime).mean() > 0.85
    )


def test_quantities_keep_the_ratios_between_runs(results):
    peaks = with_truth(results.peaks).query("Detected and Amount > 0")
    error = np.log2(peaks.Quantity / peaks.Amount)
    error -= error.groupby(peaks.PeptideModifiedSequence).transform("median")
    assert (error.abs() < np.log2(1.2)).mean() > 0.9


def test_the_document_gets_the_tables_peaks_and_q_values(results, study):
    disk = {(results.folder.parent / "study.sky").resolve(): Document.from_report(study, True)}
    after = run_batch(results.folder / "skyline/import.txt", disk)
    keys = ["PeptideModifiedSequence", "ReplicateName"]
    peaks = results.peaks.merge(study[[*keys, "PrecursorResultLocator"]].drop_duplicates())
    for row in peaks.itertuples():
        locator = row.PrecursorResultLocator
        assert after.peaks[locator] == pytest.approx((row.MinStartTime, row.MaxEndTime), abs=1e-5)
        assert after.annotations[locator, "SkyDIA_QValue"] == pytest.approx(row.QValue)
    sent = results.table("skyline/boundaries.tsv").merge(peaks, on=keys[0])
    sent = sent[sent.FileName_x.str.endswith("run01.raw") & (sent.ReplicateName == "run01")]
    assert len(sent) == 280 and np.allclose(sent.DetectionQValue, sent.QValue)


def test_the_entrapment_rate_stands_beside_the_nominal_one(results):
    row = results.table("tables/entrapment.csv").query("Level == 'run' and NominalFDR == 0.05")
    accepted = results.peaks.query("not IsDecoy and QValue <= 0.05")
    foreign = accepted.ProteinName.str.startswith("Foreign").sum()
    assert (row.Accepted.item(), row.Entrapped.item()) == (len(accepted), foreign)
    assert row.EntrapmentFDR.item() == pytest.approx(foreign * 140 / 20 / len(accepted))


def test_msstats_has_the_fragments_of_the_usable_quantities(results):
    table = results.table("tables/msstats.csv")
    features = ["PeptideSequence", "PrecursorCharge", "FragmentIon", "ProductCharge"]
    assert (table.groupby(features).Run.agg(["size", "nunique"]) == 3).all(axis=None)
    usable = results.peaks.query("Usable and not IsDecoy")
    assert table.Intensity.sum() == pytest.approx(usable.Quantity.sum())
    assert set(table.ProteinName) == set(usable.ProteinGroup)


def test_proteins_too_few_for_their_own_fdr_are_quantified_from_their_usable_peaks(results):
    counts = results.peaks.query("not IsDecoy").groupby(["ProteinGroup", "ReplicateName"])
    proteins = results.table("tables/proteins.csv").set_index(["ProteinGroup", "ReplicateName"])
    real = proteins.filter(like="Protein", axis=0)
    assert real.Precursors.to_dict() == counts.Usable.sum()[real.index].to_dict()
    assert (proteins.Quantity.notna() == (proteins.Precursors > 0)).all()
    assert real.Quantity.notna().mean() > 0.95 and results.says("The proteins are too few")


def test_the_pi0_that_was_used_is_reported(results):
    table = results.table("tables/pi0.csv")
    (pi0, is_floor), *_ = table.query("Level == 'precursor'")[["Pi0", "IsFloor"]].to_numpy()
    assert 20 / 140 <= pi0 < 0.3 and not is_floor  # the entrapments, and an allowance
    assert set(table.ReplicateName.dropna()) == {"run01", "run02", "run03"}
    used = {one["level"]: one for one in results.record["scoring"]["pi0"]}
    assert (used["precursor"]["value"], used["precursor"]["at_floor"]) == (round(pi0, 4), 0)


def test_the_library_holds_identified_targets(results):
    with closing(sqlite3.connect(results.folder / "skyline/library.blib")) as library:
        held = {sequence for (sequence,) in library.execute("SELECT peptideSeq FROM RefSpectra")}
    identified = results.peaks.query("not IsDecoy and StudyQValue <= 0.01")
    assert len(held) > 110 and held <= set(identified.PeptideModifiedSequence)


def test_shuffled_rows_and_more_workers_give_the_same_tables(results, study, tmp_path):
    assert run(study.sample(frac=1, random_state=0), tmp_path, workers=2).same_as(results)


def test_a_small_document_says_that_it_steps_down_and_takes_a_saved_model(results, tmp_path):
    small = report(decoys=8, seed=5, **FLAWLESS)
    assert score(small, tmp_path / "a").says("fixed score")
    applied = score(small, tmp_path / "b", model=results.folder / "model.json")
    scores = applied.peaks.groupby("IsDecoy").Score
    assert applied.record["scoring"]["classifier"] == "saved model"
    assert scores.min()[False] > scores.max()[True]


def test_a_model_that_weighs_the_assay_is_used_without_those_features(tmp_path):
    model = {"format_version": 1, "features": ["coelution", "fragment_count"], "layers": []}
    model |= {"knots": [[0, 9]] * 2, "levels": [[0, 9]] * 2, "linear": [[1, -50, 0]] * 2}
    (tmp_path / "old.json").write_text(json.dumps(model))
    results = score(report(decoys=8, **FLAWLESS), tmp_path, model=tmp_path / "old.json")
    scores = results.peaks.groupby("IsDecoy").Score
    assert results.says("features of the assay") and scores.min()[False] > scores.max()[True]


def test_without_decoys_run_goes_on_and_score_says_what_to_do(tmp_path):
    results = run(report(), tmp_path)
    assert "QValue" not in results.peaks and results.peaks.Quantity.notna().all()
    assert results.says("Add Decoys") and results.says("none is written")
    with pytest.raises(InputError, match="Add Decoys"):
        score(report(), tmp_path / "scored")
    table = report(decoys=3)
    table.loc[table.IsDecoy, LISTS] = ""
    with pytest.raises(InputError, match="Re-import"):
        score(table, tmp_path / "scored")


def test_a_study_of_empty_traces_detects_nothing(tmp_path):
    table = report(decoys=8).assign(InterpolatedIntensities=",".join("0" * 60))
    peaks = run(table, tmp_path).peaks
    assert len(peaks) == 48 and not peaks.Detected.any()


@pytest.mark.parametrize(("pattern", "cause"), [("(", "regular"), ("_ARATH", "matches no target")])
def test_a_useless_entrapment_pattern_is_refused(pattern, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        score(report(decoys=3), tmp_path, entrapment=pattern)

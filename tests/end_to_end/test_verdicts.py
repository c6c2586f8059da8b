"""What makes a peak usable in a whole analysis, beyond its own score."""

import numpy as np
import pandas as pd
import pytest
from documents import save_document
from reviews import Analyst
from searches import Written, log2_errors, small
from studies import FLAWLESS, curate, report, run, save

import skyline_tool
from dia_plugins.quantification import precursors

TIMES = ["MinStartTime", "MaxEndTime"]


def numbers(cell):
    return np.array(cell.split(","), float)


def text(values):
    return ",".join(map(str, values))


def with_traces(table, change):
    """`change` takes a row, its times and its intensities."""
    rows = table.itertuples()
    lists = (
        change(r, numbers(r.InterpolatedTimes), numbers(r.InterpolatedIntensities)) for r in rows
    )
    return table.assign(InterpolatedIntensities=[text(own.round()) for own in lists])


@pytest.mark.parametrize("analyse", [run, curate])
def test_the_documents_q_values_decide_for_peaks_that_stay(analyse, tmp_path):
    table = report(targets=5, runs=4, **FLAWLESS)
    peptide = table.PeptideModifiedSequence.factorize()[0]
    table["DetectionQValue"] = np.array([0.001, 0.9, np.nan, np.nan, 0.001])[peptide]
    table["StandardType"] = np.where(peptide == 3, "iRT", "")
    table.loc[table.ReplicateName == "run04", "DetectionQValue"] = np.nan  # imported later
    is_wrong = (peptide == 4) & (table.ReplicateName == "run01")
    table.loc[is_wrong, TIMES] += 0.8
    table.loc[is_wrong, "DetectionQValue"] = 0.9
    peaks = analyse(table, tmp_path).peaks.set_index(["PeptideModifiedSequence", "ReplicateName"])
    assert peaks.UsableReason.unstack().loc[
        table.PeptideModifiedSequence.unique()
    ].values.tolist() == [
        ["detected"] * 3 + ["suitable"],
        ["not detected"] * 3 + ["suitable"],
        ["not detected"] * 3 + ["suitable"],
        ["suitable"] * 4,
        ["suitable", "detected", "detected", "suitable"],
    ]


def test_decoys_that_are_too_few_for_any_fit_leave_the_verdict_to_the_shape(tmp_path):
    results = run(report(targets=12, decoys=3, runs=1, **FLAWLESS), tmp_path)
    assert set(results.peaks.query("not IsDecoy").UsableReason) == {"suitable"}
    assert results.says("judged by their shape alone")
    assert results.table("tables/proteins.csv").Quantity.notna().all()


def test_suitability_does_not_hang_on_a_second_q_value(tmp_path):
    table = report(targets=150, decoys=150, runs=1, **FLAWLESS)
    lookalikes = table.IsDecoy & (table.index % 60 < 6)
    donors = table.InterpolatedIntensities[~table.IsDecoy].to_numpy()
    table.loc[lookalikes, "InterpolatedIntensities"] = donors[lookalikes[table.IsDecoy]]
    table.loc[lookalikes, ["LibraryIntensity", "InterpolatedMassErrors"]] = np.nan, ""
    results = run(table, tmp_path)
    assert results.peaks.query("not IsDecoy").Suitable.mean() > 0.9
    assert not results.says("score too well")


def test_a_failed_run_stands_apart_though_no_peak_is_usable(tmp_path):
    table = report(targets=20, runs=3, **FLAWLESS).assign(DetectionQValue=0.9)
    table = with_traces(table, lambda row, _, y: y * (0.02 if row.ReplicateName == "run02" else 1))
    results = run(table, tmp_path)
    assert not results.peaks.Usable.any()
    quality = results.table("tables/run_quality.csv")
    assert quality.Outlier.notna().tolist() == [False, True, False]
    assert 0.01 < 2 ** quality.Log2Signal[1] < 0.04


def bridged(times, values, start, end):
    outside = (times <= start) | (times >= end)
    return np.interp(times, times[outside], values[outside])


@pytest.mark.parametrize("mishap", ["gap", "spray"])
def test_a_peak_that_was_measured_in_part_is_not_usable(mishap, tmp_path):
    table = report(targets=6, step_min=0.03, points=90, heights=(3e4, 1e5), **FLAWLESS)

    def spoiled(row, times, values):
        middle = row.MinStartTime + 0.4 * (row.MaxEndTime - row.MinStartTime)
        if row.ReplicateName != "run02":
            return values
        times = np.linspace(times[0], times[-1], len(times))
        return (
            bridged(times, values, middle, middle + 0.5)
            if mishap == "gap"
            else values * (times < middle)
        )

    peaks = run(with_traces(table, spoiled), tmp_path).peaks
    assert (peaks.Usable == (peaks.ReplicateName != "run02")).all()


def test_a_search_names_the_runs_and_times_without_signal(tmp_path):
    def scans(study, number):
        for scan in study.scans(number):
            if number == 1 and 35 < scan.time_s < 55:
                continue
            is_dry = number == 2 and scan.time_s > 60
            yield scan._replace(mz=scan.mz[:1], intensity=scan.intensity[:1]) if is_dry else scan

    study = small(per_minute=120.0, heights=(1e3, 2e4))
    results = (written := Written.of(study, tmp_path, scans)).search(tmp_path)
    (warning,) = (one for one in results.record["warnings"] if "The signal is lost" in one)
    assert "run2 from 0." in warning and "run3 from " in warning and "run1" not in warning
    peaks = written.beside_truth(results)
    assert peaks.query("run == 'run1'").Usable.mean() > 0.7
    assert not peaks.query("run == 'run2' and 35 < 60 * apex_min < 55").Usable.any()
    assert not peaks.query("run == 'run3' and 60 * apex_min > 57").Usable.any()
    assert (log2_errors(peaks) > np.log2(1.5)).mean() < 0.02
    analyst, lost = (
        Analyst(results.folder),
        peaks.query("UsableReason == 'the run lost its signal'"),
    )
    for row in lost.drop_duplicates("PeptideModifiedSequence").iloc[::4].itertuples():
        shown = analyst.look(row.PeptideModifiedSequence)["precursor"]
        assert not shown["peaks"][int(row.run[3:]) - 1][0]["usable"]


@pytest.mark.parametrize("saved_by", ["its first step", "its mean step"])
def test_areas_on_uneven_times_are_skylines(saved_by, tmp_path):
    table = report(targets=1, runs=1, **FLAWLESS)
    times = 20 + np.cumsum(np.where(np.arange(60) % 3 == 1, 0.06213, 0.04017))
    shape = np.exp(-0.5 * ((times - times[30]) / 0.1) ** 2)
    values = (50 + np.outer(np.arange(1, 7) * 1e3, shape)).round()
    points = (values[:, 22:39] - 50).sum() - (values[:, [22, 38]] - 50).sum() / 2
    points -= 16 * (values[:, [22, 38]].min(1) - 50).sum()
    steps = np.diff(times[21:39])[1:]
    mean, first = 60 * points * steps.mean(), 60 * points * steps[0]
    saved = first if saved_by == "its first step" else mean
    table = table.assign(
        InterpolatedTimes=text(times),
        InterpolatedIntensities=list(map(text, values)),
        **dict(zip(TIMES, times[[22, 38]], strict=True)),
        TotalArea=saved,
        LibraryIntensity=np.nan,
    )
    document = save_document(table, tmp_path / "a.sky")
    untouched = curate(document, tmp_path / "a", steps=["suitability"]).peaks
    assert untouched.Area[0] == untouched.InputArea[0] == pytest.approx(saved, rel=1e-3)
    assert abs(first / mean - 1) > 0.1
    assert curate(document, tmp_path / "b").peaks.Area[0] == pytest.approx(mean, rel=0.03)


@pytest.mark.parametrize("hit", [1, 8])
def test_a_fault_in_more_than_a_few_analytes_stops_the_command(hit, tmp_path, monkeypatch):
    def failing(block, *more, real=precursors._quantify_block):
        return real(block, *more) if block.heads["number"].min() >= hit else [][0]

    monkeypatch.setattr(precursors, "_quantify_block", failing)
    path = save(report(targets=20, **FLAWLESS), tmp_path / "study.csv")
    if hit == 1:
        skyline_tool.run(path, tmp_path / "out")
        assert (
            pd.read_csv(tmp_path / "out/tables/peaks.csv").PeakStatus == "not curated"
        ).sum() == 3
    else:
        with pytest.raises(RuntimeError, match=r"8 of 20 analytes met a fault.*IndexError"):
            skyline_tool.run(path, tmp_path / "out")
        assert not (tmp_path / "out/tables").exists()

"""Normalization follows the study: its standards, its size and its fractions."""

import numpy as np
import pandas as pd
import pytest
from area_studies import areas, diagnostic, normalize, warned, wide
from studies import FLAWLESS, report, run

from dia_plugins.quantification.fractions import Fractions, match_fractions
from skyline_tool.formats.skyline.runs import acquired_hours


def factors_of(results, by="ReplicateName"):
    return results.peaks.groupby(by).NormalizationFactor.median().tolist()


@pytest.mark.parametrize(
    "typed",
    [
        {"SampleType": "Standard"},
        {"SampleType": "標準"},
        {"SampleType": "Quality Control", "AnalyteConcentration": "0,5"},
    ],
    ids=str,
)
def test_standards_keep_their_differences_and_are_flagged(typed, tmp_path):
    table = areas(12, loads=(1, 3, 9, 1, 4), wave=0, noise=0)
    is_standard = table.ReplicateName < "R3"
    table = table.assign(**{name: np.where(is_standard, cell, "") for name, cell in typed.items()})
    table["PrecursorResultLocator"] = [f"PrecursorResult:/p/{n}" for n in table.index]
    results = normalize(table, tmp_path, method="median")
    assert factors_of(results) == pytest.approx([1, 1, 1, 2, 0.5], rel=1e-3)
    for flagged in (
        results.peaks,
        results.table("tables/proteins.csv"),
        diagnostic(results, "runs"),
    ):
        assert flagged.Normalized.equals(flagged.ReplicateName >= "R3")
    sent = results.table("skyline/normalized.csv").annotation_SkyDIA_Normalized
    assert sent.tolist() == (~is_standard).tolist() and results.says("Normalized is False")


def test_a_study_of_standards_alone_is_left_as_it_is(tmp_path):
    results = normalize(areas(60).assign(SampleType="Standard"), tmp_path, compare=True)
    assert results.peaks.NormalizedArea.equals(results.peaks.Area)


def test_a_run_with_nearly_no_signal_is_not_blown_up(tmp_path):
    results = normalize(areas(60, loads=(1, 4, 0.01), wave=0, noise=0), tmp_path, method="median")
    assert factors_of(results) == pytest.approx([2, 0.5, 1], rel=1e-3)
    assert "nearly no signal, and are left raw: R2" in warned(results)
    assert diagnostic(results, "runs").Correction[2] == "no signal"


def with_standards(table):
    return pd.concat([table, table.assign(IsotopeLabelType="heavy")])


def with_a_calibrator(table):
    return pd.concat([table, table[:12].assign(ReplicateName="S", SampleType="Standard")])


def mostly_changed(table):
    return table.assign(TotalArea=table.TotalArea * np.where((table.index > 14), 3, 1))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (with_standards, "internal standards"),
        (lambda table: table.assign(StandardType="Surrogate Standard"), "internal standards"),
        (mostly_changed, "too few analytes"),
        (with_a_calibrator, "too few analytes"),
    ],
)
def test_a_targeted_assay_is_scaled_only_if_the_user_asks(change, reason, tmp_path):
    table = change(areas(12, loads=(1, 4), wave=0, noise=0))
    results = normalize(table, tmp_path / "default")
    assert results.peaks.NormalizationFactor.eq(1).all() and not results.peaks.Normalized.any()
    assert results.record["normalization"]["not_scaled"] == reason and results.says("not scaled")
    assert factors_of(normalize(table, tmp_path / "asked", method="median"))[0] > 1.9


def test_curves_must_prove_themselves_in_a_small_study(tmp_path):
    flat, wavy = (normalize(areas(150, wave=x, noise=0.3), tmp_path / str(x)) for x in (0, 0.8))
    assert set(diagnostic(flat, "runs").Correction) == {"constant"} and flat.says("no better")
    assert set(diagnostic(wavy, "runs").Correction) == {"curves"}


@pytest.mark.slow
def test_real_plasma_gets_no_more_than_a_median(data, tmp_path):
    results = normalize(data / "reports/plasma.csv.gz", tmp_path, compare=True)
    held_out = diagnostic(results, "methods").set_index("Method").MedianCV
    assert held_out["auto"] <= held_out["median"] < held_out["none"]


def fractionated(names):
    """Every peptide is in both fractions, with 95% in one. R1 has twice the first of them."""
    table = areas(12, loads=(1, 1), wave=0, noise=0)
    share = np.where(table.index % 2, 0.05, 0.95)
    load = np.where(table.ReplicateName == "R1", 2, 1)
    parts = table.TotalArea * share * load, table.TotalArea * (1 - share)
    files = [table.ReplicateName.map(dict(zip(("R0", "R1"), own, strict=True))) for own in names]
    return table, pd.concat(
        table.assign(FileName=f, TotalArea=a) for f, a in zip(files, parts, strict=True)
    )


@pytest.mark.parametrize(
    "names",
    [
        [("a_f2.raw", "b_f2.raw"), ("a_f10.raw", "b_f10.raw")],
        [("01.raw", "04.raw"), ("02.raw", "03.raw")],
    ],
    ids=["by name", "by content"],
)
def test_fractions_are_compared_with_their_like_and_summed(names, tmp_path):
    whole, table = fractionated(names)
    results = normalize(table, tmp_path, compare=True)
    factors = results.peaks.groupby("FileName").NormalizationFactor.median()
    assert factors[[*names[0], *names[1]]].tolist() == pytest.approx([2**0.5, 2**-0.5, 1, 1])
    runs = diagnostic(results, "runs").set_index("FileName")
    assert runs.Fraction[[*names[0], *names[1]]].tolist() == [1, 1, 2, 2]
    proteins = results.table("tables/proteins.csv").set_index(["ProteinGroup", "ReplicateName"])
    assert proteins.index.is_unique and proteins.FileName.isna().all()
    assert np.allclose(
        proteins.Top3Quantity, table.groupby(["ProteinName", "ReplicateName"]).TotalArea.sum()
    )
    level = results.table("tables/wide/protein_normalized_quantity.csv")
    assert np.allclose(level.R0, level.R1) and len(level) == whole.ProteinName.nunique()


def test_the_annotation_fraction_parts_replicates(tmp_path):
    table = areas(12, loads=(1, 4, 30, 30), wave=0, noise=0)
    table["Fraction"] = np.where(table.ReplicateName < "R2", 1, 2)
    results = normalize(table, tmp_path)
    assert (
        factors_of(results) == pytest.approx([2, 0.5, 1, 1], rel=1e-3) and len(wide(results).T) == 4
    )


def test_repeat_injections_are_averaged_and_a_whole_sample_stands_apart():
    first, second = np.repeat([[9.0, 0], [0, 9]], 3, 1)
    files = [first, second, second, first, first, second, np.tile([1, 1, 30], 2)]
    replicate = np.array([0, 0, 0, 1, 2, 2, 3])
    fraction = match_fractions(np.array(files), replicate)
    assert fraction.tolist() == [0, 1, 1, 0, 0, 1, 2]
    values = np.array([[1, 2, 4, np.nan, 5, np.nan, 7]])
    fractions = Fractions(replicate, fraction, np.ones(7, bool))
    assert np.array_equal(fractions.summed(values), [[4, np.nan, 5, 7]], True)
    # The whole replicates hold 1 + 5 in the first fraction, and 3 + 0 in the second.
    values[0, 3] = 8
    assert fractions.completed(values)[0] == pytest.approx([4, 8 * 9 / 6, 5, 7])


def test_run_gives_msstats_the_fraction_and_no_irt_standard(tmp_path):
    table = report(targets=6, **FLAWLESS)
    number = table.PeptideModifiedSequence.factorize()[0]
    table["FileName"] = table.ReplicateName + np.where(number % 2, "_f2.raw", "_f1.raw")
    table["StandardType"] = np.where(number == 0, "iRT", "")
    results = run(table.drop(columns="FilePath").assign(ProteinName="P"), tmp_path)
    msstats = results.table("tables/msstats.csv")
    assert msstats.Fraction.equals(msstats.Run.str[-5].astype(int))
    assert set(msstats.PeptideSequence) == set(table.PeptideModifiedSequence[number > 0])
    assert results.table("tables/proteins.csv").Precursors.tolist() == [6] * 3
    assert results.peaks.NormalizationFactor.eq(1).all() and results.says("under 50 analytes")


@pytest.mark.parametrize(
    "times",
    [
        ["2024-03-01 23:00:00", "2024-03-02T01:00:00"],
        ["03/01/2024 23:00:00", "03/02/2024 01:00:00"],
        ["3/1/2024 11:00:00 PM", "3/2/2024 1:00:00 AM"],
        ["01.03.2024 23:00:00", "02.03.2024 01:00:00"],
    ],
)
def test_acquired_times_in_any_locale(times):
    hours = acquired_hours(pd.DataFrame({"AcquiredTime": [*times, ""]}))
    assert np.array_equal(hours, [0, 2, np.nan], True)


def test_run_scales_a_small_assay_if_asked(tmp_path):
    (tmp_path / "s.toml").write_text('[normalization]\nmethod = "median"\ncompare = false')
    results = run(report(targets=16), tmp_path, settings=tmp_path / "s.toml")
    peaks = results.peaks.dropna(subset="Area")
    assert np.allclose(peaks.NormalizedArea, peaks.Area * peaks.NormalizationFactor)
    assert peaks.NormalizationFactor.nunique() == 3
    factor = peaks.groupby("ReplicateName").NormalizationFactor.first()
    proteins = results.table("tables/proteins.csv").dropna(subset="Quantity")
    ratios = proteins.NormalizedQuantity / proteins.Quantity / proteins.ReplicateName.map(factor)
    assert len(ratios) and np.allclose(ratios, 1, 0.05)
    assert "annotation_SkyDIA_NormalizedArea" in results.table("skyline/scores.csv")


@pytest.mark.parametrize("told_by", ["condition", "name", "nothing"])
def test_the_controls_of_a_pull_down_are_not_scaled_up(told_by, tmp_path):
    table = areas(60, loads=(1, 2, 0.5, 0.1, 0.1, 0.1), wave=0, noise=0)
    kind = np.where(table.ReplicateName < "R3", "Bait", "IgG")
    if told_by == "condition":
        table["Condition"] = kind
    elif told_by == "name":
        table["ReplicateName"] = kind + "_" + table.ReplicateName.str[1]
    results = normalize(table, tmp_path)
    assert factors_of(results) == pytest.approx([1, 0.5, 2, 1, 1, 1], rel=1e-3)
    assert "far less signal as a group" in warned(results)


def test_poor_injections_of_both_conditions_are_scaled(tmp_path):
    table = areas(60, loads=(1, 1, 1 / 8, 1, 1, 1 / 8), wave=0, noise=0)
    results = normalize(table.assign(Condition=table.ReplicateName < "R3"), tmp_path)
    assert factors_of(results) == pytest.approx([0.5, 0.5, 4] * 2, rel=1e-3)


def test_a_failed_run_does_not_move_the_others(tmp_path):
    table = areas(600, loads=[1] * 6, wave=0, noise=0.15)
    table["TotalArea"] *= np.where((table.index % 600 < 210) & (table.ReplicateName > "R2"), 2, 1)
    failed = table[:600].assign(
        ReplicateName="X", TotalArea=table.TotalArea[:600].to_numpy()[::-1] / 2
    )
    clean, found = (
        normalize(table, tmp_path / "clean"),
        normalize(pd.concat([table, failed]), tmp_path),
    )
    assert np.ptp(np.log2(factors_of(found)[:6]) - np.log2(factors_of(clean))) < 0.03


def test_time_is_fitted_though_most_listed_precursors_were_not_found(tmp_path):
    table = areas(900, wave=0.8)
    table.loc[table.index % 900 >= 300, ["TotalArea", "BestRetentionTime"]] = np.nan
    assert np.log2(wide(normalize(table, tmp_path))).std(axis=1).max() < 0.2


def test_qcs_of_named_levels_are_series_of_their_own(tmp_path):
    table = report(targets=2, runs=6, **FLAWLESS).assign(SampleType="Quality Control")
    number = table.ReplicateName.str[-1].astype(int)
    table["ReplicateName"] = np.where(number > 3, "HQC_", "QC low ") + number.astype(str)
    series = run(table, tmp_path).table("tables/performance.csv").Series
    assert set(series) == {"QC high", "QC low"}

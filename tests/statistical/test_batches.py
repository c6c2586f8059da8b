"""Batches and drift, on planted truth."""

import numpy as np
import pandas as pd
import pytest
from area_studies import areas, diagnostic, normalize, warned, wide
from documents import save_document
from studies import FLAWLESS, report, run

from dia_plugins.normalization.batch_model import fit_effects
from dia_plugins.normalization.batches import BATCHES, DRIFT, SCALES, correct
from dia_plugins.normalization.design import Design
from dia_plugins.simulation.batches import BatchDesign, simulate_batches
from skyline_tool import InputError


def design_of(batch, condition=0, material=-1):
    batch, condition, material = np.broadcast_arrays(batch, condition, material)
    hours, is_reference = np.arange(len(batch), dtype=float), np.zeros(len(batch), bool)
    return Design(
        batch=batch, condition=condition, material=material, is_reference=is_reference, hours=hours
    )


def corrected(logs, design):
    logs = np.asarray(logs, np.float32)
    shift, drift = fit_effects(logs, np.isfinite(logs), design)
    return logs - shift[design.batch] - drift


def planted(design, noise=0.1, batch_sd=0.5, ions=300):
    random = np.random.default_rng(0)
    shifts = random.normal(0, batch_sd, (design.batch.max() + 1, ions))
    errors = random.normal(0, 1, (len(design.batch), ions)) * np.reshape(noise, (-1, 1))
    return (20 + shifts[design.batch] + errors).astype(np.float32)


def drifting(runs, sd=0.4, ions=300):
    """Each ion has a slope and a bend of its own."""
    slope, bend = np.random.default_rng(1).normal(0, sd, (2, ions))
    place = np.linspace(-1, 1, runs)[:, None]
    return (place * slope + place**2 * bend).astype(np.float32)


def test_shifts_are_shrunk_as_in_a_one_way_random_model():
    """Six runs of SD 0.6 give a mean the variance 0.06, and the shifts have as much: by hand, the
    best estimate is half of the observed one, with half of its squared error."""
    design = design_of(np.repeat(range(8), 6))
    logs = planted(design, noise=0.6, batch_sd=0.06**0.5, ions=1500)
    means = logs.reshape(8, 6, -1).mean(1)
    observed, found = means - means.mean(0), fit_effects(logs, logs > 0, design).shift
    truth = np.random.default_rng(0).normal(0, 0.06**0.5, (8, 1500))
    errors = [((one - truth + truth.mean(0)) ** 2).mean() for one in (found, observed)]
    assert errors[0] / errors[1] == pytest.approx(0.5, abs=0.1)


def test_failed_and_diluted_runs_neither_bend_nor_stretch_the_others():
    design = design_of(np.repeat([0, 1, 2], 40), 0, np.tile([-1] * 7 + [0], 15))
    logs = planted(design, np.where(design.is_control, 0.05, 0.4), ions=30)
    spoiled = logs.copy()
    spoiled[:5] -= np.arange(5, 0, -1)[:, None]
    spoiled[60] = np.random.default_rng(2).normal(12, 3, 30)
    clean, found = (correct(x, x > 0, design, {BATCHES, DRIFT}) for x in (logs, spoiled))
    assert np.abs(found.log_bias - clean.log_bias).mean() < 0.02 and (found.scale == 1).all()


@pytest.mark.parametrize(("stretch", "noise"), [(1.5, 0.05), (1, 0.15)])
def test_a_scale_follows_known_differences_and_not_the_spread(stretch, noise):
    design = design_of(np.repeat([0, 1, 2], 20), 0, np.tile([0, 1] + [-1] * 3, 12))
    random, is_last = np.random.default_rng(3), design.batch[:, None] == 2
    truth = np.vstack([random.normal(0, 1, (2, 300)), np.zeros(300)])[design.material]
    truth += random.normal(0, 1, (60, 300)) * ~design.is_control[:, None]
    logs = planted(design, np.where(is_last, noise, 0.05)) + truth * np.where(is_last, stretch, 1)
    found = correct(logs.astype(np.float32), logs > 0, design, {BATCHES})
    assert found.scale == pytest.approx([1, 1, stretch], abs=0.03)
    assert (SCALES in [check.step for check in found.checks if check.kept]) == (stretch > 1)


def test_the_check_refuses_a_scale_that_would_stretch_the_samples(monkeypatch):
    design = design_of(np.repeat([0, 1], 20), 0, np.tile([0, -1, -1, -1], 10))
    logs = (
        planted(design, 0.1)
        + np.random.default_rng(3).normal(0, 1, 300) * design.is_control[:, None]
    )
    monkeypatch.setattr(
        "dia_plugins.normalization.batches.scales_of", lambda *_: np.array([0.6, 1])
    )
    found = correct(logs.astype(np.float32), logs > 0, design, {BATCHES})
    step, _, without, with_it, kept = found.checks[1]
    assert step == SCALES and with_it > 1.2 * without and not kept and (found.scale == 1).all()


def test_an_ion_whose_gaps_confound_it_keeps_its_difference():
    design = design_of(np.repeat([0, 1], 6), [0, 1] * 6)
    logs = planted(design)
    logs[design.batch != design.condition, 0] = np.nan
    assert np.allclose(corrected(logs, design)[:, 0], logs[:, 0], atol=0.05, equal_nan=True)


@pytest.mark.parametrize("order", ["mixed", "in blocks"])
def test_drift_is_found_from_the_samples_and_conditions_keep_their_change(order):
    condition = np.tile([0, 1], 30) if order == "mixed" else np.repeat([0, 1], 30)
    design, change = design_of(0, condition), np.repeat([1.0, 0], [60, 240])
    logs = planted(design, 0.2) + drifting(60) + np.outer(condition, change).astype(np.float32)
    found = correct(logs, logs > 0, design, {DRIFT})
    after = logs - found.log_bias
    assert found.checks[0].kept and not found.checks[0].controls
    assert (
        (after - np.outer(condition, change)).std(0).mean()
        < 0.22
        < 0.3
        < logs[:, 60:].std(0).mean()
    )
    difference = after[condition == 1].mean(0) - after[condition == 0].mean(0)
    assert difference[:60].mean() == pytest.approx(1, abs=0.05)


def test_repeats_in_a_row_are_not_taken_for_drift():
    design = design_of(np.zeros(60, int))
    subjects = np.random.default_rng(1).normal(0, 0.5, (20, 300)).repeat(3, 0)
    logs = (planted(design) + subjects).astype(np.float32)
    assert not correct(logs, logs > 0, design, {DRIFT}).log_bias.any()


def test_steady_qcs_keep_a_change_of_unknown_samples_along_the_order():
    design = design_of(0, -1, np.tile([0] + [-1] * 5, 10))
    is_late = (np.arange(60) >= 30) & ~design.is_control
    logs = planted(design) + drifting(60)
    logs[is_late, :60] += 1
    after = corrected(logs, design)[~design.is_control]
    assert (after[25:] - after[:25])[:, :60].mean() == pytest.approx(1, abs=0.1)


def test_references_keep_a_true_difference_between_the_samples_of_two_batches():
    material = np.tile([0] * 3 + [-1] * 9, 2)
    anchored, plain = (design_of(np.repeat([0, 1], 12), 0, own) for own in (material, -1))
    logs = planted(anchored)
    logs[15:, :60] += 1

    def difference(design):
        found = corrected(logs, design)
        return found[15:].mean(0) - found[3:12].mean(0)

    # The three references alone would leave 0.094.
    assert difference(anchored)[:60].mean() == pytest.approx(1, abs=0.05)
    assert difference(anchored)[60:].std() < 0.06 and difference(plain)[:60].mean() < 0.3


@pytest.mark.parametrize(("batch_sd", "drift_sd"), [(0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5)])
def test_a_step_is_kept_only_where_held_out_qcs_gain(batch_sd, drift_sd):
    design = design_of(np.repeat([0, 1], 22), 0, np.tile(np.where(np.arange(22) % 3, -1, 0), 2))
    slopes = np.random.default_rng(1).normal(0, drift_sd, 300)
    logs = planted(design, batch_sd=batch_sd) + np.outer(np.tile(np.linspace(-1, 1, 22), 2), slopes)
    found = correct(logs.astype(np.float32), logs > 0, design, {BATCHES, DRIFT})
    assert found.checks[1].kept == (drift_sd > 0)
    assert found.checks[0].kept or not batch_sd
    assert (logs - found.log_bias)[~design.is_control].std(0).mean() < 0.125
    assert (found.log_bias.std() > 0.01) == (batch_sd + drift_sd > 0)


def test_three_batches_lose_their_variance_and_keep_the_fold_changes(tmp_path):
    study = simulate_batches(BatchDesign(proteins=150, qcs=2))
    results = normalize(study.report, tmp_path, method="median", unchanged="found")
    peaks = study.report.merge(results.peaks)
    assert peaks.NormalizedArea.isna().equals(peaks.TotalArea.isna())
    peaks = peaks[peaks.Condition != ""]
    truth = peaks.ProteinName.map(study.log2_fold) * (peaks.Condition == "B")

    def batch_variance(column):
        logs = np.log2(peaks[column]) - truth
        logs -= logs.groupby(peaks.PeptideModifiedSequence).transform("mean")
        logs -= logs.groupby(peaks.ReplicateName).transform("median")
        return (logs.groupby([peaks.PeptideModifiedSequence, peaks.BatchName]).mean() ** 2).mean()

    assert batch_variance("NormalizedArea") < 0.1 * batch_variance("Area")
    means = np.log2(peaks.NormalizedArea).groupby([peaks.Condition, peaks.ProteinName]).mean()
    folds = 2 ** (means["B"] - means["A"]).groupby(study.log2_fold).median()
    assert folds.tolist() == pytest.approx([1, 2], rel=0.05)
    components = diagnostic(results, "components").query("Role == 'sample'").groupby("Stage")
    for stage, parts_it in (("before", "Batch"), ("after", "Condition")):
        own = components.get_group(stage)
        assert own.PC1.groupby(own[parts_it]).transform("mean").var() > 0.5 * own.PC1.var()
    assert "Runs by principal components, after" in (results.folder / "report.html").read_text(
        "utf-8"
    )


def small(**design):
    return simulate_batches(
        BatchDesign(proteins=4, samples=((2, 2), (2, 2)), missing=0, **design)
    ).report


def steps_of(results):
    return [one["step"] for one in results.record["normalization"]["batch_steps"] if one["kept"]]


def test_batches_come_from_skyline_an_annotation_or_the_reports(tmp_path):
    table = small()
    expected = normalize(table, tmp_path / "names")
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path, (_, rows) in zip(paths, table.groupby("BatchName"), strict=True):
        rows.drop(columns="BatchName").to_csv(path, index=False)
    for results in (
        normalize(paths, tmp_path / "reports"),
        normalize(table.rename(columns={"BatchName": "Day"}), tmp_path / "day", batch="Day"),
    ):
        effects = (diagnostic(one, "batch_effects").Log2Location for one in (results, expected))
        assert np.allclose(*effects) and steps_of(results) == ["batches"]
    assert not steps_of(normalize(table, tmp_path / "off", batch="none"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            lambda t: t.assign(Condition=t.BatchName.str[-1]),
            "confounded with the condition .Plate 1 has 1",
        ),
        (lambda t: t.assign(BatchName=np.where(t.index < 12, "x", "y")), "under 3 runs"),
    ],
)
def test_batches_that_cannot_be_corrected_are_refused(change, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        normalize(change(small()), tmp_path, batch="BatchName")
    results = normalize(change(small()), tmp_path)
    assert "are not corrected" in warned(results) and not steps_of(results)


def test_batches_of_unknown_samples_wait_for_the_user(tmp_path):
    table = small().drop(columns="Condition")
    results, asked = normalize(table, tmp_path / "a"), normalize(table, tmp_path, batch="BatchName")
    assert not steps_of(results) and "Add the annotation Condition" in warned(results)
    assert steps_of(asked) and "real differences have been removed" in warned(asked)


def test_run_takes_an_annotation_of_the_document_as_batch(tmp_path):
    path = save_document(report(targets=4, runs=6, **FLAWLESS), tmp_path / "a.sky")
    path.write_text(path.read_text().replace('name="Condition"', 'name="Day"'))
    (tmp_path / "s.toml").write_text('[normalization]\nbatch = "Day"')
    results = run(path, tmp_path, settings=tmp_path / "s.toml")
    assert diagnostic(results, "runs").Batch.tolist() == list("ABABAB") and steps_of(results)
    assert results.peaks.NormalizationFactor.nunique() > 6


def test_real_plates_that_share_no_precursor_are_left_alone(data, tmp_path):
    plates = sorted((data / "exports/prism").glob("*.csv"))
    results = normalize(plates, tmp_path, reference_pattern="Pool", qc_pattern="Carl")
    assert "share no usable precursor" in warned(results) and "batches" not in steps_of(results)
    assert pd.Series.equals(results.peaks.NormalizedArea.isna(), results.peaks.Area.isna())


def in_two_batches(conditions, names=None, batches=("B0", "B1"), shift=0.3):
    """Twelve runs of 150 peptides. In the first five proteins, `conditions` of 1 are fourfold."""
    table = areas(150, loads=[1] * 12, wave=0, noise=0.1)
    run, peptide = np.divmod(table.index, 150)
    random = np.random.default_rng(1)
    log2 = random.normal(0, shift, (2, 150))[run // 6, peptide]
    log2 += 2 * (np.array(conditions)[run] == 1) * (peptide < 15)
    return table.assign(
        TotalArea=table.TotalArea * 2**log2,
        Condition=np.array(["ctrl", "drug"])[conditions][run],
        Batch=np.array(batches)[run // 6],
        ReplicateName=np.array(names or [f"S{n:02}" for n in range(12)])[run],
    )


def change_in(results, conditions):
    logs = np.log2(wide(results)).query("ProteinName.str.match('sp.P[0-4].N')")
    is_drug = np.array(conditions) == 1
    return (logs.loc[:, is_drug].mean(axis=1) - logs.loc[:, ~is_drug].mean(axis=1)).mean()


MIXED, CONFOUNDED = [0, 1] * 6, [0] * 6 + [1] * 6


def test_an_empty_cell_is_no_condition(tmp_path):
    for name, conditions in (("confounded", CONFOUNDED), ("mixed", MIXED)):
        table = in_two_batches(conditions)
        table.loc[table.ReplicateName.isin(["S05", "S11"]), "Condition"] = ""
        results = normalize(table, tmp_path / name)
        assert change_in(results, conditions) == pytest.approx(2, abs=0.25)
        assert steps_of(results) == ["batches"] * (name == "mixed")


def test_samples_named_like_references_are_samples(tmp_path):
    names = [f"REF-{n:03}" for n in range(12)]
    results = normalize(in_two_batches(CONFOUNDED, names).assign(Condition=""), tmp_path)
    assert change_in(results, CONFOUNDED) == pytest.approx(2, abs=0.25)
    assert set(diagnostic(results, "runs").Role) == {"sample"}


def test_references_by_name_count_if_they_agree_better_than_samples(tmp_path):
    table = simulate_batches(BatchDesign(proteins=40, qcs=2, biology=0.4)).report
    table["ReplicateName"] = table.ReplicateName.replace({"QC": "Ref", "A": "REF"}, regex=True)
    runs = diagnostic(normalize(table, tmp_path), "runs")
    assert (runs.Role == "reference").equals(runs.ReplicateName.str.startswith("Ref"))


def test_spaces_and_letter_case_in_the_design_change_nothing(tmp_path):
    clean = in_two_batches(MIXED)
    typed = clean.copy()
    typed.loc[typed.ReplicateName == "S07", ["Condition", "Batch"]] = "Drug ", "B1 "
    typed.loc[typed.ReplicateName == "S02", ["Condition", "Batch"]] = " ctrl", "b0"
    expected, found = normalize(clean, tmp_path / "clean"), normalize(typed, tmp_path / "typed")
    assert steps_of(found) == ["batches"] and found.peaks.equals(expected.peaks)
    assert diagnostic(found, "runs").equals(diagnostic(expected, "runs"))


def test_a_stray_batch_does_not_block_the_others(tmp_path):
    table = in_two_batches(MIXED)
    table.loc[table.ReplicateName == "S11", "Batch"] = ""
    results = normalize(table, tmp_path)
    assert steps_of(results) == ["batches"] and results.says("are not corrected: S11")
    assert set(diagnostic(results, "batch_effects").Batch) == {"B0", "B1"}


@pytest.mark.parametrize("names", [("QC_low", "QC_high"), ("QC-L", "QC-H"), ("QC1", "QC2")])
def test_qcs_of_two_levels_are_not_repeats_of_each_other(names, tmp_path):
    """The first plate has more of the low level, and the second more of the high."""
    study = BatchDesign(
        proteins=4, samples=((4, 4),) * 2, qcs=4, missing=0, biology=0.6, noise=0.05
    )
    table = simulate_batches(study).report.drop(columns="AcquiredTime")
    table["TotalArea"] /= (
        table.groupby("ReplicateName").TotalArea.transform(lambda x: 2 ** np.log2(x).mean()) / 1e6
    )
    qcs = table.ReplicateName[table.Condition == ""].unique()
    level = table.ReplicateName.map(dict(zip(qcs, [0, 0, 0, 1, 0, 1, 1, 1], strict=True)))
    table["TotalArea"] *= 8 ** level.fillna(0)
    for number, name in enumerate(names):
        table.loc[level == number, "ReplicateName"] = name + "_" + table.ReplicateName.str[3:]
    results = normalize(table, tmp_path, method="none", batch="BatchName")
    check = diagnostic(results, "batch_checks").iloc[0]
    assert check.Kept and check.HeldOutCVWith < 0.12
    logs = np.log2(wide(results)).filter(like=names[0])
    assert logs.std(axis=1).median() < 0.15


def cohort(**design):
    study = BatchDesign(proteins=60, samples=((15, 15),) * 2, drift_spread=0.8, **design)
    return simulate_batches(study)


def test_a_cohort_of_unknown_samples_loses_what_is_technical(tmp_path):
    study = cohort()
    results = normalize(study.report.drop(columns="Condition"), tmp_path, method="median")
    unchanged = study.log2_fold.index[study.log2_fold == 0]
    assert steps_of(results) == ["batches", "drift"] and "No condition says" in warned(results)
    assert np.log2(wide(results)).loc[unchanged].std(axis=1).median() < 0.32  # 0.28 is planted


@pytest.mark.parametrize("changed", [0.1, 0.6])
def test_unknown_samples_injected_group_by_group_keep_their_changes(changed, tmp_path):
    study = simulate_batches(
        BatchDesign(
            proteins=60, samples=((30, 0), (0, 30)), batch_spread=0.1, changed=changed, rising=0.5
        )
    )
    logs = np.log2(
        wide(normalize(study.report.drop(columns="Condition"), tmp_path, method="median"))
    )
    change = logs.filter(like="B_").mean(axis=1) - logs.filter(like="A_").mean(axis=1)
    found = change.groupby("ProteinName").mean().groupby(study.log2_fold).mean()
    assert found.tolist() == pytest.approx([-1, 0, 1], abs=0.1)


def test_real_lipids_gain_precision_and_keep_their_fold_changes(data, tmp_path):
    results = normalize(data / "areas/lipid_batches.csv.gz", tmp_path)
    kind = pd.read_csv(data / "truth/lipid_batches.csv").set_index("ReplicateName").Kind
    before, after = (wide(results, name) for name in ("Area", "NormalizedArea"))
    hidden = [table[kind.index[kind == "TQC"]] for table in (before, after)]
    cvs = [(table.std(axis=1) / table.mean(axis=1)).median() for table in hidden]
    steps = [np.log2(x[kind.index[kind == "SPL"]]).diff(axis=1) for x in (before, after)]
    assert cvs[1] < 0.8 * cvs[0]
    assert (steps[0] * steps[1]).sum().sum() / (steps[0] ** 2).sum().sum() == pytest.approx(1, 0.02)

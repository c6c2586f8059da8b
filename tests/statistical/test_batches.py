"""Batches and drift, on planted truth."""

import numpy as np
import pandas as pd
import pytest
from area_studies import diagnostic, normalize, warned
from documents import save_document
from studies import FLAWLESS, report, run

from dia_plugins.normalization.batches import Steps, correct
from dia_plugins.normalization.combat import fit_batches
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
    return logs - fit_batches(logs, np.isfinite(logs), design).log_bias(design.batch)


def test_it_is_the_published_method_with_each_variance_kept():
    """The expected values are from the function `combat` of skyline-prism 26.4.4."""
    logs = np.array(
        [
            [10, 12, 11, 13, 14, 17, 13, 15],
            [20, 21, 19, 22, 18, 21, 19, 19],
            [5, 7, 6, 9, 6, 7, 5, 8],
            [8, 8, 9, 7, 11, 13, 10, 15],
        ]
    ).T
    published = np.array(
        [
            [11.4886, 13.4741, 12.5464, 14.532, 12.4603, 15.3649, 11.5876, 13.6194],
            [19.51, 20.4665, 18.452, 21.5244, 18.5413, 21.3824, 19.4142, 19.6367],
            [4.9637, 6.9723, 5.9294, 8.9037, 6.0056, 7.1048, 5.085, 8.0255],
            [10.0173, 9.9892, 11.0397, 8.9667, 9.0787, 10.9967, 8.188, 12.7782],
        ]
    ).T
    design = design_of([0] * 4 + [1] * 4, [0, 1] * 4)
    means = np.array([logs[::2].mean(0), logs[1::2].mean(0)])[design.condition]
    ours, theirs = corrected(logs, design) - means, published - means
    assert np.allclose(ours / ours.std(0), theirs / theirs.std(0), atol=2e-3)


def planted(design, noise=0.1, batch_sd=0.5, ions=300):
    random = np.random.default_rng(0)
    shifts = random.normal(0, batch_sd, (design.batch.max() + 1, ions))
    errors = random.normal(0, 1, (len(design.batch), ions)) * np.reshape(noise, (-1, 1))
    return (20 + shifts[design.batch] + errors).astype(np.float32)


def test_a_noisy_batch_is_brought_to_scale_and_the_pooled_variance_stays():
    design = design_of(np.repeat([0, 1], 20))
    logs = corrected(planted(design, np.repeat([0.1, 0.3], 20)), design)
    variances = logs.reshape(2, 20, -1).var(1, ddof=1).mean(1)
    assert variances == pytest.approx([(0.1**2 + 0.3**2) / 2] * 2, rel=0.1)


def test_an_ion_whose_gaps_confound_it_is_left_alone():
    design = design_of(np.repeat([0, 1], 6), [0, 1] * 6)
    logs = planted(design)
    logs[design.batch != design.condition, 0] = np.nan
    assert np.array_equal(corrected(logs, design)[:, 0], logs[:, 0], True)


def test_references_keep_a_true_difference_between_the_samples_of_two_batches():
    material = np.tile([0] * 3 + [-1] * 9, 2)
    anchored, plain = (design_of(np.repeat([0, 1], 12), 0, own) for own in (material, -1))
    logs = planted(anchored)
    logs[15:, :60] += 1

    def difference(design):
        found = corrected(logs, design)
        return found[15:].mean(0) - found[3:12].mean(0)

    assert difference(anchored)[:60].mean() == pytest.approx(1, abs=0.05)
    assert difference(anchored)[60:].std() < 0.05 and difference(plain)[:60].mean() < 0.3


@pytest.mark.parametrize(("batch_sd", "drift_sd"), [(0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5)])
def test_a_step_is_kept_only_where_held_out_qcs_gain(batch_sd, drift_sd):
    design = design_of(np.repeat([0, 1], 22), 0, np.tile(np.where(np.arange(22) % 3, -1, 0), 2))
    slopes = np.random.default_rng(1).normal(0, drift_sd, 300)
    logs = planted(design, batch_sd=batch_sd) + np.outer(np.tile(np.linspace(-1, 1, 22), 2), slopes)
    found = correct(logs.astype(np.float32), logs > 0, design, Steps(True, True))
    assert found.checks[1].kept == (drift_sd > 0)
    assert found.checks[0].kept == (batch_sd > 0) or drift_sd
    assert (logs - found.log_bias)[~design.is_control].std(0).mean() < 0.125
    assert found.log_bias.any() == (batch_sd + drift_sd > 0)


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
        (lambda t: t.assign(BatchName=t.BatchName.mask(t.index < 12, "x")), "under 3 runs"),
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

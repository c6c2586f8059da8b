"""Curation against planted truth."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies import FLAWLESS, curate_traces, peak, simulated, traces_of

from dia_plugins import curation
from dia_plugins.curation import Reason, Status, curating

SPECTRUM = np.array([1000, 800, 600, 400, 300, 200])


def curate_study(study, **settings):
    return curate_traces([a.traces for a in study], [a.is_decoy for a in study], **settings)


def light_truth(study, result):
    peaks = result.peaks[result.peaks["label"] == 0]
    apex = np.concatenate([a.apex_min for a in study])
    holds = (peaks["start_min"] <= apex) & (apex <= peaks["end_min"])
    return peaks, holds, np.concatenate([a.present[:, 0] for a in study])


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"library": False, "mass_errors": False, "predicted_times": False},
        {"runs": 1},
        {"transitions": 3, "heavy": True, "mass_errors": False},
        {"ms1": True},
        {"drift_min": 0.7, "points": 200},
        {"step_min": 0.01, "points": 400, "targets": 20},
        {"targets": 1, "runs": 12},
        {"noise": 0},
        {"wrong_picks": 1, "isomers": 0, "library": False},
    ],
    ids=str,
)
def test_peaks_are_found(design):
    study = simulated(**{"targets": 60} | design)
    _, holds, present = light_truth(study, curate_study(study))
    assert holds[present].mean() >= 0.98


def test_interfered_transitions_go_with_a_reason_and_clean_ones_stay():
    study = simulated(targets=80, interfered=0.6)
    result = curate_study(study)
    kept, reason = result.transitions["quantitative"], result.transitions["reason"]
    spoiled = np.concatenate([a.interfered for a in study])
    assert kept[spoiled].mean() <= 0.03
    assert kept[~spoiled].mean() >= 0.97
    assert ((reason == Reason.KEPT) == kept).all()
    peaks, _, present = light_truth(study, result)
    true = np.concatenate(
        [a.area[:, 0, k].sum(1) for a, k in zip(study, kept.reshape(80, 6), strict=True)]
    )
    assert np.mean(abs(peaks["area"][present] / true[present] - 1) < 0.2) >= 0.97


def test_an_absent_peptide_is_integrated_at_its_expected_time_and_is_not_suitable():
    study = simulated(targets=60, absent=0.4, drift_min=0.5, points=160, runs=8)
    peaks, holds, present = light_truth(study, curate_study(study))
    assert holds[~present].mean() >= 0.97
    assert (peaks["status"][~present] == Status.EXPECTED_TIME).mean() >= 0.97
    assert not peaks["suitable"][~present].any()
    widths = (peaks["end_min"] - peaks["start_min"]).reshape(60, 8)
    assert np.median(widths.max(1) / widths.min(1)) < 1.4


def test_runs_outvote_a_taller_isomer_in_one_run():
    run = peak(20, SPECTRUM) + peak(60, 3 * SPECTRUM)
    start = np.array([11.5, 11.5, 11.5, 15.5])
    peaks = curate_traces([traces_of([run] * 4, start, start + 1)]).peaks
    assert peaks["apex_min"] == pytest.approx([12] * 4)


def test_a_wrong_start_in_every_run_costs_no_transition():
    runs = [peak(20, SPECTRUM) * k + peak(60, [0, 0, 0, 9000 / k, 0, 0]) for k in (1, 2, 3)]
    result = curate_traces([traces_of(runs, 15.5, 16.5)])
    assert result.peaks["apex_min"] == pytest.approx([12] * 3)
    assert result.transitions["quantitative"].all()


def test_a_deamidated_form_leaves_the_isotope_peak_of_its_twin():
    twin = traces_of([peak(20, 9 * SPECTRUM)] * 3, 11.5, 12.5)
    deamidated = traces_of([peak(20, 3 * SPECTRUM) + peak(50, SPECTRUM)] * 3, 11.5, 12.5)
    for twins, apex in (({}, 12), ({1: 0}, 15)):
        peaks = curate_traces([twin, deamidated], lighter_twin=twins).peaks
        assert peaks["apex_min"] == pytest.approx([12] * 3 + [apex] * 3)


def test_a_peak_set_by_hand_stays_and_leads_the_other_runs():
    run = peak(20, SPECTRUM) + peak(60, SPECTRUM)
    start = np.array([15.53, 11.5, 11.5])
    traces = traces_of([run] * 3, start, start + 1, set_by_hand=[True, False, False])
    peaks = curate_traces([traces]).peaks
    assert (peaks["status"][0], peaks["start_min"][0]) == (Status.SET_BY_HAND, 15.53)
    assert peaks["apex_min"] == pytest.approx([16] * 3)
    assert curate_traces([traces], keep_manual_peaks=False).peaks["apex_min"] == pytest.approx(
        [12] * 3
    )


def test_labels_share_boundaries_and_the_standard_places_an_absent_light_form():
    study = simulated(targets=20, heavy=True, absent=1)
    result = curate_study(study)
    light, heavy = result.peaks[::2], result.peaks[1::2]
    assert (light[["start_min", "end_min"]] == heavy[["start_min", "end_min"]]).all()
    assert light_truth(study, result)[1].all()
    assert heavy["suitable"].all() and not light["suitable"].any()


def test_ms1_decides_between_equal_peaks_and_keeps_its_flags():
    fragments = peak(20, SPECTRUM[:3]) + peak(60, SPECTRUM[:3])
    ions = "y4", "y5", "y6", "precursor", "precursor [M+1]"
    for at in (20, 60):
        run = np.concatenate([fragments, peak(at, [5000, 2000])])
        result = curate_traces([traces_of([run], ions=ions, quantitative=[1, 1, 1, 1, 0])])
        assert result.peaks["apex_min"].item() == pytest.approx(10 + at / 10)
        assert result.transitions["quantitative"].tolist() == [True] * 4 + [False]
        assert result.transitions["reason"][3:].tolist() == [Reason.MS1] * 2
        assert result.peaks["area"] / result.peaks["ms1_area"] == pytest.approx(2400 / 7000)


def test_ms1_alone_is_enough():
    traces = traces_of([peak(30, [900, 500])], ions=("precursor", "precursor [M+1]"))
    peaks = curate_traces([traces]).peaks
    assert peaks["apex_min"].item() == pytest.approx(13) and peaks["area"].item() > 0


def test_a_transition_that_the_user_turned_off_stays_off_unless_asked():
    traces = traces_of([peak(20, SPECTRUM)], quantitative=[1, 0, 1, 1, 1, 1])
    assert curate_traces([traces]).transitions["reason"][1] == Reason.ALREADY_NOT_QUANTITATIVE
    assert curate_traces([traces], reconsider_unquantitative=True).transitions["quantitative"].all()


def test_each_fault_gets_its_own_reason():
    heights = np.array([1000, 800, 600, 500, 700, 900, 600, 0])
    runs = np.array([peak(20, heights)] * 6)
    runs[::2, 4] *= 3
    runs[:, 5] += peak(24, [2000])[0]
    errors = np.zeros((6, 1, 8, 80))
    errors[:, :, 6] = 40
    runs[:, 7] = np.random.default_rng(0).exponential(300, (6, 80))
    result = curate_traces([traces_of(runs, mass_errors_ppm=errors)])
    faults = [Reason.AREA_RATIO, Reason.PEAK_SHAPE, Reason.MASS_ERROR, Reason.WEAK_SIGNAL]
    assert result.transitions["reason"].tolist() == [Reason.KEPT] * 4 + faults


def test_a_detection_threshold_is_not_taken_for_interference():
    heights = np.array([30000, 9000, 8000, 4000, 3000, 2500, 2000, 2000])
    rng = np.random.default_rng(0)
    runs = np.array([peak(40, heights * amount) for amount in (1, 1, 2, 2, 10, 100)])
    runs += rng.normal(0, 400, runs.shape)
    result = curate_traces([traces_of(runs * (runs > 1300))])
    assert result.transitions["quantitative"].all()


def test_prefilters():
    base = simulated(targets=1, heavy=True, transitions=8, **FLAWLESS)[0].traces
    mz, measured = base.product_mz.copy(), base.measured.copy()
    mz[1, 1] = mz[0, 1]
    measured[:, 1, 2] = False
    traces = replace(base, ions=("y3", *base.ions[1:]), product_mz=mz, measured=measured)
    published = [Reason.LOW_ORDINAL, Reason.SHARED_BETWEEN_LABELS, Reason.NOT_IN_EVERY_LABEL]
    assert curate_traces([traces], preset="qe-dia").transitions["reason"][:3].tolist() == published
    assert curate_traces([traces]).transitions["reason"][:3].tolist() == [0, 0, published[2]]
    mixed = traces.intensities.copy()
    mixed[:, :, 1] = mixed[:, :, 1].sum(1, keepdims=True)
    assert (
        curate_traces([replace(traces, intensities=mixed)]).transitions["reason"][1] == published[1]
    )


def test_an_analyte_too_small_for_a_preset_is_left_as_it_was():
    result = curate_traces([traces_of([peak(20, SPECTRUM[:3])], 15, 16)], preset="qe-dia")
    assert result.skipped == {0: "too few transitions for the settings"}
    assert result.transitions["quantitative"].all() and result.peaks["start_min"].item() == 15


def test_mass_errors_are_recalibrated_per_run():
    study = simulated(targets=30, mass_offset_ppm=25, **FLAWLESS)
    assert curate_study(study).peaks["mass"].mean() > 0.99
    assert (
        curate_study(study, recalibrate_masses=False, mass_tolerance_ppm=10).peaks["mass"].mean()
        < 0.8
    )


def test_decoy_labels_change_nothing_but_q_values():
    study = simulated(targets=20, decoys=20)
    labelled, blind = curate_study(study), curate_traces([a.traces for a in study])
    for name in ("start_min", "end_min", "area", "score"):
        np.testing.assert_array_equal(labelled.peaks[name], blind.peaks[name])
    assert labelled.transitions.tobytes() == blind.transitions.tobytes()


def test_q_values_hold_for_measurements_and_peptides():
    design = {"runs": 3, "points": 70, "heights": (60, 3000), "library": False, "isomers": 0}
    present = simulated(targets=150, absent=0.2, **design)
    null = simulated(targets=150, decoys=300, **design)[150:]
    # Half of the null analytes pose as targets.
    study = [*present, *null]
    is_decoy = np.arange(450) >= 300
    peaks = curate_traces([a.traces for a in study], is_decoy).peaks
    real = np.concatenate([a.present[:, 0] for a in study])
    target, real_peptide = ~is_decoy[peaks["analyte"]], peaks["analyte"] < 150
    for column, truth in (("q_value", real), ("peptide_q_value", real_peptide)):
        accepted = target & (peaks[column] <= 0.05)
        assert accepted.sum() > 200
        assert 1 - truth[accepted].mean() <= 0.05


@pytest.mark.parametrize("steps", [["transitions"], ["boundaries"], ["suitability"]], ids=str)
def test_a_step_changes_only_its_own_part(steps):
    study = simulated(targets=20, interfered=1)
    result = curate_study(study, steps=steps)
    start = np.concatenate([a.traces.start_min[:, 0] for a in study])
    assert (result.peaks["start_min"] == start).all() == ("boundaries" not in steps)
    assert result.transitions["quantitative"].all() == ("transitions" not in steps)
    assert np.isnan(result.peaks["score"]).all() == ("suitability" not in steps)


def test_edge_cases_get_a_result_or_a_reason():
    last, empty = peak(79, SPECTRUM), np.zeros((6, 80))
    result = curate_traces(
        [traces_of([last], 17.9, 17.9), traces_of([empty], 12, 13), traces_of([empty])]
    )
    assert result.peaks["status"].tolist() == [Status.FOUND, Status.NO_SIGNAL, Status.NO_SIGNAL]
    assert result.peaks["apex_min"][0] == pytest.approx(17.9)
    assert result.peaks["start_min"][1:] == pytest.approx([12, np.nan], nan_ok=True)


@given(
    st.integers(0, 10**6),
    st.integers(1, 3),
    st.integers(1, 6),
    st.integers(2, 25),
    st.sampled_from(["auto", "prm", "qtof-dia"]),
)
def test_any_traces_give_boundaries_inside_them(seed, runs, transitions, points, preset):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 6, (runs, transitions, points)) * (
        rng.random((runs, transitions, points)) < rng.random()
    )
    start = rng.choice([np.nan, 5, 10, 10.1, 11], runs)
    traces = traces_of(
        x,
        start,
        start + rng.choice([0, 0.3, 9]),
        mass_errors_ppm=rng.normal(0, 9, x[:, None].shape),
    )
    result = curate_traces([traces], preset=preset)
    new = result.peaks[np.isin(result.peaks["status"], (Status.FOUND, Status.EXPECTED_TIME))]
    new = new[new["end_min"] != traces.end_min[new["run"], 0]]  # the input's may serve
    assert ((new["start_min"] >= 10) & (new["start_min"] < new["end_min"])).all()
    assert (new["end_min"] <= 10 + 0.1 * (points - 1) + 1e-9).all()
    assert ((new["start_min"] <= new["apex_min"]) & (new["apex_min"] <= new["end_min"])).all()
    assert result.transitions["quantitative"].sum() >= min(transitions, 3)


def test_a_run_beyond_the_count_is_refused():
    with pytest.raises(ValueError, match="numbered 0 to 1"):
        curation.curate([simulated(targets=1, runs=3)[0].traces], run_count=2)


def test_an_analyte_that_fails_is_reported_and_the_rest_go_on(monkeypatch):
    def failing(block, *more, real=curating.curate_block):
        skipped = real(block, *more)
        return 1 / 0 if 4 in block.heads["transitions"] else skipped

    monkeypatch.setattr(curating, "curate_block", failing)
    traces = [traces_of([peak(20, heights)], 15, 16) for heights in (SPECTRUM[:4], SPECTRUM)]
    result = curation.curate(traces, run_count=1)
    assert "ZeroDivisionError" in result.skipped[0]
    assert result.peaks["status"].tolist() == [Status.NOT_CURATED, Status.FOUND]

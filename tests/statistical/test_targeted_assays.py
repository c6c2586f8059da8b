"""SRM and PRM assays as laboratories have them: curation must do them no harm."""

from dataclasses import replace

import numpy as np
import pytest
from studies import curate_traces, simulated, traces_of

from dia_plugins.curation import Reason, Status
from dia_plugins.data.tables import Flaw

POINTS, SD = 200, 3.0  # a point is 0.1 min, so point 100 is at 20 min
TRUE_AREA = SD * np.sqrt(2 * np.pi) * 6  # of a peak of height 1, in intensity x seconds
LEVELS = np.array([1e3, 3e3, 1e4, 3e4, 1e5, 1e6])
SPECTRUM = np.array([1.0, 0.6, 0.3])


def bell(at, sd=SD):
    return np.exp(-0.5 * ((np.arange(POINTS) - at) / sd) ** 2)


def assay(light, heavy=None, start=19.0, end=21.0, baseline=50, noise=5, **fields):
    """From (run, transition, point) signals, to which a noisy baseline is added."""
    signal = np.stack([light] if heavy is None else np.broadcast_arrays(light, heavy), 1)
    noisy = np.maximum(signal + np.random.default_rng(0).normal(baseline, noise, signal.shape), 0)
    runs, labels, transitions, _ = noisy.shape
    return replace(
        traces_of(noisy[:, 0]),
        intensities=noisy,
        measured=np.ones((runs, labels, transitions), bool),
        start_min=np.broadcast_to(start, (labels, runs)).T,
        end_min=np.broadcast_to(end, (labels, runs)).T,
        product_mz=np.full((labels, transitions), np.nan),
        is_heavy=np.arange(labels) > 0,
        **fields,
    )


def curve(profile, spectrum=(1.0,), levels=LEVELS):
    return np.einsum("r,j,t->rjt", levels, spectrum, profile)


def peaks_of(traces, **settings):
    return curate_traces([traces], **settings).peaks


def applied(traces, result, number=0):
    peaks = result.peaks[result.peaks["analyte"] == number]
    start, end = (peaks[name].reshape(traces.start_min.shape) for name in ("start_min", "end_min"))
    flags = result.transitions["quantitative"][result.transitions["analyte"] == number]
    return replace(traces, start_min=start, end_min=end, quantitative=flags)


def test_sound_boundaries_are_left_exactly_as_they_were():
    peaks = peaks_of(assay(curve(bell(100), SPECTRUM), start=18.93, end=21.04))
    assert set(peaks["status"]) == {Status.FOUND}
    assert set(peaks["start_min"]) == {18.93} and set(peaks["end_min"]) == {21.04}


def test_boundaries_keep_the_tail_whatever_the_input_had():
    tail = np.where(np.arange(POINTS) > 100, np.exp(-(np.arange(POINTS) - 100) / 6), bell(100))
    signal = curve(tail, SPECTRUM, LEVELS[2:])
    narrow, wide = (peaks_of(assay(signal, start=a, end=b)) for a, b in ((19.7, 20.3), (15, 28)))
    assert narrow["area"] == pytest.approx(signal.sum((1, 2)) * 6, rel=0.04)
    assert narrow["end_min"] == pytest.approx(wide["end_min"], abs=0.11)


def test_an_early_standard_is_covered_whole():
    traces = assay(curve(bell(100)), curve(bell(92), levels=[1e5]), 19.2, 21, is_molecule=True)
    light, heavy = (peaks := peaks_of(traces))[::2], peaks[1::2]
    assert light["area"] == pytest.approx(LEVELS * TRUE_AREA, rel=0.03)
    assert heavy["area"] == pytest.approx(1e5 * TRUE_AREA, rel=0.03)
    assert light["apex_min"] == pytest.approx(20) and heavy["apex_min"] == pytest.approx(19.2)
    assert peaks["suitable"].all() and not peaks["flaws"].any()


@pytest.mark.parametrize(
    "stated", [{"is_molecule": True}, {"relative_times": ("matching", "unknown")}]
)
def test_a_stand_in_standard_does_not_pull_the_analyte_along(stated):
    peaks = peaks_of(assay(curve(bell(100)), curve(bell(50), levels=[1e7]), **stated))
    assert set(peaks["status"]) == {Status.LABELS_APART} and set(peaks["start_min"]) == {19}
    assert peaks["suitable"].tolist() == [True, False] * 6


def test_labels_that_were_picked_apart_keep_their_own_peaks():
    start = np.array([[19.0], [14.0]])
    traces = assay(curve(bell(100), SPECTRUM), curve(bell(50), SPECTRUM, [1e5]), start, start + 2)
    assert peaks_of(traces)["start_min"].tolist() == [19, 14] * 6


def test_a_peptides_matching_standard_outweighs_a_peak_in_the_light_form():
    traces = assay(curve(bell(100)), curve(bell(50), levels=[1e7]))
    assert peaks_of(traces)["apex_min"] == pytest.approx(15)


def test_a_lone_transition_is_judged_by_its_signal():
    peaks = peaks_of(assay(curve(bell(100), levels=[0, 8, *LEVELS])))
    assert peaks["suitable"].tolist() == [False, False] + [True] * 6
    assert 100 < peaks["signal_to_noise"][2] < 400  # 1,000 over 5, and the noise is estimated
    assert not peaks_of(assay(curve(bell(100))), score_above_baseline=False)["suitable"].any()


def test_a_taller_isomer_takes_no_level_of_a_curve():
    levels = np.array([0, 0, 0, 30, 100, 1e4])
    peaks = peaks_of(assay(curve(bell(100), levels=levels) + 1e5 * bell(130)))
    assert (peaks["end_min"] < 22).all() and not peaks["suitable"][:3].any()


@pytest.mark.parametrize("window", [np.nan, 3.0])
def test_an_explicit_time_says_which_isomer_is_meant(window):
    signal = curve(bell(100) + bell(140), SPECTRUM)
    traces = assay(signal, explicit_min=24.2, explicit_window_min=window)
    assert peaks_of(traces)["apex_min"] == pytest.approx(24)


def test_nothing_moves_to_a_peak_outside_the_explicit_window():
    traces = assay(curve(bell(150), SPECTRUM), explicit_min=20.0, explicit_window_min=3.0)
    peaks = peaks_of(traces)
    assert (peaks["end_min"] < 22.5).all() and not peaks["suitable"].any()


def test_a_clear_peak_that_drifts_is_never_given_up_for_an_expected_time():
    steady = [
        assay(curve(bell(at), SPECTRUM), start=9 + at / 10, end=11 + at / 10)
        for at in range(40, 170, 10)
    ]
    apexes = np.array([100, 100, 100, 100, 100, 150])
    signal = np.array([curve(bell(at), SPECTRUM, [1e4])[0] for at in apexes])
    drifting = assay(signal, start=9 + apexes / 10, end=11 + apexes / 10)
    last = curate_traces([*steady, drifting]).peaks[-1]
    assert (last["status"], last["start_min"]) == (Status.IN_DOUBT, 24)
    assert last["flaws"] == Flaw.TIME_OFF and last["quality"] < 0.2


def test_a_wrong_library_hides_no_strong_peak():
    peaks = peaks_of(assay(curve(bell(100), [1, 0.05, 0.05]), library=[1, 1, 900]))
    assert set(peaks["status"]) == {Status.FOUND}


def test_noise_on_a_constant_baseline_is_not_suitable():
    traces = assay(curve(bell(100), SPECTRUM, [0, 0, 1e4, 1e4]), baseline=5000, noise=20)
    assert peaks_of(traces)["suitable"].tolist() == [False, False, True, True]
    published = peaks_of(traces, steps=["suitability"], score_above_baseline=False)
    assert (published["shape"] > 0.99).all()  # its formula takes the baseline for signal


def test_a_peak_that_fills_its_window_is_still_strong():
    traces = traces_of(curve(bell(100), SPECTRUM)[:, :, 88:113] + 50, 10.3, 12.1)
    peaks = peaks_of(traces)
    assert set(peaks["status"]) == {Status.FOUND} and peaks["suitable"].all()


def dda(ms_level, scans):
    """MS1 traces beside fragments that are straight lines between the scans."""
    heights = np.random.default_rng(1).uniform(0.2, 5, (6, 1, 1))
    fragments = curve(np.interp(np.arange(POINTS), scans, bell(100)[scans]), SPECTRUM) * heights
    signal = np.concatenate([curve(bell(100), [1, 0.5]), fragments], 1)
    ions = "precursor", "precursor [M+1]", "y4", "y5", "y6"
    return assay(signal, baseline=0, noise=0, ions=ions, ms_level=ms_level)


@pytest.mark.parametrize(("ms_level", "scans"), [(0, [60, 99, 160]), (1, range(POINTS))])
def test_ms1_is_quantified_where_fragments_are_sparse_or_the_document_says_so(ms_level, scans):
    result = curate_traces([dda(ms_level, list(scans))])
    assert result.peaks["area"] == pytest.approx(1.5 * LEVELS * TRUE_AREA, rel=0.02)
    assert result.transitions["reason"].tolist() == [Reason.MS1] * 2 + [Reason.MS2] * 3
    assert result.transitions["quantitative"].all()


def test_dense_fragments_are_quantified_beside_ms1():
    reasons = curate_traces([dda(0, list(range(POINTS)))]).transitions["reason"]
    assert reasons.tolist() == [Reason.MS1] * 2 + [Reason.KEPT] * 3


def test_transitions_that_are_only_noisy_stay():
    rng, spectrum = np.random.default_rng(2), [1, 0.3, 0.2, 0.15, 0.1, 0.05]
    ions = (curve(bell(100), spectrum, [30, 60, 100, 40]) for _ in range(20))
    study = [assay(100.0 * rng.poisson(own), baseline=0, noise=0) for own in ions]
    assert curate_traces(study).transitions["quantitative"].mean() >= 0.98


def test_an_interference_too_small_to_matter_costs_no_transition():
    def kept(height):
        signal = curve(bell(100), [1, 0.8, 0.6, 0.5, 0.01], np.full(6, 1e5))
        signal[::2, 4] += height * bell(103)
        return curate_traces([assay(signal)]).transitions["quantitative"].tolist()

    assert kept(2e3) == [True] * 5 and kept(1e5) == [True] * 4 + [False]


def test_reporter_ions_differ_by_design_and_stay():
    signal = curve(bell(100), [1, 0.8, 0.6, 0.5, 1, 1], np.full(6, 1e4))
    signal[:, 4:] *= np.random.default_rng(3).lognormal(0, 1.5, (6, 2, 1))
    result = curate_traces([assay(signal, ions=("y4", "y5", "y6", "b3", "TMT-126", "TMT-127L"))])
    assert result.transitions["quantitative"].all() and result.peaks["suitable"].all()
    assert result.transitions["reason"][4:].tolist() == [Reason.REPORTER] * 2
    assert result.peaks["area"] == pytest.approx(signal.sum((1, 2)) * 6, rel=0.02)


def test_a_second_analysis_changes_next_to_nothing():
    study = simulated(targets=60, heights=(200, 2e4), interfered=0.5)
    first = curate_traces([one.traces for one in study])
    second = curate_traces([applied(one.traces, first, n) for n, one in enumerate(study)])
    assert (first.transitions["quantitative"] == second.transitions["quantitative"]).all()
    assert (first.peaks["area"] == second.peaks["area"]).mean() >= 0.98


def test_faint_areas_are_no_worse_than_the_published_presets():
    study = simulated(targets=80, heights=(100, 1000))

    def share_off(preset):
        result = curate_traces([one.traces for one in study], preset=preset)
        flags = result.transitions["quantitative"].reshape(len(study), -1)
        true = np.concatenate([a.area[:, 0, k].sum(1) for a, k in zip(study, flags, strict=True)])
        return np.mean(~(abs(result.peaks["area"][true > 0] / true[true > 0] - 1) < 0.2))

    assert share_off("auto") <= share_off("qe-dia")


_AFTER = np.maximum(np.arange(POINTS) - 100, 0)
FLAWED = {
    Flaw.WEAK: {"height": 25},
    Flaw.SHOULDER: {"shape": bell(98) + 0.6 * bell(108), "end": 22},
    Flaw.TAILING: {"shape": np.where(_AFTER, np.exp(-_AFTER / 14), bell(100)), "end": 26},
    Flaw.FRONTING: {"shape": np.where(_AFTER, np.exp(-_AFTER / 14), bell(100))[::-1], "start": 14},
    Flaw.JAGGED: {"shape": bell(100) * (1 + 0.5 * (-1) ** np.arange(POINTS))},
    Flaw.TRUNCATED: {"end": 20.2},
    Flaw.FEW_POINTS: {"shape": bell(100, 0.7), "start": 19.8, "end": 20.2},
    Flaw.SHAPES_DIFFER: {"last": 0.3 * bell(105)},
    Flaw.ION_RATIO: {"last": 1.2 * bell(100)},
}


@pytest.mark.parametrize("flaw", FLAWED, ids=lambda flaw: flaw.name)
def test_each_flaw_is_named_and_lowers_the_quality(flaw):
    own = {"height": 1e4, "shape": bell(100), "start": 19, "end": 21} | FLAWED[flaw]
    signal = curve(bell(100), SPECTRUM, np.full(4, 1e4))
    signal[3] = own["height"] * np.outer(SPECTRUM, own["shape"])
    if "last" in own:
        signal[3, 2] = own["height"] * own["last"]
    traces = assay(signal, start=[19, 19, 19, own["start"]], end=[21, 21, 21, own["end"]])
    peaks = peaks_of(traces, steps=["suitability"])
    assert (peaks["quality"][:3] > 0.95).all() and not peaks["flaws"][:3].any()
    assert flaw in Flaw(int(peaks["flaws"][3])) and peaks["quality"][3] < 0.7


def test_a_light_form_is_held_against_its_standard_and_not_the_reverse():
    light, heavy = curve(bell(100), SPECTRUM[::-1]), curve(bell(100), SPECTRUM, [1e5])
    flaws = peaks_of(assay(light, heavy), steps=["suitability"])["flaws"] & Flaw.LABELS_DISAGREE
    assert flaws[::2].all() and not flaws[1::2].any()

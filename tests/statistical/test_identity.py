"""Which of several like peaks is the analyte's, and how far a single trace's peak reaches."""

from dataclasses import replace

import numpy as np
import pytest
from studies import curate_traces
from test_targeted_assays import POINTS, SPECTRUM, TRUE_AREA, assay, bell, curve

from dia_plugins.curation import CurationSettings, Status
from dia_plugins.curation.curating import curate_parts
from dia_plugins.data.parts import Partition
from dia_plugins.simulation import Design, identities_of, simulate

RUNS = 20
IN_STANDARDS = np.where(np.arange(RUNS) < 6, 1e4, 0)
IN_SAMPLES = np.where(np.arange(RUNS) < 6, 0, 1e5)


def on_the_tallest(signal, **fields):
    tallest_min = 10 + signal.sum(1).argmax(1) / 10
    return assay(signal, start=tallest_min - 1, end=tallest_min + 1, **fields)


def beside_steady_ones(traces):
    """The peaks of an analyte, in a study whose other explicit times prove right."""
    steady = [
        on_the_tallest(curve(bell(at), levels=np.full(RUNS, 1e4)), explicit_min=10 + at / 10)
        for at in range(40, 160, 10)
    ]
    return curate_traces([traces, *steady]).peaks[:RUNS]


@pytest.mark.parametrize("neighbour", [112, 140])
def test_where_the_analyte_is_absent_its_neighbour_does_not_pass(neighbour):
    signal = curve(bell(100), levels=IN_STANDARDS) + curve(bell(neighbour), levels=IN_SAMPLES)
    peaks = beside_steady_ones(on_the_tallest(signal, explicit_min=20.0))
    assert peaks["suitable"].tolist() == (IN_STANDARDS > 0).tolist()
    assert peaks["apex_min"][:6] == pytest.approx(20, abs=0.11)


def test_a_neighbour_does_not_pass_for_an_analyte_that_no_run_has():
    signal = curve(bell(135), levels=np.full(RUNS, 1e5))
    assert not beside_steady_ones(on_the_tallest(signal, explicit_min=20.0))["suitable"].any()


def test_a_whole_spectrum_outweighs_an_explicit_time_that_is_out_of_date():
    signal = curve(bell(135), SPECTRUM, np.full(RUNS, 1e5))
    assert beside_steady_ones(on_the_tallest(signal, explicit_min=20.0))["suitable"].all()


def test_an_explicit_time_that_the_study_bears_out_outweighs_a_taller_isomer():
    signal = curve(bell(100) + 5 * bell(115), levels=np.full(RUNS, 1e4))
    peaks = beside_steady_ones(on_the_tallest(signal, explicit_min=20.0))
    assert peaks["apex_min"] == pytest.approx(20, abs=0.11) and peaks["suitable"].all()


def test_an_analyte_that_drifts_in_all_runs_is_followed():
    apexes = np.linspace(88, 112, RUNS).round()
    signal = np.array([1e4 * bell(at)[None] for at in apexes])
    peaks = beside_steady_ones(on_the_tallest(signal, explicit_min=20.0))
    assert set(peaks["status"]) == {Status.FOUND}
    assert peaks["apex_min"] == pytest.approx(10 + apexes / 10, abs=0.11)


def test_one_peak_set_by_hand_outweighs_the_inputs_picks_in_all_other_runs():
    signal, by_hand = (
        curve(bell(100) + 5 * bell(140), levels=np.full(RUNS, 1e4)),
        np.arange(RUNS) == 3,
    )
    start_min = np.where(by_hand, 19, 23)
    peaks = curate_traces(
        [assay(signal, start=start_min, end=start_min + 2, set_by_hand=by_hand)]
    ).peaks
    assert peaks["apex_min"] == pytest.approx(20, abs=0.11)


def test_standards_say_which_compound_is_meant():
    samples = np.where(np.arange(RUNS) < 8, 0, 1e5)
    signal = curve(bell(100), levels=1e5 - samples) + curve(bell(140), levels=samples)
    identities = identities_of(list(simulate(Design(targets=1))))

    def usual_apex_min(is_spiked):
        study = Partition.in_memory([on_the_tallest(signal)], identities)
        curated, _ = curate_parts(study, {}, CurationSettings(), is_spiked)
        peaks = curated.of(study.parts[0]).peaks
        return peaks["apex_min"][peaks["status"] == Status.FOUND]

    assert usual_apex_min(None) == pytest.approx([24] * 12, abs=0.11)
    assert usual_apex_min(samples == 0) == pytest.approx([20] * 8, abs=0.11)


@pytest.mark.parametrize("sd", [3, 6])
def test_a_single_trace_that_its_peak_fills_keeps_the_whole_area(sd):
    def short(own_sd):
        whole = assay(curve(bell(100, own_sd), levels=[2000]), start=12.3, end=12.7)
        return replace(whole, intensities=whole.intensities[..., 75:126], points=[51])

    peak = curate_traces([short(sd), *[short(2)] * 5]).peaks[0]
    assert peak["area"] == pytest.approx(2000 * TRUE_AREA * sd / 3, rel=0.03) and peak["suitable"]


def test_noise_in_a_short_window_is_not_suitable():
    noise = np.random.default_rng(0).normal(500, 50, (100, 1, 1, 1, 40))
    blank = assay(np.zeros((1, 1, POINTS)), start=11, end=13)
    peaks = curate_traces([replace(blank, intensities=own, points=[40]) for own in noise]).peaks
    assert peaks["suitable"].mean() <= 0.02

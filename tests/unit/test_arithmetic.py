from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies import simulated, traces_of

from dia_plugins.data.blocks import analyte_of, blocks_of, view_of
from dia_plugins.data.compiled import finite_median, median, order_of, tallest_of
from dia_plugins.peaks.baselines import baseline_and_noise, clean
from dia_plugins.peaks.elution import best_fragment
from dia_plugins.peaks.integration import integrate
from dia_plugins.scoring.qvalues import q_values
from dia_plugins.scoring.study_features import others_median
from skyline_tool.store.chromatograms import Store, store_part


def test_q_values_by_hand():
    # T T T T D T D D D D: (decoys + 1)/targets is 1, 1/2, 1/3, 1/4, 2/4, 2/5, 3/5, 4/5, 1, 6/5.
    is_decoy = np.array([0, 0, 0, 0, 1, 0, 1, 1, 1, 1], bool)
    expected = [1 / 4] * 4 + [2 / 5, 2 / 5, 3 / 5, 4 / 5, 1, 1]
    assert q_values(-np.arange(10.0), is_decoy) == pytest.approx(expected)


def test_tied_scores_share_a_q_value_and_nan_takes_no_part():
    scores = np.array([3, 3, 3, 3, 3, 1, 1, 1, np.nan])
    is_decoy = np.array([0, 0, 0, 0, 1, 1, 1, 1, 0], bool)
    assert q_values(scores, is_decoy) == pytest.approx([0.5] * 5 + [1] * 3 + [np.nan], nan_ok=True)


def test_each_of_few_decoys_stands_for_several_targets():
    is_decoy = np.arange(25) >= 20
    assert q_values(-np.arange(25.0), is_decoy)[0] == pytest.approx(1 / 20 * 20 / 5)


def test_perfectly_separated_targets_never_get_a_q_value_of_zero():
    is_decoy = np.arange(4000) >= 2000
    assert q_values(-np.arange(4000.0), is_decoy)[:2000] == pytest.approx(1 / 2000)


def test_no_q_values_without_decoys():
    assert np.isnan(q_values(np.arange(3.0), np.zeros(3, bool))).all()


def test_area_is_the_trapezoid_above_the_lower_boundary():
    traces = traces_of([[[9, 2, 6, 1, 12, 4, 9]]], 10.1, 10.5)
    boundary_indices = traces.boundary_indices(traces.start_min, traces.end_min)
    # Above 2: 0, 4, 0, 10, 2 at 6 s apart.
    assert integrate(traces.intensities, boundary_indices, traces.step_min).item() == pytest.approx(
        15 * 6
    )


@pytest.mark.parametrize(
    ("start", "end", "bounds"),
    [
        (10.2, 10.21, [1, 2]),
        (9, 10.01, [0, 1]),
        (10.3, 99, [3, 4]),
        (20, 21, [-1, -1]),
        (np.nan, np.nan, [-1, -1]),
    ],
)
def test_zones_have_two_points_inside_the_trace_or_none(start, end, bounds):
    traces = traces_of(np.ones((1, 1, 5)), start, end)
    assert traces.boundary_indices(traces.start_min, traces.end_min)[0, 0].tolist() == bounds


@pytest.mark.parametrize(
    "fault",
    [
        {"points": [9]},
        {"step_min": [0]},
        {"library": [1, 2]},
        {"intensities": -np.ones((1, 1, 1, 5))},
    ],
)
def test_traces_refuse_what_compiled_loops_could_not_survive(fault):
    sound = vars(traces_of(np.ones((1, 1, 5))))
    with pytest.raises(ValueError):
        type(traces_of(np.ones((1, 1, 5))))(**sound | fault)


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=30))
def test_median_agrees_with_numpy(values):
    assert median(np.array(values, float)) == np.median(values)


@given(st.lists(st.one_of(st.integers(-5, 5), st.sampled_from([np.nan, np.inf])), max_size=12))
def test_the_finite_median_passes_over_the_rest_and_keeps_its_input(values):
    array, finite = np.array(values, float), [one for one in values if np.isfinite(one)]
    expected = np.median(finite) if finite else np.nan
    assert finite_median(array) == pytest.approx(expected, nan_ok=True)
    assert np.array_equal(array, values, equal_nan=True)


@given(st.lists(st.floats(0, 2.0**100, width=32), min_size=1, max_size=40))
def test_the_tallest_agrees_with_numpy(values):
    assert tallest_of(np.array([-0.0, *values], np.float32)) == max(values)


def test_stored_traces_come_back_whole(tmp_path):
    analytes = [one.traces for one in simulated(targets=40, runs=5, heavy=True, ms1=True)]
    analytes.append(traces_of(np.ones((1, 1, 5))))
    store = Store(tmp_path, store_part(analytes, tmp_path, 0))
    for stored, found in zip([*analytes, analytes[7]], [*store, store[7]], strict=True):
        for field in fields(stored):
            np.testing.assert_array_equal(
                *(getattr(one, field.name) for one in (found, stored)), strict=True
            )


@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(0, 4)), min_size=1, max_size=12))
def test_the_others_median_is_that_of_their_values_repeated_by_weight(runs):
    values, weights = np.array(runs).T
    order = np.array([run for run in values.argsort() if weights[run]], np.int64)
    for run, found in enumerate(others_median(values.astype(float), weights.astype(float), order)):
        others = np.sort(np.delete(values, run).repeat(np.delete(weights, run)))
        expected = others[(len(others) - 1) // 2] if len(others) else np.nan
        assert found == pytest.approx(expected, nan_ok=True)


def test_a_spike_is_smoothed_by_a_triangle():
    signal = clean(view_of(traces_of([[[0, 0, 8, 0, 0]]])), 0.4)
    assert signal.fwhm_points == pytest.approx([4])
    assert signal.height.ravel().tolist() == [0, 2, 4, 2, 0]


@given(st.lists(st.integers(1, 50), min_size=32, max_size=32))
def test_the_baseline_of_a_long_trace_is_its_median(heights):
    baseline, _ = baseline_and_noise(view_of(traces_of([[heights]])), 0.01)
    assert baseline.item() == sorted(heights)[15]


@given(st.lists(st.integers(-3, 3)))
def test_the_order_is_that_of_a_stable_sort(values):
    assert order_of(np.array(values, float)).tolist() == np.argsort(values, kind="stable").tolist()


def test_compiled_code_sees_each_analyte_of_any_slice_of_a_store(tmp_path):
    analytes = [one.traces for one in simulated(targets=60, runs=9, heavy=True, ms1=True)]
    store = Store(tmp_path, store_part(analytes, tmp_path, 0))[3::7]
    blocks = list(blocks_of(store))
    assert len(blocks) > 1 and not list(blocks_of(store[:0]))
    assert [number for block in blocks for number in block.heads["number"]] == list(range(9))
    views = (analyte_of(block, row) for block in blocks for row in range(len(block.heads)))
    for view, traces in zip(views, analytes[3::7], strict=True):
        assert np.array_equal(clean(view, 0.2).height, clean(view_of(traces), 0.2).height)


@pytest.mark.parametrize("baseline", [0, 1e6])
@pytest.mark.parametrize("fragments", [2, 6])
def test_the_best_fragment_has_the_highest_sum_of_correlations_and_is_first_on_a_tie(
    fragments, baseline
):
    for traces in np.random.default_rng(0).normal(size=(50, fragments, 19)):
        sums = (np.corrcoef(traces[:, 2:17]).sum(1) - 1).round(9)
        best, summed = best_fragment(traces + baseline, 2, 17, np.empty((2, 19)))
        assert best == sums.argmax() and summed == pytest.approx(sums.max(), abs=1e-6)

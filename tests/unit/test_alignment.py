from dataclasses import replace

import numpy as np
import pytest
from statsmodels.nonparametric.smoothers_lowess import lowess
from studies import FLAWLESS, simulated

from dia_plugins.calibration.alignment import align, fit_maps
from dia_plugins.calibration.chromatograms import mass_bias_ppm
from dia_plugins.curation import curate
from dia_plugins.data.blocks import view_of


def drifting(count=300):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(10, 70, count))
    true = np.stack([times, times + 2 * np.sin(times / 10), 1.05 * times - 4], 1)
    seen = true + rng.normal(0, 0.05, true.shape)
    wrong = rng.random(true.shape) < 0.15
    return true, seen + wrong * rng.uniform(-4, 4, true.shape)


def test_a_curved_drift_is_found_despite_wrong_and_missing_peaks():
    true, seen = drifting()
    seen[::5, 1] = np.nan
    alignment = align(seen)
    common = alignment.to_common(np.arange(3), np.ascontiguousarray(true.T))
    assert np.percentile(np.ptp(common, axis=0), 90) < 0.1
    assert alignment.spread_min.max() < 0.12


def test_it_is_about_as_good_as_a_well_tuned_lowess():
    true, seen = drifting()
    alignment = fit_maps(true[:, 0], seen[:, 1:2])
    ours = np.interp(true[:, 0], alignment.knots_min, alignment.run_knots_min[0])
    theirs = lowess(seen[:, 1], true[:, 0], frac=0.1, return_sorted=False)
    assert np.std(ours - true[:, 1]) < 1.3 * np.std(theirs - true[:, 1])


@pytest.mark.parametrize("time_min", [0.0, 33.3, 200.0])
def test_the_two_directions_are_inverse(time_min):
    alignment, runs = align(drifting()[1]), np.arange(3)
    there = alignment.to_runs(runs, time_min)
    assert alignment.to_common(runs, there[:, None].copy())[:, 0] == pytest.approx([time_min] * 3)


def test_a_run_with_two_anchors_keeps_its_times():
    seen = drifting()[1]
    seen[2:, 2] = np.nan
    alignment = align(seen)
    assert np.isnan(alignment.spread_min).tolist() == [False, False, True]
    assert alignment.to_runs(np.array([2]), 30.0) == pytest.approx([30])


def test_a_report_gives_each_runs_mass_error_as_a_curve_in_mz():
    def planted_ppm(mz):
        return np.outer([1, -1], 2 + 8 * ((mz - 400) / 600) ** 2)

    analytes = []
    for one in simulated(targets=80, runs=2, **FLAWLESS):
        errors_ppm = planted_ppm(one.traces.product_mz[0])[:, None, :, None]
        analytes.append(
            replace(one.traces, mass_errors_ppm=errors_ppm + 0 * one.traces.intensities)
        )
    calibration = curate(analytes, run_count=2).calibration
    mz = np.array([500.0, 600, 700, 800, 900, 1000])
    probe = view_of(replace(analytes[0], product_mz=mz[None]))
    assert mass_bias_ppm(calibration.arrays, probe, 0) == pytest.approx(planted_ppm(mz), abs=0.2)

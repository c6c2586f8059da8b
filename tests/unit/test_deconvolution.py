"""The steps of deconvolution, against planted truth, TensorLy and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
import tensorly
from dia_studies import plan_of, tiny
from pyteomics import mass
from scipy import signal, sparse

from dia_plugins.data.scans import Window, centroid
from dia_plugins.parafac import hals
from dia_plugins.parafac.components import congruence, merge
from dia_plugins.parafac.model import ParafacModel
from dia_plugins.parafac.precursors import Centroided, Levels, likely_precursors
from dia_plugins.parafac.ranks import count_peaks, decompose
from dia_plugins.parafac.settings import LibrarySettings
from dia_plugins.parafac.slices import deconvolve
from dia_plugins.parafac.tensor import Binning, Tensor, bin_peaks, least_pairs

CYCLES = np.arange(40.0)


def planted_tensor(shifts=0.0, rank=4):
    """Overlapping peaks 6 cycles wide with 12 bins each, over three decades."""
    rng = np.random.default_rng(1)
    apexes = np.linspace(14, 24, rank)[:, None] + shifts * rng.choice([-1, 1], (rank, 5))
    elution = rng.lognormal(0, 0.4, (rank, 5, 1)) * 0.5 ** ((CYCLES - apexes[..., None]) ** 2 / 9)
    spectra = np.repeat(np.eye(rank), 12, 0) * rng.uniform(0.3, 1, (12 * rank, 1))
    cells = elution.reshape(rank, -1).T @ (spectra * np.logspace(0, 3, rank)).T
    scale = 0.2 * np.linalg.norm(cells, axis=0)
    values = sparse.csc_array(np.where(cells > 1e-3 * scale, cells / scale, 0).astype(np.float32))
    ones = np.ones(12 * rank)
    return Tensor(CYCLES, values, 0 * values, ones, ones < 0, scale, ones), spectra, apexes


def cosines(tensor, model, spectra):
    found = model.spectra * tensor.scale[:, None]
    return (spectra / np.linalg.norm(spectra, axis=0)).T @ (found / np.linalg.norm(found, axis=0))


def fit(tensor, **settings):
    return decompose(tensor, 6.0, LibrarySettings(**settings), np.random.default_rng(0))


def components_of(plan):
    stretches = {}
    for piece in plan.slices():
        stretches.setdefault(piece.first, []).extend(deconvolve(plan, piece).components)
    how = plan.calibration.fwhm_s, plan.calibration.tolerance_ppm
    return list(merge(stretches.values(), *how))


def owners(components, planted):
    return [
        one
        for one in components
        for mz, charge, *_ in one.precursors[:1]
        if charge == planted.charge and abs(mz / planted.mz - 1) < 1e-5
    ]


def test_the_rank_search_finds_the_planted_rank_and_spectra():
    tensor, spectra, _ = planted_tensor()
    found = fit(tensor, min_rank=1)
    assert found.model.rank == 4 and found.is_unimodal.all() and found.r_squared > 0.999
    assert (cosines(tensor, found.model, spectra).max(1) > 0.999).all()


def test_shifts_between_runs_are_absorbed_and_measured():
    tensor, spectra, apexes = planted_tensor(shifts=1.2)
    found, rigid = fit(tensor), fit(tensor, max_shift_fwhm=0, max_rank=4, min_rank=4)
    assert found.model.rank == 4 and found.r_squared > 0.99 > 0.95 > rigid.r_squared
    error = found.model.shifts[cosines(tensor, found.model, spectra).argmax(1)] - apexes
    assert np.ptp(error, axis=1).max() < 0.3


def test_the_error_without_reconstruction_is_that_of_tensorlys_reconstruction():
    tensor, rng = planted_tensor()[0], np.random.default_rng(0)
    model = ParafacModel.from_cp((None, [rng.random((size, 3)) for size in tensor.shape]))
    expected = ((tensor.dense() - tensorly.cp_to_tensor(model.cp)) ** 2).sum((0, 1))
    assert hals.squared_errors(tensor, model) == pytest.approx(expected, rel=1e-4)
    better, errors = hals.improve(tensor, model, 5, 0.0, 0.0)
    residual = tensor.dense() - tensorly.cp_to_tensor(better.cp)
    assert errors == pytest.approx((residual**2).sum((0, 1)), abs=1e-3)
    assert errors.sum() < expected.sum() / 10


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": "tensorly-mu", "max_iterations": 300, "rank_by": "fraction"},
        {"solver": "tensorly-hals", "max_iterations": 15, "max_rank": 2},
        {"solver": "tensorly-mu", "max_iterations": 300, "backend": "pytorch"},
    ],
)
def test_tensorlys_solvers_find_the_same_spectra(settings):
    tensor, spectra, _ = planted_tensor(rank=2)
    found = fit(tensor, **{"min_rank": 2, "max_rank": 3} | settings)
    assert found.model.rank == 2 and (cosines(tensor, found.model, spectra).max(1) > 0.99).all()


def test_peaks_are_counted_as_scipy_counts_them():
    rng = np.random.default_rng(0)
    hills = 0.5 ** ((CYCLES - rng.uniform(3, 37, (60, 2, 1))) ** 2 / 6)
    profiles = hills[:, 0] + hills[:, 1] * rng.integers(0, 2, (60, 1)) + 0.13 * rng.random((60, 40))
    with np.errstate(divide="ignore", invalid="ignore"):
        expected = [
            len(signal.find_peaks_cwt(one * (one > 0.1 * one.max()), np.arange(1, 10)))
            for one in profiles
        ]
    assert count_peaks(profiles, 5.0).tolist() == expected and len(set(expected)) > 1


def test_no_bin_edge_splits_an_ion_wherever_it_lies():
    rng = np.random.default_rng(0)
    ions = 500 * (1 + 47e-6) ** np.arange(50)
    bins = bin_peaks((ions[:, None] * rng.normal(1, 4e-6, (50, 100))).ravel(), 20).reshape(50, 100)
    assert (bins == bins[:, :1]).mean() > 0.998 and len(set(bins[:, 0])) == 50


def levels(ms1=(), fragments=()):
    return Levels(*(Centroided(*np.reshape(sorted(own), (-1, 2)).T) for own in (ms1, fragments)))


def precursors(own, following=None, window=(790, 810)):
    found = likely_precursors(own, following or levels(), Window(*window), 10)
    return [(round(one.mz, 3), one.charge, one.is_from_ms1) for one in found]


ENVELOPE = [(800.0, 75), (800.33445, 100), (800.6689, 66), (801.00336, 30)]


def test_the_precursor_is_the_monoisotopic_peak_though_another_is_taller():
    assert precursors(levels([(799.4, 50), *ENVELOPE]))[0] == (800, 3, True)
    assert not precursors(levels(ENVELOPE), window=(802.5, 810))


def test_a_precursor_may_come_from_a_neighbours_bins_or_pass_the_collision_cell_whole():
    assert precursors(levels(), levels(ENVELOPE)) == [(800, 3, True)]
    assert precursors(levels(fragments=ENVELOPE)) == [(800, 3, False)]
    assert precursors(levels(fragments=ENVELOPE), levels(ENVELOPE)) == [(800, 3, True)]
    assert not precursors(levels(fragments=[(800.0, 100), (801.00336, 45)]))  # a fragment


def test_three_pairs_of_b_and_y_ions_give_a_precursor_and_two_do_not():
    residues = "LVESGAFDTPNEAYK"
    pairs = [
        [(mass.fast_mass(residues[:n], "b", 1), 10), (mass.fast_mass(residues[n:], "y", 1), 20)]
        for n in (3, 4, 5)
    ]
    mz = round(mass.fast_mass(residues, charge=2), 3)
    window = mz - 10, mz + 10
    assert precursors(levels(fragments=np.vstack(pairs).tolist()), window=window) == [
        (mz, 2, False)
    ]
    assert not precursors(levels(fragments=np.vstack(pairs[:2]).tolist()), window=window)


def test_the_bin_filter_follows_the_cycles_the_noise_and_the_runs():
    def least(fwhm_cycles, noise_peaks, runs):
        scans = 24 * runs
        bins = np.random.default_rng(0).integers(0, 35_000, scans * noise_peaks)  # of 40 ppm
        seen, mz = np.zeros((scans, 35_000), bool), 300 * np.exp(40e-6 * bins)
        seen[np.arange(scans).repeat(noise_peaks), bins] = True
        pairs = np.append((seen[1:] & seen[:-1]).sum(0), np.arange(1, 5).repeat(100))
        return least_pairs(pairs, mz, scans, Binning(20, fwhm_cycles))

    assert [least(cycles, 50, 1) for cycles in (2.5, 8, 12)] == [1, 2, 3]
    assert least(2.5, 1000, 1) == least(2.5, 200, 20) == 2


def test_profile_hills_become_centroids_with_or_without_zeros():
    mz = 500 + 0.002 * np.arange(200)
    height = sum(
        h * np.exp(-0.5 * ((mz - at) / 0.004) ** 2) for at, h in ((500.1007, 9), (500.3, 3))
    )
    for kept in (height >= 0, height > 0.01):
        found, area = centroid(mz[kept], height[kept])
        assert found == pytest.approx([500.1007, 500.3], abs=1e-4)
        assert area[0] / area[1] == pytest.approx(3, rel=0.01)


def test_drift_of_several_peak_widths_is_aligned_and_the_width_is_measured():
    study = tiny(gradient_s=300.0, drift_s=20.0, seed=3)
    calibration = plan_of(study).calibration
    apexes_s = np.array([one.apexes_s for one in study.planted])
    common_s = np.column_stack(
        [calibration.alignment.common_times_s(run, apexes_s[:, run]) for run in range(3)]
    )
    assert np.median(np.ptp(apexes_s, axis=1)) > 15 > 2 > np.median(np.ptp(common_s, axis=1))
    assert calibration.fwhm_s == pytest.approx(10, rel=0.2)
    assert 12 < calibration.tolerance_ppm < 28


def test_background_and_repeated_ions_of_a_long_gradient_do_not_pass_for_wide_peaks():
    study = tiny(runs=1, gradient_s=1500.0, per_minute=10.0, background_ions=400)
    assert plan_of(study).calibration.fwhm_s == pytest.approx(10, rel=0.2)


@pytest.fixture(scope="module")
def solved():
    study = tiny(without_precursor=0.0, offset_ppm=0.0, per_minute=15.0)
    return study, components_of(plan_of(study, slice_s=20))


def test_each_analyte_comes_once_with_its_time_masses_and_abundances(solved):
    study, components = solved
    errors_ppm, errors_log = [], []
    for planted in study.planted:
        one, *others = sorted(
            owners(components, planted), key=lambda c: abs(c.apex_s - planted.apex_s)
        )
        assert all(congruence(one, other, 20) < 0.5 for other in others)
        assert one.apex_s == pytest.approx(planted.apex_s, abs=2)
        errors_log.append(np.ptp(np.log(one.abundance / planted.amounts)))
        tallest = planted.fragments[planted.fragments[:, 1] > 0.3, 0]
        errors_ppm += [1e6 * (one.mz[abs(one.mz - mz).argmin()] / mz - 1) for mz in tallest]
    assert np.median(errors_log) < 0.06
    assert abs(np.median(errors_ppm)) < 0.3 and np.median(np.abs(errors_ppm)) < 1


def test_congruence_by_hand(solved):
    first = replace(solved[1][0], mz=np.array([200.0, 300, 400]), intensity=np.array([9.0, 12, 4]))
    second = replace(first, mz=np.array([200.001, 350]), intensity=np.array([16.0, 9]))
    assert congruence(first, second, 10) == pytest.approx(3 * 4 / 25)
    assert congruence(first, second, 2) == 0


def test_only_the_same_spectrum_at_the_same_time_in_an_adjoining_window_is_a_duplicate(solved):
    one = replace(solved[1][0], apex_s=50.0, window=Window(500, 525), strength=9.0)
    weaker = replace(one, strength=1.0)
    copies = [
        replace(weaker, apex_s=54.9),
        replace(weaker, window=Window(525.5, 600), mz=one.mz * 1.00001),
    ]
    others = [
        replace(weaker, apex_s=44.9),
        replace(weaker, window=Window(470, 498.5)),
        replace(weaker, mz=one.mz * 1.00003),
    ]
    kept = list(merge([copies, [*others, one], []], 10, 20))
    assert sorted(map(id, kept)) == sorted(map(id, [one, *others]))


def test_of_thousands_that_elute_together_only_the_duplicate_goes(solved):
    spectra = np.sort(np.random.default_rng(0).uniform(200, 1500, (2000, 20)))
    pool = [replace(solved[1][0], mz=mz, intensity=np.ones(20)) for mz in [*spectra, spectra[0]]]
    assert len(list(merge([pool], 10, 20))) == 2000


def test_noise_and_background_give_no_analytes():
    components = components_of(plan_of(tiny(per_minute=0.0, noise_peaks=500)))
    assert not [
        one for one in components if (one.is_in_ms1 and one.precursor.vote > 1) or one.fwhm_s < 20
    ]

"""The steps of deconvolution, against planted truth, TensorLy and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
import tensorly
from dia_studies import plan_of, tiny
from pyteomics import mass
from scipy import signal, sparse

from dia_plugins.confidence.qvalues import competition_q_values
from dia_plugins.deconvolution import hals
from dia_plugins.deconvolution.merging import congruence, merge
from dia_plugins.deconvolution.model import Model
from dia_plugins.deconvolution.precursors import Precursor, find_precursors
from dia_plugins.deconvolution.ranks import decompose
from dia_plugins.deconvolution.slices import deconvolve
from dia_plugins.deconvolution.tensor import Tensor, bin_peaks
from dia_plugins.deconvolution.unimodality import count_peaks
from dia_plugins.identification.fragments import Fragment, annotate, assay
from dia_plugins.identification.scrambling import peptides_of, scrambled
from dia_plugins.identification.search import Match, Peptide, search
from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.scans import Window, centroid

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
        for mz, charge, *_ in one.precursors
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
    model = Model.from_cp((None, [rng.random((size, 3)) for size in tensor.shape]))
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


def test_the_precursor_is_the_monoisotopic_peak_though_another_is_taller():
    mz = np.array([799.5, 800.0, 800.33445, 800.6689, 801.00336])
    [found] = find_precursors(mz, np.array([50, 75, 100, 66, 30.0]), Window(790, 810), 10)
    assert (found.mz, found.charge) == (pytest.approx(800, abs=1e-4), 3)
    assert not find_precursors(mz[:2], np.array([50, 75.0]), Window(801, 810), 10)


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
    common_s = np.column_stack([calibration.to_common(run, apexes_s[:, run]) for run in range(3)])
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


def test_merging_compares_no_spectra_that_merely_elute_together(solved, monkeypatch):
    rng, compared = np.random.default_rng(0), []
    spectra = np.sort(rng.uniform(200, 1500, (2000, 20)))
    pool = [replace(solved[1][0], mz=mz, intensity=np.ones(20)) for mz in [*spectra, spectra[0]]]
    monkeypatch.setattr(
        "dia_plugins.deconvolution.merging.congruence", lambda *pair: compared.append(pair) or 1
    )
    assert len(list(merge([pool], 10, 20))) == 2000 and len(compared) == 1


def test_noise_and_background_give_no_analytes():
    components = components_of(plan_of(tiny(per_minute=0.0, noise_peaks=500)))
    assert not [one for one in components if one.precursors or one.fwhm_s < 20]


def test_a_component_without_a_precursor_is_searched_over_its_window(solved):
    study, components = solved
    planted = max(study.planted, key=lambda one: one.amounts.min())
    blind = replace(owners(components, planted)[0], precursors=())
    [query] = search([blind], study.proteins, LibrarySettings(), 20, 1)
    best = query.matches[0]
    assert (best.peptide, best.charge) == (planted[:2], planted.charge) and not best.is_decoy


@pytest.mark.parametrize(
    ("modifications", "at", "delta"),
    [
        ({"variable_modifications": {"S": [79.966331]}}, 4, 79.966331),
        ({"variable_modifications": {"^": [42.010565]}}, 0, 42.010565),
        ({"variable_modifications": {"[": [42.010565]}}, 0, 42.010565),
        ({"variable_modifications": {"^Q": [-17.026549]}}, 0, -17.026549),
        ({"fixed_modifications": {"^": 229.162932}}, 0, 229.162932),
        ({"fixed_modifications": {"K": 8.014199}}, 10, 8.014199),
    ],
)
def test_modifications_are_found_where_they_are(solved, modifications, at, delta):
    residues, deltas = "QLVESGAFDTK", tuple(delta * (n == at) for n in range(11))
    b = [mass.fast_mass(residues[:n], "b", 1) + sum(deltas[:n]) for n in range(2, 11)]
    y = [mass.fast_mass(residues[n:], "y", 1) + sum(deltas[n:]) for n in range(1, 11)]
    precursor = Precursor(mass.fast_mass(residues, charge=2) + delta / 2, 2, 1.0, 1.0)
    one = replace(solved[1][0], mz=np.sort(b + y), intensity=np.ones(19), precursors=(precursor,))
    [query] = search([one], {"P": f"{residues}AAGGSSLLR"}, LibrarySettings(**modifications), 20, 1)
    assert query.matches[0].peptide == (residues, deltas)
    assert len(annotate(query.matches[0].peptide, 2, one, 1)) == 19


def test_searching_the_proteins_in_parts_changes_no_best_match(solved, monkeypatch):
    study, components = solved
    proteins = study.proteins | {f"{name}Copy": own for name, own in study.proteins.items()}
    whole = search(components, proteins, LibrarySettings(), 20, 1)
    monkeypatch.setattr("dia_plugins.identification.search._FORMS_PER_INDEX", 300)
    parts = search(components, proteins, LibrarySettings(), 20, 1)
    sure = [(a.matches[0], b.matches[0]) for a, b in zip(whole, parts, strict=True) if a.precursor]
    assert len(sure) >= 12 and all(a == b and len(a.proteins) == 2 for a, b in sure)


def test_q_values_of_a_competition_by_hand():
    is_decoy = np.array([0, 0, 0, 0, 1, 0, 1], bool)
    found = competition_q_values(np.arange(7.0, 0, -1), is_decoy)
    assert found == pytest.approx([1 / 4] * 4 + [2 / 5] * 2 + [3 / 5])


def test_an_assay_avoids_the_window_and_short_ions():
    places = [(1, 147), (4, 510), (5, 600), (6, 700), (7, 800), (8, 900), (20, 2100)]
    ions = [Fragment("y", n, 1, mz, mz, 100 - n) for n, mz in places]
    assert [one.ordinal for one in assay(ions, Window(500, 525))] == [5, 6, 7, 8, 1]
    assert assay(ions[:4], Window(500, 525)) == []
    match = Match(Peptide("PEPTIDE", (0,) * 7), 2, *[None] * 9)
    assert match.precursor_mz == pytest.approx(400.68726, abs=1e-5)


def test_the_real_peptides_follow_the_enzymes_rule():
    found = peptides_of({"P": "AIKPCRDKE"}, LibrarySettings())
    assert found == {"ALKPCR", "DK", "E", "ALKPCRDK", "DKE"}


def test_scrambling_keeps_each_peptides_composition_and_last_residue():
    [mixed] = scrambled({"P": "ACDEFGHIKLMNQSTVWYR"}, LibrarySettings(scramble=0.5)).values()
    for before, after in (("ACDEFGHIK", mixed[:9]), ("LMNQSTVWYR", mixed[9:])):
        assert sorted(before) == sorted(after) and before[-1] == after[-1]
        assert 2 <= sum(map(str.__ne__, before, after)) <= 4

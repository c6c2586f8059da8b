"""The steps of identification, against hand calculation, pyteomics and planted truth."""

from dataclasses import replace

import numpy as np
import pytest
from pyteomics import achrom, mass

from dia_plugins.calibration.mass_error import fit_errors
from dia_plugins.chemistry.ladders import Ladders, Peptide
from dia_plugins.data.scans import Scans, Window
from dia_plugins.identification import rescoring
from dia_plugins.identification.digestion import proteins_holding, scrambled
from dia_plugins.identification.error_rates import Identification, with_higher_levels
from dia_plugins.identification.evidence import FOUND_ION, Candidate, Competition, Evidence
from dia_plugins.identification.examining import Peaks
from dia_plugins.identification.library import Fragment, annotate, assay, passes
from dia_plugins.identification.sage import best_hits, search, target_of
from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.identification.spectra import Spectrum, Tolerances
from dia_plugins.parafac.precursors import Precursor
from dia_plugins.prediction.fragments import FragmentModel
from dia_plugins.prediction.retention import RetentionModel
from dia_plugins.scoring.qvalues import competition_q_values
from dia_plugins.spectra.centroids import Chance


def plain(residues):
    return Peptide(residues, (0.0,) * len(residues))


def random_peptides(count, seed=0):
    rng = np.random.default_rng(seed)
    letters = list("ADEFGILNPQSTVY")
    return [plain("".join(rng.choice(letters, rng.integers(7, 15))) + "K") for _ in range(count)]


def ladders_of(peptides):
    return Ladders.of(peptides, [2] * len(peptides))


def spectrum_of(*peptides, precursors=()):
    mz = [
        mass.fast_mass(residues[part], series, 1) + sum(deltas[part])
        for residues, deltas in peptides
        for n in range(1, len(residues))
        for series, part in (("b", slice(n)), ("y", slice(n, None)))
        if (series, n) != ("b", 1)
    ]
    middle = Peptide(*peptides[0]).mz(2)
    window = Window(middle - 12, middle + 12)
    return Spectrum(window, 0, 0.0, np.sort(mz), np.ones(len(mz)), precursors)


def hits_of(spectra, proteins, **settings):
    found = search([spectra], proteins, LibrarySettings(**settings), Tolerances(20, 20), 1)
    return sorted(best_hits(hit for _, hits in found for hit in hits), reverse=True)


def test_ladders_have_the_masses_of_pyteomics():
    peptides = [plain("PEPTIDEK"), Peptide("AMSTNCR", (0, 15.9949, 0, 0, 0, 57.0215, 0))]
    ladders = Ladders.of(peptides, [2, 3])
    for owner, _, is_y, n, charge, mz in zip(*ladders.ions, strict=True):
        (residues, deltas), part = peptides[owner], slice(-n, None) if is_y else slice(n)
        expected = mass.fast_mass(residues[part], "by"[int(is_y)], charge)
        assert mz == pytest.approx(expected + sum(deltas[part]) / charge, abs=1e-5)
    assert (ladders.ions.owner == 0).sum() == 7 + 6 + 4 + 4
    assert ladders.precursor_mz[0] == pytest.approx(464.73474, abs=1e-5) == peptides[0].mz(2)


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
@pytest.mark.parametrize("start", ["", "M"])
def test_modifications_are_found_where_they_are(modifications, at, delta, start):
    peptide = Peptide("QLVESGAFDTK", tuple(delta * (n == at) for n in range(11)))
    one = spectrum_of(peptide)
    best = hits_of([one], {"P": f"{start}QLVESGAFDTKAAGGSSLLR"}, **modifications)[0]
    assert best.peptide == peptide and len(annotate(peptide, 2, one, 1)) == 19


def test_the_initiator_methionine_is_clipped_unless_that_is_turned_off():
    proteins = {"P": "MALVESGAFDTK" + "AAGGSSLLR" * 9, "Q": "MSKALVESGAFDTR"}
    assert proteins_holding(
        {"ALVESGAFDTK", "SKALVESGAFDTR", "ALVESGAFDTKA"}, proteins, LibrarySettings()
    ) == {
        "ALVESGAFDTK": ("P",),
        "SKALVESGAFDTR": ("Q",),
    }
    spectra = [spectrum_of(plain("ALVESGAFDTK"))]
    assert hits_of(spectra, proteins)[0].peptide.residues == "ALVESGAFDTK"
    assert not hits_of(spectra, proteins, clip_methionine=False)
    assert not proteins_holding({"ALVESGAFDTK"}, proteins, LibrarySettings(clip_methionine=False))


def test_a_wrong_precursor_does_not_block_the_window_and_two_peptides_may_share_it():
    first, second = plain("QLVESGAFDTK"), plain("NDIPEYTGGAR")
    one = spectrum_of(
        first, second, precursors=(Precursor(first.mz(2) + 3.3, 2), Precursor(600, 1))
    )
    hits = hits_of([one], {"P": first.residues, "Q": second.residues})
    assert {hit.peptide for hit in hits[:2]} == {first, second} and not hits[0].is_decoy


def test_a_decoy_leads_back_to_its_target():
    decoy = plain("QTDFAGSEVLK")
    best = hits_of([spectrum_of(decoy)], {"P": "QLVESGAFDTK"})[0]
    assert best.is_decoy and best.peptide == decoy and target_of(decoy.residues) == "QLVESGAFDTK"


def test_searching_the_proteins_in_parts_changes_no_good_hit(monkeypatch):
    peptides = random_peptides(600)
    proteins = {f"P{n}": "".join(one.residues for one in peptides[n::20]) for n in range(20)}
    spectra = [spectrum_of(*peptides[n : n + 5]) for n in range(10)]
    whole = hits_of(spectra, proteins)
    monkeypatch.setattr("dia_plugins.identification.sage._FORMS_PER_INDEX", 300)
    assert hits_of(spectra, proteins)[:60] == whole[:60] and len(whole) > 60


def test_peaks_are_ranked_in_their_scans_and_traced_over_runs():
    first = Scans(
        np.array([1.0, 2]),
        np.array([0, 0, 1]),
        np.array([300, 500, 500.004]),
        np.array([9.0, 4, 5]),
    )
    second = Scans(
        np.array([1.5]), np.array([0, 0]), np.array([499.998, 500.02]), np.array([7.0, 8])
    )
    peaks = Peaks.of([first, second])
    assert peaks.rank.tolist() == [1, 2, 2, 1, 1] and peaks.run.tolist() == [0, 0, 1]
    assert peaks.traces(np.array([500.0, 400]), 10).tolist() == [[4, 5, 7], [0, 0, 0]]


def test_the_chance_of_a_peak_is_its_share_of_the_studys():
    rng = np.random.default_rng(0)
    spectra = [np.append(147.1128, np.exp(rng.uniform(6, 7, 99))) for _ in range(2000)]
    chance = Chance.of(spectra, 10)
    assert chance.at(np.exp(np.linspace(6.2, 6.8, 500))).mean() == pytest.approx(20e-6, rel=0.05)
    assert 0.007 <= chance.at(np.array([147.1128])).item() <= 0.01


def errors_with(true_share, curve, count=80):
    rng, rows = np.random.default_rng(0), []
    for mz, time_s in zip(rng.uniform(400, 1200, count), rng.uniform(0, 600, count), strict=True):
        errors_ppm = [*rng.uniform(-500, 500, 10), curve(mz, time_s) + rng.normal(0, 2)]
        rows.append([(mz, time_s, one) for one in errors_ppm[: 10 + (rng.random() < true_share)]])
    return list(map(np.array, rows))


def test_a_large_mass_error_is_fitted_though_most_pairs_are_chance():
    def curve(mz, time_s):
        return 130 + (mz - 800) / 50 - time_s / 100

    found = fit_errors(errors_with(0.7, curve))
    mz, time_s = np.array([500.0, 800, 1100]), np.array([100.0, 500, 300])
    corrected = found.corrected(mz * (1 + 1e-6 * curve(mz, time_s)), time_s)
    assert 1e6 * abs(corrected / mz - 1).max() < 1.5 and 6 < found.tolerance_ppm < 10
    assert fit_errors(errors_with(0, curve)) is None is fit_errors(errors_with(1, curve, count=5))


def test_the_fragment_model_learns_planted_rules_for_other_peptides():
    def truth(ladders):
        ions = ladders.ions
        sizes = (1 + 3 * ions.is_y) * (1 + 4 * (ladders.letter[ions.after] == 15)) / ions.charge**3
        return sizes / np.bincount(ions.owner, sizes)[ions.owner]

    known, new = ladders_of(random_peptides(200)), ladders_of(random_peptides(50, seed=1))
    model = FragmentModel.fit(known, np.random.default_rng(0).poisson(15 * truth(known)))
    assert np.corrcoef(model.shares(new), truth(new))[0, 1] > 0.95


def test_retention_tells_peptides_apart_even_in_a_short_stretch():
    peptides = random_peptides(4000)
    other_column = achrom.RCs_guo_ph2_0
    times_s = 20 * np.array([achrom.calculate_RT(one.residues, other_column) for one in peptides])
    inside = np.flatnonzero(abs(times_s - np.median(times_s)) < 30)
    known, new = ([peptides[n] for n in own] for own in (inside[::2], inside[1::2]))
    others = ladders_of(random_peptides(500, seed=1))
    model = RetentionModel.fit(ladders_of(known), times_s[inside[::2]], others)
    of_true = model.errors(ladders_of(new), times_s[inside[1::2]]).std()
    assert of_true < 0.2 * model.errors(others, np.full(500, np.median(times_s))).std()


def competition_of(*candidates):
    """Each is a sequence, a window, a time and the m/z of its ions."""
    ions = np.zeros(sum(len(one[-1]) for one in candidates), FOUND_ION)
    ions["owner"] = np.arange(len(candidates)).repeat([len(one[-1]) for one in candidates])
    ions["mz"], ions["significance"] = np.concatenate([one[-1] for one in candidates]), 1
    made = [Candidate(plain(text), 2, False, 0.0, *place) for text, *place, _ in candidates]
    return Competition(Evidence(made, {}, ions), [Window(500, 510), Window(520, 530)], 10.0, 10.0)


def test_a_peak_speaks_for_the_best_peptide_of_its_window_and_time():
    own = [300.0, 400, 500, 600]
    competition = competition_of(
        ("BEST", 0, 50.0, own),
        ("RELATIVE", 0, 55.0, [300.001, 400, 500, 700]),
        ("NEIGHBOUR", 0, 50.0, [300.0, 400, 700, 800]),
        ("LATER", 0, 65.0, own),
        ("ELSEWHERE", 1, 50.0, own),
        ("BEST", 0, 52.0, own),
    )
    ranking = competition.rank(-np.arange(6.0))
    assert ranking.rows.tolist() == [0, 2, 3, 4]
    assert ranking.is_free[8:12].tolist() == [False, False, True, True]  # the relative claims none


def test_scores_learned_from_random_labels_do_not_favour_the_targets():
    rng, peptides = np.random.default_rng(0), random_peptides(700)
    competition = competition_of(
        *((one.residues, 0, 20.0 * n, rng.uniform(300, 900, 4)) for n, one in enumerate(peptides))
    )
    evidence, is_true = competition.evidence, np.arange(700) < 100
    evidence.ions["height"], evidence.ions["place"] = 1, np.arange(2800) % 4
    is_decoy, hyperscore = ~is_true & (rng.random(700) < 0.5), rng.normal(2.5 * is_true)
    made = [
        one._replace(is_decoy=decoy, hyperscore=score)
        for one, decoy, score in zip(evidence.candidates, is_decoy, hyperscore, strict=True)
    ]
    noise = {f"noise{n}": rng.normal(size=700) for n in range(100)}
    competition = replace(competition, evidence=evidence._replace(candidates=made))
    scores, _ = rescoring.rescore(competition, noise | {"sign": rng.normal(2.5 * is_true)}, 0)
    gap = scores[~is_true & ~is_decoy].mean() - scores[is_decoy].mean()
    assert abs(gap) < 0.2 * scores[is_decoy].std()
    assert np.mean(scores[is_true] > np.quantile(scores[is_decoy], 0.95)) > 0.85


def test_q_values_of_a_competition_by_hand():
    is_decoy = np.array([0, 0, 0, 0, 1, 0, 1], bool)
    found = competition_q_values(np.arange(7.0, 0, -1), is_decoy)
    assert found == pytest.approx([1 / 4] * 4 + [2 / 5] * 2 + [3 / 5])


def test_peptides_and_protein_groups_get_q_values_of_their_own():
    rows = [
        ("AAK", 2, False, "P"),
        ("AAK", 3, False, "P"),
        ("CCK", 2, False, "QR"),
        ("DDK", 2, False, "PQR"),  # shared
        ("EEK", 2, True, "P"),  # its group has lost to the target
        ("FFK", 2, True, "S"),
        ("GGK", 2, False, "T"),
        ("HHK", 2, False, "S"),  # its group has lost to the decoy
    ]
    found = [
        Identification(Candidate(plain(text), charge, decoy, 0, 0, 0), (*names,), -n, 0.01, None)
        for n, (text, charge, decoy, names) in enumerate(rows)
    ]
    found = with_higher_levels(found, 0.01)
    assert [one.peptide_q_value for one in found] == pytest.approx([1 / 3] * 4 + [3 / 5] * 4)
    assert [one.protein_group for one in found] == ["P", "P", "Q;R", "", "P", "S", "T", "S"]
    expected = [1 / 2, 1 / 2, 1 / 2, np.nan, 1, 2 / 3, 2 / 3, 1]
    assert [one.protein_q_value for one in found] == pytest.approx(expected, nan_ok=True)
    for limit, kept in (({}, 6), ({"peptide_fdr": 0.4}, 4), ({"protein_fdr": 0.5}, 3)):
        assert sum(passes(one, LibrarySettings(**limit)) for one in found) == kept


def test_an_assay_avoids_the_window_and_short_ions():
    places = [(1, 147), (4, 510), (5, 600), (6, 700), (7, 800), (8, 900), (20, 2100)]
    ions = [Fragment("y", n, 1, mz, mz, 100 - n) for n, mz in places]
    assert [one.ordinal for one in assay(ions, Window(500, 525), 505)] == [5, 6, 7, 8, 1]
    assert assay(ions[:4], Window(500, 525), 505) == []
    assert [one.ordinal for one in assay(ions, Window(50, 2000), 505)] == [6, 7, 8, 1]


def test_scrambling_keeps_each_peptides_composition_and_last_residue():
    [mixed] = scrambled({"P": "ACDEFGHIKLMNQSTVWYR"}, LibrarySettings(scramble=0.5)).values()
    for before, after in (("ACDEFGHIK", mixed[:9]), ("LMNQSTVWYR", mixed[9:])):
        assert sorted(before) == sorted(after) and before[-1] == after[-1]
        assert 2 <= sum(map(str.__ne__, before, after)) <= 4

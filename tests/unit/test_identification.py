"""The steps of identification, against hand calculation, pyteomics and planted truth."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from pyteomics import achrom, mass

from dia_plugins.calibration.mass_error import MassError, fit_errors
from dia_plugins.chemistry.ladders import Ladders, Peptide
from dia_plugins.data.scans import Window
from dia_plugins.parafac.precursors import PrecursorGuess
from dia_plugins.parafac.settings import LibrarySettings
from dia_plugins.prediction.fragments import FragmentModel
from dia_plugins.prediction.predictor import Predictor
from dia_plugins.prediction.retention import RetentionModel
from dia_plugins.scoring.qvalues import competition_q_values
from dia_plugins.search import sage
from dia_plugins.search.digest import Digest, scrambled
from dia_plugins.search.identifications import Fragment, annotate, assay, holding_components
from dia_plugins.search.library import ION, Library
from dia_plugins.search.proteome import ProteomeSource
from dia_plugins.search.window import Instrument
from dia_plugins.spectra.centroids import Chance
from skyline_tool.exports.library_entries import identification_table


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
    return SimpleNamespace(
        window=window, mz=np.sort(mz), intensity=np.ones(len(mz)), precursors=precursors
    )


def suggested(components, proteins, forms_per_index=10**6, **settings):
    chosen, instrument = LibrarySettings(**settings), Instrument(MassError(20), MassError(20), 10)
    digest = Digest.of(proteins, chosen)
    parts = sage.parts_of(digest, forms_per_index)
    number = sage.suggest(components, digest, parts, chosen, instrument, 1)
    listed = ProteomeSource(digest, 4, Window(0, 9999), Predictor.untrained()).listed(number)
    return set(listed.library.peptides)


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
    found = suggested([one], {"P": f"{start}QLVESGAFDTKAAGGSSLLR"}, **modifications)
    assert peptide in found and len(annotate(peptide, 2, one, 1)) == 19


def test_the_initiator_methionine_is_clipped_unless_that_is_turned_off():
    proteins, spectra = {"P": "MALVESGAFDTKAAGGSSLLR"}, [spectrum_of(plain("ALVESGAFDTK"))]
    assert plain("ALVESGAFDTK") in suggested(spectra, proteins)
    assert not suggested(spectra, proteins, clip_methionine=False)


def test_a_modification_of_a_proteins_start_is_not_put_on_its_other_peptides():
    proteins, fixed = {"P": "AAGGSSLLRQLVESGAFDTK"}, {"[": 42.010565}
    found = suggested([spectrum_of(plain("QLVESGAFDTK"))], proteins, fixed_modifications=fixed)
    assert plain("QLVESGAFDTK") in found


def test_a_wrong_precursor_does_not_block_the_window_and_two_peptides_may_share_it():
    first, second = plain("QLVESGAFDTK"), plain("NDIPEYTGGAR")
    one = spectrum_of(
        first, second, precursors=(PrecursorGuess(first.mz(2) + 3.3, 2), PrecursorGuess(600, 1))
    )
    found = suggested([one], {"P": first.residues, "Q": second.residues})
    assert {first, second} <= found


def test_a_decoy_suggests_the_same_pair_as_its_target():
    decoy = plain("QTDFAGSEVLK")
    assert suggested([spectrum_of(decoy)], {"P": "QLVESGAFDTK"}) == {plain("QLVESGAFDTK")}


def test_searching_the_proteins_in_parts_loses_no_planted_peptide():
    peptides = [one for one in random_peptides(600) if not one.residues.startswith("P")]
    proteins = {f"P{n}": "".join(one.residues for one in peptides[n::20]) for n in range(20)}
    spectra = [spectrum_of(one, *peptides[-3:]) for one in peptides[:30]]
    assert set(peptides[:30]) <= suggested(spectra, proteins, 100)


def test_a_precursor_belongs_to_the_component_of_its_window_and_time_that_has_most_of_it():
    ions = np.zeros(12, ION)
    ions["mz"], ions["intensity"] = np.tile([300, 400, 500, 600], 3), 1
    precursors = ladders_of(random_peptides(3)), np.array([505, 505, 530]), np.zeros(3)
    seen = Library.of(*precursors, np.arange(12) // 4, ions)
    components = [
        SimpleNamespace(window=Window(500, 510), apex_s=apex_s, mz=np.array(mz, float))
        for apex_s, mz in (
            (50, [300, 400, 500, 700]),
            (52, [300, 400, 500, 600.003]),
            (80, [300, 400, 500.01, 700]),  # half of them
        )
    ]
    found = holding_components(seen, np.array([50.0, 80, 50]), components, 10, 10)
    assert found.tolist() == [1, -1, -1]


def test_the_chance_of_a_peak_is_its_share_of_the_studys():
    rng = np.random.default_rng(0)
    spectra = [np.append(147.1128, np.exp(rng.uniform(6, 7, 99))) for _ in range(2000)]
    chance = Chance.of(spectra, 10, 2)
    y1, *others = chance.by_step[chance.step(np.r_[147.1128, np.exp(np.linspace(6.2, 6.8, 500))])]
    assert np.mean(others) == pytest.approx(20e-6, rel=0.05) and 0.007 <= y1 <= 0.01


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
    model = FragmentModel.prior().refined(
        known, np.random.default_rng(0).poisson(15 * truth(known))
    )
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


def test_q_values_of_a_competition_by_hand():
    is_decoy = np.array([0, 0, 0, 0, 1, 0, 1], bool)
    found = competition_q_values(np.arange(7.0, 0, -1), is_decoy)
    assert found == pytest.approx([1 / 4] * 4 + [2 / 5] * 2 + [3 / 5])


@pytest.mark.parametrize(
    ("limit", "kept"), [({}, "ABC"), ({"peptide_fdr": 0.05}, "AC"), ({"protein_fdr": 0.5}, "AB")]
)
def test_the_library_holds_the_targets_that_pass_at_every_level(limit, kept):
    best = pd.DataFrame(
        {
            "PeptideModifiedSequence": list("ABCDE"),
            "IsDecoy": [False, False, False, True, False],
            "study_q": [0.01, 0.01, 0.01, 0.01, 0.02],
            "peptide_q": [0.01, 0.1, 0.01, 0.01, 0.01],
            "protein_q": [0.01, 0.01, np.nan, 0.01, 0.01],  # the third is shared
            "proteins": [("P",)] * 5,
            **dict.fromkeys(
                ("PrecursorCharge", "PrecursorMz", "component", "score", "common_s"), 2
            ),
            "group": "P",
        }
    )
    table = identification_table(best, LibrarySettings(**limit))
    assert "".join(table.PeptideModifiedSequence[table.InLibrary]) == kept


def test_an_assay_avoids_the_window_and_short_ions():
    places = [(1, 147), (4, 510), (5, 600), (6, 700), (7, 800), (8, 900), (20, 2100)]
    ions = [Fragment("y", n, 1, mz, mz, 100 - n) for n, mz in places]
    assert [one.ordinal for one in assay(ions, Window(500, 525), 505)] == [5, 6, 7, 8, 1]
    assert assay(ions[:4], Window(500, 525), 505) == []
    assert [one.ordinal for one in assay(ions, Window(50, 2000), 505)] == [6, 7, 8, 1]


def test_scrambling_keeps_each_peptides_composition_and_last_residue():
    [mixed] = scrambled({"P": "ACDEFGHIKLMNQSTVWYR"}, LibrarySettings(), 0.5, 0).values()
    for before, after in (("ACDEFGHIK", mixed[:9]), ("LMNQSTVWYR", mixed[9:])):
        assert sorted(before) == sorted(after) and before[-1] == after[-1]
        assert 2 <= sum(map(str.__ne__, before, after)) <= 4

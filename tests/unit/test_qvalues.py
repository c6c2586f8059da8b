"""q-values, pi0 and decoy weights on cases that are small enough to work by hand."""

import numpy as np
import pytest

from dia_plugins.data.identities import Identities
from dia_plugins.data.tables import EVIDENCE, PEAK_ID, table_of
from dia_plugins.scoring.assays import ASSAY, match_assays
from dia_plugins.scoring.balance import Comparison, balance, compare_labels
from dia_plugins.scoring.fdr import FdrEstimator
from dia_plugins.scoring.protein_groups import with_decoy_proteins
from dia_plugins.scoring.qvalues import (
    NullScores,
    check_entrapment,
    error_probabilities,
    estimate_pi0,
    group_q_values,
    q_values,
    q_values_against,
)
from dia_plugins.scoring.settings import ScoringSettings

NAN = np.nan


def test_a_decoy_counts_by_its_weight_and_pi0():
    # T T T T D T D: 5 targets to decoys of weight 1/2 and 3/2, so 0.4 x 5/2 = 1 false per decoy.
    is_decoy, weights = np.array([0, 0, 0, 0, 1, 0, 1], bool), np.array([1, 1, 1, 1, 0.5, 1, 1.5])
    found = q_values(-np.arange(7.0), is_decoy, 0.4, weights)
    assert found == pytest.approx([1 / 4] * 4 + [1.5 / 5] * 2 + [3 / 5])


def with_low_targets(low, targets=1000, decoys=1000):
    """Decoys spread over 0 to 1; `low` targets at 0.1, and the others above them all."""
    scores = np.concatenate((np.where(np.arange(targets) < low, 0.1, 9), np.linspace(0, 1, decoys)))
    return scores, np.arange(targets + decoys) >= targets


@pytest.mark.parametrize(
    ("study", "floor", "pi0", "is_floor"),
    [
        ((255,), 0.25, 2 * (255 + 0.75 * 16) / 1000, False),
        ((3,), 0.25, 0.25, True),
        ((600,), 0.25, 1, False),
        ((255,), 1, 1, False),
        ((255, 1000, 200), 1, 0.51, False),
        ((3, 1000, 200), 1, 0.2, True),
        ((3, 1000, 19), 0.25, 1, False),
        ((3, 1000, 99), 1, 1, False),
    ],
)
def test_pi0_is_twice_the_share_below_the_decoys_median(study, floor, pi0, is_floor):
    assert estimate_pi0(*with_low_targets(*study), floor) == (pytest.approx(pi0), is_floor)


def null_of(scores, runs=1):
    scores = np.ravel(scores).astype(float)
    return NullScores.of(scores, np.ones(len(scores)), np.arange(len(scores)) // runs, runs)


def test_beyond_the_best_decoy_the_tail_is_fitted():
    # The median is 0, so the best five of 25 are at x = 1, 32, 32, 32, 243: a mean of 68.
    null = null_of([*[0] * 20, 1, 16, 16, 16, 81])
    beyond = 5 * (1 + 1024 / (5 * 68)) ** -5
    assert 25 * null.share_above(np.array([16, 81, 256.0])) == pytest.approx([5, 2, beyond])
    assert null_of([0] * 24 + [1]).share_above(np.array([99.0])) == pytest.approx(1 / 25)


@pytest.mark.parametrize("repeats", [0, 0.7], ids=["independent runs", "background repeats"])
@pytest.mark.parametrize(("share", "most"), [(0.01, 0.011), (0.001, 0.0015)])
@pytest.mark.parametrize("best_of", [1, 20])
def test_the_fitted_tail_of_40_decoys_keeps_its_rate(best_of, share, most, repeats):
    """The best of many candidates is skewed, as real scores are."""
    rng = np.random.default_rng(0)

    def scores(count):
        own, common = (rng.normal(size=(count, runs, best_of)) for runs in (6, 1))
        return (np.sqrt(1 - repeats) * own + np.sqrt(repeats) * common).max(2)

    absent = scores(10_000).ravel()
    rates = [(null_of(scores(40), 6).share_above(absent) <= share).mean() for _ in range(60)]
    assert share / 20 < np.mean(rates) < most


def test_favoured_targets_are_ranked_with_their_bonus_against_decoys_that_have_it():
    # Four favoured targets, two ordinary, two decoys. A decoy stands for 1 x 2/2 ordinary false
    # targets at its own score (4 and 0), and for 0.25 x 4/2 favoured ones at 6.5 and 2.
    scores = np.array([10, 9, 8, 6, 7, 3, 4, 0.0])
    is_decoy = np.arange(8) >= 6
    absent = (2, null_of([4, 0])), (0.25 * 4, null_of([6.5, 2]))
    found = q_values_against(scores, is_decoy, absent)
    # With the added decoy, 1.5 are false down to 7, then 2 down to 6, and 3 down to 3.
    assert found[:6] == pytest.approx([1.5 / 4] * 3 + [2 / 5, 1.5 / 4, 3 / 6])


def test_a_group_has_the_q_value_of_its_best_row():
    # The groups' best: T 9, T 8, D 5, T 3, D 2, D 1, so (decoys + 1)/targets is 1, 1/2, 1, 2/3, 1.
    scores = np.array([9, 0, 8, 3, 5, 4, 2, 1.0])
    groups, is_decoy = np.array([0, 0, 1, 2, 0, 0, 1, 2]), np.arange(8) >= 4
    expected = [1 / 2, 1 / 2, 1 / 2, 2 / 3, 2 / 3, 2 / 3, 1, 1]
    assert group_q_values(scores, is_decoy, groups) == pytest.approx(expected)


def test_error_probabilities_are_the_local_share_of_false_targets():
    # Half of the targets are N(4, 1), the rest and the decoys N(0, 1): at 2 the odds are even.
    rng, is_decoy = np.random.default_rng(0), np.arange(150_000) >= 100_000
    scores = rng.normal(size=150_000) + 4 * (np.arange(150_000) < 50_000)
    found, order = error_probabilities(scores, is_decoy, 0.5), np.argsort(scores)
    assert (np.diff(found[order]) <= 1e-12).all()
    at = np.interp([1.5, 2, 2.5], scores[order], found[order])
    assert at == pytest.approx(1 / (1 + np.exp([-2, 0, 2])), abs=0.07)


def test_entrapment_hits_stand_for_the_false_hits_among_the_others():
    # A quarter of the targets are foreign, so each of their 2 hits stands for 4.
    q = np.where(np.arange(400) < 200, 0.001, 0.5)
    foreign = np.isin(np.arange(400), [0, 1, *range(302, 400)])
    assert check_entrapment(q, foreign, 0.01) == (0.01, 200, 2, pytest.approx(8 / 200))


def assessed(proteins, scores, inside=None, **settings):
    """One run. A peptide has its proteins as letters, or none if a decoy; and a score per label."""
    scores, count = np.array(scores, float).reshape(len(proteins), -1), len(proteins)
    labels = ("light", "heavy")[: scores.shape[1]]
    identities = Identities(
        residues=("K",) * count,
        peptide=np.arange(count),
        charge=np.full(count, 2.0),
        precursor_mz=np.full(count, 500.0),
        is_decoy=np.array([not own for own in proteins]),
        proteins=tuple(tuple(own) or ("Decoys",) for own in proteins),
        labels=(labels,) * count,
        **dict.fromkeys(("is_shifted", "is_molecule"), np.zeros(count, bool)),
    )
    analyte = identities.analyte_of_precursor
    comparisons = compare_labels(labels * count, identities.is_decoy[analyte], analyte >= 0)
    peak_ids = table_of(PEAK_ID, scores.size, analyte=analyte, precursor=range(scores.size))
    balances = [balance({}, comparison) for comparison in comparisons]
    columns = dict.fromkeys(EVIDENCE.names, scores.ravel())
    columns |= {"held_in_run": inside, "held_at_expected": inside} if inside else {}
    estimator = FdrEstimator(peak_ids, balances, identities, ScoringSettings(**settings).criteria())
    return estimator.assess(table_of(EVIDENCE, scores.size, **columns))


def test_protein_q_values_rest_on_unique_peptides():
    # A 9, B 8, a decoy 5, C 3, D 2, then three decoys. The shared 10 does not lift C or D.
    proteins = ["A", "B", "C", "D", "CD", "", "", "", ""]
    found = assessed(proteins, [9, 8, 3, 2, 10, 5, 1, 0, -1]).confidence["protein_q"]
    assert found[:5] == pytest.approx([1 / 2, 1 / 2, 1 / 2, 1 / 2, NAN], nan_ok=True)
    found = assessed(proteins, [9, 8, 7, -2, 10, 5, 1, 0, -1]).confidence["protein_q"]
    assert found[:4] == pytest.approx([1 / 3, 1 / 3, 1 / 3, 1])


def test_decoy_proteins_have_the_targets_sizes():
    protein = np.array([0, 0, 0, 1, 2, 2, -1] + [9] * 12)
    dealt = with_decoy_proteins(protein, np.arange(19), np.arange(19) >= 7, seed=0)
    assert dealt[:7].tolist() == protein[:7].tolist()
    assert sorted(np.bincount(dealt[7:])) == [1, 1, 2, 2, 3, 3]


@pytest.mark.parametrize(
    "level", ["run_q", "study_q", "peptide_q", "protein_q", "run_peptide_q", "run_protein_q"]
)
def test_a_standard_does_not_vouch_for_its_light_form(level):
    scores = [[9, 9], [8, 9], [7, 9], [-5, 9], [0, 0], [1, 1], [2, 2], [3, 3]]
    q = assessed([*"ABCD", "", "", "", ""], scores).confidence[level].reshape(-1, 2)
    assert q[:4].T.tolist() == [pytest.approx([1 / 3, 1 / 3, 1 / 3, 1]), pytest.approx([1 / 4] * 4)]


def test_targets_are_left_undecided_where_few_decoys_have_no_tail_or_a_real_signal():
    decoys, targets = np.linspace(-2, 2, 30).tolist(), [9] * 28 + [0, -1]
    sound = assessed(["A"] * 30 + [""] * 30, targets + decoys).confidence
    assert sound["detected"].tolist() == [True] * 28 + [False] * 32 and not sound["undecided"].any()
    for own in (decoys[:8], [*decoys[:-6], *[10] * 6]):
        found = assessed(["A"] * 30 + [""] * len(own), targets + own).confidence
        assert found["undecided"][:30].all() and not found["detected"][:30].any()


def test_boundaries_can_lower_a_targets_score_but_not_a_decoys():
    found = assessed(
        [*"ABCD", "", "", "", ""], [9, 9, 9, 4, 5, 0, 0, 0], [9, 9, NAN, 4, 0, 0, 0, 0]
    )
    assert found.confidence["run_q"][:4] == pytest.approx([1 / 2, 1 / 2, 1, 2 / 3])


def test_a_label_without_decoys_is_judged_against_all():
    labels, is_decoy = ["light", "light", "heavy", "light"], np.array([0, 1, 0, 1], bool)
    heavy, light = compare_labels(labels, is_decoy, np.ones(4, bool))
    assert (heavy.label, heavy.rows.tolist(), heavy.has_own_decoys) == ("heavy", [1, 2, 3], False)
    assert (light.rows.tolist(), light.has_own_decoys) == ([0, 1, 3], True)


HALVES = Comparison("light", np.arange(400), np.arange(400, 800), True)


def test_decoys_are_weighted_to_the_targets_charges():
    charge = np.repeat([2.0, 3, 2, 3], [200, 200, 300, 100])
    found = balance({"charge": charge, "length": np.arange(800.0) % 10}, HALVES)
    assert found.differing == ("charge",) and not found.unmatched
    assert found.weights == pytest.approx(np.repeat([2 / 3, 2], [300, 100]))


def test_targets_that_no_decoy_is_like_are_counted():
    charge = np.repeat([2.0, 4, 2], [340, 60, 400])
    assert balance({"charge": charge}, HALVES).unmatched == {"charge": 60}


def test_decoys_give_up_as_many_fragments_as_the_targets_have_lost():
    assays = np.zeros(800, ASSAY)
    assays["fragments"] = np.repeat([6, 4, 6], [250, 150, 400])
    matched, reduced = match_assays(assays, [HALVES], seed=0)
    assert reduced == {"fragments": 150} and (matched[:400] == assays[:400]).all()
    assert sorted(matched["fragments"][400:]) == sorted(assays["fragments"][:400])

"""q-values against the truth of simulated chromatograms."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from dia_plugins.curation import curate
from dia_plugins.qvalues import error_probabilities, group_q_values
from dia_plugins.scoring.borrowing import find_borrowers
from dia_plugins.scoring.confidence import check_entrapment
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.scoring.study import score
from dia_plugins.simulation import Design, identities_of, simulate

STUDIES = {
    "3 runs": {"runs": 3, "targets": 400, "entrapments": 400, "decoys": 800},
    "30 runs": {"runs": 30, "targets": 120, "entrapments": 120, "decoys": 240},
    "standards": {"runs": 3, "targets": 400, "decoys": 400, "heavy": True},
}


@cache
def scored(name):
    """The confidence of the light targets, whose they are, and whether they are there."""
    design = Design(points=50, heights=(100, 5000), absent=0.4, isomers=0, **STUDIES[name])
    analytes = list(simulate(design))
    traces, identities = [one.traces for one in analytes], identities_of(analytes)
    curated = curate(traces, run_count=design.runs)
    given = curated.peaks, curated.transitions, curated.calibration
    result = score(traces, *given, identities, ScoringSettings(), overrule=False)
    analyte = curated.peaks["analyte"]
    rows = ~identities.is_decoy[analyte] & (curated.peaks["label"] == 0)
    present = np.concatenate([one.present.ravel() for one in analytes])
    return result.confidence[rows], analyte[rows], present[rows]


def within_chance_of(rate, is_false):
    return is_false.sum() <= stats.binom.ppf(0.99, len(is_false), rate)


@pytest.mark.parametrize("nominal", [0.01, 0.05])
@pytest.mark.parametrize("name", STUDIES)
def test_the_error_in_each_run_is_the_nominal_one(name, nominal):
    confidence, _, present = scored(name)
    accepted = confidence["run_q"] <= nominal
    assert (accepted | confidence["detected"])[present].mean() > 0.7
    assert within_chance_of(nominal, ~present[accepted])


@pytest.mark.parametrize("level", ["study_q", "peptide_q"])
@pytest.mark.parametrize("name", ["3 runs", "30 runs"])
def test_the_error_over_the_study_is_the_nominal_one(name, level):
    confidence, analyte, present = scored(name)
    accepted = np.unique(analyte[confidence[level] <= 0.05])
    assert len(accepted) > 0.8 * STUDIES[name]["targets"]
    assert within_chance_of(0.05, ~np.isin(accepted, analyte[present]))


def test_a_peptide_that_is_sure_in_other_runs_is_not_detected_where_it_is_noise():
    confidence, _, present = scored("30 runs")
    absent_here = ~present & (confidence["study_q"] <= 0.01)
    assert absent_here.sum() > 1000 and confidence["detected"][absent_here].mean() < 0.02


def test_error_probabilities_are_the_local_share_of_false_targets():
    # Half of the targets are N(4, 1), the rest and the decoys N(0, 1): at 2 the odds are even.
    rng, is_decoy = np.random.default_rng(0), np.arange(150_000) >= 100_000
    scores = rng.normal(size=150_000) + 4 * (np.arange(150_000) < 50_000)
    found, order = error_probabilities(scores, is_decoy), np.argsort(scores)
    assert (np.diff(found[order]) <= 1e-12).all()
    at = np.interp([1.5, 2, 2.5], scores[order], found[order])
    assert at == pytest.approx(1 / (1 + np.exp([-2, 0, 2])), abs=0.07)


def test_a_group_has_the_q_value_of_its_best_row():
    # The groups' best: T 9, T 8, D 5, T 3, D 2, D 1, so (decoys + 1)/targets is 1, 1/2, 1, 2/3, 1.
    scores = np.array([9, 0, 8, 3, 5, 4, 2, 1.0])
    groups, is_decoy = np.array([0, 0, 1, 2, 0, 0, 1, 2]), np.arange(8) >= 4
    expected = [1 / 2, 1 / 2, 1 / 2, 2 / 3, 2 / 3, 2 / 3, 1, 1]
    assert group_q_values(scores, is_decoy, groups) == pytest.approx(expected)


def test_entrapment_hits_stand_for_the_false_hits_among_the_others():
    # A quarter of the targets are foreign, so each of their 2 hits stands for 4.
    q = np.where(np.arange(400) < 200, 0.001, 0.5)
    foreign = np.isin(np.arange(400), [0, 1, *range(302, 400)])
    assert check_entrapment(q, foreign, 0.01) == (0.01, 200, 2, pytest.approx(8 / 200))


@pytest.mark.parametrize(
    ("change", "borrows"),
    [
        ({}, True),
        ({"apex_min": [20.0, 20.5]}, False),
        ({"run": [0, 1]}, False),
        ({"precursor_mz": [500.0, 600.0]}, False),
        ({"peptide": [0, 0]}, False),
        ({"correlation": [[1.0] * 4] * 2}, False),
    ],
)
def test_a_peak_made_of_a_better_ones_fragments_borrows(change, borrows):
    pair = {
        "run": [0, 0],
        "apex_min": [20.0, 20.01],
        "score": [9.0, 4.0],
        "peptide": [0, 1],
        "precursor_mz": [500.0, 505.0],
        "top_mz": [[300.0, 400, 500, 600], [300.001, 710, 810, 910]],
        "correlation": [[1.0] * 4, [1.0, 0.3, 0.2, 0.1]],
    }
    found = find_borrowers(np.arange(2), *map(np.array, (pair | change).values()), 0.1, 25.0, 20.0)
    assert found.tolist() == [False, borrows]

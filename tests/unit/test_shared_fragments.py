"""Peaks that are only another precursor's fragments."""

from itertools import permutations

import numpy as np
import pytest

from dia_plugins.data.tables import table_of
from dia_plugins.scoring.shared_fragments import (
    CHOSEN,
    Tolerances,
    TopFragments,
    find_shared_fragments,
)

NAN = np.nan


def with_shared_fragments(peptide, precursor_mz, top_mz, **peaks):
    chosen = table_of(CHOSEN, len(peptide), precursor=range(len(peptide)), **peaks)
    precursors = TopFragments(*map(np.array, (peptide, precursor_mz, top_mz)))
    return find_shared_fragments(chosen, precursors, Tolerances(0.1, 25.0, 20.0))


@pytest.mark.parametrize(
    ("change", "has_shared_fragments"),
    [
        ({}, True),
        ({"apex_min": [20.0, 20.5]}, False),
        ({"run": [0, 1]}, False),
        ({"precursor_mz": [500.0, 600.0]}, False),
        ({"peptide": [0, 0]}, False),
        ({"score": [NAN, 4.0]}, False),
        ({"correlation": [[1.0] * 4 + [0, 0]] * 2}, False),
    ],
)
def test_a_peak_made_of_a_better_ones_fragments_borrows(change, has_shared_fragments):
    pair = {
        "run": [0, 0],
        "apex_min": [20.0, 20.01],
        "score": [9.0, 4.0],
        "peptide": [0, 1],
        "precursor_mz": [500.0, 505.0],
        "top_mz": [[300.0, 400, 500, 600, NAN, NAN], [300.001, 710, 810, 910, NAN, NAN]],
        "correlation": [[1.0] * 4 + [0, 0], [1.0, 0.3, 0.2, 0.1, 0, 0]],
    }
    assert with_shared_fragments(**pair | change).tolist() == [False, has_shared_fragments]


def test_looking_fragments_up_finds_what_comparing_every_pair_finds():
    rng, count = np.random.default_rng(0), 150
    mz = 300 + 1.003355 * rng.integers(0, 300, (count, 6)) + rng.normal(0, 0.005, (count, 6))
    apex_min, score = rng.uniform(20, 21, count).astype("f4"), rng.permutation(count)
    precursor_mz, correlation = rng.uniform(500, 560, count), rng.random((count, 6))
    expected = np.zeros(count, bool)
    for weak, strong in permutations(range(count), 2):
        is_near = abs(apex_min[weak] - apex_min[strong]) <= 0.1 and score[weak] < score[strong]
        if is_near and abs(precursor_mz[weak] - precursor_mz[strong]) <= 25:
            lent = np.append(mz[strong], mz[strong] + 1.003355)[:, None]
            is_shared = (abs(mz[weak] - lent) <= 20e-6 * mz[weak]).any(0)
            expected[weak] |= is_shared.any() and correlation[weak, ~is_shared].sum() <= 3
    peaks = {"apex_min": apex_min, "score": score, "correlation": correlation}
    assert 30 < expected.sum() < 120
    assert (with_shared_fragments(range(count), precursor_mz, mz, **peaks) == expected).all()

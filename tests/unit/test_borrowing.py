"""Peaks that are only another precursor's fragments."""

import numpy as np
import pytest

from dia_plugins.scoring.borrowing import find_borrowers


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

import random

import numpy as np
import pytest
from studies import FLAWLESS, curate_traces, simulated

from dia_plugins.curation.genetic import exhaustive_is_cheaper, genetic_search


def test_genetic_search_is_batched_cached_and_never_loses_its_best():
    values, batches = np.random.default_rng(0).random(2**14), []

    def fitness(subsets):
        batches.append(subsets @ 2 ** np.arange(14))
        return values[batches[-1]]

    state = random.getstate()
    answer = genetic_search(fitness, list(range(14)), seed=1)
    tried = np.concatenate(batches)
    assert len(set(tried)) == len(tried) > 10 * len(batches)
    assert values[answer @ 2 ** np.arange(14)] == values[tried].max()
    assert random.getstate() == state
    assert (genetic_search(fitness, list(range(14)), seed=1) == answer).all()


@pytest.mark.slow
def test_genetic_search_reaches_the_exhaustive_optimum():
    same = []
    for size in range(12, 17):
        study = simulated(
            targets=20, runs=4, transitions=size, interfered=0.7, heights=(200, 5e4), seed=size
        )
        best, found = (
            curate_traces(
                [a.traces for a in study], steps=["transitions"], search=search
            ).transitions
            for search in ("exhaustive", "genetic")
        )
        same += (best["quantitative"] == found["quantitative"]).reshape(20, size).all(1).tolist()
    assert np.mean(same) >= 0.98


def test_all_subsets_are_tried_only_while_that_is_cheaper():
    assert exhaustive_is_cheaper(6, observations=3) and not exhaustive_is_cheaper(
        16, observations=3
    )


def test_the_genetic_search_takes_more_transitions_than_could_all_be_tried():
    study = simulated(targets=1, transitions=28, **FLAWLESS)
    assert curate_traces([study[0].traces]).transitions["quantitative"].sum() >= 20

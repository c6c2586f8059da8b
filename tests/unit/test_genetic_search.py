import random

import numpy as np
import pytest
from studies import curate_traces, simulated

from dia_plugins.curation import transitions
from dia_plugins.curation.genetic import exhaustive_search, genetic_search


def test_exhaustive_search_tries_everything():
    needle = np.arange(16) % 3 == 0
    assert (exhaustive_search(lambda subsets: (subsets == needle).all(1) * 1.0, 16) == needle).all()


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


@pytest.mark.parametrize(
    ("search", "size", "used"),
    [
        ("auto", 6, "exhaustive"),
        ("auto", 16, "genetic"),
        ("genetic", 6, "genetic"),
        ("exhaustive", 16, "exhaustive"),
    ],
)
def test_the_cheaper_search_is_used_unless_one_is_forced(monkeypatch, search, size, used):
    calls = set()
    for name in ("exhaustive", "genetic"):
        monkeypatch.setattr(
            transitions,
            f"{name}_search",
            lambda *_, name=name: calls.add(name) or np.ones(size, bool),
        )
    curate_traces([simulated(targets=1, transitions=size)[0].traces], search=search)
    assert calls == {used}

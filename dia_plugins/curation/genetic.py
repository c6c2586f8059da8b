"""Find the fittest subset of transitions: by trying them all, or with a genetic algorithm."""

import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numba
import numpy as np

from dia_plugins.curation import tuning
from dia_plugins.curation.fitness import Fitness, evaluate
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import calling_python, compiled

BatchFitness = Callable[[Bools], Floats]

_CHUNK = 1 << 14
_RANDOM_LOCK = threading.Lock()


@compiled
def exhaustive_is_cheaper(size: int, observations: int) -> bool:
    """Compare estimated microseconds. The genetic search pays mostly for Python's overhead."""
    each = 2 + observations * size / 50
    return size <= tuning.MAX_EXHAUSTIVE and 2**size * each < 100 * size * each + 20_000


@compiled
def exhaustive_search(fitness: Fitness) -> Bools:
    """The best of all subsets. The whole pool comes first, and so wins a tie."""
    size = len(fitness.terms.allowance)
    best, best_value = np.full(size, True), -np.inf
    for first in range(2**size - 1, 0, -_CHUNK):
        subsets = np.empty((min(first, _CHUNK), size), np.bool_)
        for n in range(len(subsets)):
            for j in range(size):
                subsets[n, j] = (first - n) >> j & 1
        for n, value in enumerate(evaluate(fitness, subsets)):
            if value > best_value:
                best, best_value = subsets[n], value
    return best


@calling_python
def evolve(fitness: Fitness, ranking: Ints, seed: int) -> Bools:
    """The genetic search, for compiled code."""
    with numba.objmode(fittest="boolean[::1]"):
        fittest = _evolve(fitness, ranking, seed)
    return fittest  # noqa: RET504 (Numba cannot return from within)


def _evolve(fitness: Fitness, ranking: Ints, seed: int) -> Bools:
    return genetic_search(partial(evaluate, fitness), ranking.tolist(), seed)


class _Individual(list[bool]):
    value: float


class _Cache:
    """Evaluates each distinct subset once, a generation at a time."""

    def __init__(self, fitness: BatchFitness):
        self._fitness = fitness
        self._values: dict[tuple[bool, ...], float] = {}

    def rank(self, individuals: list[_Individual]) -> list[_Individual]:
        """The distinct individuals, best first."""
        distinct = {tuple(one): one for one in individuals}
        if new := [key for key in distinct if key not in self._values]:
            self._values.update(zip(new, self._fitness(np.array(new, bool)).tolist(), strict=True))
        for key, one in distinct.items():
            one.value = self._values[key]
        return sorted(distinct.values(), key=lambda one: -one.value)


def genetic_search(fitness: BatchFitness, ranking: list[int], seed: int) -> Bools:
    """Evolve subsets, starting from every leading part of `ranking` (best transition first).

    The elite always survives. Each generation also takes in the neighbours of the best individual
    that has not had its turn, so no transition added, removed or exchanged improves the answer.
    """
    size, cache, explored = len(ranking), _Cache(fitness), set()
    place = np.argsort(ranking)
    starts = [_Individual((place < count).tolist()) for count in range(size, 0, -1)]
    with _seeded(seed):
        for density in np.linspace(0.2, 0.8, 2 * tuning.POPULATION).tolist():
            starts.append(_Individual(random.random() < density for _ in range(size)))
        population, stale = cache.rank(starts)[: tuning.POPULATION], 0
        for _ in range(tuning.MAX_GENERATIONS):
            best = population[0]
            centre = next((one for one in population if tuple(one) not in explored), best)
            explored.add(tuple(centre))
            newcomers = _offspring(population) + _neighbours(centre)
            population = cache.rank(population[: tuning.ELITE] + newcomers)[: tuning.POPULATION]
            stale = 0 if population[0].value > best.value else stale + 1
            if stale == tuning.PATIENCE:
                break
    return np.array(population[0], bool)


def _offspring(population: list[_Individual]) -> list[_Individual]:
    from deap import tools  # slow to import, and most documents never need it

    parents = tools.selTournament(population, tuning.POPULATION, 2, fit_attr="value")
    children = [_Individual(parent) for parent in parents]
    for one, other in zip(children[::2], children[1::2], strict=True):
        if random.random() < tuning.CROSSOVER:
            tools.cxUniform(one, other, 0.5)
    for child in children:
        tools.mutFlipBit(child, 1.5 / len(child))
    return children


def _neighbours(one: _Individual) -> list[_Individual]:
    """One transition added, removed, or exchanged for another."""
    bits, flips = np.array(one), np.eye(len(one), dtype=bool)
    exchanges = (flips[bits, None] | flips[None, ~bits]).reshape(-1, len(one))
    return list(map(_Individual, (bits ^ np.concatenate([flips, exchanges])).tolist()))


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """DEAP draws from Python's global generator: borrow it, and give it back as it was."""
    with _RANDOM_LOCK:
        state = random.getstate()
        random.seed(seed)
        try:
            yield
        finally:
            random.setstate(state)

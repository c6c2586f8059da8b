"""Decoy sequences, as rearrangements or mutations of their targets."""

from collections.abc import Container, Iterator
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np

Method = Literal["mutated", "reversed", "shuffled"]

# DIA-NN's map (Demichev et al. 2020)
_MUTATION = dict(zip("GAVLIFMPWSCTYHKRQEND", "LLLVVLLLLTSSSSLLNDQE", strict=True))
_MUTANTS, _SHUFFLES = 10, 30


class Decoy(NamedTuple):
    residues: str
    source: tuple[int, ...]  # for each residue, the target's position whose modification it takes


def decoy_sequences(
    residues: str, modified: Container[int], fixed: Container[str], method: Method, seed: int
) -> Iterator[Decoy]:
    """Candidates, best first: the method's own, and then shuffles.

    The terminal residues stay, and so do the modifications. No mutation touches a `modified`
    position, or makes a residue that has a `fixed` modification or label.
    """
    last, inner = len(residues) - 1, list(range(1, len(residues) - 1))
    if not inner:
        return

    def rearranged(order: list[int]) -> Decoy:
        source = (0, *order, last)
        return Decoy("".join(residues[at] for at in source), source)

    if method == "mutated":
        plain = [at for at in inner if at not in modified and residues[at] in _MUTATION]
        yield from _mutants(residues, [at for at in plain if _MUTATION[residues[at]] not in fixed])
    if method == "reversed":
        yield rearranged(inner[::-1])
    rng = np.random.default_rng([seed, *residues.encode()])
    shuffles = [rearranged(rng.permutation(inner).tolist()) for _ in range(_SHUFFLES)]
    # The fewer residues stay in place, the fewer fragments are shared with the target.
    yield from sorted(shuffles, key=lambda one: sum(map(str.__eq__, one.residues, residues)))


def _mutants(residues: str, positions: list[int]) -> Iterator[Decoy]:
    """Two residues change. The further apart they are, the more fragments change too."""
    pairs: list[tuple[int, ...]] = list(combinations(positions, 2))
    pairs.sort(key=lambda pair: pair[0] - pair[1])
    for chosen in pairs[:_MUTANTS] or [tuple(positions)]:
        letters = (_MUTATION[r] if at in chosen else r for at, r in enumerate(residues))
        yield Decoy("".join(letters), tuple(range(len(residues))))

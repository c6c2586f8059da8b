"""Decoy peptides, as rearrangements or mutations of their targets."""

from collections.abc import Container, Iterator
from typing import Literal, NamedTuple

import numpy as np

Method = Literal["mutated", "reversed", "shuffled"]

# DIA-NN's map (Demichev et al. 2020)
_MUTATION = dict(zip("GAVLIFMPWSCTYHKRQEND", "LLLVVLLLLTSSSSLLNDQE", strict=True))
_SHUFFLES = 30


class Decoy(NamedTuple):
    residues: str
    source: tuple[int, ...]  # for each residue, the target's position whose modification it takes


def make_decoy(
    residues: str, modified: Container[int], method: Method, taken: Container[str], seed: int
) -> Decoy | None:
    """A decoy that is not in `taken` (written with L for I); None if there is none.

    The terminal residues stay, and so do the modifications. Where the method gives a sequence that
    is taken, shuffling is tried.
    """
    for decoy in _attempts(residues, modified, method, seed):
        if decoy.residues.replace("I", "L") not in taken:
            return decoy
    return None


def _attempts(
    residues: str, modified: Container[int], method: Method, seed: int
) -> Iterator[Decoy]:
    last, inner = len(residues) - 1, list(range(1, len(residues) - 1))
    if not inner:
        return

    def rearranged(order: list[int]) -> Decoy:
        source = (0, *order, last)
        return Decoy("".join(residues[at] for at in source), source)

    if method == "mutated":
        plain = [at for at in inner if at not in modified and residues[at] in _MUTATION]
        letters = (
            _MUTATION[r] if at in plain[:1] + plain[-1:] else r for at, r in enumerate(residues)
        )
        yield Decoy("".join(letters), tuple(range(len(residues))))
    if method == "reversed":
        yield rearranged(inner[::-1])
    rng = np.random.default_rng([seed, *residues.encode()])
    shuffles = [rearranged(rng.permutation(inner).tolist()) for _ in range(_SHUFFLES)]
    # The fewer residues stay in place, the fewer fragments are shared with the target.
    yield from sorted(shuffles, key=lambda one: sum(map(str.__eq__, one.residues, residues)))

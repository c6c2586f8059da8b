"""A small network that predicts the four ions of a bond from its surroundings."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dia_plugins.chemistry.ladders import LETTERS, Ladders
from dia_plugins.data.arrays import Floats, Ints

KINDS = 4  # b+, b++, y+, y++
_BEYOND = 2 * LETTERS  # the token past an end; those below are the letters, plain then modified
_REACH = 3  # residues on either side of the bond
_COUNTED = "K", "R", "H", "P", "DE", "FILMVWY"  # they hold the protons or steer the cleavage
_IS_COUNTED = np.array([[chr(ord("A") + n) in own for n in range(LETTERS)] for own in _COUNTED])


class Bonds(NamedTuple):
    """The network's input."""

    tokens: Ints  # (bond, place) the residues around it, and the peptide's first and last
    numbers: Floats  # (bond, feature) each of about unit size
    cell: Ints  # (ion,) its place in the flattened (bond, kind) output

    @classmethod
    def of(cls, ladders: Ladders) -> "Bonds":
        after, ions = np.flatnonzero(ladders.position > 0), ladders.ions
        bond = ions.after - ions.owner - 1  # each peptide has one bond less than residues
        cell = KINDS * bond + 2 * ions.is_y + ions.charge - 1
        return cls(_tokens(ladders, after), _numbers(ladders, after), cell)


class FragmentNetwork(NamedTuple):
    """A perceptron with ReLUs. In NumPy, so that workers need not load torch."""

    embedding: Floats  # (token, dimension)
    layers: tuple[Floats, ...]  # (input + 1, output); the last input is the bias

    @classmethod
    def fit(cls, ladders: Ladders, seen: Floats, seed: int) -> "FragmentNetwork":
        """`seen` is (ion,): 0 for one that is absent, and NaN for one that is left out."""
        from dia_plugins.prediction.network_training import train_network

        return train_network(ladders, seen, seed)

    def shares(self, ladders: Ladders) -> Floats:
        """(ion,) those of a precursor sum to 1"""
        tokens, numbers, cell = Bonds.of(ladders)
        width = tokens.shape[1] * self.embedding.shape[1]
        signal = np.hstack((self.embedding.take(tokens, 0).reshape(-1, width), numbers))
        for depth, layer in enumerate(self.layers):
            signal = (np.maximum(signal, 0, out=signal) if depth else signal) @ layer[:-1]
            signal += layer[-1]
        sizes, owner = expit(signal.ravel()[cell].clip(-30)), ladders.ions.owner
        return sizes / np.bincount(owner, sizes)[owner]


def _tokens(ladders: Ladders, after: Ints) -> Ints:
    token = ladders.letter + LETTERS * (ladders.modification_da != 0)
    place = np.arange(len(token)) + _REACH * (ladders.owner + 1)  # with gaps between peptides
    spaced = np.full(len(token) + _REACH * (len(ladders) + 1), _BEYOND)
    spaced[place] = token
    centre, owner = place[after], ladders.owner[after]
    around = (spaced[centre + offset] for offset in range(-_REACH, _REACH))
    ends = token[ladders.first][owner], token[ladders.first + ladders.length - 1][owner]
    return np.column_stack((*around, *ends))


def _numbers(ladders: Ladders, after: Ints) -> Floats:
    """The precursor's charge, and the length and composition of the two halves."""
    owner, before = ladders.owner[after], ladders.position[after]
    charge, length = ladders.charge[owner], ladders.length[owner]
    rows = [charge == 1, charge == 2, charge == 3, charge > 3, 2 * before / length - 1]
    for size in before, length - before:
        rows += [np.log(size / 6), 2 / size]
    first = ladders.first[owner]
    for is_counted in _IS_COUNTED:
        count = np.append(0, is_counted[ladders.letter].cumsum())
        rows += [count[after] - count[first], count[first + length] - count[after]]
    numbers = np.array(rows, np.float32)
    numbers[-2:] /= 3  # hydrophobic residues are that much more common
    return numbers.T

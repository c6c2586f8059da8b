"""How a peptide's signal is shared among its b and y ions."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from dia_plugins.arrays import Floats, Ints
from dia_plugins.chemistry.ladders import LETTERS, Ladders

_RIDGE = 2.0
_MZ_STEP, _MZ_STEPS = 100.0, 21
_PLACES = 9  # from either end; further ones count as the last
_BASIC = np.isin(np.arange(LETTERS), [ord(letter) - ord("A") for letter in "HKR"])
_ARGININE = ord("R") - ord("A")


class FragmentModel(NamedTuple):
    """A multinomial logit: an ion's share of its peptide is exp(sum of its terms), normalized."""

    weights: Floats

    @classmethod
    def fit(cls, ladders: Ladders, seen: Floats) -> "FragmentModel":
        """`seen` is (ion,), and 0 for one that is absent. A peptide counts by its sum."""
        design, owner = _design(ladders), ladders.ions.owner
        totals = np.bincount(owner, seen)[owner]

        def loss(weights: Floats) -> tuple[float, Floats]:
            shares = _shares(design @ weights, owner)
            value = _RIDGE * weights @ weights / 2 - seen @ np.log(shares)
            return float(value), _RIDGE * weights + design.T @ (totals * shares - seen)

        start = np.zeros(design.shape[1])
        return cls(optimize.minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-6).x)

    def shares(self, ladders: Ladders) -> Floats:
        """(ion,) those of a precursor sum to 1"""
        return _shares(_design(ladders) @ self.weights, ladders.ions.owner)


def _shares(logs: Floats, owner: Ints) -> Floats:
    sizes = np.exp(np.clip(logs, -50, 50))
    return sizes / np.bincount(owner, sizes)[owner]


def _design(ladders: Ladders) -> sparse.csr_array:
    """(ion, term) Each ion has one level of each factor."""
    owner, after, is_y, ordinal, charge, mz = ladders.ions
    letter, basic = ladders.letter, _BASIC[ladders.letter]
    in_b = ladders.sum_before(basic.astype(float))[after].astype(int)
    in_all = np.bincount(ladders.owner, basic).astype(int)[owner]
    arginines = np.bincount(ladders.owner, letter == _ARGININE)[owner]
    own_basic = np.minimum(np.where(is_y, in_all - in_b, in_b), 2)
    series, kind = (is_y.astype(int), 2), (2 * is_y + charge - 1, 4)
    is_triple = (ladders.charge[owner] > 2).astype(int), 2
    is_mobile = (ladders.charge[owner] > (in_all + arginines) / 2 + 0.5).astype(int), 2
    rest = np.minimum(ladders.length[owner] - ordinal, _PLACES) - 1, _PLACES
    last = (ladders.first + ladders.length - 1)[owner]
    next_but_one = letter[np.minimum(after + 1, last)]
    factors = [
        [kind],
        [kind, is_triple],
        [kind, is_triple, (own_basic, 3)],
        [(letter[after - 1], LETTERS)],
        [(letter[after], LETTERS)],
        [series, (letter[after - 1], LETTERS)],
        [series, (letter[after], LETTERS)],
        [is_mobile, (letter[after - 1], LETTERS)],
        [(next_but_one, LETTERS)],
        [kind, (np.minimum(ordinal, _PLACES) - 1, _PLACES)],
        [kind, rest],
        [kind, is_triple, (5 * ordinal // ladders.length[owner], 5)],
        [(np.minimum(mz // _MZ_STEP, _MZ_STEPS - 1).astype(int), _MZ_STEPS)],
    ]
    columns, terms = [], 0
    for factor in factors:
        levels, counts = zip(*factor, strict=True)
        columns.append(terms + np.ravel_multi_index(levels, counts))
        terms += int(np.prod(counts))
    places = np.column_stack(columns).ravel()
    starts = np.arange(0, len(places) + 1, len(factors))
    return sparse.csr_array((np.ones(len(places)), places, starts), (len(owner), terms))

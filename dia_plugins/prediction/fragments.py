"""How a peptide's signal is shared among its b and y ions."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from dia_plugins.chemistry.ladders import LETTERS, Ladders
from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.prediction import tuning

_MZ_STEP, _MZ_STEPS = 100, 21
_PLACES = 9  # from either end; further ones count as the last
_BASIC = np.isin(np.arange(LETTERS), [ord(letter) - ord("A") for letter in "HKR"])
_ARGININE = ord("R") - ord("A")
# Textbook rules for tryptic peptides in a collision cell, as logs of the roots of intensities.
# The first axis of a table of four is b+, b++, y+, y++.
_PROLINE = np.arange(LETTERS) == ord("P") - ord("A")
_PRIOR: dict[str, Floats] = {
    "kind by charge": np.array([[-1, -1], [-3, -2.5], [0, 0], [-2, -1]]),
    "residue before": -0.5 * _PROLINE,
    "residue after": 0.5 * _PROLINE,
    "ordinal": np.outer([0, 0, -0.5, 0], np.arange(_PLACES) < 2),  # y1 and y2 are weaker,
    "rest": np.outer([0, 0, -1.0, 0], np.arange(_PLACES) < 1),  # as is the longest y,
    "fifth": np.multiply.outer([[1, 1], [0, 0], [0, 1], [0, 0]], [0, 0, -0.5, -1, -1]),  # long b
}

_Factor = list[tuple[Ints, int]]  # of each variable that is crossed: its (ion,) level, and how many


class FragmentModel(NamedTuple):
    """A multinomial logit: an ion's share of its peptide is exp(sum of its terms), normalized."""

    weights: Floats

    @classmethod
    def prior(cls) -> "FragmentModel":
        """Shares of the roots of the intensities, before any spectrum is seen."""
        tables = [
            np.broadcast_to(_PRIOR.get(name, 0.0), [count for _, count in factor]).ravel()
            for name, factor in _factors(Ladders.of([], [])).items()
        ]
        return cls(np.concatenate(tables))

    def refined(self, ladders: Ladders, seen: Floats) -> "FragmentModel":
        """Fitted to the (ion,) roots that were `seen`, and shrunk towards this model.

        An absent ion has 0, and one that could not be seen NaN. A peptide counts by its sum.
        """
        visible = np.flatnonzero(np.isfinite(seen))
        design, owner, seen = _design(ladders)[visible], ladders.ions.owner[visible], seen[visible]
        totals = np.bincount(owner, seen)[owner]
        # Steps are in units of each weight's standard error, which saves most of the iterations.
        unit = (tuning.PRIOR_RIDGE + design.T @ seen) ** -0.5

        def loss(steps: Floats) -> tuple[float, Floats]:
            change = unit * steps
            shares = _shares(design @ (self.weights + change), owner)
            value = tuning.PRIOR_RIDGE * change @ change / 2 - seen @ np.log(shares)
            slopes = tuning.PRIOR_RIDGE * change + design.T @ (totals * shares - seen)
            return float(value), unit * slopes

        options = {"maxiter": tuning.ITERATIONS}
        best = optimize.minimize(loss, 0 * unit, jac=True, method="L-BFGS-B", options=options)
        return FragmentModel(self.weights + unit * best.x)

    def shares(self, ladders: Ladders) -> Floats:
        """(ion,) those of a precursor sum to 1"""
        logs = np.zeros(len(ladders.ions.owner))
        for column in _columns(ladders)[0]:
            logs += self.weights[column]
        return _shares(logs, ladders.ions.owner)


def _shares(logs: Floats, owner: Ints) -> Floats:
    sizes = np.exp(np.clip(logs, -50, 50))
    return sizes / np.bincount(owner, sizes)[owner]


def _design(ladders: Ladders) -> sparse.csr_array:
    """(ion, term) Each ion has one level of each factor."""
    columns, terms = _columns(ladders)
    places = np.column_stack(columns).ravel()
    starts = np.arange(0, len(places) + 1, len(columns))
    return sparse.csr_array((np.ones(len(places)), places, starts), (len(starts) - 1, terms))


def _columns(ladders: Ladders) -> tuple[list[Ints], int]:
    """The (ion,) term of each factor, and the number of terms."""
    columns, terms = [], 0
    for (column, size), *others in _factors(ladders).values():
        for level, count in others:
            column, size = column * count + level, size * count
        columns.append(terms + column)
        terms += size
    return columns, terms


def _factors(ladders: Ladders) -> dict[str, _Factor]:
    owner, after, is_y, ordinal, charge, mz = ladders.ions
    letter, basic, length = ladders.letter, _BASIC[ladders.letter], ladders.length[owner]
    in_b = ladders.sum_before(basic.astype(float)).astype(int)[after]
    in_all = np.bincount(ladders.owner, basic).astype(int)
    arginines = np.bincount(ladders.owner, letter == _ARGININE)
    own_basic = np.minimum(np.where(is_y, in_all[owner] - in_b, in_b), 2)
    series, kind = (is_y.astype(int), 2), (2 * is_y + charge - 1, 4)
    is_triple = (ladders.charge > 2).astype(int)[owner], 2
    is_mobile = (ladders.charge > (in_all + arginines) / 2 + 0.5).astype(int)[owner], 2
    last = (ladders.first + ladders.length - 1)[owner]
    left, right = (letter[after - 1], LETTERS), (letter[after], LETTERS)
    return {
        "kind": [kind],
        "kind by charge": [kind, is_triple],
        "basic residues": [kind, is_triple, (own_basic, 3)],
        "residue before": [left],
        "residue after": [right],
        "residue before, by series": [series, left],
        "residue after, by series": [series, right],
        "residue before, by mobile proton": [is_mobile, left],
        "next residue but one": [(letter[np.minimum(after + 1, last)], LETTERS)],
        "ordinal": [kind, (np.minimum(ordinal, _PLACES) - 1, _PLACES)],
        "rest": [kind, (np.minimum(length - ordinal, _PLACES) - 1, _PLACES)],
        "fifth": [kind, is_triple, (5 * ordinal // length, 5)],
        "m/z": [((mz.astype(int) // _MZ_STEP).clip(0, _MZ_STEPS - 1), _MZ_STEPS)],
    }

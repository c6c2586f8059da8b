"""q-values of precursors, peptides and proteins, for each label, in each run and over the study."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import cycle
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.confidence.balance import Balance
from dia_plugins.confidence.protein_groups import SHARED, group_proteins
from dia_plugins.confidence.qvalues import (
    best_of_groups,
    error_probabilities,
    estimate_pi0,
    favoured_q_values,
    q_values,
)
from dia_plugins.identities import Identities
from dia_plugins.scoring.evidence import Evidence
from dia_plugins.scoring.settings import MAX_SMALL_ASSAY_FDR, ScoringSettings
from dia_plugins.tables import CONFIDENCE, blank

_PI0_FLOOR = 0.25
_MIN_TO_FAVOUR = 100
_BEYOND_CHANCE_Q = 0.1
PEAK_LEVELS = _PEAK, _NOT_SEEN, _SEEN = "peak", "peak not seen elsewhere", "peak seen elsewhere"


class Places(NamedTuple):
    """Whose each peak is."""

    analyte: Ints
    precursor: Ints
    run: Ints


class UsedPi0(NamedTuple):
    label: str
    level: str
    run: int  # -1 over the study
    value: float
    is_floor: bool


class Assessment(NamedTuple):
    confidence: Records  # one row of CONFIDENCE per peak
    balances: list[Balance]
    pi0: list[UsedPi0]
    # By level, the largest q-value of the targets that beat every decoy and still do not pass
    just_missed: dict[str, float]


@dataclass(frozen=True)
class _Panel:
    """The peaks of one label's targets and of their decoys, in one run or in all."""

    label: str
    run: int
    peaks: Ints
    is_decoy: Bools
    weights: Floats
    protein: Ints  # -1 for a shared peptide

    def by_run(self, runs: Ints) -> Iterator["_Panel"]:
        order = np.argsort(runs[self.peaks], kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(runs[self.peaks[order]])) + 1):
            arrays = self.peaks[own], self.is_decoy[own], self.weights[own], self.protein[own]
            yield _Panel(self.label, int(runs[arrays[0][0]]), *arrays)


@dataclass
class Judge:
    """Turns evidence into q-values. Each rests on the decoys of its own level and label.

    `count_absent` allows for the targets that are truly present. That needs decoys that took the
    very steps of the targets, which is known only where we picked the peaks ourselves.
    """

    places: Places
    balances: list[Balance]
    identities: Identities
    settings: ScoringSettings
    count_absent: bool
    _pi0: list[UsedPi0] = field(default_factory=list)
    _just_missed: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        estimates = self.count_absent and not self.settings.assume_all_absent
        self._floor = _PI0_FLOOR if estimates else 1.0
        groups = np.array(group_proteins(self.identities))
        protein = np.where(groups == SHARED, -1, np.unique(groups, return_inverse=True)[1])
        panels = (self._panel(one, protein) for one in self.balances)
        self._panels = [panel for panel in panels if len(panel.peaks)]

    def error_probabilities(self, whole: Evidence, inside: Evidence | None = None) -> Floats:
        """(peak,) pooled over the runs."""
        whole, shown = self._filled(whole, inside or whole)
        result = np.full(len(whole.in_run), np.nan)
        for panel in self._panels:
            peaks, is_decoy, weights = panel.peaks, panel.is_decoy, panel.weights
            pi0 = estimate_pi0(whole.in_run[peaks], is_decoy, self._floor, weights)
            result[peaks] = error_probabilities(shown.in_run[peaks], is_decoy, pi0.value, weights)
        return result

    def assess(self, whole: Evidence, inside: Evidence) -> Assessment:
        """`inside` is the part of the `whole` evidence that the reported boundaries hold."""
        result, is_empty = blank(CONFIDENCE, len(whole.in_run)), np.isnan(inside.in_run)
        result["error_probability"] = self.error_probabilities(whole, inside)
        whole, shown = self._filled(whole, inside)
        result["score"] = shown.in_run
        for panel in self._panels:
            self._assess_study(panel, whole.in_study[panel.peaks], result)
            for own in panel.by_run(self.places.run):
                self._assess_run(own, whole.take(own.peaks), shown.take(own.peaks), result)
        # Where nearly all targets are present, even the lowest score has a small q-value.
        for name in ("run_q", "error_probability"):
            result[name][is_empty] = np.maximum(result[name][is_empty], 1)
        result["detected"][is_empty] = False
        return Assessment(result, self.balances, self._pi0, self._just_missed)

    def _filled(self, whole: Evidence, inside: Evidence) -> tuple[Evidence, Evidence]:
        """Both with a lowest score for NaN. Decoys count with all of theirs: users mend only the
        boundaries of targets, and must not thereby make the decoys look worse.
        """
        is_decoy = self.identities.is_decoy[self.places.analyte]
        lowest = np.fmin.reduce([*whole, *inside], None, initial=0) - 1
        filled = np.nan_to_num([whole, np.where(is_decoy, whole, inside)], nan=lowest).round(6)
        return Evidence(*filled[0]), Evidence(*filled[1])

    def _panel(self, balance: Balance, protein: Ints) -> _Panel:
        comparison, weights = balance.comparison, np.zeros(self.identities.first_precursor[-1])
        weights[comparison.targets], weights[comparison.decoys] = 1, balance.weights
        peaks = np.flatnonzero(weights[self.places.precursor])
        analyte = self.places.analyte[peaks]
        is_decoy, peptide = self.identities.is_decoy[analyte], self.identities.peptide[analyte]
        proteins = with_decoy_proteins(protein[analyte], peptide, is_decoy, self.settings.seed)
        own = weights[self.places.precursor[peaks]]
        return _Panel(comparison.label, -1, peaks, is_decoy, own, proteins)

    def _assess_study(self, panel: _Panel, scores: Floats, result: Records) -> None:
        peaks, precursor = panel.peaks, self.places.precursor[panel.peaks]
        result["study_q"][peaks] = q = self._group_q(panel, "precursor", scores, precursor)
        result["identified"][peaks] = self._passes("precursor", scores, panel, q, precursor)
        result["seen_elsewhere"][peaks] = _seen_elsewhere(scores, precursor, q <= self.settings.fdr)
        result["peptide_q"][peaks], q = self._peptides_and_proteins(panel, scores)
        unique = np.where(panel.protein < 0, np.nan, scores)
        result["protein_q"][peaks] = q
        result["protein_passes"][peaks] = self._passes("protein", unique, panel, q, panel.protein)

    def _assess_run(self, panel: _Panel, whole: Evidence, shown: Evidence, result: Records) -> None:
        peaks, is_decoy, seen = panel.peaks, panel.is_decoy, result["seen_elsewhere"][panel.peaks]
        if self._floor < 1 and min(is_decoy.sum(), (seen & ~is_decoy).sum()) >= _MIN_TO_FAVOUR:
            scores = np.where(seen, shown.at_expected, shown.in_run)
            as_favoured = np.where(is_decoy, whole.at_control, whole.at_expected)
            pi0 = (
                self._estimate(panel, _NOT_SEEN, whole.in_run, is_decoy | ~seen),
                self._estimate(panel, _SEEN, as_favoured, is_decoy | seen),
            )
            q = favoured_q_values(scores, is_decoy, seen, as_favoured, pi0, panel.weights)
        else:
            scores = shown.in_run
            q = q_values(
                scores, is_decoy, self._estimate(panel, _PEAK, whole.in_run), panel.weights
            )
        result["run_q"][peaks] = q
        result["detected"][peaks] = passes = self._passes(_PEAK, scores, panel, q, peaks)
        is_too_small = is_decoy.sum() * self.settings.fdr < 1 and not passes.any()
        result["undecided"][peaks] = ~passes & (is_too_small | _beats_decoys(scores, is_decoy))
        both = self._peptides_and_proteins(panel, whole.in_run)
        result["run_peptide_q"][peaks], result["run_protein_q"][peaks] = both

    def _peptides_and_proteins(self, panel: _Panel, scores: Floats) -> tuple[Floats, Floats]:
        peptide = self.identities.peptide[self.places.analyte[panel.peaks]]
        return (
            self._group_q(panel, "peptide", scores, peptide),
            self._group_q(
                panel, "protein", np.where(panel.protein < 0, np.nan, scores), panel.protein
            ),
        )

    def _group_q(self, panel: _Panel, level: str, scores: Floats, groups: Ints) -> Floats:
        """Each peak gets the q-value of its group's best score."""
        best, group = best_of_groups(scores, panel.is_decoy, groups)
        pi0 = self._estimate(panel, level, scores, best)
        return q_values(scores[best], panel.is_decoy[best], pi0, panel.weights[best])[group]

    def _estimate(
        self, panel: _Panel, level: str, scores: Floats, rows: Ints | Bools | slice = slice(None)
    ) -> float:
        # Decoy proteins are our own making, so they get no allowance.
        floor = 1.0 if level == "protein" else self._floor
        pi0 = estimate_pi0(scores[rows], panel.is_decoy[rows], floor, panel.weights[rows])
        if 0 < panel.is_decoy[rows].sum() < len(scores[rows]):
            self._pi0.append(UsedPi0(panel.label, level, panel.run, *pi0))
        return pi0.value

    def _passes(self, level: str, scores: Floats, panel: _Panel, q: Floats, groups: Ints) -> Bools:
        """Fifty targets can never show an FDR of 1%, so those above all decoys may be let in."""
        best, group = best_of_groups(scores, panel.is_decoy, groups)
        is_clear = _beats_decoys(scores[best], panel.is_decoy[best])[group]
        passes = (q <= self.settings.fdr) | (is_clear & (q <= (self.settings.small_assay_fdr or 0)))
        # In a blank run, a few of many targets beat every decoy by chance.
        are_many = 3 * is_clear.sum() >= (~panel.is_decoy).sum()
        worth_telling = q <= (MAX_SMALL_ASSAY_FDR if are_many else _BEYOND_CHANCE_Q)
        if len(missed := q[is_clear & ~passes & worth_telling]):
            self._just_missed[level] = max(self._just_missed.get(level, 0), float(missed.max()))
        return passes


def _beats_decoys(scores: Floats, is_decoy: Bools) -> Bools:
    return scores > np.fmax.reduce(scores[is_decoy], initial=-np.inf)


def _seen_elsewhere(scores: Floats, precursor: Ints, is_identified: Bools) -> Bools:
    """Whether another run alone scores as well as the least of the identified precursors."""
    best = np.full(precursor.max() + 1, -np.inf)
    np.maximum.at(best, precursor, scores)
    enough = scores >= best[precursor[is_identified]].min(initial=np.inf)
    return np.bincount(precursor, enough)[precursor] > enough


def with_decoy_proteins(protein: Ints, peptide: Ints, is_decoy: Bools, seed: int) -> Ints:
    """Skyline puts all decoys in one list, so they are dealt into proteins of the targets' sizes.

    A large protein has more chances of a false peptide, and its decoys must have as many.
    """
    unique = ~is_decoy & (protein >= 0)
    first = np.unique(peptide[unique], return_index=True)[1]
    sizes = np.unique(protein[unique][first], return_counts=True)[1]
    decoys, which = np.unique(peptide[is_decoy], return_inverse=True)
    result, rng, dealt = np.where(is_decoy, -1, protein), np.random.default_rng(seed), list[int]()
    for made, size in enumerate(cycle(rng.permutation(sizes))):
        if len(dealt) >= len(decoys):
            result[is_decoy] = np.array(dealt, int)[rng.permutation(len(decoys))][which]
            break
        dealt += [made] * size
    return result

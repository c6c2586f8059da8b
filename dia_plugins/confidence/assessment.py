"""q-values of precursors, peptides and proteins, for each label, in each run and over the study."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.confidence.balance import Balance
from dia_plugins.confidence.protein_groups import SHARED, group_proteins, with_decoy_proteins
from dia_plugins.confidence.qvalues import (
    best_of_groups,
    error_probabilities,
    estimate_pi0,
    favoured_q_values,
    q_values,
)
from dia_plugins.identities import Identities
from dia_plugins.tables import CONFIDENCE, declare, table_of

MAX_SMALL_ASSAY_FDR = 0.5
PEAK_LEVELS = _PEAK, _NOT_SEEN, _SEEN = "peak", "peak not seen elsewhere", "peak seen elsewhere"
_PI0_FLOOR = 0.25
_MIN_TO_FAVOUR = 100
_BEYOND_CHANCE_Q = 0.1
_WHOLE_STUDY = -1  # in place of a run


class Criteria(NamedTuple):
    """What passes.

    `estimate_absent` allows for the targets that are truly present. That needs decoys that took
    the very steps of the targets, which is known only where we picked the peaks ourselves.
    """

    fdr: float
    small_assay_fdr: float | None
    estimate_absent: bool
    seed: int
    deal_decoys: bool = True  # into proteins, as they have none of their own


class UsedPi0(NamedTuple):
    label: str
    level: str
    run: int  # -1 over the study
    value: float
    is_floor: bool


class Assessment(NamedTuple):
    identities: Identities
    places: Records  # of PLACE
    confidence: Records  # of CONFIDENCE
    balances: list[Balance]
    pi0: list[UsedPi0]
    # By level, the largest q-value of the targets that beat every decoy and still do not pass
    just_missed: dict[str, float]

    def target_peaks(self) -> Records:
        """The `analyte` of each, its `q` in its run, and whether it is `detected`."""
        rows = ~self.identities.is_decoy[self.places["analyte"]]
        return self._narrow(rows, q="run_q", detected="detected")

    def target_precursors(self) -> Records:
        """The `analyte` of each, its `q` over the study, and its `peptide_q`."""
        peak = np.full(self.identities.first_precursor[-1], -1)
        peak[self.places["precursor"]] = np.arange(len(self.places))
        is_target = ~self.identities.is_decoy[self.identities.analyte_of_precursor]
        return self._narrow(peak[is_target & (peak >= 0)], q="study_q", peptide_q="peptide_q")

    def _narrow(self, rows: Ints | Bools, **fields: str) -> Records:
        columns = {name: self.confidence[field][rows] for name, field in fields.items()}
        columns["analyte"] = self.places["analyte"][rows]
        dtype = declare(**{name: column.dtype for name, column in columns.items()})
        return table_of(dtype, len(columns["analyte"]), **columns)


class _Panel(NamedTuple):
    """The precursors of one label's targets and of their decoys, in one run or in the study."""

    label: str
    run: int
    precursor: Ints
    is_decoy: Bools
    weights: Floats
    peptide: Ints
    protein: Ints  # -1 for a shared peptide

    def in_run(self, run: int, rows: Ints) -> "_Panel":
        arrays: dict[str, Any] = {
            n: own[rows] for n, own in self._asdict().items() if isinstance(own, np.ndarray)
        }
        return self._replace(run=run, **arrays)


class _Scores(NamedTuple):
    """The evidence of some peaks, with the lowest score in place of none.

    Decoys count with all of theirs, whatever their boundaries hold: users mend only the boundaries
    of targets, and must not thereby make the decoys look worse.
    """

    evidence: Records
    is_decoy: Bools
    lowest: float

    def whole(self, name: str) -> Floats:
        return np.fmax(self.evidence[name], self.lowest)

    def held(self, whole: str, held: str) -> Floats:
        return np.where(self.is_decoy, self.whole(whole), self.whole(held))

    def take(self, peaks: Ints) -> "_Scores":
        return _Scores(self.evidence[peaks], self.is_decoy[peaks], self.lowest)


@dataclass
class Judge:
    """Turns the EVIDENCE of peaks into q-values. Each rests on decoys of its own level and label.

    A precursor, peptide or protein counts with the score of its best peak.
    """

    places: Records  # of PLACE
    balances: list[Balance]
    identities: Identities
    criteria: Criteria
    _pi0: list[UsedPi0] = field(default_factory=list)
    _just_missed: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._floor = _PI0_FLOOR if self.criteria.estimate_absent else 1.0
        groups = np.array(group_proteins(self.identities))
        protein = np.where(groups == SHARED, -1, np.unique(groups, return_inverse=True)[1])
        panels = (self._panel(one, protein) for one in self.balances)
        self._panels = [panel for panel in panels if len(panel.precursor)]

    def error_probabilities(self, evidence: Records) -> Floats:
        """(peak,) the posterior error probabilities, pooled over the runs."""
        scores, result = self._scores(evidence), np.full(len(evidence), np.nan)
        for panel in self._panels:
            row = self._rows(panel)
            peaks, weights = row >= 0, panel.weights[row[row >= 0]]
            is_decoy = scores.is_decoy[peaks]
            pi0 = estimate_pi0(scores.whole("in_run")[peaks], is_decoy, self._floor, weights)
            held = scores.held("in_run", "held_in_run")[peaks]
            result[peaks] = error_probabilities(held, is_decoy, pi0.value, weights)
        return result

    def assess(self, evidence: Records) -> Assessment:
        """One row of CONFIDENCE for each peak."""
        pooled, scores = self.error_probabilities(evidence), self._scores(evidence)
        result = table_of(CONFIDENCE, len(evidence), error_probability=pooled)
        del pooled
        result["score"] = scores.held("in_run", "held_in_run").astype(float).round(6)
        for panel in self._panels:
            row = self._rows(panel)
            best = np.full(len(panel.precursor) + 1, -np.inf, np.float32)
            np.maximum.at(best, row, scores.whole("in_study"))
            of_study = self._assess_study(panel, best[:-1])
            threshold = best[:-1][of_study["study_q"] <= self.criteria.fdr].min(initial=np.inf)
            seen = _seen_elsewhere(scores.whole("in_study"), row, threshold)
            for run, peaks in self._peaks_by_run(row >= 0):
                own = result[peaks]
                for name, values in of_study.items():
                    own[name] = values[row[peaks]]
                own["seen_elsewhere"] = seen[peaks]
                self._assess_run(panel.in_run(run, row[peaks]), scores.take(peaks), own)
                result[peaks] = own
        # Where nearly all targets are present, even the lowest score has a small q-value.
        is_empty = np.isnan(evidence["held_in_run"])
        for name in ("run_q", "error_probability"):
            np.maximum(result[name], 1, out=result[name], where=is_empty)
        result["detected"] &= ~is_empty
        return Assessment(
            self.identities, self.places, result, self.balances, self._pi0, self._just_missed
        )

    def _scores(self, evidence: Records) -> _Scores:
        names = evidence.dtype.names or ()
        lowest = min(np.fmin.reduce(evidence[name], initial=0) for name in names) - 1
        return _Scores(evidence, self.identities.is_decoy[self.places["analyte"]], lowest)

    def _panel(self, balance: Balance, protein: Ints) -> _Panel:
        comparison, weights = balance.comparison, np.zeros(self.identities.first_precursor[-1])
        weights[comparison.targets], weights[comparison.decoys] = 1, balance.weights
        precursor = np.flatnonzero(
            weights * np.bincount(self.places["precursor"], None, len(weights))
        )
        analyte = self.identities.analyte_of_precursor[precursor]
        is_decoy, peptide = self.identities.is_decoy[analyte], self.identities.peptide[analyte]
        proteins = protein[analyte]
        if self.criteria.deal_decoys:
            proteins = with_decoy_proteins(proteins, peptide, is_decoy, self.criteria.seed)
        columns = precursor, is_decoy, weights[precursor], peptide, proteins
        return _Panel(comparison.label, _WHOLE_STUDY, *columns)

    def _rows(self, panel: _Panel) -> Ints:
        """(peak,) the row of its precursor in the panel, or -1."""
        row = np.full(self.identities.first_precursor[-1], -1, np.int32)
        row[panel.precursor] = np.arange(len(panel.precursor))
        return row[self.places["precursor"]]

    def _peaks_by_run(self, is_wanted: Bools) -> Iterator[tuple[int, Ints]]:
        order = np.argsort(self.places["run"], kind="stable")
        for run, peaks in enumerate(np.split(order, np.bincount(self.places["run"]).cumsum())):
            if is_wanted[peaks].any():
                yield run, peaks[is_wanted[peaks]]

    def _assess_study(self, panel: _Panel, best: Floats) -> dict[str, Floats | Bools]:
        """The columns of CONFIDENCE that all runs of a precursor share."""
        each = np.arange(len(best))
        study_q = self._group_q(panel, "precursor", best, each)
        peptide_q, protein_q = self._peptides_and_proteins(panel, best)
        unique = np.where(panel.protein < 0, np.nan, best)
        return {
            "study_q": study_q,
            "peptide_q": peptide_q,
            "protein_q": protein_q,
            "identified": self._passes("precursor", best, panel, study_q, each),
            "protein_passes": self._passes("protein", unique, panel, protein_q, panel.protein),
        }

    def _assess_run(self, panel: _Panel, scores: _Scores, result: Records) -> None:
        is_decoy, seen, whole = panel.is_decoy, result["seen_elsewhere"], scores.whole("in_run")
        ranked = scores.held("in_run", "held_in_run")
        if self._floor < 1 and min(is_decoy.sum(), (seen & ~is_decoy).sum()) >= _MIN_TO_FAVOUR:
            ranked = np.where(seen, scores.held("at_expected", "held_at_expected"), ranked)
            favoured = np.where(is_decoy, scores.whole("at_control"), scores.whole("at_expected"))
            pi0 = (
                self._estimate(panel, _NOT_SEEN, whole, is_decoy | ~seen),
                self._estimate(panel, _SEEN, favoured, is_decoy | seen),
            )
            q = favoured_q_values(ranked, is_decoy, seen, favoured, pi0, weights=panel.weights)
        else:
            q = q_values(ranked, is_decoy, self._estimate(panel, _PEAK, whole), panel.weights)
        passes = self._passes(_PEAK, ranked, panel, q, np.arange(len(q)))
        is_too_small = is_decoy.sum() * self.criteria.fdr < 1 and not passes.any()
        result["run_q"], result["detected"] = q, passes
        result["undecided"] = ~passes & (is_too_small | _beats_decoys(ranked, is_decoy))
        result["run_peptide_q"], result["run_protein_q"] = self._peptides_and_proteins(panel, whole)

    def _peptides_and_proteins(self, panel: _Panel, scores: Floats) -> tuple[Floats, Floats]:
        unique = np.where(panel.protein < 0, np.nan, scores)
        return (
            self._group_q(panel, "peptide", scores, panel.peptide),
            self._group_q(panel, "protein", unique, panel.protein),
        )

    def _group_q(self, panel: _Panel, level: str, scores: Floats, groups: Ints) -> Floats:
        """Each precursor gets the q-value of its group's best score."""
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
        passes = (q <= self.criteria.fdr) | (is_clear & (q <= (self.criteria.small_assay_fdr or 0)))
        # In a blank run, a few of many targets beat every decoy by chance.
        are_many = 3 * is_clear.sum() >= (~panel.is_decoy).sum()
        is_notable = q <= (MAX_SMALL_ASSAY_FDR if are_many else _BEYOND_CHANCE_Q)
        if len(missed := q[is_clear & ~passes & is_notable]):
            self._just_missed[level] = max(self._just_missed.get(level, 0), float(missed.max()))
        return passes


def _beats_decoys(scores: Floats, is_decoy: Bools) -> Bools:
    return scores > np.fmax.reduce(scores[is_decoy], initial=-np.inf)


def _seen_elsewhere(scores: Floats, precursor: Ints, threshold: float) -> Bools:
    """(peak,) whether another run alone reaches the score at which precursors are identified."""
    reaches = scores >= threshold
    runs = np.bincount(precursor[reaches & (precursor >= 0)], minlength=precursor.max() + 1)
    return runs[precursor] > reaches

"""q-values of precursors, peptides and proteins, for each label, in each run and over the study."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dia_plugins.data.arrays import MAD_TO_SD, Bools, Floats, Ints, Records
from dia_plugins.data.identities import Identities
from dia_plugins.data.tables import CONFIDENCE, declare, table_of
from dia_plugins.scoring import tuning
from dia_plugins.scoring.balance import Balance
from dia_plugins.scoring.protein_groups import SHARED, group_proteins, with_decoy_proteins
from dia_plugins.scoring.qvalues import (
    NullScores,
    best_of_groups,
    error_probabilities,
    estimate_pi0,
    q_values_against,
)

PEAK_LEVELS = _PEAK, _NOT_SEEN, _SEEN = "peak", "peak not seen elsewhere", "peak seen elsewhere"
_USUAL_FDR = 0.01
_WHOLE_STUDY = -1  # in place of a run


class Criteria(NamedTuple):
    """What passes.

    `estimate_absent` allows for the targets that are truly present. That needs decoys that took
    the very steps of the targets, which is known only where we picked the peaks ourselves.
    """

    fdr: float
    estimate_absent: bool
    seed: int
    make_decoy_proteins: bool = True  # as Skyline's decoys belong to no protein


class UsedPi0(NamedTuple):
    label: str
    level: str
    run: int  # -1 over the study
    value: float
    is_floor: bool


class Assessment(NamedTuple):
    identities: Identities
    peak_ids: Records  # of PEAK_ID
    confidence: Records  # of CONFIDENCE
    balances: list[Balance]
    pi0: list[UsedPi0]
    few_proteins: bool  # too few for their own FDR, so they pass by their precursors

    def target_peaks(self) -> Records:
        """The `analyte` of each, its `q` in its run, and whether `detected` or `undecided`."""
        rows = ~self.identities.is_decoy[self.peak_ids["analyte"]]
        return self._narrow(rows, q="run_q", detected="detected", undecided="undecided")

    def target_precursors(self) -> Records:
        """The `analyte` of each, its `q` over the study, and its `peptide_q`."""
        peak = np.full(self.identities.first_precursor[-1], -1)
        peak[self.peak_ids["precursor"]] = np.arange(len(self.peak_ids))
        is_target = ~self.identities.is_decoy[self.identities.analyte_of_precursor]
        return self._narrow(peak[is_target & (peak >= 0)], q="study_q", peptide_q="peptide_q")

    def _narrow(self, rows: Ints | Bools, **fields: str) -> Records:
        columns = {name: self.confidence[field][rows] for name, field in fields.items()}
        columns["analyte"] = self.peak_ids["analyte"][rows]
        dtype = declare(**{name: column.dtype for name, column in columns.items()})
        return table_of(dtype, len(columns["analyte"]), **columns)


class _LabelStratum(NamedTuple):
    """The precursors of one label's targets and of their decoys, in one run or in the study."""

    label: str
    run: int
    precursor: Ints
    is_decoy: Bools
    weights: Floats
    peptide: Ints
    protein: Ints  # -1 for a shared peptide
    has_few_decoys: bool
    pi0_floor: float

    def in_run(self, run: int, rows: Ints) -> "_LabelStratum":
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

    def take(self, peaks: Ints | Bools) -> "_Scores":
        return _Scores(self.evidence[peaks], self.is_decoy[peaks], self.lowest)


class _Decoys(NamedTuple):
    """The scores of an absent target: plain, and with the bonus of a match between runs."""

    in_run: NullScores
    between_runs: NullScores


@dataclass
class FdrEstimator:
    """Turns the EVIDENCE of peaks into q-values. Each rests on decoys of its own level and label.

    A precursor, peptide or protein counts with the score of its best peak.
    """

    peak_ids: Records  # of PEAK_ID
    balances: list[Balance]
    identities: Identities
    criteria: Criteria
    _pi0: list[UsedPi0] = field(default_factory=list)
    _few_proteins: bool = False

    def __post_init__(self) -> None:
        groups = np.array(group_proteins(self.identities))
        protein = np.where(groups == SHARED, -1, np.unique(groups, return_inverse=True)[1])
        strata = (self._stratum(one, protein) for one in self.balances)
        self._strata = [stratum for stratum in strata if len(stratum.precursor)]

    def error_probabilities(self, evidence: Records) -> Floats:
        """(peak,) the posterior error probabilities, pooled over the runs."""
        scores, result = self._scores(evidence), np.full(len(evidence), np.nan)
        for stratum in self._strata:
            row = self._rows(stratum)
            peaks, weights = row >= 0, stratum.weights[row[row >= 0]]
            is_decoy = scores.is_decoy[peaks]
            pi0 = estimate_pi0(scores.whole("in_run")[peaks], is_decoy, stratum.pi0_floor, weights)
            held = scores.held("in_run", "held_in_run")[peaks]
            result[peaks] = error_probabilities(held, is_decoy, pi0.value, weights)
        return result

    def assess(self, evidence: Records) -> Assessment:
        """One row of CONFIDENCE for each peak."""
        errors, scores = self.error_probabilities(evidence), self._scores(evidence)
        result = table_of(CONFIDENCE, len(evidence), error_probability=errors)
        del errors
        result["score"] = scores.held("in_run", "held_in_run").astype(float).round(6)
        for stratum in self._strata:
            row = self._rows(stratum)
            best = np.full(len(stratum.precursor) + 1, -np.inf, np.float32)
            np.maximum.at(best, row, scores.whole("in_study"))
            of_study = self._assess_study(stratum, best[:-1])
            threshold = best[:-1][of_study["study_q"] <= self.criteria.fdr].min(initial=np.inf)
            seen = _seen_elsewhere(scores.whole("in_study"), row, threshold)
            pooled = None
            if stratum.has_few_decoys:
                every = np.flatnonzero(row >= 0)
                pooled = self._decoys(stratum, scores.take(every), row[every], seen[every])
            for run, peaks in self._peaks_by_run(row >= 0):
                own = result[peaks]
                for name, values in of_study.items():
                    own[name] = values[row[peaks]]
                own["seen_elsewhere"] = seen[peaks]
                of_run = scores.take(peaks)
                decoys = pooled or self._decoys(stratum, of_run, row[peaks], seen[peaks])
                self._assess_run(stratum.in_run(run, row[peaks]), of_run, decoys, own)
                result[peaks] = own
            if pooled:
                is_target = (row >= 0) & ~scores.is_decoy
                _mark_undecided(result, is_target, pooled.in_run, self.criteria.fdr)
        # Where nearly all targets are present, even the lowest score has a small q-value.
        is_empty = np.isnan(evidence["held_in_run"])
        for name in ("run_q", "error_probability"):
            np.maximum(result[name], 1, out=result[name], where=is_empty)
        result["detected"] &= ~is_empty
        return Assessment(
            self.identities, self.peak_ids, result, self.balances, self._pi0, self._few_proteins
        )

    def _scores(self, evidence: Records) -> _Scores:
        names = evidence.dtype.names or ()
        lowest = min(np.fmin.reduce(evidence[name], initial=0) for name in names) - 1
        return _Scores(evidence, self.identities.is_decoy[self.peak_ids["analyte"]], lowest)

    def _stratum(self, balance: Balance, protein: Ints) -> _LabelStratum:
        comparison, weights = balance.comparison, np.zeros(self.identities.first_precursor[-1])
        weights[comparison.targets], weights[comparison.decoys] = 1, balance.weights
        precursor = np.flatnonzero(
            weights * np.bincount(self.peak_ids["precursor"], None, len(weights))
        )
        analyte = self.identities.analyte_of_precursor[precursor]
        is_decoy, peptide = self.identities.is_decoy[analyte], self.identities.peptide[analyte]
        proteins = protein[analyte]
        if self.criteria.make_decoy_proteins:
            proteins = with_decoy_proteins(proteins, peptide, is_decoy, self.criteria.seed)
        columns = precursor, is_decoy, weights[precursor], peptide, proteins
        are_few = bool(is_decoy.sum() * self.criteria.fdr < tuning.DECOYS_AT_FDR)
        floor = tuning.PI0_FLOOR[are_few] if self.criteria.estimate_absent else 1.0
        return _LabelStratum(comparison.label, _WHOLE_STUDY, *columns, are_few, floor)

    def _rows(self, stratum: _LabelStratum) -> Ints:
        """(peak,) the row of its precursor in the stratum, or -1."""
        row = np.full(self.identities.first_precursor[-1], -1, np.int32)
        row[stratum.precursor] = np.arange(len(stratum.precursor))
        return row[self.peak_ids["precursor"]]

    def _peaks_by_run(self, is_wanted: Bools) -> Iterator[tuple[int, Ints]]:
        order = np.argsort(self.peak_ids["run"], kind="stable")
        for run, peaks in enumerate(np.split(order, np.bincount(self.peak_ids["run"]).cumsum())):
            if is_wanted[peaks].any():
                yield run, peaks[is_wanted[peaks]]

    def _decoys(self, stratum: _LabelStratum, scores: _Scores, row: Ints, seen: Bools) -> _Decoys:
        """From some peaks, with their `row` in the stratum and whether they are `seen` elsewhere.

        Background that repeats gets an absent target seen elsewhere, and so a bonus at that very
        background. Decoys that are seen have it too.
        """
        is_decoy = scores.is_decoy
        own, row, seen = scores.take(is_decoy), row[is_decoy], seen[is_decoy]
        runs = max(round(len(row) / max(len(np.unique(row)), 1)), 1)
        plain = np.where(
            seen & (stratum.pi0_floor < 1), own.whole("at_expected"), own.whole("in_run")
        )
        both = plain, own.whole("at_control")
        return _Decoys(*(NullScores.of(one, stratum.weights[row], row, runs) for one in both))

    def _assess_study(self, stratum: _LabelStratum, best: Floats) -> dict[str, Floats | Bools]:
        """The columns of CONFIDENCE that all runs of a precursor share."""
        study_q = self._group_q(stratum, "precursor", best, np.arange(len(best)))
        peptide_q, protein_q = self._peptides_and_proteins(stratum, best)
        proteins = len(np.unique(stratum.protein[~stratum.is_decoy & (stratum.protein >= 0)]))
        are_few = proteins * self.criteria.fdr < 1
        self._few_proteins |= are_few and proteins > 0
        return {
            "study_q": study_q,
            "peptide_q": peptide_q,
            "protein_q": protein_q,
            "identified": study_q <= self.criteria.fdr,
            "protein_passes": (protein_q <= self.criteria.fdr) | are_few,
        }

    def _assess_run(
        self, stratum: _LabelStratum, scores: _Scores, decoys: _Decoys, result: Records
    ) -> None:
        """Match between runs: a target that other runs identify has a bonus at their time. If it
        is absent here all the same, it scores like a decoy that is given that bonus."""
        is_target, seen, whole = ~stratum.is_decoy, result["seen_elsewhere"], scores.whole("in_run")
        ranked = scores.held("in_run", "held_in_run")
        kinds = [(_PEAK, whole[is_target], decoys.in_run)]
        if stratum.pi0_floor < 1 and (seen & is_target).sum() >= tuning.MIN_BETWEEN_RUNS:
            ranked = np.where(seen, scores.held("at_expected", "held_at_expected"), ranked)
            kinds = [
                (_NOT_SEEN, whole[is_target & ~seen], decoys.in_run),
                (_SEEN, scores.whole("at_expected")[is_target & seen], decoys.between_runs),
            ]
        absent = [self._absent(stratum, *kind) for kind in kinds]
        result["run_q"] = q = q_values_against(ranked, stratum.is_decoy, absent)
        result["detected"] = q <= self.criteria.fdr
        result["run_peptide_q"], result["run_protein_q"] = self._peptides_and_proteins(
            stratum, whole
        )

    def _peptides_and_proteins(
        self, stratum: _LabelStratum, scores: Floats
    ) -> tuple[Floats, Floats]:
        unique = np.where(stratum.protein < 0, np.nan, scores)
        return (
            self._group_q(stratum, "peptide", scores, stratum.peptide),
            self._group_q(stratum, "protein", unique, stratum.protein),
        )

    def _group_q(self, stratum: _LabelStratum, level: str, scores: Floats, groups: Ints) -> Floats:
        """Each precursor gets the q-value of its group's best score."""
        best, group = best_of_groups(scores, stratum.is_decoy, groups)
        is_decoy = stratum.is_decoy[best]
        decoys = best[is_decoy]
        null = NullScores.of(scores[decoys], stratum.weights[decoys], decoys)
        absent = self._absent(stratum, level, scores[best[~is_decoy]], null)
        return q_values_against(scores[best], is_decoy, [absent])[group]

    def _absent(
        self, stratum: _LabelStratum, level: str, targets: Floats, null: NullScores
    ) -> tuple[float, NullScores]:
        """How many of the targets with these scores are absent, and how those score."""
        # Decoy proteins are our own making, so they get no allowance.
        floor, targets = (
            1.0 if level == "protein" else stratum.pi0_floor,
            targets[~np.isnan(targets)],
        )
        scores = np.append(targets, null.scores)
        is_decoy = np.arange(len(scores)) >= len(targets)
        pi0 = estimate_pi0(scores, is_decoy, floor, np.append(np.ones(len(targets)), null.weights))
        if len(targets) and len(null.scores):
            self._pi0.append(UsedPi0(stratum.label, level, stratum.run, *pi0))
        return pi0.value * len(targets), null


def _mark_undecided(result: Records, is_target: Bools, null: NullScores, fdr: float) -> None:
    """Few decoys cannot show the FDR if they have no tail to fit, or if some hold a real signal.

    Then most of the targets that stand clear of the usual decoy fail, for no fault of their own.
    """
    if not len(null.scores):
        return
    middle = np.median(null.scores)
    clear = middle + tuning.CLEAR_SDS * MAD_TO_SD * np.median(abs(null.scores - middle))
    # A stricter rate than the usual one must not end in a laxer verdict.
    passed = np.count_nonzero((result["run_q"] <= max(fdr, _USUAL_FDR)) & is_target)
    if 2 * passed <= np.count_nonzero((result["score"] > clear) & is_target):
        result["undecided"] |= is_target & ~result["detected"]


def _seen_elsewhere(scores: Floats, precursor: Ints, threshold: float) -> Bools:
    """(peak,) whether another run alone reaches the score at which precursors are identified."""
    reaches = scores >= threshold
    runs = np.bincount(precursor[reaches & (precursor >= 0)], minlength=precursor.max() + 1)
    return runs[precursor] > reaches

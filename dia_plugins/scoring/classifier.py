"""Apply a classifier to candidate peaks, and sum up the evidence for each precursor in each run.

It gives two scores. The study score has all features, and chooses the peak. The run score lacks
those that compare with other runs: a peptide that is sure there marks a place and a spectrum at
which noise would look good, and no decoy has that help.

A place that something outside the trace points to, another label or the other runs, is likelier to
be the peak than one that had to be searched for, and gets a bonus. Decoys get it too.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.tables import EVIDENCE, table_of
from dia_plugins.scoring import tuning
from dia_plugins.scoring.features import FeatureTable
from dia_plugins.scoring.folds import Folds
from dia_plugins.scoring.model import Model

_ROWS_PER_PASS = 20_000


class Outputs(NamedTuple):
    """(row,) what the models give, each the mean over the splits that held the row out."""

    linear_run: Floats
    linear_study: Floats
    boosted: Floats  # the linear run score, with the trees' correction if there are any
    log_odds: Floats  # of the networks, or 0


class Scores(NamedTuple):
    of_run: Floats  # (row,) the chosen decoys have a mean of 0 and an SD of 1
    of_study: Floats  # (row,)
    agreement: Floats  # (row,) what the other runs add to the linear score
    chosen: Ints  # the best searched row of each measurement that has one


class Null(NamedTuple):
    """How a score is spread among the chosen decoys of the training sample."""

    mean: float = 0.0
    sd: float = 1.0

    @classmethod
    def of(cls, scores: Floats) -> "Null":
        return cls(float(scores.mean()), float(scores.std()) or 1.0) if len(scores) > 1 else cls()

    def z_scores(self, scores: Floats) -> Floats:
        return (scores - self.mean) / self.sd


@dataclass(frozen=True)
class Classifier:
    """No row is scored by a model that saw its family's labels, unless there are no folds."""

    kind: str
    model: Model  # with cross-validation, all folds' together
    weights: Floats  # (split, 2, feature + 1) as the model's
    folds: Folds
    nulls: tuple[Null, Null, Null] = (Null(), Null(), Null())  # mixed, linear run, linear study
    found: dict[str, int] = field(default_factory=dict)  # in the sample, by this and simpler kinds
    lopsided: tuple[str, ...] = ()  # features left out since only targets or decoys have them

    @classmethod
    def of(cls, kind: str, model: Model) -> "Classifier":
        """From a model that was not trained on this study."""
        return cls(kind, model, model.weights[None], Folds.none())

    def scores(self, table: FeatureTable) -> Scores:
        outputs, (mixed, run, study) = self.outputs_for(table), self.nulls
        return Scores(
            mixed.z_scores(self.mixed(outputs)).round(6),
            outputs.linear_study,
            study.z_scores(outputs.linear_study) - run.z_scores(outputs.linear_run),
            table.choose(outputs.linear_study),
        )

    def standardized(self, outputs: Outputs, decoys: Ints) -> "Classifier":
        """With the scales on which these rows have a mean of 0 and an SD of 1."""
        scores = self.mixed(outputs), outputs.linear_run, outputs.linear_study
        mixed, run, study = (Null.of(one[decoys]) for one in scores)
        return replace(self, nulls=(mixed, run, study))

    def mixed(self, outputs: Outputs) -> Floats:
        of_boosted, of_networks = self.model.mix
        return of_boosted * outputs.boosted + of_networks * outputs.log_odds

    def outputs_for(self, table: FeatureTable) -> Outputs:
        passes = np.array_split(np.arange(len(table)), len(table) // _ROWS_PER_PASS + 1)
        tables = map(table.take, passes)
        outputs = [self.outputs(self.model.scaling.apply(own), own.family) for own in tables]
        return Outputs(*np.concatenate(outputs, 1))

    def outputs(self, scaled: Floats, family: Ints) -> Outputs:
        is_scored, networks, trees = (
            self.folds.scored(family),
            self.model.networks,
            self.model.trees,
        )
        slopes, constants = self.weights[..., :-1], self.weights[..., -1:]
        linear = np.tensordot(slopes, scaled, (2, 1)) + constants
        run, study = np.einsum("skr,sr->kr", linear, is_scored / is_scored.sum(0))
        own_run = self.model.scaling.of_own_run(scaled)

        def held_out(models: list[Callable[[Floats], Floats]]) -> Floats:
            total, votes = np.zeros((2, len(scaled)))
            for model, rows in zip(models, cycle(is_scored), strict=False):
                total[rows] += model(own_run[rows])
                votes += rows
            return total / np.maximum(votes, 1)

        boosted = run + held_out([one.corrections for one in trees.forests()] if trees else [])
        return Outputs(run, study, boosted, held_out([one.log_odds for one in networks or ()]))


class ScoredCandidates(NamedTuple):
    """The candidate peaks of some analytes, and what the classifier made of them."""

    peak_ids: Records  # of CANDIDATE
    scores: Scores
    peak_count: int

    def evidence(self, peaks: Records | None = None) -> Records:
        """Of each peak's whole trace, and as much of it as the boundaries of `peaks` hold.

        That is never more, so no edit of the boundaries can improve a score.
        """
        peak_ids, scores, in_run = self.peak_ids, self._with_bonus(), self._in_run()
        agreement = np.where(peak_ids["is_guided"], 0, self.scores.agreement)
        searched = np.where(peak_ids["is_independent"], scores + tuning.BONUS, np.nan)
        has_guide = np.bincount(peak_ids["peak"], peak_ids["is_guided"], self.peak_count) > 0

        def favoured(is_near: Bools) -> Floats:
            """Beside another label the place is known, and other runs only vouch for presence."""
            there = np.where(has_guide, in_run + tuning.BONUS, self._best(searched, is_near))
            return np.fmax(in_run, there)

        columns = {
            "in_run": in_run,
            "in_study": self._best(scores + agreement, self._counts()),
            "at_expected": favoured(peak_ids["is_expected"]),
            "at_control": favoured(peak_ids["is_control"]),
        }
        columns |= {"held_in_run": in_run, "held_at_expected": columns["at_expected"]}
        if peaks is not None:
            own, apex_min = peak_ids["peak"], peak_ids["apex_min"]
            is_held = (apex_min >= peaks["start_min"][own]) & (apex_min <= peaks["end_min"][own])
            bonus = tuning.BONUS * (peak_ids["is_expected"] | has_guide[own])
            for name, held in (("held_in_run", scores), ("held_at_expected", scores + bonus)):
                columns[name] = np.minimum(columns[name], self._best(held, is_held))
        # Rounded as in the tables, so that a threshold read from them gives the same counts
        rounded = {name: values.round(6) for name, values in columns.items()}
        return table_of(EVIDENCE, self.peak_count, **rounded)

    def best(self) -> tuple[Floats, Floats]:
        """(peak,) the evidence in its run, and the time of the candidate that gave it."""
        in_run = self._in_run()
        gave = self._with_bonus() == in_run[self.peak_ids["peak"]]
        return in_run, self._best(self.peak_ids["apex_min"], gave)

    def _in_run(self) -> Floats:
        return self._best(self._with_bonus(), self._counts())

    def _with_bonus(self) -> Floats:
        return self.scores.of_run + tuning.BONUS * self.peak_ids["is_guided"]

    def _counts(self) -> Bools:
        is_chosen = np.bincount(self.scores.chosen, minlength=len(self.peak_ids)) > 0
        return is_chosen | self.peak_ids["is_guided"]

    def _best(self, values: Floats, counts: Bools) -> Floats:
        best = np.full(self.peak_count, np.nan)
        np.fmax.at(best, self.peak_ids["peak"][counts], values[counts])
        return best

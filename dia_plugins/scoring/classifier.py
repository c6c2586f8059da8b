"""A classifier as it is applied: to any candidate peaks, a part of the study at a time.

It gives two scores. The study score has all features, and chooses the peak. The run score lacks
those that compare with other runs: a peptide that is sure there marks a place and a spectrum at
which noise would look good, and no decoy has that help.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.scoring.folds import Folds
from dia_plugins.scoring.model import Model
from dia_plugins.scoring.table import FeatureTable

_ROWS_PER_PASS = 20_000


class Outputs(NamedTuple):
    """(row,) what the models give, each the mean over the splits that held the row out."""

    linear_run: Floats
    linear_study: Floats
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
        of_linear, of_networks = self.model.mix
        return of_linear * outputs.linear_run + of_networks * outputs.log_odds

    def outputs_for(self, table: FeatureTable) -> Outputs:
        passes = np.array_split(np.arange(len(table)), len(table) // _ROWS_PER_PASS + 1)
        tables = map(table.take, passes)
        outputs = [self.outputs(self.model.scaling.apply(own), own.family) for own in tables]
        return Outputs(*np.concatenate(outputs, 1))

    def outputs(self, scaled: Floats, family: Ints) -> Outputs:
        is_scored, networks = self.folds.scored(family), self.model.networks
        slopes, constants = self.weights[..., :-1], self.weights[..., -1:]
        linear = np.tensordot(slopes, scaled, (2, 1)) + constants
        run, study = np.einsum("skr,sr->kr", linear, is_scored / is_scored.sum(0))
        odds, votes = np.zeros((2, len(scaled)))
        if networks:
            own_run = self.model.scaling.of_own_run(scaled)
            for number in range(len(networks)):
                rows = is_scored[number % len(is_scored)]
                odds[rows] += networks[number : number + 1].log_odds(own_run[rows])
                votes += rows
        return Outputs(run, study, odds / np.maximum(votes, 1))

"""q-values for candidate peaks whose features another program has computed."""

import numpy as np

from dia_plugins.data.arrays import Records
from dia_plugins.data.identities import Identities
from dia_plugins.data.tables import EVIDENCE, table_of
from dia_plugins.scoring.balance import balance, compare_labels, properties_of_peptides
from dia_plugins.scoring.classifier import Scores
from dia_plugins.scoring.fdr import Assessment, FdrEstimator
from dia_plugins.scoring.settings import ScoringSettings


def assess_chosen(
    scores: Scores, peak_ids: Records, identities: Identities, settings: ScoringSettings
) -> Assessment:
    """One row of features stands for all labels. Every target is taken as possibly absent."""
    is_decoy, properties = identities.is_decoy, properties_of_peptides(identities)
    comparisons = compare_labels([""] * len(is_decoy), is_decoy, np.ones(len(is_decoy), bool))
    balances = [balance(properties, comparison) for comparison in comparisons]
    in_run = scores.of_run[scores.chosen]
    evidence = table_of(EVIDENCE, len(in_run), **dict.fromkeys(EVIDENCE.names or (), in_run))
    evidence["in_study"] = (in_run + scores.agreement[scores.chosen]).round(6)
    criteria = settings.criteria()._replace(estimate_absent=False)
    return FdrEstimator(peak_ids, balances, identities, criteria).assess(evidence)

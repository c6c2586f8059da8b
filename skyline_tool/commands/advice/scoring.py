"""What the user should know about their q-values."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Records
from dia_plugins.data.identities import Identities
from dia_plugins.scoring.balance import Balance
from dia_plugins.scoring.classifier import Classifier
from dia_plugins.scoring.fdr import Assessment
from dia_plugins.scoring.settings import ScoringSettings
from skyline_tool.formats.skyline.identities import are_intact
from skyline_tool.ledger import Urgent

_WHY_SIMPLER = {
    "fixed": "too few decoys or targets to train a classifier, so a fixed score is used. A model "
    "saved from a larger study of the same kind can be given to `run` and `score` with --model",
    "linear": "too few decoys to train networks, so a regularised linear classifier is used",
    "trees": "too few decoys to train networks, so boosted trees on a linear score are used",
}
_NEW_DECOYS = "Make new decoys from the targets as they are now, and re-import the runs."


def distrust(balances: list[Balance], fdr: float) -> Iterator[str]:
    """Were the targets that no decoy is like all false, they alone would exceed the FDR."""
    for one in balances:
        targets = len(one.comparison.targets)
        if names := [name for name, count in one.unmatched.items() if count > fdr * targets]:
            which = f"{one.comparison.label} targets".strip()
            yield (
                f"The q-values of the {targets:,} {which} cannot be trusted. For "
                f"{max(one.unmatched.values()):,} of them, too few decoys are alike in: "
                f"{', '.join(names)}. {_NEW_DECOYS}"
            )


def on_shifted_decoys(transitions: pd.DataFrame, identities: Identities) -> Iterator[str]:
    has_fragments = np.bincount(transitions.analyte, ~are_intact(transitions.FragmentIon))
    if count := int((identities.is_shifted & (has_fragments == 0)).sum()):
        yield (
            f"The q-values cannot be trusted: {count:,} decoys have only MS1 traces, at a shifted "
            "m/z. Other peptides disturb a target's m/z more often than that. Add fragments."
        )


def on_matching(reduced: dict[str, int]) -> Iterator[str]:
    if reduced:
        parts = ", ".join(f"{what} ({count:,})" for what, count in reduced.items())
        yield (
            "Targets and decoys do not have the same assays. To compare them fairly, some "
            f"precursors are scored with fewer of these than they have: {parts}."
        )


def corrections(balances: list[Balance]) -> Iterator[str]:
    if differing := sorted({name for one in balances for name in one.differing}):
        yield f"Decoys are weighted, as they differ from the targets in: {', '.join(differing)}."
    for comparison in (one.comparison for one in balances):
        if len(comparison.targets) and not comparison.has_own_decoys:
            yield f"The label {comparison.label} has too few decoys, so those of all labels serve."


def on_classifier(result: Classifier, settings: ScoringSettings) -> Iterator[str]:
    if result.kind in _WHY_SIMPLER and settings.classifier != result.kind:
        yield f"There are {_WHY_SIMPLER[result.kind]}."
    if result.lopsided:
        yield (
            "These features are left out, as targets and decoys do not have them alike and they "
            f"would give the label away: {', '.join(result.lopsided)}."
        )
    if not settings.cross_validate:
        yield Urgent("Cross-validation is off, so the q-values may be too low.")


def on_detection(
    targets: Records, assessment: Assessment, settings: ScoringSettings
) -> Iterator[str]:
    """`targets` are the assessment's target peaks."""
    rate = f"{100 * settings.fdr:g}%"
    q, is_detected = targets["q"], targets["detected"]
    if np.isnan(q).all():
        yield Urgent("There are no decoys with peaks, so there are scores but no q-values.")
        return
    if undecided := int(targets["undecided"].sum()):
        yield Urgent(
            f"The decoys cannot show an FDR of {rate}: they are too few, or some score like true "
            f"peaks. So {undecided:,} peaks can be judged by their shape alone, with an unknown "
            "error rate. `run` does that, and `score` leaves them not usable."
        )
    elif not is_detected.any():
        yield Urgent(f"No peak reaches an FDR of {rate}; the lowest q-value is {np.nanmin(q):.3f}.")
    if assessment.few_proteins:
        yield (
            f"The proteins are too few to show an FDR of {rate} among them, so each is quantified "
            "from its usable peaks, whatever its ProteinQValue."
        )

"""What the user should know about a normalization: fallbacks, and doubts about its assumption."""

from collections.abc import Iterator

import pandas as pd

from dia_plugins.normalization.assumptions import Checks
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.study import MIN_FOR_CURVES, MIN_FOR_MEDIAN, Normalization
from skyline_tool.ledger import first_few

_NAME_THEM = (
    "Name proteins that are known not to change (unchanged_proteins), or use the raw values: "
    "they are kept as Area, beside each NormalizationFactor."
)


def notes(
    result: Normalization, runs: pd.DataFrame, settings: NormalizationSettings
) -> Iterator[str]:
    """`runs` has the columns of runs.csv."""
    if len(blanks := runs[runs.Correction == "blank"]):
        yield f"Blanks are not normalized and do not shape the reference: {_names(blanks)}."
    if settings.method == "none":
        return
    if len(runs) - len(blanks) < 2:
        yield "Normalization needs two runs or more, so every factor is 1."
        return
    is_named = result.unchanged_set == "named"
    if len(left := runs[runs.Correction == "none"]):
        lack = "no named precursor" if is_named else f"under {MIN_FOR_MEDIAN} usable precursors"
        yield f"Runs that share {lack} with others are not normalized: {_names(left)}."
    few = runs[runs.PrecursorsInFit.between(1, MIN_FOR_CURVES - 1)]
    if len(few) and settings.method != "low-cv":
        yield (
            f"Runs with under {MIN_FOR_CURVES} precursors to fit on get no curves, only their "
            f"median ratio: {_names(few)}."
        )
        if not is_named and len(few) + len(left) == len(runs) - len(blanks):
            yield f"The median is right only if most targets stay the same. {_NAME_THEM}"
    asked = settings.unchanged == "rank-invariant" or (
        settings.unchanged == "auto" and settings.method in ("published", "top-variable")
    )
    if asked and result.unchanged_set == "all":
        yield "Too few precursors are in every run for a rank-invariant set, so all were used."
    known = result.reference.variables(0)
    absent = [name for name in settings.variables if name not in known]
    uses_variables = settings.method not in ("median", "low-cv")
    if absent and uses_variables and runs.PrecursorsInFit.max() >= MIN_FOR_CURVES:
        yield f"The input gives no {', '.join(absent)}, so normalization does without."


def warnings(result: Normalization, runs: pd.DataFrame, checks: Checks) -> Iterator[str]:
    if not runs.PrecursorsInFit.any():
        return
    if result.unchanged_set == "named":
        if checks.named_disagree:
            yield (
                "The precursors named as unchanged disagree: they still vary "
                f"{2**checks.named_sd:.1f}-fold (SD) between runs. Check their peaks."
            )
        return
    if (low := checks.low_runs).any():
        yield (
            f"Some runs have as little as {checks.signal[low].min():.1%} of the others' signal: "
            f"{_names(runs[low])}. If they are controls of a pull-down, blanks or failed "
            "injections, the assumption that most precursors are unchanged fails, and "
            f"normalization has hidden a real difference. {_NAME_THEM}"
        )
    if checks.many_changed:
        verdict = "fails" if checks.most_changed else "barely holds"
        yield (
            f"{checks.changed_share:.0%} of the proteins clearly differ between runs, so the "
            f"assumption that most are unchanged {verdict}. {_NAME_THEM}"
        )


def _names(runs: pd.DataFrame) -> str:
    return first_few(runs.ReplicateName.tolist())

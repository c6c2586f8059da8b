"""From the columns of a study's runs to its design: standards, controls and batches."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dia_plugins.normalization.design import MIN_BATCH_RUNS, Design
from dia_plugins.normalization.settings import NormalizationSettings
from skyline_tool.errors import InputError
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.numbering import natural_rank
from skyline_tool.formats.skyline.runs import (
    BLANK,
    QC,
    STANDARD,
    acquired_hours,
    numbers_in,
    sample_types,
)
from skyline_tool.ledger import first_few
from skyline_tool.stages.normalize_input import matching

REFERENCE, SAMPLE = "reference", "sample"
_LEVEL = re.compile(r"(?i)(?<![a-z])(low|mid|medium|high)(?![a-z])")


class Batching(NamedTuple):
    """Whether the batches of some runs are to be corrected."""

    wanted: bool
    warning: str = ""


def check_design(
    runs: pd.DataFrame, settings: NormalizationSettings, reports: list[ReportFile]
) -> None:
    """Refuse what cannot be done before the work starts."""
    for name, header in settings.annotations.items():
        if not any(name in report.columns for report in reports):
            cause = f"has no column {header!r}"
            raise InputError(reports[0].path, cause, "Add it to the report", name.lower())
    runs = with_roles(runs, settings)
    if settings.asks_for_batches and runs.Batch.nunique() < 2:
        cause, remedy = (
            "all its runs are of one batch",
            "Fill in the column, or leave the setting out",
        )
        raise InputError(reports[0].path, cause, remedy, "batch")
    batching_of(runs, settings, reports[0].path)


def with_roles(runs: pd.DataFrame, settings: NormalizationSettings) -> pd.DataFrame:
    """Adds each run's `Role`, its `Batch` and where that is from, and its `hours`.

    A run of known concentration is a standard, also where it is typed as a QC.
    """
    kind, names = sample_types(runs), runs.ReplicateName
    roles: dict[str, ArrayLike] = {
        BLANK: (kind == BLANK) | matching(names, settings.blank_pattern),
        STANDARD: numbers_in(runs.AnalyteConcentration) > 0,
        REFERENCE: matching(names, settings.reference_pattern),
        QC: (kind == QC) | (matching(names, settings.qc_pattern) & (kind != STANDARD)),
    }
    otherwise = np.where(kind == STANDARD, STANDARD, SAMPLE)
    role = np.select(np.array(list(roles.values()), bool), np.array(list(roles)), otherwise)
    source, batch = _batches(runs, settings.batch)
    return runs.assign(Role=role, Batch=batch, batch_source=source, hours=acquired_hours(runs))


def _batches(runs: pd.DataFrame, setting: str) -> tuple[str, "pd.Series[str]"]:
    """The first source that tells some runs apart, unless the user names one."""
    sources = {
        "Skyline's batch names": runs.BatchName,
        "the annotation Batch": runs.Batch,
        "the reports": (runs.report + 1).astype(str),
    }
    named = {"report": ("the reports", sources["the reports"]), "none": ("", runs.Batch.str[:0])}
    if setting != "auto":
        return named.get(setting, (f"the column {setting}", runs.Batch))
    return next((one for one in sources.items() if one[1].nunique() > 1), named["none"])


def design_of(runs: pd.DataFrame) -> Design:
    """Controls are of one material unless their role, condition or a word like "low" differs."""
    level = runs.ReplicateName.str.extract(_LEVEL)[0].fillna("").str.lower()
    material = runs.groupby([runs.Role, runs.Condition, level]).ngroup()
    return Design(
        batch=natural_rank(runs.Batch),
        condition=natural_rank(runs.Condition),
        material=material.where(runs.Role.isin((QC, REFERENCE)), -1).to_numpy(),
        is_reference=(runs.Role == REFERENCE).to_numpy(),
        hours=runs.hours.to_numpy(float),
    )


def batching_of(runs: pd.DataFrame, settings: NormalizationSettings, path: Path) -> Batching:
    """For runs that are compared. What the user asked for and cannot have is an error."""
    runs = runs[~runs.Role.isin((BLANK, STANDARD))]
    if (count := runs.Batch.nunique()) < 2:
        return Batching(False)
    design, batches = design_of(runs), f"{count} batches, told by {runs.batch_source.iloc[0]},"
    if fault := _fault(runs, design):
        if settings.asks_for_batches:
            raise InputError(path, f"its {batches} {fault[0]}", fault[1], "batch")
        return Batching(False, f"The {batches} are not corrected: they {fault[0]}. {fault[1]}.")
    if (runs.Condition != "")[~design.is_control].any() or design.bridges.any():
        return Batching(True)
    doubt = "No condition or shared QC shows whether the batches hold like samples"
    if settings.asks_for_batches:
        return Batching(True, f"{doubt}. If they do not, real differences have been removed.")
    remedy = "Add the annotation Condition; or if samples were assigned at random, set batch"
    return Batching(False, f"The {batches} are not corrected. {doubt}. {remedy}.")


def _fault(runs: pd.DataFrame, design: Design) -> tuple[str, str] | None:
    """The cause and the remedy."""
    if design.is_confounded:
        held = runs[~design.is_control].groupby("Batch").Condition.unique()
        layout = [f"{name} has {'/'.join(sorted(own)[:3])}" for name, own in held.items()]
        cause = f"are confounded with the condition ({first_few(layout, 4)})"
        return cause, 'A difference between them may be either, so set batch = "none"'
    sizes = runs.Batch.value_counts()
    if small := sorted(map(repr, sizes.index[sizes < MIN_BATCH_RUNS])):
        cause = f"include some of under {MIN_BATCH_RUNS} runs ({first_few(small)})"
        return cause, 'Join those to other batches, or set batch = "none"'
    return None

"""From the columns of a study's runs to its design: standards, controls, batches and fractions."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.verdict import is_usable
from dia_plugins.normalization.design import Design, materials_of
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.tuning import COHORT, LOW_SIGNAL, MIN_BATCH_RUNS
from dia_plugins.quantification.fractions import match_fractions
from skyline_tool.commands.steps.normalize_input import base_replicate, matching
from skyline_tool.errors import InputError
from skyline_tool.formats.paths import file_stem
from skyline_tool.formats.skyline.areas import Areas
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.numbering import natural_rank
from skyline_tool.formats.skyline.runs import (
    BLANK,
    QC,
    STANDARD,
    acquired_hours,
    levels_in,
    numbers_in,
    sample_types,
)
from skyline_tool.ledger import Ledger, first_few

REFERENCE, SAMPLE = "reference", "sample"
_LOW_SHARE = 0.2  # of the samples; fewer with little signal are poor injections

_NUMBERED = re.compile(r"(?i)(?<![a-z])(?:f|fr|frac|fraction|fxn)[ _-]?(\d+)")
_MAX_PRECURSORS = 20_000


class Batching(NamedTuple):
    """Whether the batches of some runs are to be corrected."""

    wanted: bool
    warning: str = ""
    is_in_doubt: bool = False  # only because nothing shows whether they hold like samples


def check_design(
    runs: pd.DataFrame, settings: NormalizationSettings, reports: list[ReportFile]
) -> None:
    """Refuse what cannot be done before the work starts."""
    for name, header in settings.annotations.items():
        if not any(name in report.columns for report in reports):
            cause = f"has no column {header!r}"
            raise InputError(reports[0].path, cause, "Add it to the report", name.lower())
    base_replicate(runs, settings.base_run, reports[0].path)
    runs = with_roles(runs, settings)
    if settings.asks_for_batches and runs.Batch.nunique() < 2:
        cause, remedy = (
            "all its runs are of one batch",
            "Fill in the column, or leave the setting out",
        )
        raise InputError(reports[0].path, cause, remedy, "batch")
    batching_of(runs, settings, reports[0].path)


def with_roles(runs: pd.DataFrame, settings: NormalizationSettings) -> pd.DataFrame:
    """Adds each run's `Role`, `material` and `hours`, its `Batch` and where that is from.

    A run of known concentration is a standard, also where it is typed as a QC. Controls are of one
    material unless their role, condition or level differs.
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
    material = runs.groupby([role, runs.Condition, levels_in(names)]).ngroup()
    return runs.assign(
        Role=role,
        material=material.where(np.isin(role, (QC, REFERENCE)), -1),
        Batch=batch,
        batch_source=source,
        hours=acquired_hours(runs),
    )


def with_checked_controls(
    runs: pd.DataFrame, logs: Floats, trusted: Bools, settings: NormalizationSettings
) -> pd.DataFrame:
    """The areas outrank the names: `REF-001` may be a person, and `QC2` a level."""
    is_default = settings.reference_pattern == NormalizationSettings().reference_pattern
    is_guess = ((runs.Role == REFERENCE) & (sample_types(runs) != QC) & is_default).to_numpy()
    material = materials_of(logs, trusted, design_of(runs), is_guess)
    return runs.assign(material=material, Role=runs.Role.mask(is_guess & (material < 0), SAMPLE))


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
    return Design(
        batch=natural_rank(runs.Batch),
        condition=np.where(runs.Condition == "", -1, natural_rank(runs.Condition)),
        material=runs.material.to_numpy(),
        is_reference=(runs.Role == REFERENCE).to_numpy(),
        hours=runs.hours.to_numpy(float),
    )


def in_whole_batches(runs: pd.DataFrame) -> pd.DataFrame:
    """Those whose batch has enough of them to be corrected."""
    return runs[runs.groupby("Batch").Batch.transform("size") >= MIN_BATCH_RUNS]


def batching_of(runs: pd.DataFrame, settings: NormalizationSettings, path: Path) -> Batching:
    """For runs that are compared. What the user asked for and cannot have is an error."""
    runs = runs[~runs.Role.isin((BLANK, STANDARD))]
    if (count := runs.Batch.nunique()) < 2:
        return Batching(False)
    batches, whole = (
        f"{count} batches, told by {runs.batch_source.iloc[0]},",
        in_whole_batches(runs),
    )
    if fault := _fault(whole):
        if settings.asks_for_batches:
            raise InputError(path, f"its {batches} {fault[0]}", fault[1], "batch")
        return Batching(False, f"The {batches} are not corrected: they {fault[0]}. {fault[1]}.")
    if design_of(whole).shows_batches:
        return Batching(True)
    doubt = "No condition or shared QC shows whether the batches hold like samples"
    if settings.asks_for_batches:
        return Batching(True, f"{doubt}. If they do not, real differences have been removed.")
    remedy = "Add the annotation Condition; or if samples were assigned at random, set batch"
    return Batching(False, f"The {batches} are not corrected. {doubt}. {remedy}.", True)


def _fault(runs: pd.DataFrame) -> tuple[str, str] | None:
    """The cause and the remedy."""
    if runs.Batch.nunique() < 2:
        return f"have under {MIN_BATCH_RUNS} runs each, or all but one do", "Join the small ones"
    if design_of(runs).is_confounded:
        held = runs[(runs.material < 0) & (runs.Condition != "")].groupby("Batch").Condition
        layout = [f"{name} has {'/'.join(sorted(own)[:3])}" for name, own in held.unique().items()]
        cause = f"are confounded with the condition ({first_few(layout, 4)})"
        return cause, 'A difference between them may be either, so set batch = "none"'
    return None


def low_groups(runs: pd.DataFrame, level: Floats) -> Bools:
    """The samples that have far less signal as a group, like the controls of a pull-down.

    The groups are the conditions. In a small study without those, they are the names without their
    last number; and failing that, the runs with little signal and the rest.
    """
    samples = runs.assign(level=level)[(runs.material < 0) & np.isfinite(level)]
    groupings = [(samples.Condition.mask(samples.Condition == ""), 1.0)]
    if len(samples) < COHORT and samples.Condition.eq("").all():
        stem = samples.ReplicateName.str.lower().str.replace(r"[\W_]*\d+\W*$", "", regex=True)
        is_low = samples.level < samples.level.quantile(0.75, "higher") + np.log2(LOW_SIGNAL)
        groupings = [(stem, 2), (is_low, max(2, _LOW_SHARE * len(samples)))]
    for group, fewest in groupings:
        levels = samples.level.groupby(group)
        usual = levels.transform("median").where(levels.transform("size") >= fewest)
        if (is_low := usual < usual.max() + np.log2(LOW_SIGNAL)).any():
            return runs.index.isin(samples.index[is_low])
    return np.zeros(len(runs), bool)


def fractions_of(areas: Areas, ledger: Ledger) -> Ints:
    """(run,) from 0. By the annotation Fraction; else by the names or the contents of the files of
    each replicate."""
    runs = areas.runs
    has_several = runs.replicate.duplicated(keep=False)
    if not has_several.any():
        fraction, source = natural_rank(runs.Fraction), "the annotation Fraction"
    elif (numbers := _numbers_in_names(runs, has_several)) is not None:
        fraction, source = numbers, "the numbers in their names"
    else:
        some = slice(None, None, areas.area.shape[1] // _MAX_PRECURSORS + 1)
        quantity = np.where(is_usable(areas.verdict[:, some]), areas.area[:, some], 0)
        quantity = np.nan_to_num(quantity).clip(0).astype(np.float32)
        fraction, source = match_fractions(quantity, runs.replicate.to_numpy()), "what they hold"
    _note(runs.assign(fraction=fraction), source, ledger)
    return fraction


def _numbers_in_names(runs: pd.DataFrame, has_several: "pd.Series[bool]") -> Ints | None:
    """None unless they tell a replicate's files apart, and one replicate has them all."""
    names = runs.FileName.map(file_stem) + " " + runs.SampleName
    number = pd.Series([int(["-1", *_NUMBERED.findall(name)][-1]) for name in names], runs.index)
    own = runs.assign(number=number)[has_several]
    is_whole = own.groupby("replicate").size().max() == own.number.nunique()
    if not is_whole or (own.number < 0).any() or own.duplicated(["replicate", "number"]).any():
        return None
    return np.unique(number.where(number.isin(own.number), np.inf), return_inverse=True)[1]


def _note(runs: pd.DataFrame, source: str, ledger: Ledger) -> None:
    count, has_several = runs.fraction.nunique(), runs.replicate.duplicated().any()
    if count > 1:
        summed = " Proteins have the sum of each replicate's fractions." * bool(has_several)
        ledger.note(
            f"The runs are of {count} fractions, told by {source}. Each is compared only with the "
            f"same fraction of other samples.{summed}"
        )
    if runs.duplicated(["replicate", "fraction"]).any():
        ledger.note("Files of one replicate that hold the same are averaged in proteins.")
    own = runs.groupby("replicate").agg(name=("ReplicateName", "first"), n=("fraction", "nunique"))
    if lacking := own["name"][own.n < own.n.max()].tolist():
        ledger.warn(
            "These replicates have fewer fractions than others, and are compared over those that "
            f"they have: {first_few(lacking)}. What lies in the others is empty."
        )

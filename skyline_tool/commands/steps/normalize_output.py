"""What a normalization reports: its tables, its record, its fallbacks and its doubts."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools
from dia_plugins.data.columns import OF_PRECURSOR, OF_RUN
from dia_plugins.data.mapping import Mapper
from dia_plugins.normalization import assumptions, diagnostics, support, tuning
from dia_plugins.normalization.assumptions import Assumptions
from dia_plugins.normalization.batches import BATCHES, DRIFT, SCALES, Correction
from dia_plugins.normalization.comparison import compare_methods
from dia_plugins.normalization.diagnostics import component_table, cv_tables
from dia_plugins.normalization.run_bias import Normalization
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.tuning import (
    LOW_SIGNAL,
    MIN_BATCH_RUNS,
    MIN_FOR_CURVES,
    MIN_FOR_MEDIAN,
)
from skyline_tool.commands.steps.job import Job
from skyline_tool.commands.steps.normalize_input import HAS_STANDARDS, TOO_FEW, spiked_ions
from skyline_tool.exports.quantities import significant
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.skyline.areas import Areas
from skyline_tool.formats.skyline.runs import BLANK, STANDARD
from skyline_tool.ledger import Record, Urgent, first_few

NO_SIGNAL, LOW_GROUP = "no signal", "low group"

UNKNOWN_SAMPLES = (
    "No condition says which samples are alike, so batches and drift are corrected as far as the "
    "peptides of a protein show them to be technical. If samples were injected group by group, "
    "small real changes have been lost. Add the annotation Condition."
)

_NAME_THEM = (
    "Name proteins that are known not to change (unchanged_proteins), or use the raw values: "
    "they are kept as Area, beside each NormalizationFactor."
)
_LEFT_RAW = {
    BLANK: "Blanks",
    STANDARD: "Standards, and QCs of known concentration,",
    NO_SIGNAL: f"Runs with under {tuning.NO_SIGNAL:.0%} of the others' signal",
    LOW_GROUP: f"Samples that as a group have under {LOW_SIGNAL:.0%} of the signal",
}
_NOT_SCALED = {
    HAS_STANDARDS: "The assay has internal standards, whose ratios need no normalization",
    TOO_FEW: f"With under {MIN_FOR_CURVES} analytes it cannot be assumed that most are unchanged",
}
_STEPS = {
    BATCHES: "the batches",
    SCALES: "the batches' scales",
    DRIFT: "drift along the acquisition order",
}

_Tables = dict[str, pd.DataFrame]
_CHECK = ["Step", "Controls", "HeldOutCVWithout", "HeldOutCVWith", "Kept"]


class NormalizedFraction(NamedTuple):
    """The normalization of one fraction."""

    runs: pd.DataFrame  # with whether each is `Normalized`, and why it is `left_raw`
    scaled: Normalization
    final: Normalization  # with the correction of batches and drift in its bias
    named: Bools | None
    not_scaled: str  # HAS_STANDARDS or TOO_FEW
    correction: Correction | None = None
    batches: Sequence[str] = ()  # the names of those in the correction
    batch_warning: str = ""


def _fallbacks(
    outcome: NormalizedFraction, runs: pd.DataFrame, settings: NormalizationSettings
) -> Iterator[str]:
    """`runs` has the columns of runs.csv."""
    for kind, who in _LEFT_RAW.items():
        if len(own := runs[runs.Correction == kind]):
            yield f"{who} keep a factor of 1 and do not shape the reference: {_names(own)}."
    if runs.Normalized.nunique() > 1:
        yield "Not all runs are normalized. The column Normalized is False for the raw ones."
    runs = runs[~runs.Correction.isin(_LEFT_RAW)]
    if outcome.not_scaled:
        yield (
            f"{_NOT_SCALED[outcome.not_scaled]}, so the runs are not scaled. To scale them, set "
            'method = "median", or name what is unchanged (unchanged, unchanged_proteins).'
        )
    elif settings.method != "none" and len(runs) < 2:
        yield "Normalization needs two runs or more, so every factor is 1."
    elif settings.method != "none":
        yield from _on_scaling(outcome.scaled, runs, settings)
    if outcome.correction:
        yield from _on_batches(outcome.correction, outcome.runs)


def _on_batches(correction: Correction, runs: pd.DataFrame) -> Iterator[str]:
    for check in correction.checks:
        if not check.kept:
            judges = "controls" if check.controls else "samples"
            yield (
                f"Correcting {_STEPS[check.step]} would take the CV of held-out {judges} from "
                f"{check.cv_without:.1%} to {check.cv_with:.1%}, so that is not done."
            )
            continue
        if check.controls:
            yield (
                "The controls helped to correct batches or drift, so their normalized values look "
                "steadier than they are. Quote the held-out CV of batch_checks.csv instead."
            )
        elif check.step == BATCHES:
            yield "No pooled QC is in three runs and two batches, so none checks the correction."
        if check.step == DRIFT and (untimed := runs.hours.isna()).any():
            yield f"Runs without a time are not corrected for drift: {_names(runs[untimed])}."
        if runs.in_small_batch.any():
            names = _names(runs[runs.in_small_batch])
            yield Urgent(f"Batches of under {MIN_BATCH_RUNS} runs are not corrected: {names}.")


def _on_scaling(
    result: Normalization, runs: pd.DataFrame, settings: NormalizationSettings
) -> Iterator[str]:
    is_named = result.unchanged_set == "named"
    if len(left := runs[runs.Correction == "none"]):
        lack = "no named precursor" if is_named else f"under {MIN_FOR_MEDIAN} usable precursors"
        yield Urgent(f"Runs that share {lack} with others are not normalized: {_names(left)}.")
    if result.stepped_down:
        which = "all" if result.unchanged_set == "all" else "the unchanged"
        yield (
            "Curves do no better than one factor on held-out proteins, so each run gets the median "
            f"ratio of {which} precursors."
        )
        return
    few = runs[runs.PrecursorsInFit.between(1, MIN_FOR_CURVES - 1)]
    if len(few) and settings.method != "low-cv":
        yield (
            f"Runs with under {MIN_FOR_CURVES} precursors to fit on get no curves, only their "
            f"median ratio: {_names(few)}."
        )
        if not is_named and len(few) + len(left) == len(runs):
            yield Urgent(f"The median is right only if most targets stay the same. {_NAME_THEM}")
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


def _doubts(
    outcome: NormalizedFraction,
    runs: pd.DataFrame,
    checks: Assumptions,
    settings: NormalizationSettings,
) -> Iterator[str]:
    if outcome.batch_warning:
        yield outcome.batch_warning
    if not runs.PrecursorsInFit.any():
        return
    if outcome.scaled.unchanged_set == "named":
        if checks.named_disagree:
            yield (
                "The precursors named as unchanged disagree: they still vary "
                f"{2**checks.named_sd:.1f}-fold (SD) between runs. Check their peaks."
            )
        return
    if support.is_small(outcome.scaled.reference.ions) and not settings.asks_for_scaling:
        yield (
            "The few analytes all rise and fall together, which is taken for unequal loading. If "
            "the runs are a dilution series, type them as Standard, or use the raw values in Area."
        )
    if (low := checks.low_runs).any():
        yield (
            f"Some runs have as little as {checks.signal[low].min():.1%} of the others' signal: "
            f"{_names(runs[low])}. They are taken for poor injections, and scaled. If they truly "
            "hold less, give them a Condition of their own."
        )
    if len(group := runs[runs.Correction == LOW_GROUP]):
        yield (
            "Some samples have far less signal as a group, as the controls of a pull-down do, and "
            f"are left raw: {_names(group)}. For them, the assumption that most precursors are "
            "unchanged fails. To scale them, name proteins that are (unchanged_proteins)."
        )
    if len(empty := runs[runs.Correction == NO_SIGNAL]):
        yield (
            f"Some runs have nearly no signal, and are left raw: {_names(empty)}. For them, the "
            "assumption that most precursors are unchanged fails."
        )
    if checks.many_changed:
        verdict = "fails" if checks.most_changed else "barely holds"
        yield (
            f"{checks.changed_share:.0%} of the proteins clearly differ between runs, so the "
            f"assumption that most are unchanged {verdict}. {_NAME_THEM}"
        )


def _names(runs: pd.DataFrame) -> str:
    return first_few(runs.ReplicateName.tolist())


@dataclass
class Diagnostics:
    """`add` each fraction, then `write`."""

    job: Job
    settings: NormalizationSettings
    areas: Areas
    map_runs: Mapper
    _tables: dict[str, list[pd.DataFrame]] = field(default_factory=lambda: defaultdict(list))
    _records: list[Record] = field(default_factory=list)

    def add(self, outcome: NormalizedFraction) -> None:
        tables = self._of_runs(outcome) | self._of_batches(outcome)
        runs = tables["runs"].assign(ReplicateName=outcome.runs.ReplicateName.to_numpy())
        checks = assumptions.check(outcome.final, runs.MedianFactor.to_numpy())
        for note in _fallbacks(outcome, runs, self.settings):
            self.job.ledger.note(note)
        warnings = list(_doubts(outcome, runs, checks, self.settings))
        for warning in warnings:
            self.job.ledger.warn(warning)
        self._records.append(
            {
                "unchanged": outcome.scaled.unchanged_set,
                "not_scaled": outcome.not_scaled,
                "stepped_down": outcome.scaled.stepped_down,
                "changed_share": _rounded(checks.changed_share),
                "batch_source": outcome.runs.batch_source.iloc[0],
                "warnings": warnings,
            }
        )
        for name, table in tables.items():
            if "run" in table:
                table = table.assign(run=outcome.runs.index[table.run])
            if self.areas.runs.fraction.any():
                table = table.assign(Fraction=outcome.runs.fraction.iloc[0] + 1)
            self._tables[name].append(table)

    def write(self) -> None:
        tables = {
            name: pd.concat([one for one in own if len(one)] or own, ignore_index=True)
            for name, own in self._tables.items()
        }
        tables["ranks"] = diagnostics.rank_summary(tables["ranking"])
        runs = self.job.named(self.areas.runs)[OF_RUN]
        for name, table in tables.items():
            measures = table.select_dtypes(["float32", "float64"])
            table = table.assign(
                **{str(n): significant(x.to_numpy(float), 7) for n, x in measures.items()}
            )
            if "run" in table:
                columns = [*OF_RUN[:-1], *table.columns.drop("run"), "Report"]
                table = table.sort_values("run", kind="stable").join(runs, "run")[columns]
            write_table(table, self.job.folder.staged / f"tables/normalization/{name}.csv")
        self.job.record["normalization"] = self._record(tables)

    def _of_runs(self, outcome: NormalizedFraction) -> _Tables:
        scaled, runs = outcome.scaled, outcome.runs.reset_index(drop=True)
        analytes = self.areas.precursors.drop_duplicates("analyte")
        charge = analytes.PrecursorCharge.to_numpy(float, na_value=np.nan)
        own = diagnostics.run_table(outcome.final)
        own["Correction"] = own.Correction.mask(runs.left_raw != "", runs.left_raw)
        tables = {
            "runs": own.join(runs[["Condition", "Role", "Batch", "Normalized"]], "run"),
            "curves": diagnostics.curve_table(scaled),
            "drifts": diagnostics.drift_table(scaled),
            "ranking": diagnostics.ranking_table(scaled),
            "components": component_table(outcome.final).join(
                runs[["Condition", "Role", "Batch"]], "run"
            ),
            **diagnostics.residual_tables(scaled, charge, self.map_runs),
        }
        tables["cvs"], by_ion = cv_tables(outcome.final, runs.Condition)
        tables["precursors"] = self._names().join(by_ion, how="inner")
        condition = pd.factorize(runs.Condition.mask(runs.Condition == ""))[0]
        tables["methods"], tables["density"] = compare_methods(
            scaled, self.settings, outcome.named, condition, self.map_runs
        )
        if outcome.not_scaled:
            tables["methods"]["Chosen"] = tables["methods"].Method == "none"
        if pattern := self.settings.spike_pattern:
            spiked = spiked_ions(self.areas.precursors, pattern, self.job.paths[0])
            tables["spike_in"] = diagnostics.spike_table(outcome.final, spiked)
        return tables

    def _of_batches(self, outcome: NormalizedFraction) -> _Tables:
        if not (correction := outcome.correction) or not correction.checks:
            return {}
        tables = {"batch_checks": pd.DataFrame(correction.checks).set_axis(_CHECK, axis=1)}
        if len(correction.location):
            ion, batch = np.nonzero(correction.location.T)
            effects = self._names().take(ion)
            tables["batch_effects"] = effects.assign(
                Batch=np.array(outcome.batches, object)[batch],
                Log2Location=correction.location[batch, ion],
                Scale=correction.scale[batch],
            )
        return tables

    def _names(self) -> pd.DataFrame:
        """By analyte."""
        return self.areas.precursors.drop_duplicates("analyte", ignore_index=True)[OF_PRECURSOR[:3]]

    def _record(self, tables: _Tables) -> Record:
        """Counts are over all fractions, and the rest is of the first."""
        ranking, cvs, ions = tables["ranking"], tables["cvs"], tables["precursors"]
        overall = cvs[cvs.Condition == ""].groupby("Stage").Median.median()
        checks = tables.get("batch_checks", pd.DataFrame(columns=_CHECK))
        return (
            {"method": self.settings.method}
            | self._records[0]
            | {
                "precursors": len(ions),
                "precursors_unchanged": int(ions.Unchanged.sum()),
                "runs_by_correction": dict(
                    Counter(tables["runs"].Correction.tolist()).most_common()
                ),
                **{f"median_cv_{s}": _rounded(overall.get(s, np.nan)) for s in ("before", "after")},
                "ranked_first": dict(Counter(ranking.Variable[ranking.Rank == 1]).most_common()),
                "used": dict(Counter(ranking.Variable[ranking.Used.astype(bool)]).most_common()),
                "batches": tables["runs"].Batch[tables["runs"].Normalized].nunique(),
                "batch_steps": [
                    {"step": step, "kept": bool(kept), "held_out_cvs": list(map(_rounded, cvs))}
                    for step, _, *cvs, kept in checks[_CHECK].itertuples(index=False)
                ],
                "warnings": list(
                    dict.fromkeys(w for one in self._records for w in one["warnings"])
                ),
            }
        )


def _rounded(share: float) -> float | None:
    return None if np.isnan(share) else round(float(share), 4)

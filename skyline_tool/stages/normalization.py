"""Fit the normalization of a study, and write its diagnostics."""

from collections import Counter

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools
from dia_plugins.mapping import MapAnalytes, map_in_turn
from dia_plugins.normalization import assumptions, diagnostics
from dia_plugins.normalization.comparison import compare_methods
from dia_plugins.normalization.ions import ions_of
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.study import Normalization, normalize
from dia_plugins.normalization.variation import cv_tables
from skyline_tool.advice import normalization as advice
from skyline_tool.exports import normalized as writer
from skyline_tool.exports.schemas import OF_PRECURSOR, OF_RUN
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.skyline.areas import Areas
from skyline_tool.ledger import Record
from skyline_tool.stages import normalize_input as given
from skyline_tool.stages.job import Job


def fit_normalization(
    job: Job, settings: NormalizationSettings, areas: Areas, map_runs: MapAnalytes = map_in_turn
) -> Normalization:
    """Fit, write the diagnostics and add to the record. `map_runs` may use workers."""
    path, precursors = job.paths[0], areas.precursors
    blank = given.blank_runs(areas.runs, settings.blank_pattern)
    ions = ions_of(areas, blank, from_heavy=settings.unchanged == "heavy")
    is_target = ~precursors.drop_duplicates("analyte").IsDecoy.to_numpy(bool)
    unusable = (np.isfinite(ions.logs) & ~ions.trusted).sum(0)[is_target].sum()
    job.ledger.skip("peaks not fitted in normalization: not usable", int(unusable))
    given.note_unknown_masses(precursors, job.ledger)
    named = given.named_ions(precursors, ions, settings, path, job.ledger)
    base = given.base_run(areas.runs, ions, settings.base_run, path)
    pattern = settings.spike_pattern
    spiked = given.spiked_ions(precursors, pattern, path) if pattern else None
    with job.progress.task("Normalizing", 2) as advance:
        result = normalize(ions, settings, named, base, map_runs=map_runs)
        advance(1)
        tables = _diagnostics(result, settings, areas, named, map_runs)
        if spiked is not None:
            tables["spike_in"] = diagnostics.spike_table(result, spiked)
        advance(1)
    runs = tables["runs"] = tables["runs"].join(areas.runs.Condition, "run")
    runs.loc[blank, "Correction"] = "blank"
    for name, table in tables.items():
        _write_diagnostic(job, name, table, job.named(areas.runs))
    runs = runs.join(areas.runs.ReplicateName, "run")
    for note in advice.notes(result, runs, settings):
        job.ledger.note(note)
    job.record["normalization"] = _record(result, settings, runs, tables["ranking"], tables["cvs"])
    return result


def _diagnostics(
    result: Normalization,
    settings: NormalizationSettings,
    areas: Areas,
    named: Bools | None,
    map_runs: MapAnalytes,
) -> dict[str, pd.DataFrame]:
    analytes, conditions = areas.precursors.drop_duplicates("analyte"), areas.runs.Condition
    charge = analytes.PrecursorCharge.to_numpy(float, na_value=np.nan)
    condition = pd.factorize(conditions.mask(conditions == ""))[0]
    tables = {
        "runs": diagnostics.run_table(result),
        "curves": diagnostics.curve_table(result),
        "drifts": diagnostics.drift_table(result),
        "ranking": diagnostics.ranking_table(result),
        **diagnostics.residual_tables(result, charge, map_runs),
    }
    tables["ranks"] = diagnostics.rank_summary(tables["ranking"])
    tables["cvs"], own = cv_tables(result, conditions)
    names = analytes[OF_PRECURSOR[:3]].reset_index(drop=True)
    tables["precursors"] = names.join(own, how="inner")
    tables["methods"], tables["density"] = compare_methods(
        result, settings, named, condition, map_runs
    )
    return tables


def _write_diagnostic(job: Job, name: str, table: pd.DataFrame, runs: pd.DataFrame) -> None:
    path = job.folder.staged / f"tables/normalization/{name}.csv"
    measures = table.select_dtypes(["float32", "float64"])
    table = table.assign(
        **{str(n): writer.significant(x.to_numpy(float), 7) for n, x in measures.items()}
    )
    if "run" in table:
        columns = [*OF_RUN[:-1], *table.columns.drop("run"), "Report"]
        table = table.join(runs[OF_RUN], "run")[columns]
    write_table(table, path)


def _record(
    result: Normalization,
    settings: NormalizationSettings,
    runs: pd.DataFrame,
    ranking: pd.DataFrame,
    cvs: pd.DataFrame,
) -> Record:
    checks = assumptions.check(result, runs.MedianFactor.to_numpy())
    overall = cvs[cvs.Condition == ""].set_index("Stage").Median
    shares = {"changed_share": checks.changed_share} | {
        f"median_cv_{stage}": overall.get(stage, np.nan) for stage in ("before", "after")
    }
    return {
        "method": settings.method,
        "unchanged": result.unchanged_set,
        "precursors": int(result.reference.ions.trusted.any(0).sum()),
        "precursors_unchanged": int(result.unchanged.sum()),
        "runs_by_correction": dict(Counter(runs.Correction.tolist()).most_common()),
        **{name: None if np.isnan(x) else round(float(x), 4) for name, x in shares.items()},
        "ranked_first": dict(Counter(ranking.Variable[ranking.Rank == 1]).most_common()),
        "used": dict(Counter(ranking.Variable[ranking.Used.astype(bool)]).most_common()),
        "warnings": list(advice.warnings(result, runs, checks)),
    }

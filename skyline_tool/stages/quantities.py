"""Quantify the precursors of a study, normalize them, and roll them up into proteins."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools, Floats, Records
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.parts import Part, Stored
from dia_plugins.quantification.fragments import quantify_part
from dia_plugins.tables import Findings, declare, table_of
from dia_plugins.verdict import Verdict, verdicts_of
from skyline_tool.formats.skyline.areas import Areas
from skyline_tool.stages.curation import Analysis
from skyline_tool.stages.dropouts import dropouts_of, mark_dropouts
from skyline_tool.stages.fractions import fractions_of
from skyline_tool.stages.job import Job
from skyline_tool.stages.normalization import fit_normalization
from skyline_tool.stages.proteins import protein_groups, write_proteins

_QUANTIFIED = declare(
    precursor=np.int32,
    run=np.int32,
    quantity=float,
    relative_error=np.float32,
    time_min=np.float32,
    verdict=np.int8,
    protein_q=float,
    protein_passes=bool,
)


def quantify_study(
    job: Job, analysis: Analysis, normalization: NormalizationSettings | None = None
) -> Analysis:
    """With a `normalization`, that is fitted on the quantities. Writes the protein tables."""
    study = analysis.study
    step = partial(quantify_part, analysis.findings, analysis.calibration)
    analysis = replace(
        analysis,
        findings=study.partition.compute("Quantifying", step),
        protein_groups=protein_groups(study.partition.identities, job.ledger),
    )
    areas, is_measured = _areas(analysis)
    areas.runs["fraction"] = fractions_of(areas, job.ledger)
    if len(dropouts := dropouts_of(areas, is_measured, analysis.calibration)):
        analysis = replace(analysis, findings=mark_dropouts(job, analysis, dropouts))
        areas = replace(_areas(analysis)[0], runs=areas.runs)
    log_bias: Floats | None = None
    if normalization:
        log_bias, areas.runs["Normalized"] = fit_normalization(
            job, normalization, areas, study.partition.map_analytes
        )
    write_proteins(job, areas, is_measured, log_bias)
    return replace(analysis, study=replace(study, runs=areas.runs), log_bias=log_bias)


def _areas(analysis: Analysis) -> tuple[Areas, Bools]:
    """The (run, precursor) quantities, with a column under each protein; and which exist."""
    study, keys = analysis.study, ["analyte", "label", "ProteinName"]
    precursors = study.transitions.drop_duplicates(keys).sort_values(keys, ignore_index=True)
    first = study.partition.identities.first_precursor
    shape = len(study.runs), first[-1]
    quantity, (time_min, error) = np.full(shape, np.nan), np.full((2, *shape), np.nan, np.float32)
    verdict, is_measured = np.full(shape, Verdict.NO_PEAK, np.int8), np.zeros(shape, bool)
    protein_q, protein_passes = np.full(first[-1], np.nan), np.ones(first[-1], bool)
    for peaks in study.partition.collect(partial(_quantified, analysis.findings)):
        at = peaks["run"], peaks["precursor"]
        quantity[at], time_min[at] = peaks["quantity"], peaks["time_min"]
        verdict[at], is_measured[at], error[at] = peaks["verdict"], True, peaks["relative_error"]
        protein_q[at[1]], protein_passes[at[1]] = peaks["protein_q"], peaks["protein_passes"]
    analyte = precursors.analyte.to_numpy()
    column = first[analyte] + precursors.label.to_numpy()
    precursors = precursors.assign(
        ProteinGroup=pd.Series(analysis.protein_groups).array[analyte],
        ProteinQValue=protein_q[column].round(8),
        protein_passes=protein_passes[column],
    )
    own = column if len(column) > first[-1] else slice(None)
    matrices = (one[:, own] for one in (quantity, time_min, verdict, error))
    return Areas(study.runs.copy(), precursors, *matrices), is_measured[:, own]


def _quantified(stored: Stored[Findings], part: Part) -> Records:
    findings = stored.of(part)
    peaks, confidence = findings.peaks, findings.confidence
    assert findings.quantity is not None and findings.quantity_error is not None
    positive = np.where(findings.quantity > 0, findings.quantity, np.nan)
    rows = table_of(
        _QUANTIFIED,
        len(peaks),
        precursor=part.precursors_of(peaks),
        run=peaks["run"],
        quantity=findings.quantity.round(3),
        relative_error=(findings.quantity_error / positive).clip(max=1e3),
        time_min=peaks["apex_min"].round(4),
        verdict=verdicts_of(findings),
        protein_passes=True,
    )
    if confidence is not None and findings.has_q_values:
        rows["protein_q"] = confidence["protein_q"]
        rows["protein_passes"] = confidence["protein_passes"]
    return rows

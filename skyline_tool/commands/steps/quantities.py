"""Quantify the precursors of a study, find lost signal, normalize, and roll up into proteins."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dia_plugins.calibration.chromatograms import Calibration
from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.parts import Part, Stored
from dia_plugins.data.tables import Findings, declare, table_of
from dia_plugins.data.verdict import Verdict, is_usable, verdicts_of
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.quantification.dropouts import DROPOUT, Witnesses, find_dropouts, with_dropouts
from dia_plugins.quantification.labels import in_every_label
from dia_plugins.quantification.precursors import quantify_part
from skyline_tool.commands.steps.curation import Analysis
from skyline_tool.commands.steps.design import fractions_of
from skyline_tool.commands.steps.job import Job
from skyline_tool.commands.steps.normalization import fit_normalization
from skyline_tool.commands.steps.roll_up import roll_up_study, with_protein_groups
from skyline_tool.formats.skyline.areas import Areas
from skyline_tool.ledger import first_few

_CLEAR_ERROR = 0.1  # relative; such a peak is not lost by being a few times lower
_PLACE = "{replicate} from {start_min:.2f} to {end_min:.2f} min"
_MAX_PEAKS, _LEAST_PRECURSORS = 5_000_000, 2000

_QUANTIFIED = declare(
    precursor=np.int32,
    run=np.int32,
    quantity=float,
    relative_error=np.float32,
    paired_share=np.float32,
    time_min=np.float32,
    verdict=np.int8,
    protein_q=float,
    protein_passes=bool,
)


def dropouts_of(areas: Areas, is_measured: Bools, calibration: Calibration) -> Records:
    """Rows of DROPOUT. Runs are compared with those of their fraction."""
    found = [np.zeros(0, DROPOUT)]
    for _, own in areas.runs.groupby("fraction"):
        runs = own.index.to_numpy()
        if len(runs) > 1 and len(columns := _witnesses(areas, runs)):
            at = np.ix_(runs, columns)
            checks = is_usable(areas.verdict[at]), areas.verdict[at] == Verdict.SIGNAL_LOST
            peaks = Witnesses(areas.area[at], areas.time_min[at], is_measured[at], *checks)
            found.append(find_dropouts(peaks, runs, calibration))
    return np.concatenate(found)


def _witnesses(areas: Areas, runs: Ints) -> Ints:
    """One precursor of each peptide that is clear in half of the runs."""
    assert areas.relative_error is not None
    clear = sum(
        (is_usable(areas.verdict[run]) & (areas.relative_error[run] < _CLEAR_ERROR)).astype(int)
        for run in runs
    )
    rows = areas.precursors[(2 * clear >= len(runs)) & ~areas.precursors.IsDecoy]
    columns = rows.drop_duplicates("PeptideModifiedSequence").index.to_numpy()
    return columns[:: len(columns) // max(_MAX_PEAKS // len(runs), _LEAST_PRECURSORS) + 1]


def mark_dropouts(job: Job, analysis: Analysis, dropouts: Records) -> Stored[Findings]:
    """They go into the record, from which the review page takes them."""
    names = analysis.study.runs.ReplicateName
    job.record["dropouts"] = [
        {"run": run, "replicate": names[run], "start_min": start_min, "end_min": end_min}
        for run, start_min, end_min in dropouts.tolist()
    ]
    places = [_PLACE.format(**one) for one in job.record["dropouts"]]
    job.ledger.warn(
        f"The signal is lost in {first_few(places, 6)}, as from a gap in the scans or a failing "
        "spray. The peaks there are not usable. Check these runs, and consider repeating them."
    )
    step = partial(_marked, analysis.findings, dropouts, analysis.calibration.fwhm_min)
    return analysis.study.partition.compute("Marking dropouts", step)


def _marked(stored: Stored[Findings], dropouts: Records, fwhm_min: float, part: Part) -> Findings:
    return with_dropouts(stored.of(part), dropouts, fwhm_min)


def quantify_study(
    job: Job, analysis: Analysis, normalization: NormalizationSettings | None = None
) -> Analysis:
    """With a `normalization`, that is fitted on the quantities. Writes peptides and proteins."""
    study = analysis.study
    step = partial(quantify_part, analysis.findings, analysis.calibration)
    analysis = replace(analysis, findings=study.partition.compute("Quantifying", step))
    areas, is_measured = _areas(analysis)
    areas.runs["fraction"] = fractions_of(areas, job.ledger)
    if len(dropouts := dropouts_of(areas, is_measured, analysis.calibration)):
        analysis = replace(analysis, findings=mark_dropouts(job, analysis, dropouts))
        areas = replace(_areas(analysis)[0], runs=areas.runs)
    areas = with_protein_groups(areas, study.partition.identities, job.ledger)
    groups = areas.precursors.drop_duplicates("analyte").ProteinGroup.to_numpy(object)
    log_bias: Floats | None = None
    if normalization:
        log_bias, areas.runs["Normalized"] = fit_normalization(
            job, normalization, areas, study.partition.map_in_batches
        )
    rolled = roll_up_study(job, areas, is_measured, log_bias)
    study = replace(study, runs=areas.runs)
    return replace(analysis, study=study, protein_groups=groups, log_bias=log_bias, rolled=rolled)


def _areas(analysis: Analysis) -> tuple[Areas, Bools]:
    """The (run, precursor) quantities, with a column under each protein; and which exist."""
    study, keys = analysis.study, ["analyte", "label", "ProteinName"]
    precursors = study.transitions.drop_duplicates(keys).sort_values(keys, ignore_index=True)
    first = study.partition.identities.first_precursor
    shape = len(study.runs), first[-1]
    quantity = np.full(shape, np.nan)
    time_min, error, paired_share = np.full((3, *shape), np.nan, np.float32)
    verdict, is_measured = np.full(shape, Verdict.NO_PEAK, np.int8), np.zeros(shape, bool)
    protein_q, protein_passes = np.full(first[-1], np.nan), np.ones(first[-1], bool)
    for peaks in study.partition.collect(partial(_quantified, analysis.findings)):
        at = peaks["run"], peaks["precursor"]
        quantity[at], time_min[at] = peaks["quantity"], peaks["time_min"]
        verdict[at], is_measured[at], error[at] = peaks["verdict"], True, peaks["relative_error"]
        paired_share[at] = peaks["paired_share"]
        protein_q[at[1]], protein_passes[at[1]] = peaks["protein_q"], peaks["protein_passes"]
    analyte = precursors.analyte.to_numpy()
    column = first[analyte] + precursors.label.to_numpy()
    precursors = precursors.assign(
        ProteinQValue=protein_q[column].round(8),
        protein_passes=protein_passes[column],
    )
    own = column if len(column) > first[-1] else slice(None)
    matrices = (one[:, own] for one in (quantity, time_min, verdict, error, paired_share))
    return Areas(study.runs.copy(), precursors, *matrices), is_measured[:, own]


def _quantified(stored: Stored[Findings], part: Part) -> Records:
    findings = stored.of(part)
    peaks, confidence = findings.peaks, findings.confidence
    assert findings.quantities is not None
    quantity, error = findings.quantities["quantity"], findings.quantities["quantity_error"]
    positive = np.where(quantity > 0, quantity, np.nan)
    rows = table_of(
        _QUANTIFIED,
        len(peaks),
        precursor=part.precursors_of(peaks),
        run=peaks["run"],
        quantity=quantity.round(3),
        relative_error=(error / positive).clip(max=1e3),
        paired_share=_paired_share(findings, part),
        time_min=peaks["apex_min"].round(4),
        verdict=verdicts_of(findings),
        protein_passes=True,
    )
    if confidence is not None and findings.has_q_values:
        rows["protein_q"] = confidence["protein_q"]
        rows["protein_passes"] = confidence["protein_passes"]
    return rows


def _paired_share(findings: Findings, part: Part) -> Floats:
    """(peak,) of its quantity, in the fragments that every label has."""
    peaks, fragments, labels = findings.peaks, findings.fragments, part.identities.labels
    if fragments is None or max(map(len, labels)) == 1:
        return np.ones(len(peaks))
    peak, amount = fragments["peak"], np.nan_to_num(fragments["quantity"])
    kinds = pd.factorize(np.concatenate(labels))[0][
        part.precursors_of(peaks) - part.first_precursor
    ]
    rows = {"analyte": peaks["analyte"][peak], "transition": fragments["transition"]}
    is_paired = in_every_label(pd.DataFrame(rows | {"IsotopeLabelType": kinds[peak]}))
    paired, whole = (np.bincount(peak, own, len(peaks)) for own in (amount * is_paired, amount))
    return paired / np.where(whole > 0, whole, np.nan)

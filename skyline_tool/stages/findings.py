"""Turn what the steps found in chromatograms into tables, import files, counts and pictures."""

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.arrays import Ints, Records
from dia_plugins.curation import Curation
from dia_plugins.normalization.settings import NormalizationSettings
from skyline_tool.advice.curation import advise
from skyline_tool.dataset.reading import Study
from skyline_tool.exports import tables
from skyline_tool.exports.normalized import with_normalized_proteins
from skyline_tool.exports.peak_changes import ImportPlan
from skyline_tool.exports.quantities import protein_table
from skyline_tool.review.chromatograms import draw_chromatograms
from skyline_tool.review.precursors import precursor_section
from skyline_tool.review.scores import calibration_section, score_section
from skyline_tool.stages.job import Job
from skyline_tool.stages.normalization import add_normalized
from skyline_tool.stages.quantities import (
    Measured,
    target_peaks,
    write_proteins,
    write_quantities,
)


class Findings(NamedTuple):
    curation: Curation
    confidence: Records | None  # None without scoring
    quantities: Measured | None
    verdicts: Ints  # (peak,)


def write_findings(
    job: Job, study: Study, findings: Findings, normalization: NormalizationSettings | None
) -> None:
    curation, settings = findings.curation, findings.curation.settings
    advise(study, curation, job.ledger)
    peaks = tables.peak_table(study, curation, findings.confidence, findings.verdicts)
    if findings.quantities:
        peaks = write_quantities(job, study, findings.quantities, curation.calibration, peaks)
        if normalization:
            peaks = add_normalized(job, normalization, study, peaks)
        tabulate = with_normalized_proteins if normalization else protein_table
        write_proteins(job, [tabulate(target_peaks(peaks), job.ledger)], study.reports)
    transitions = tables.transition_table(study, curation)
    alignment = tables.alignment_table(study, curation)
    for name, table, columns in (
        ("peaks", peaks, tables.PEAK_COLUMNS),
        ("transitions", transitions, tables.TRANSITION_COLUMNS),
        ("alignment", alignment, tables.ALIGNMENT_COLUMNS),
    ):
        tables.write_results(
            table, columns, study.reports, job.folder.staged / f"tables/{name}.csv"
        )
    plan = ImportPlan("boundaries" in settings.steps, settings.keep_manual_peaks)
    flags = transitions if "transitions" in settings.steps else None
    job.write_imports(study.reports, plan, peaks, flags)
    _record_curation(job, study, curation, peaks, transitions)
    offsets_ppm = pd.Series(curation.calibration.mass.offset_ppm, study.runs.ReplicateName)
    job.review += [
        precursor_section(
            peaks, transitions, partial(draw_chromatograms, study.store, transitions)
        ),
        score_section(peaks, job.record),
        calibration_section(alignment, offsets_ppm),
    ]


def _record_curation(
    job: Job, study: Study, curation: Curation, peaks: pd.DataFrame, transitions: pd.DataFrame
) -> None:
    targets = peaks.filter(["moved", "PeakStatus", "Suitable", "Usable"])[~peaks.IsDecoy]
    offered = transitions[~transitions.IsDecoy]
    dropped = offered[offered.InputQuantitative & ~offered.Quantitative]
    counts = {
        "runs": len(study.runs),
        "analytes": len(study.store),
        "target_transitions": len(offered),
        "target_transitions_dropped": dict(sorted(Counter(dropped.Reason.tolist()).items())),
        "target_peaks": len(targets),
        "target_peaks_moved": int(targets.moved.sum()),
        "target_peaks_by_status": dict(sorted(Counter(targets.PeakStatus.tolist()).items())),
        "target_peaks_usable": int(targets.Usable.sum()),
        "decoy_peaks": len(peaks) - len(targets),
    }
    calibration = curation.calibration
    learned = {
        "peak_fwhm_min": calibration.fwhm_min,
        "mass_tolerance_ppm": calibration.mass.tolerance_ppm if study.has_mass_errors else np.nan,
    }
    if cutoff := curation.cutoff:
        counts["target_peaks_suitable"] = int(targets.Suitable.sum())
        counts["decoy_peaks_suitable"] = int(peaks.Suitable.sum() - targets.Suitable.sum())
        learned |= {"score_cutoff": cutoff.score, "estimated_fdr": cutoff.estimated_fdr}
    job.record["counts"] |= counts
    job.record["calibration"] = {
        key: None if np.isnan(x) else round(x, 6) for key, x in learned.items()
    }

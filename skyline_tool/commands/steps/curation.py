"""Open a study, curate it, and judge the suitability of its peaks."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dia_plugins.calibration.chromatograms import Calibration
from dia_plugins.curation.curating import curate_parts, judge_parts, reassess_parts
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.curation.suitability import Cutoff
from dia_plugins.data.arrays import Floats
from dia_plugins.data.parts import Stored
from dia_plugins.data.tables import Findings
from skyline_tool.commands.advice.decoys import warn_of_false_decoys
from skyline_tool.commands.steps.job import Job
from skyline_tool.errors import InputError
from skyline_tool.exports.quantities import Rolled
from skyline_tool.formats.skyline.identities import lighter_twins
from skyline_tool.formats.skyline.runs import QC, STANDARD, sample_types
from skyline_tool.store.study import Study, read_study


@dataclass(frozen=True)
class Analysis:
    """How far a study has come. Each stage returns a fuller copy."""

    study: Study
    settings: CurationSettings
    calibration: Calibration
    curated: Stored[Findings]
    findings: Stored[Findings]  # the latest
    cutoff: Cutoff | None = None  # of suitability
    protein_groups: NDArray[np.object_] | None = None  # by analyte
    log_bias: Floats | None = None  # (run, analyte) of normalization
    rolled: Rolled | None = None
    decided: frozenset[str] = frozenset()  # the steps in whose work the analyst has had a say


@contextmanager
def open_study(job: Job, annotations: Mapping[str, str] | None = None) -> Iterator[Study]:
    """Read the inputs into parts, or go on from those of an interrupted try at the same job."""
    with job.announcing_compilation(), job.resuming() as folder, job.working():
        study = read_study(job.paths, folder, job.workers, job.ledger, annotations)
        job.reports = study.reports
        if not study.is_measured.any():
            remedy = "Check that the document shows chromatograms and its .skyd file is beside it"
            path = study.reports[0].path
            raise InputError(path, "has no chromatograms", f"{remedy}, then export again")
        warn_of_false_decoys(study.transitions, job.ledger)
        yield study


def curate_study(study: Study, settings: CurationSettings) -> Analysis:
    if "boundaries" not in settings.steps and not study.has_peaks:
        remedy = "Add the step boundaries, which finds them"
        raise InputError(study.reports[0].path, "has no peak boundaries", remedy)
    twins = lighter_twins(study.transitions)
    is_spiked = sample_types(study.runs).isin((STANDARD, QC)).to_numpy()
    curated, calibration = curate_parts(study.partition, twins, settings, is_spiked)
    return Analysis(study, settings, calibration, curated, curated)


def judge_study(analysis: Analysis) -> Analysis:
    """If the settings ask for suitability. Peaks that have moved since curation are scored anew."""
    parts, settings, findings = analysis.study.partition, analysis.settings, analysis.findings
    if "suitability" not in settings.steps:
        return analysis
    if is_scored := findings != analysis.curated:
        findings = reassess_parts(parts, analysis.curated, findings, analysis.calibration, settings)
    findings, cutoff = judge_parts(parts, findings, settings, is_scored)
    return replace(analysis, findings=findings, cutoff=cutoff)

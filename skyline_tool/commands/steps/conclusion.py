"""The end of every analysis of chromatograms: keep it for review, then make the results of it."""

from dia_plugins.curation.decisions import Overlay
from dia_plugins.normalization.settings import NormalizationSettings
from skyline_tool.commands.steps.curation import Analysis
from skyline_tool.commands.steps.decisions import decide_study
from skyline_tool.commands.steps.findings import publish_findings
from skyline_tool.commands.steps.input_q_values import follow_input_q_values
from skyline_tool.commands.steps.job import Job
from skyline_tool.ledger import Record
from skyline_tool.store.archive import save_study
from skyline_tool.version import __version__


def conclude(job: Job, analysis: Analysis, quantify: bool) -> Record:
    analysis, study = follow_input_q_values(job, analysis), analysis.study
    job.describe([*job.runs_read, *study.reports, *study.boundary_files])
    job.note_internal_standard()
    so_far = {
        "skydia_version": __version__,
        "command": job.command,
        "document": job.document and str(job.document.resolve()),
        "quantify": quantify,
        "record": job.record,
        "ledger": job.ledger.as_record(),
        "outputs": job.folder.staged_names(),
    }
    overlay = Overlay(analysis.calibration, analysis.settings, analysis.cutoff)
    save_study(job.folder.staged, study, analysis.findings, overlay, so_far)
    return make_results(job, analysis, overlay, quantify)


def make_results(job: Job, analysis: Analysis, overlay: Overlay, quantify: bool) -> Record:
    """All that follows the analyst's decisions, and is done again when those change."""
    analysis = decide_study(job, analysis, overlay)
    if quantify:
        from skyline_tool.commands.steps.quantities import (
            quantify_study,  # `curate` need not load it
        )

        settings = job.record["settings"].get("normalization")
        analysis = quantify_study(job, analysis, settings and NormalizationSettings(**settings))
    return publish_findings(job, analysis)

"""Turn the findings of each part into tables, import files, counts and pictures."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.calibration.alignment import Alignment
from dia_plugins.data.arrays import Bools, Floats, Records
from dia_plugins.data.mapping import refuse_many_faults
from dia_plugins.data.parts import Part, Stored
from dia_plugins.data.tables import Findings, Status
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.quantification.performance import is_worse
from dia_plugins.search.entries import LibraryEntry, best_identified, library_entries
from skyline_tool.commands.steps.curation import (
    NO_RESULT,
    Analysis,
    CurationOutcome,
    advise,
    note_what_was_left,
)
from skyline_tool.commands.steps.design import with_roles
from skyline_tool.commands.steps.job import Job
from skyline_tool.commands.steps.refined_library import write_library
from skyline_tool.exports import quantities, schemas, tables, wide
from skyline_tool.exports.destination import Destination, ImportPlan
from skyline_tool.exports.imports import ImportFiles
from skyline_tool.exports.msstats import MSstatsPlan
from skyline_tool.exports.performance import Series, performance_table, series_of
from skyline_tool.exports.quantities import normalized_columns
from skyline_tool.exports.run_quality import RunMeasures, measure_runs, quality_table, sample_stride
from skyline_tool.exports.shards import SavedShards, Shards
from skyline_tool.ledger import Record
from skyline_tool.store import archive
from skyline_tool.store.assembling import MEASUREMENTS, TRANSITIONS
from skyline_tool.store.chromatograms import checkpoints_of
from skyline_tool.web.report.chromatograms import Pictures, draw_chromatograms, pictures_of
from skyline_tool.web.report.overview import Overview, overview_of
from skyline_tool.web.report.parts import read_result
from skyline_tool.web.report.performance import medians_of, performance_section
from skyline_tool.web.report.precursors import precursor_section, review_list
from skyline_tool.web.report.runs import run_section
from skyline_tool.web.report.scores import score_section


class _Written(NamedTuple):
    """What the study needs to know of a part whose rows have been written."""

    shards: SavedShards
    overview: Overview
    runs: RunMeasures
    entries: list[LibraryEntry]
    skipped: dict[int, str]
    has_manual_peaks: Bools  # by analyte
    has_q_values: bool


_PICTURES = Stored[Pictures]("pictures")


def publish_findings(job: Job, analysis: Analysis) -> Record:
    """Write all results of the analysis, and put them in place of the earlier ones."""
    study, settings, calibration = analysis.study, analysis.settings, analysis.calibration
    runs = job.named(study.runs)
    plan = ImportPlan(
        "boundaries" in {*settings.steps, *analysis.decided}, settings.keep_manual_peaks
    )
    imported = runs[runs.in_document] if study.from_raw_runs else runs
    destinations = []
    if len(imported):
        destinations = job.destinations(study.transitions, imported, plan, study.repeated_locators)
    written = _write_parts(analysis, runs, destinations)
    outcome = CurationOutcome(
        settings,
        calibration,
        analysis.cutoff,
        {number: why for part in written for number, why in part.skipped.items()},
        np.concatenate([part.has_manual_peaks for part in written]),
        written[0].has_q_values,
    )
    refuse_many_faults(outcome.skipped, len(study.is_measured))
    advise(study, outcome, job.ledger)
    for part in written:
        job.add(part.shards)
    if analysis.protein_groups is not None:
        write_library(job, analysis, [entry for part in written for entry in part.entries])
        if not (written[0].has_q_values or "input_fdr" in job.record):
            usable = "suitable" if analysis.cutoff else "found"
            job.ledger.note(f"Without q-values, a peak is usable if it is {usable}.")
    alignment = tables.alignment_table(calibration.alignment, runs, settings.across_runs)
    job.write_table("alignment", alignment)
    job.join_files(destinations)
    _record(job, analysis)

    _report(job, analysis, written, runs, alignment)
    return job.publish()


def _report(
    job: Job,
    analysis: Analysis,
    written: list[_Written],
    runs: pd.DataFrame,
    alignment: pd.DataFrame,
) -> None:
    study, overview = analysis.study, Overview.joined([part.overview for part in written])
    offsets_ppm = analysis.calibration.mass.offset_ppm if study.has_mass_errors else None
    design = NormalizationSettings(**job.record["settings"].get("normalization", {}))
    quality = quality_table([part.runs for part in written], with_roles(runs, design), offsets_ppm)
    job.write_table("run_quality", quality)
    draw = partial(draw_chromatograms, study.partition, _PICTURES)
    job.sections += [run_section(quality, alignment), precursor_section(overview, draw)]
    if job.record["counts"].get("series"):
        series = read_result(job.folder.staged / "tables/performance.csv")
        job.record["performance"] = medians_of(series)
        job.sections.append(performance_section(series))
    job.sections.append(score_section(overview, job.record))
    if not job.carried_over:
        archive.save_list(job.folder.staged, review_list(overview, study.transitions))


def _write_parts(
    analysis: Analysis, runs: pd.DataFrame, destinations: list[Destination]
) -> list[_Written]:
    study, parts = analysis.study, analysis.study.partition
    writer = _Writer(
        analysis.findings,
        runs,
        destinations,
        analysis.calibration.alignment,
        schemas.telling_nothing(study.transitions),
        analysis.settings.chooses_transitions,
        "transitions" in {*analysis.settings.steps, *analysis.decided},
        series_of(runs),
        study.from_raw_runs,
        analysis.settings.min_score,
        sample_stride(len(parts.analytes), len(runs)),
    )

    def by_part(of_analytes: Any) -> list[Any]:
        return [None] * len(parts.parts) if of_analytes is None else parts.split(of_analytes)

    paths = [checkpoints_of(study.folder, n).folder / "shards" for n in range(len(parts.parts))]
    log_bias = None if analysis.log_bias is None else analysis.log_bias.T
    ends = ((part.first_analyte, part.first_analyte + len(part.analytes)) for part in parts.parts)
    rolled = [analysis.rolled and analysis.rolled.between(*own) for own in ends]
    own = paths, by_part(analysis.protein_groups), by_part(log_bias), rolled
    return list(map(parts.compute("Writing", writer.write, *own).of, parts.parts))


@dataclass(frozen=True)
class _Writer:
    findings: Stored[Findings]
    runs: pd.DataFrame
    destinations: list[Destination]
    alignment: Alignment
    unused_columns: list[str]
    chooses_transitions: bool
    sends_flags: bool
    series: list[Series]
    from_raw_runs: bool
    min_score: float
    stride: int  # of the sample for the runs' quality

    def write(
        self,
        part: Part,
        path: Path,
        groups: Records | None,
        log_bias: Floats | None,
        rolled: quantities.Rolled | None,
    ) -> _Written:
        """`groups` is by analyte, and `log_bias` by analyte and run."""
        findings, shards = self.findings.of(part), Shards()
        given = TRANSITIONS.of(part).drop(columns=self.unused_columns)
        given["Report"] = given.report.map(self.runs.groupby("report").Report.first())
        if groups is not None:
            given["ProteinGroup"] = pd.array(groups[given.analyte], str)
        transitions = tables.transition_table(findings, given, self.chooses_transitions)
        peaks = tables.peak_table(findings, MEASUREMENTS.of(part), given, self.runs)
        if log_bias is not None:
            own = log_bias[peaks.analyte, peaks.run]
            peaks = peaks.assign(**normalized_columns(peaks.Area.to_numpy(), own))
            peaks["NormalizedQuantity"] = (peaks.Quantity * peaks.NormalizationFactor).round(3)
        entries = []
        if rolled:
            peaks = rolled.with_ratios(peaks)
            entries = self._add_fragments(part, findings, peaks, given, rolled.msstats, shards)
        shards.add_table("peaks", peaks)
        shards.add_table("transitions", transitions)
        wide.add_precursor_tables(shards, peaks, self.runs)
        if self.series:
            self._add_performance(peaks, shards)
        if self.destinations:
            self._add_imports(peaks, transitions, shards)
        _count(peaks, transitions, self.min_score, shards)
        note_what_was_left(findings, part.identities.is_decoy, shards.ledger)
        part.checkpoints[_PICTURES.name] = pictures_of(peaks, transitions)
        by_hand = findings.peaks["analyte"][findings.peaks["status"] == Status.SET_BY_HAND]
        return _Written(
            shards.save(path),
            overview_of(peaks, transitions, part.first_analyte),
            measure_runs(peaks, self.stride, part.first_analyte),
            entries,
            {part.first_analyte + number: why for number, why in findings.skipped.items()},
            np.bincount(by_hand, minlength=len(part.analytes)) > 0,
            findings.has_q_values,
        )

    def _add_imports(self, peaks: pd.DataFrame, transitions: pd.DataFrame, shards: Shards) -> None:
        if self.from_raw_runs:  # the document lacks our decoys, and may lack runs and results
            is_of_run = self.runs.in_document.to_numpy()[peaks.run] & ~peaks.IsDecoy
            lacking = is_of_run & peaks.status.notna() & ~peaks.in_document
            shards.ledger.note_count(NO_RESULT, lacking.sum())
            peaks, transitions = peaks[peaks.in_document], transitions[~transitions.IsDecoy]
        for report in transitions.report.unique():
            files = ImportFiles(self.destinations[report], shards)
            if self.sends_flags:
                files.add_transitions(transitions[transitions.report == report])
            files.add_peaks(peaks if len(self.destinations) == 1 else peaks[peaks.report == report])

    def _add_performance(self, peaks: pd.DataFrame, shards: Shards) -> None:
        table = performance_table(peaks, self.runs, self.series, shards.ledger)
        shards.add_table("performance", table)
        better = is_worse(table.After.to_numpy(), table.Before.to_numpy())
        counts = {
            "series": len(table),
            "series_better": better.sum(),
            "series_worse": table.Worse.sum(),
        }
        shards.counts |= {name: int(count) for name, count in counts.items()}

    def _add_fragments(
        self,
        part: Part,
        found: Findings,
        peaks: pd.DataFrame,
        ions: pd.DataFrame,
        msstats: MSstatsPlan,
        shards: Shards,
    ) -> list[LibraryEntry]:
        """Adds the MSstats tables, and returns the library's entries."""
        assert found.fragments is not None
        # Each once, though a peptide may stand under several proteins
        targets = peaks[~peaks.IsDecoy & (peaks.peak >= 0) & ~peaks.peak.duplicated()]
        rows = pd.DataFrame(found.fragments).merge(
            targets[["peak", "analyte", "label", "run", "Usable"]]
        )
        intensity = rows.quantity.round(3).where(rows.Usable)
        msstats.add(shards, rows.assign(Intensity=intensity), ions, self.runs)
        best = targets[best_identified(found)[targets.peak]]
        spectra = quantities.fragment_table(found.fragments, best, ions)
        return library_entries(spectra, self.alignment, part.identities, shards.ledger)


def _count(
    peaks: pd.DataFrame, transitions: pd.DataFrame, min_score: float, shards: Shards
) -> None:
    is_target, offered = ~peaks.IsDecoy, transitions[~transitions.IsDecoy]
    counts = {
        "target_transitions": len(offered),
        "target_transitions_used_before": offered.InputQuantitative.sum(),
        "target_transitions_used_after": offered.Quantitative.sum(),
        "target_peaks": is_target.sum(),
        "target_peaks_moved": (peaks.moved & is_target).sum(),
        "target_peaks_usable": (peaks.Usable & is_target).sum(),
        "decoy_peaks": peaks.IsDecoy.sum(),
    }
    if "Suitable" in peaks:
        counts["target_peaks_suitable"] = (peaks.Suitable & is_target).sum()
        for when, score in (
            ("before", peaks.InputSuitabilityScore),
            ("after", peaks.SuitabilityScore),
        ):
            counts[f"target_peaks_good_{when}"] = ((score >= min_score) & is_target).sum()
        counts["decoy_peaks_suitable"] = (peaks.Suitable & peaks.IsDecoy).sum()
    shards.counts |= {name: int(count) for name, count in counts.items()}
    dropped = offered.Reason[offered.InputQuantitative & ~offered.Quantitative]
    statuses = peaks.PeakStatus[is_target]
    for name, texts in (
        ("target_transitions_dropped", dropped),
        ("target_peaks_by_status", statuses),
    ):
        shards.counts[name] = {str(text): int(n) for text, n in texts.value_counts().items() if n}


def _record(job: Job, analysis: Analysis) -> None:
    study, calibration = analysis.study, analysis.calibration
    job.record["counts"] |= {"runs": len(study.runs), "analytes": len(study.is_measured)}
    learned = {
        "peak_fwhm_min": calibration.fwhm_min,
        "mass_tolerance_ppm": calibration.mass.tolerance_ppm if study.has_mass_errors else np.nan,
    }
    if cutoff := analysis.cutoff:
        learned |= {"score_cutoff": cutoff.score, "estimated_fdr": cutoff.estimated_fdr}
    job.record["calibration"] = {
        key: None if np.isnan(x) else round(x, 6) for key, x in learned.items()
    }

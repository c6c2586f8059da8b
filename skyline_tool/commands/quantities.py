"""Quantify a study, and write its protein table, MSstats table and library."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools, Records
from dia_plugins.chromatograms.calibration import Calibration
from dia_plugins.curation import Curation
from dia_plugins.identities import Identities
from dia_plugins.mapping import MapAnalytes
from dia_plugins.quantification.fragments import Quantities, quantify
from dia_plugins.quantification.grouping import group_proteins
from dia_plugins.results import Status
from skyline_tool.commands.job import Job
from skyline_tool.reading.blocks import ReportFile
from skyline_tool.reading.report import Study
from skyline_tool.writing import quantities as writer
from skyline_tool.writing.blib import write_blib
from skyline_tool.writing.refined_library import library_entries
from skyline_tool.writing.tables import write_results
from skyline_tool.writing.text import write_table


class Measured(NamedTuple):
    found: Quantities
    trusted: Bools  # (peak,) protein quantities rest on these
    is_best: Bools  # (peak,) these give the library's spectra
    groups: list[str]  # each analyte's protein group


def measure(
    job: Job,
    study: Study,
    identities: Identities,
    curation: Curation,
    confidence: Records | None,
    map_analytes: MapAnalytes,
) -> Measured:
    peaks = curation.peaks
    is_target = ~identities.is_decoy[peaks["analyte"]]
    trusted, is_best = _trusted(job, curation, confidence), np.zeros(len(peaks), bool)
    if confidence is not None:
        is_best = _best_identified(peaks, confidence) & is_target
    curated = peaks, curation.transitions, curation.calibration
    found = quantify(study.store, *curated, trusted, is_best, map_analytes)
    detections = np.bincount(peaks["analyte"], trusted & is_target, len(study.store)).astype(int)
    groups = [";".join(own) for own in group_proteins(identities.proteins, detections)]
    return Measured(found, trusted, is_best, groups)


def write_quantities(
    job: Job, study: Study, measured: Measured, calibration: Calibration, table: pd.DataFrame
) -> pd.DataFrame:
    """Returns the table of peaks with its quantities and protein groups."""
    table = table.assign(
        Quantity=np.append(measured.found.precursors, np.nan)[table.peak].round(3),
        ProteinGroup=pd.Series(measured.groups).array[table.analyte.to_numpy()],
        trusted=np.append(measured.trusted, False)[table.peak],
    )
    targets, fragments = target_peaks(table), measured.found.fragments
    selected = fragments[fragments["selected"]]
    msstats = writer.msstats_table(selected, targets, study.transitions, job.ledger)
    write_table(msstats, job.folder.staged / "tables/msstats.csv")
    best = fragments[measured.is_best[fragments["peak"]]]
    _write_library(job, writer.fragment_table(best, targets, study.transitions), calibration)
    return table


def target_peaks(table: pd.DataFrame) -> pd.DataFrame:
    """Each once, though a peptide may stand under several proteins."""
    return table[~table.IsDecoy & (table.peak >= 0) & ~table.peak.duplicated()]


def write_proteins(job: Job, parts: Iterable[pd.DataFrame], reports: Sequence[ReportFile]) -> None:
    path, count = job.folder.staged / "tables/proteins.csv", 0
    for proteins in parts:
        write_results(proteins, writer.PROTEIN_COLUMNS, reports, path, append=True)
        count += proteins.ProteinGroup[proteins.Quantity.notna()].nunique()
    job.record["counts"]["protein_groups_quantified"] = count


def _write_library(job: Job, fragments: pd.DataFrame, calibration: Calibration) -> None:
    entries = library_entries(fragments, calibration.alignment, job.ledger)
    job.record["counts"]["library_spectra"] = len(entries)
    if entries:
        write_blib(entries, job.folder.staged / "skyline/library.blib")
    else:
        job.ledger.note(
            "No precursor is both identified and fit for a library, so none is written."
        )


def _trusted(job: Job, curation: Curation, confidence: Records | None) -> Bools:
    """The peaks that protein quantities rest on."""
    if confidence is not None and not np.isnan(confidence["run_q"]).all():
        return confidence["detected"]
    if curation.cutoff:
        job.ledger.note("Without q-values, protein quantities rest on the suitable peaks.")
        return curation.peaks["suitable"]
    job.ledger.note("Without q-values, protein quantities rest on every peak that was found.")
    return np.isin(curation.peaks["status"], (Status.FOUND, Status.SET_BY_HAND, Status.UNCHANGED))


def _best_identified(peaks: Records, confidence: Records) -> Bools:
    """Each precursor's best peak, if it passes both in its run and over the study."""
    rows = pd.DataFrame(
        {"analyte": peaks["analyte"], "label": peaks["label"], "score": confidence["score"]}
    )
    passed = rows[confidence["detected"] & confidence["identified"]]
    return rows.index.isin(passed.groupby(["analyte", "label"]).score.idxmax())

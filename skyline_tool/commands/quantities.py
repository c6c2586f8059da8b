"""Quantify a study, and write its protein table, MSstats table and library."""

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools, Records
from dia_plugins.curation import Curation
from dia_plugins.identities import Identities
from dia_plugins.mapping import MapAnalytes
from dia_plugins.quantification.fragments import quantify
from dia_plugins.quantification.grouping import group_proteins
from dia_plugins.results import Status
from skyline_tool.commands.job import Job
from skyline_tool.reading.report import Study
from skyline_tool.writing import quantities as writer
from skyline_tool.writing.blib import write_blib
from skyline_tool.writing.refined_library import library_entries
from skyline_tool.writing.tables import write_results
from skyline_tool.writing.text import write_table


def add_quantities(
    job: Job,
    study: Study,
    identities: Identities,
    curation: Curation,
    confidence: Records | None,
    table: pd.DataFrame,
    map_analytes: MapAnalytes,
) -> pd.DataFrame:
    """Returns the table of peaks with the columns Quantity and ProteinGroup."""
    peaks = curation.peaks
    is_target = ~identities.is_decoy[peaks["analyte"]]
    trusted, is_best = _trusted(job, curation, confidence), np.zeros(len(peaks), bool)
    if confidence is not None:
        is_best = _best_identified(peaks, confidence) & is_target
    found = quantify(
        study.store,
        peaks,
        curation.transitions,
        curation.calibration,
        trusted,
        is_best,
        map_analytes,
    )
    detections = np.bincount(peaks["analyte"], trusted & is_target, len(study.store)).astype(int)
    groups = np.array(
        [";".join(own) for own in group_proteins(identities.proteins, detections)], object
    )
    table = table.assign(
        Quantity=np.append(found.precursors, np.nan)[table.peak].round(3),
        ProteinGroup=groups[table.analyte],
        trusted=np.append(trusted, False)[table.peak],
    )

    targets = table[~table.IsDecoy & (table.peak >= 0)].drop_duplicates("peak")
    fragments = writer.fragment_table(found.fragments, targets, study.transitions)
    proteins, folder = writer.protein_table(targets), job.folder.staged / "tables"
    write_results(proteins, writer.PROTEIN_COLUMNS, study.reports, folder / "proteins.csv")
    write_table(
        writer.msstats_table(fragments[fragments.selected], job.ledger), folder / "msstats.csv"
    )
    job.record["counts"]["protein_groups_quantified"] = proteins.ProteinGroup[
        proteins.Quantity.notna()
    ].nunique()
    entries = library_entries(
        fragments[is_best[fragments.peak]], curation.calibration.alignment, job.ledger
    )
    job.record["counts"]["library_spectra"] = len(entries)
    if entries:
        write_blib(entries, job.folder.staged / "skyline/library.blib")
    else:
        job.ledger.note(
            "No precursor is both identified and fit for a library, so none is written."
        )
    return table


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

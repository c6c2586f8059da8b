"""Quantify a study, and write its protein table, MSstats table and library."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools, Records
from dia_plugins.chromatograms.calibration import Calibration
from dia_plugins.confidence.protein_groups import SHARED, group_proteins
from dia_plugins.curation import Curation
from dia_plugins.identification.refined_library import library_entries
from dia_plugins.identities import Identities
from dia_plugins.mapping import MapAnalytes
from dia_plugins.quantification.fragments import Quantities, quantify
from dia_plugins.verdict import checks_of, is_usable
from skyline_tool.dataset.reading import Study
from skyline_tool.exports import quantities as writer
from skyline_tool.exports.tables import write_results
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.libraries.blib import write_blib
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.ledger import Ledger
from skyline_tool.stages.job import Job


class Measured(NamedTuple):
    found: Quantities
    is_best: Bools  # (peak,) these give the library's spectra
    identities: Identities


def measure(
    job: Job,
    study: Study,
    identities: Identities,
    curation: Curation,
    confidence: Records | None,
    map_analytes: MapAnalytes,
) -> Measured:
    peaks, is_best = curation.peaks, np.zeros(len(curation.peaks), bool)
    checks = checks_of(peaks, confidence, curation.cutoff is not None)
    if confidence is not None:
        is_best = _best_identified(peaks, confidence) & ~identities.is_decoy[peaks["analyte"]]
    if np.isnan(checks.detected).all():
        usable = "suitable" if curation.cutoff else "found"
        job.ledger.note(f"Without q-values, a peak is usable if it is {usable}.")
    curated = peaks, curation.transitions, curation.calibration
    found = quantify(study.store, *curated, is_usable(checks.verdicts()), map_analytes)
    return Measured(found, is_best, identities)


def write_quantities(
    job: Job, study: Study, measured: Measured, calibration: Calibration, table: pd.DataFrame
) -> pd.DataFrame:
    """Returns the table of peaks with its quantities and protein groups."""
    table = table.assign(
        Quantity=np.append(measured.found.precursors, np.nan)[table.peak].round(3),
        ProteinGroup=protein_groups(measured.identities, job.ledger).array[
            table.analyte.to_numpy()
        ],
    )
    targets, fragments = target_peaks(table), measured.found.fragments
    msstats = writer.msstats_table(fragments, targets, study.transitions, job.ledger)
    write_table(msstats, job.folder.staged / "tables/msstats.csv")
    best = fragments[measured.is_best[fragments["peak"]]]
    spectra = writer.fragment_table(best, targets, study.transitions)
    _write_library(job, spectra, calibration, measured.identities)
    return table


def protein_groups(identities: Identities, ledger: Ledger) -> "pd.Series[str]":
    """(analyte,)"""
    groups = pd.Series(group_proteins(identities))
    is_named = np.array(list(map(any, identities.proteins)))
    has_none = (groups == SHARED).to_numpy() & ~identities.is_decoy
    causes = {"several protein groups share them": is_named, "the report names none": ~is_named}
    for cause, holds in causes.items():
        count = len(set(identities.peptide[has_none & holds]))
        ledger.skip(f"peptides that count for no protein: {cause}", count)
    return groups


def target_peaks(table: pd.DataFrame) -> pd.DataFrame:
    """Each once, though a peptide may stand under several proteins."""
    return table[~table.IsDecoy & (table.peak >= 0) & ~table.peak.duplicated()]


def write_proteins(job: Job, parts: Iterable[pd.DataFrame], reports: Sequence[ReportFile]) -> None:
    path, count = job.folder.staged / "tables/proteins.csv", 0
    for proteins in parts:
        write_results(proteins, writer.PROTEIN_COLUMNS, reports, path, append=True)
        count += proteins.ProteinGroup[proteins.Quantity.notna()].nunique()
    job.record["counts"]["protein_groups_quantified"] = count


def _write_library(
    job: Job, fragments: pd.DataFrame, calibration: Calibration, identities: Identities
) -> None:
    entries = library_entries(fragments, calibration.alignment, identities, job.ledger)
    job.record["counts"]["library_spectra"] = len(entries)
    if entries:
        write_blib(entries, job.folder.staged / "skyline/library.blib")
    else:
        job.ledger.note(
            "No precursor is both identified and fit for a library, so none is written."
        )


def _best_identified(peaks: Records, confidence: Records) -> Bools:
    """Each precursor's best peak, if it passes both in its run and over the study."""
    rows = pd.DataFrame(
        {"analyte": peaks["analyte"], "label": peaks["label"], "score": confidence["score"]}
    )
    passed = rows[confidence["detected"] & confidence["identified"]]
    return rows.index.isin(passed.groupby(["analyte", "label"]).score.idxmax())

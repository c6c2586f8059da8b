"""Write the library of what a study has identified; after a search, with each run's peaks."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from dia_plugins.chemistry import sequences
from dia_plugins.data.arrays import Records
from dia_plugins.data.parts import Part, Stored
from dia_plugins.data.tables import Findings, Status, declare, table_of
from dia_plugins.data.verdict import is_usable, verdicts_of
from dia_plugins.search.entries import LibraryEntry
from skyline_tool.commands.steps.curation import Analysis
from skyline_tool.commands.steps.job import Job
from skyline_tool.formats.libraries.blib import add_peak_boundaries, modified_sequence, write_blib

_TIMES = {"RetentionTime": "apex_min", "MinStartTime": "start_min", "MaxEndTime": "end_min"}
_DETECTED = declare(precursor=np.int32, run=np.int32, QValue=float, **dict.fromkeys(_TIMES, float))


def write_library(job: Job, analysis: Analysis, entries: list[LibraryEntry]) -> None:
    job.record["counts"]["library_spectra"] = len(entries)
    path = job.folder.staged / "skyline/library.blib"
    if not entries:
        job.ledger.note(
            "No precursor is both identified and fit for a library, so none is written."
        )
    elif not analysis.study.from_raw_runs:
        write_blib(entries, path)
    else:
        write_blib(entries, path, _sources(analysis.study.runs))
        add_peak_boundaries(path, _peaks_by_run(analysis), job.ledger)


def _sources(runs: pd.DataFrame) -> list[str]:
    """Skyline tries a run's whole path first, which alone tells apart files of one name."""
    return runs.FileName.mask(runs.FileName.duplicated(keep=False), runs.FilePath).tolist()


def _peaks_by_run(analysis: Analysis) -> Iterator[pd.DataFrame]:
    study, keys = analysis.study, ["analyte", "label"]
    precursors = study.transitions.drop_duplicates(keys).sort_values(keys, ignore_index=True)
    names = precursors[["PrecursorCharge"]].astype(int)
    names["ModifiedSequence"] = precursors.ModifiedSequence.map(_as_in_library)
    peaks = study.partition.gather(partial(_detected, analysis.findings))
    order = np.argsort(peaks["run"], kind="stable")
    for rows in np.split(order, np.bincount(peaks["run"]).cumsum()[:-1]):
        yield pd.DataFrame(peaks[rows]).join(names, "precursor").assign(Detected=True)


def _as_in_library(sequence: str) -> str:
    if sequence.isalpha():
        return sequence
    residues = sequences.residues(sequence)
    masses = [sequences.modification_mass(*one) for one in residues]
    return modified_sequence("".join(letter for letter, _ in residues), masses)


def _detected(stored: Stored[Findings], part: Part) -> Records:
    """With the peaks that the analyst has placed or vouched for."""
    findings = stored.of(part)
    assert findings.confidence is not None
    is_kept = findings.confidence["detected"] | (findings.peaks["status"] == Status.SET_IN_REVIEW)
    is_kept |= is_usable(verdicts_of(findings))
    is_kept &= ~findings.is_excluded & ~part.identities.is_decoy[findings.peaks["analyte"]]
    peaks, q = findings.peaks[is_kept], findings.confidence["run_q"][is_kept]
    times = {name: peaks[field] for name, field in _TIMES.items()}
    whose = {"precursor": part.precursors_of(peaks), "run": peaks["run"]}
    return table_of(_DETECTED, len(peaks), QValue=q, **whose, **times)

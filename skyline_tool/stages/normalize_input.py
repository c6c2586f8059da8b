"""From a study's areas and the user's settings to what the normalization is fitted on."""

import difflib
import re
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools
from dia_plugins.chemistry.sequences import mass_of
from dia_plugins.normalization.ions import Ions
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.study import prefers_standards
from skyline_tool.errors import InputError
from skyline_tool.ledger import Ledger

_GLOBAL_STANDARD = "(?i)normali[sz]ation|global"  # Skyline's two names for one standard type


def blank_runs(runs: pd.DataFrame, pattern: str) -> Bools:
    kind = runs.get("SampleType", pd.Series("", runs.index))
    by_name = _matching(runs.ReplicateName, pattern)
    return by_name | kind.str.contains("(?i)blank|solvent").to_numpy()


def note_unknown_masses(precursors: pd.DataFrame, ledger: Ledger) -> None:
    """Without a reported m/z, the fit needs the mass of every modification."""
    peptides = precursors.peptide[precursors.PrecursorMz.isna() & ~precursors.is_molecule].unique()
    if unknown := [one for one in peptides if not one.isalpha() and np.isnan(mass_of(one))]:
        ledger.note(
            f"{len(unknown):,} peptides, such as {unknown[0]}, have no PrecursorMz and an unknown "
            "mass, so their bias by m/z is not corrected. Add PrecursorMz to the report."
        )


def named_ions(
    precursors: pd.DataFrame,
    ions: Ions,
    settings: NormalizationSettings,
    path: Path,
    ledger: Ledger,
) -> Bools | None:
    """The analytes that the user says are unchanged; in a small assay, its global standards."""
    kind = precursors.get("StandardType", pd.Series("", precursors.index))
    is_global = kind.str.contains(_GLOBAL_STANDARD).to_numpy()
    if not settings.names_unchanged:
        if not (is_global.any() and prefers_standards(ions, settings)):
            return None
        ledger.note("The assay is small, so it is normalized to its global standards.")
        return of_analytes(precursors, is_global)

    wanted: dict[str, tuple[Bools, str]] = {}  # what to say if it finds nothing
    names = precursors.ProteinName
    for name in settings.unchanged_proteins:
        found = _matching(names, rf"(?:^|[|;/ ]){re.escape(name)}(?:$|[|;/ ])")
        wanted[f"has no protein {name!r}"] = found, "Give its whole name, or its accession"
    if pattern := settings.unchanged_pattern:
        found = _matching(names, pattern) | _matching(precursors.PeptideModifiedSequence, pattern)
        wanted[f"has no protein or peptide that matches {pattern!r}"] = found, "Check the pattern"
    if settings.unchanged == "standards":
        found = is_global if is_global.any() else ~kind.isin(("", "#N/A")).to_numpy()
        remedy = "Set a Standard Type in Skyline and export that column, or name the proteins"
        wanted["has no standards"] = found, remedy
    if settings.unchanged == "heavy":
        found = (precursors.IsotopeLabelType != "light").to_numpy()
        wanted["has no heavy precursors"] = found, "Export the column IsotopeLabelType"
    for cause, (found, remedy) in wanted.items():
        if not found.any():
            raise InputError(path, cause, remedy)
    return of_analytes(precursors, np.any([found for found, _ in wanted.values()], 0))


def spiked_ions(precursors: pd.DataFrame, pattern: str, path: Path) -> Bools:
    if not (found := _matching(precursors.ProteinName, pattern)).any():
        raise InputError(path, f"has no protein that matches {pattern!r}", "Check spike_pattern")
    return of_analytes(precursors, found)


def of_analytes(precursors: pd.DataFrame, flags: Bools) -> Bools:
    """True for the analytes that have a flagged precursor."""
    return np.bincount(precursors.analyte, flags) > 0


def base_run(runs: pd.DataFrame, ions: Ions, name: str, path: Path) -> int | None:
    if not name:
        return None
    found = np.flatnonzero((runs.ReplicateName == name) | (runs.FileName == name))
    if not len(found):
        nearest = difflib.get_close_matches(name, runs.ReplicateName.tolist(), 1, 0)[0]
        raise InputError(path, f"has no run {name!r}", f"The nearest is {nearest}", "base_run")
    if len(found) > 1:
        cause = f"has {len(found)} runs named {name!r}"
        raise InputError(path, cause, "Give a replicate or file name that only one has", "base_run")
    if not ions.trusted[found[0]].any():
        cause = f"the run {name!r} is a blank or has no usable peak"
        raise InputError(path, cause, "Choose another", "base_run")
    return int(found[0])


def _matching(names: "pd.Series[str]", pattern: str) -> Bools:
    """Nothing matches an empty pattern. pandas would use Arrow, which knows less syntax."""
    search = re.compile(pattern).search
    return names.isin([name for name in names.unique() if pattern and search(name)]).to_numpy()

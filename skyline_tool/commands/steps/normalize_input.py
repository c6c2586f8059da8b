"""From a study's areas and the user's settings to what the normalization is fitted on."""

import difflib
import re
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.chemistry.sequences import mass_of
from dia_plugins.data.arrays import Bools
from dia_plugins.normalization.ions import IonAreas
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.support import is_small, move_together
from skyline_tool.errors import InputError
from skyline_tool.ledger import Ledger

HAS_STANDARDS, TOO_FEW = "internal standards", "too few analytes"
_GLOBAL_STANDARD = "(?i)normali[sz]ation|global"  # Skyline's two names for one standard type
_LARGEST_ASSAY, _LABELLED_SHARE = 200, 0.25  # analytes; those with a labelled standard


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
    ions: IonAreas,
    settings: NormalizationSettings,
    path: Path,
    ledger: Ledger,
) -> Bools | None:
    """The analytes that the user says are unchanged; in a small assay, its global standards."""
    if settings.names_unchanged:
        return _named(precursors, settings, path)
    is_global = precursors.StandardType.str.contains(_GLOBAL_STANDARD).to_numpy()
    is_open = settings.unchanged == "auto" and settings.method not in ("none", "low-cv")
    if not (is_global.any() and is_open and is_small(ions)):
        return None
    ledger.note("The assay is small, so it is normalized to its global standards.")
    return of_analytes(precursors, is_global)


def check_names(precursors: pd.DataFrame, settings: NormalizationSettings, path: Path) -> None:
    """Refuse settings that name what the study lacks, before the work on it."""
    if settings.names_unchanged:
        _named(precursors, settings, path)
    if settings.spike_pattern:
        spiked_ions(precursors, settings.spike_pattern, path)


def _named(precursors: pd.DataFrame, settings: NormalizationSettings, path: Path) -> Bools:
    wanted: dict[str, tuple[Bools, str]] = {}  # what to say if it finds nothing
    names = precursors.ProteinName
    for name in settings.unchanged_proteins:
        found = matching(names, rf"(?:^|[|;/ ]){re.escape(name)}(?:$|[|;/ ])")
        wanted[f"has no protein {name!r}"] = found, "Give its whole name, or its accession"
    if pattern := settings.unchanged_pattern:
        found = matching(names, pattern) | matching(precursors.PeptideModifiedSequence, pattern)
        wanted[f"has no protein or peptide that matches {pattern!r}"] = found, "Check the pattern"
    if settings.unchanged == "standards":
        kind = precursors.StandardType
        is_global = kind.str.contains(_GLOBAL_STANDARD).to_numpy()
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


def reason_not_to_scale(precursors: pd.DataFrame, ions: IonAreas, is_wanted: bool) -> str:
    """HAS_STANDARDS, TOO_FEW, or empty.

    `is_wanted` says that the user chose to normalize, which is then enough for a few analytes that
    move together.
    """
    targets = precursors[~precursors.IsDecoy]
    is_labelled = targets.groupby("analyte").IsotopeLabelType.nunique() > 1
    has_surrogate = targets.StandardType.str.contains("(?i)surrogate").any()
    if len(is_labelled) < _LARGEST_ASSAY and (
        is_labelled.mean() >= _LABELLED_SHARE or has_surrogate
    ):
        return HAS_STANDARDS
    return TOO_FEW if is_small(ions) and not (is_wanted and move_together(ions)) else ""


def spiked_ions(precursors: pd.DataFrame, pattern: str, path: Path) -> Bools:
    if not (found := matching(precursors.ProteinName, pattern)).any():
        raise InputError(path, f"has no protein that matches {pattern!r}", "Check spike_pattern")
    return of_analytes(precursors, found)


def of_analytes(precursors: pd.DataFrame, flags: Bools) -> Bools:
    """True for the analytes that have a flagged precursor."""
    return np.bincount(precursors.analyte, flags) > 0


def base_replicate(runs: pd.DataFrame, name: str, path: Path) -> int | None:
    if not name:
        return None
    found = runs.replicate[(runs.ReplicateName == name) | (runs.FileName == name)].unique()
    if not len(found):
        nearest = difflib.get_close_matches(name, runs.ReplicateName.tolist(), 1, 0)[0]
        raise InputError(path, f"has no run {name!r}", f"The nearest is {nearest}", "base_run")
    if len(found) > 1:
        cause = f"has {len(found)} runs named {name!r}"
        raise InputError(path, cause, "Give a replicate or file name that only one has", "base_run")
    return int(found[0])


def base_run(runs: pd.DataFrame, ions: IonAreas, replicate: int | None, path: Path) -> int | None:
    """Its place among the runs of one fraction."""
    if replicate is None:
        return None
    if not len(
        found := np.flatnonzero((runs.replicate == replicate).to_numpy() & ions.trusted.any(1))
    ):
        cause = "the base run is a blank or a standard, has no usable peak, or lacks a fraction"
        raise InputError(path, cause, "Choose another", "base_run")
    return int(found[0])


def matching(names: "pd.Series[str]", pattern: str) -> Bools:
    """Nothing matches an empty pattern. pandas would use Arrow, which knows less syntax."""
    search = re.compile(pattern).search
    return names.isin([name for name in names.unique() if pattern and search(name)]).to_numpy()

"""From a study's areas and the user's settings to what the normalization is fitted on."""

import difflib
import re
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools, Ints
from dia_plugins.chemistry import sequences
from dia_plugins.chemistry.masses import PROTON_DA
from dia_plugins.confidence.protein_groups import SHARED
from dia_plugins.normalization.ions import Ions, properties_of
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.study import MIN_FOR_CURVES
from dia_plugins.verdict import is_usable
from skyline_tool.errors import InputError
from skyline_tool.formats.skyline.areas import Areas
from skyline_tool.ledger import Ledger

_GLOBAL_STANDARD = "(?i)normali[sz]ation|global"  # Skyline's two names for one standard type


def blank_runs(runs: pd.DataFrame, pattern: str) -> Bools:
    kind = runs.get("SampleType", pd.Series("", runs.index))
    by_name = _matching(runs.ReplicateName, pattern)
    return by_name | kind.str.contains("(?i)blank|solvent").to_numpy()


def ions_of(areas: Areas, blank: Bools, from_heavy: bool, ledger: Ledger) -> Ions:
    """One label speaks for an analyte: its first, or its last if the fit is on heavy standards."""
    precursors = areas.precursors
    measured = np.asarray((areas.area > 0)[~blank].any(0))
    label = precursors.label.where(measured).groupby(precursors.analyte)
    speaks = precursors[precursors.label == label.transform("max" if from_heavy else "min")]
    analytes = precursors.drop_duplicates("analyte")
    logs, times = np.full((2, len(blank), len(analytes)), np.nan, np.float32)
    trusted = np.zeros(logs.shape, bool)
    column, ion = speaks.index.to_numpy(), speaks.analyte.to_numpy()
    for run in np.flatnonzero(~blank):
        present = np.flatnonzero(areas.area[run, column] > 0)
        own, first = np.unique(ion[present], return_index=True)  # the first copy that the run has
        cells = run, column[present[first]]
        logs[run, own], times[run, own] = np.log2(areas.area[cells]), areas.time_min[cells]
        trusted[run, own] = is_usable(areas.verdict[cells])
    is_target = ~analytes.IsDecoy.to_numpy(bool)
    ledger.skip(
        "peaks not fitted in normalization: not usable",
        int((np.isfinite(logs) & ~trusted & is_target).sum()),
    )
    peptides = analytes.peptide.mask(analytes.is_molecule, "").tolist()
    charge = analytes.PrecursorCharge.to_numpy(float, na_value=np.nan)
    mz = analytes.PrecursorMz.to_numpy(float, copy=True)
    for number in np.flatnonzero(np.isnan(mz) & (charge > 0)):
        mz[number] = sequences.mass_of(peptides[number]) / charge[number] + PROTON_DA
    return Ions(
        logs=logs,
        trusted=trusted & is_target,
        times_min=times,
        properties=properties_of(list(map(sequences.bare, peptides)), charge, mz),
        protein=_proteins(analytes),
    )


def _proteins(analytes: pd.DataFrame) -> Ints:
    """A peptide that counts for no group stands for itself."""
    group, names = pd.factorize(analytes.ProteinGroup.mask(analytes.ProteinGroup == SHARED))
    return np.where(group < 0, len(names) + pd.factorize(analytes.peptide)[0], group)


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
        is_small = (ions.trusted.sum(0) > 1).sum() < MIN_FOR_CURVES
        is_free = settings.unchanged == "auto" and settings.method not in ("none", "low-cv")
        if not (is_small and is_free and is_global.any()):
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

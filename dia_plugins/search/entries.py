"""What a spectral library holds, and its entries from the best peak of each precursor."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from dia_plugins.calibration.alignment import Alignment
from dia_plugins.chemistry import sequences
from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.data.identities import Identities
from dia_plugins.data.tables import Findings
from dia_plugins.search import tuning

BASE_PEAK = 1e4  # the tallest of relative intensities
_LEFT_OUT = "precursors not in the library: "


class LibraryEntry(NamedTuple):
    """One precursor and its spectrum."""

    residues: str
    modifications: Sequence[float]  # a mass for each residue; 0 if it has none
    charge: int
    precursor_mz: float
    mz: Floats
    intensity: Floats
    time_min: float
    q_value: float
    proteins: Sequence[str]
    source_times_min: Mapping[int, float] | None = None  # by source; else `time_min` in the first
    best_source: int = 0


class SkipCounter(Protocol):
    def skip(self, what_and_why: str, count: int) -> None: ...


def best_identified(findings: Findings) -> Bools:
    """(peak,) each precursor's best, if it passes both in its run and over the study."""
    peaks, confidence = findings.peaks, findings.confidence
    if confidence is None:
        return np.zeros(len(peaks), bool)
    rows = pd.DataFrame({name: peaks[name] for name in ("analyte", "label")})
    passed = rows.assign(score=confidence["score"])[
        confidence["detected"] & confidence["identified"] & ~findings.is_excluded
    ]
    return rows.index.isin(passed.groupby(["analyte", "label"]).score.idxmax())


def library_entries(
    fragments: pd.DataFrame, alignment: Alignment, identities: Identities, ledger: SkipCounter
) -> list[LibraryEntry]:
    """An entry for each peptide precursor with three clean fragments, by sequence and charge.

    `fragments` are those of the best peaks. Of labels with the same sequence, the one with the
    lowest q-value is kept. Times go on the study's common scale.
    """
    ledger.skip(f"{_LEFT_OUT}small molecules", fragments.peak[fragments.is_molecule].nunique())
    fragments = fragments[~fragments.is_molecule]
    if not len(fragments):
        return []
    is_clean = _is_clean(fragments)
    mz, quantity = fragments.ProductMz.to_numpy(), fragments.quantity.to_numpy()
    rows_of: Any = fragments.groupby("peak").indices
    peaks: Any = fragments.drop_duplicates("peak").sort_values("StudyQValue", kind="stable")
    entries = {}
    for peak in peaks.itertuples():
        rows = rows_of[peak.peak][is_clean[rows_of[peak.peak]]]
        residues = sequences.residues(peak.ModifiedSequence)
        masses = [sequences.modification_mass(*residue) for residue in residues]
        key = peak.ModifiedSequence, peak.PrecursorCharge
        if len(rows) < tuning.MIN_FRAGMENTS or np.isnan(peak.PrecursorMz):
            ledger.skip(f"{_LEFT_OUT}under three clean fragments, or no m/z", 1)
        elif np.isnan(masses).any():
            ledger.skip(f"{_LEFT_OUT}a modification of unknown mass", 1)
        elif key in entries:
            ledger.skip(f"{_LEFT_OUT}another label has the same sequence", 1)
        else:
            rows = rows[np.argsort(mz[rows])]
            time_min = alignment.to_common(np.array([peak.run]), np.array([[peak.RetentionTime]]))
            entries[key] = LibraryEntry(
                residues="".join(letter for letter, _ in residues),
                modifications=tuple(masses),
                charge=int(peak.PrecursorCharge),
                precursor_mz=float(peak.PrecursorMz),
                mz=mz[rows],
                intensity=BASE_PEAK * quantity[rows] / quantity[rows].max(),
                time_min=time_min.item(),
                q_value=float(peak.StudyQValue),
                proteins=tuple(identities.proteins[peak.analyte]),
            )
    return [entries[key] for key in sorted(entries)]


def _is_clean(fragments: pd.DataFrame) -> Bools:
    """A product ion with signal that follows the elution profile: r >= 0.5, or 0.6 for a b ion."""
    ion = fragments.FragmentIon.str
    follows = (
        fragments.correlation - tuning.B_ION_PENALTY * ion.startswith("b") >= tuning.MIN_CORRELATION
    )
    is_measured = (fragments.quantity > 0) & fragments.ProductMz.notna()
    return (follows & is_measured & ~ion.startswith("precursor")).to_numpy()

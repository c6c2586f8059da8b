"""The library tables of DIA-NN and OpenSWATH, which have a row for each fragment."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.chemistry.modifications import formula_mass
from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from skyline_tool.errors import InputError
from skyline_tool.formats.libraries.listing import PEAK, ListedPrecursors, protein_names, without
from skyline_tool.formats.skyline import cells
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.cells import RowError, refuse
from skyline_tool.formats.skyline.columns import EXPORT_ADVICE, positions_of
from skyline_tool.formats.spectra.fasta import DECOY_NAME
from skyline_tool.ledger import Ledger

GIVE_LIBRARY = "Give a .blib file, or a library of DIA-NN or OpenSWATH as TSV, CSV or Parquet"
_MEND = "Correct the cell, or make the library again"
_PROTEINS = "ProteinIds", "ProteinId", "UniprotID", "UniprotIds", "ProteinName", "ProteinGroup"
# Our name for a column, then its other headers. The first that a file has is read.
_HEADERS: dict[str, tuple[str, ...]] = {
    "ModifiedPeptideSequence": (
        *("FullUniModPeptideName", "ModifiedPeptide", "ModifiedSequence", "FullPeptideName"),
        *("IntModifiedPeptide", "PeptideSequence", "StrippedSequence", "Sequence"),
    ),
    "PrecursorCharge": ("Charge",),
    "PrecursorMz": (),
    "TransitionGroupId": ("TransitionGroupName", "PrecursorId"),
    "NormalizedRetentionTime": (
        *("iRT", "Tr_recalibrated", "RetentionTimeCalculatorScore", "RetentionTime", "RT"),
    ),
    "Decoy": ("IsDecoy",),
    **dict.fromkeys(_PROTEINS, ()),
    "Genes": ("GeneName", "Gene", "ProteinGene"),
    "ProductMz": ("FragmentMz",),
    "LibraryIntensity": ("RelativeIntensity", "RelativeFragmentIntensity"),
    "FragmentType": ("FragmentIonType",),
    "FragmentSeriesNumber": ("FragmentNumber", "FragmentIonOrdinal"),
    "FragmentCharge": ("ProductCharge",),
    "FragmentLossType": (),
    "Annotation": (),
    "DetectingTransition": (),
}
_NEEDED = "ModifiedPeptideSequence", "PrecursorCharge", "PrecursorMz", "ProductMz"
_OF_PRECURSOR = list(_HEADERS)[: list(_HEADERS).index("ProductMz")]
_IDENTITY = ["sequence", "charge", "mz", "group", "is_decoy"]
_ANNOTATION = re.compile(r"([abcxyz])(\d{1,3})(?!\d)(?:[^,/^]*\^(\d))?")  # y7, or b5-18^2/0.01
_OTHER_ION = ord("p")
_BATCH_ROWS = 50_000


def read_table(path: Path, ledger: Ledger) -> ListedPrecursors:
    rows = _Rows(ledger)
    file = ReportFile(path, rows.match, ledger)
    try:
        for first, table in _batches(file):
            with file.locating(first, _MEND):
                rows.add(table)
    except InputError as error:  # the reader of reports would send the user to Skyline
        remedy = GIVE_LIBRARY if EXPORT_ADVICE in error.remedy else error.remedy
        raise InputError(path, error.cause, remedy, error.place) from None
    if not rows.precursors:
        raise InputError(path, "has no rows", GIVE_LIBRARY)
    return rows.listing()


def _batches(file: ReportFile) -> Iterator[tuple[int, pa.Table]]:
    """Small blocks are joined, since each costs some milliseconds."""
    start, waiting = 0, []
    for first, table in file.tables(remedy=_MEND):
        waiting.append(table)
        if first + len(table) - start >= _BATCH_ROWS:
            yield start, pa.concat_tables(waiting)
            start, waiting = first + len(table), []
    if any(map(len, waiting)):
        yield start, pa.concat_tables(waiting)


class _Rows:
    """Gathers rows as numbers. The cells of a precursor are parsed where they first occur."""

    def __init__(self, ledger: Ledger):
        self.ledger = ledger
        self.headers: dict[str, str] = {}  # the file's own, by our name
        self.numbers: dict[str, int] = {}  # of precursors, by their joined cells
        self.precursors: list[pd.DataFrame] = []
        self.peaks: list[Records] = []

    def match(self, path: Path, headers: Sequence[str]) -> dict[str, int]:
        found = positions_of(headers, _HEADERS)
        if missing := [name for name in _NEEDED if name not in found]:
            cause = f"needed columns are missing: {', '.join(missing)}"
            raise InputError(path, cause, GIVE_LIBRARY, "row 1")
        self.headers = {name: headers[n] for name, n in found.items()}
        return found

    def add(self, table: pa.Table) -> None:
        columns = {name: table[name].combine_chunks() for name in table.column_names}
        filled = sum(pc.binary_length(columns[name]).to_numpy() for name in _NEEDED)
        rows = np.flatnonzero(filled)
        if empty := len(table) - len(rows):
            self.ledger.skip("library rows: they are empty", empty)
            columns = {name: column.take(rows) for name, column in columns.items()}
        try:
            if len(rows):
                self._add(columns)
        except RowError as error:
            error.row, error.column = int(rows[error.row]), self.headers[error.column]
            raise

    def _add(self, columns: dict[str, pa.Array]) -> None:
        peaks = _peaks(columns)
        peaks["owner"] = self._owners({n: columns[n] for n in _OF_PRECURSOR if n in columns})
        detects = _flags(columns, "DetectingTransition", True)
        reason = "library fragments: the file marks them as not for detection"
        self.peaks.append(peaks[without(~detects, np.ones(len(peaks), bool), reason, self.ledger)])

    def _owners(self, columns: dict[str, pa.Array]) -> Ints:
        keys = pc.binary_join_element_wise(*columns.values(), "\x1f").dictionary_encode()
        known, numbers, which = len(self.numbers), self.numbers, keys.indices.to_numpy()
        own = np.array([numbers.setdefault(k, len(numbers)) for k in keys.dictionary.to_pylist()])
        new = np.unique(which, return_index=True)[1][own >= known]
        try:
            if len(new):
                self.precursors.append(_precursors({n: c.take(new) for n, c in columns.items()}))
        except RowError as error:
            error.row = int(new[error.row])
            raise
        return own[which]

    def listing(self) -> ListedPrecursors:
        """Rows that differ only in their protein or their time are of one precursor."""
        self.numbers.clear()
        stated = pd.concat(self.precursors, ignore_index=True)
        groups = stated.groupby(_IDENTITY, sort=False, dropna=False)
        owner, times = groups.ngroup().to_numpy(), groups["retention"].agg(["min", "max"])
        text = "Library precursors whose rows differ in retention, and got the middle: {count:,}."
        self.ledger.note_count(text, (times["max"] > times["min"]).sum())
        peaks = np.concatenate(self.peaks)
        self.peaks.clear()
        peaks["owner"] = owner[peaks["owner"]]
        first = stated.iloc[np.unique(owner, return_index=True)[1]]
        return ListedPrecursors(
            sequences=first["sequence"].tolist(),
            charge=first["charge"].to_numpy(),
            precursor_mz=first["mz"].to_numpy(),
            retention=times.mean(axis=1).to_numpy(),
            rank=np.zeros(len(first)),
            is_decoy=first["is_decoy"].to_numpy(),
            proteins=_proteins(stated["proteins"].tolist(), owner),
            peaks=peaks,
            is_measured=False,
            genes=_genes(stated),
        )


def _precursors(columns: dict[str, pa.Array]) -> pd.DataFrame:
    sequences = _texts(columns, "ModifiedPeptideSequence")
    charge = cells.charges(columns["PrecursorCharge"], "PrecursorCharge")
    is_peptide = sequences != ""
    refuse(np.isnan(charge) & is_peptide, "PrecursorCharge", "the peptide has no charge")
    proteins, group = np.full(len(charge), "", object), _texts(columns, "TransitionGroupId")
    for name in (name for name in _PROTEINS if name in columns):
        proteins = np.where(proteins == "", _texts(columns, name), proteins)
    named_decoy = np.array([bool(DECOY_NAME.match(name)) for name in group])
    return pd.DataFrame(
        {
            "sequence": sequences,
            "charge": np.nan_to_num(charge).astype(np.int64),
            "mz": _mz(columns, "PrecursorMz"),
            "group": group,
            "is_decoy": _flags(columns, "Decoy", False) | named_decoy,
            "retention": _numbers(columns, "NormalizedRetentionTime"),
            "proteins": proteins,
            "genes": _texts(columns, "Genes"),
        }
    )


def _proteins(texts: list[str], owner: Ints) -> list[tuple[str, ...]]:
    names = {text: protein_names(text) for text in set(texts)}
    found: list[tuple[str, ...]] = [()] * (owner.max() + 1)
    for n, text in zip(owner.tolist(), texts, strict=True):
        found[n] = tuple(sorted({*found[n], *names[text]})) if found[n] else names[text]
    return found


def _genes(stated: pd.DataFrame) -> dict[str, str]:
    """By protein. A row's genes need not be in its proteins' order, so the shortest list wins."""
    pairs = stated.loc[stated.genes != "", ["proteins", "genes"]].drop_duplicates()
    pairs = pairs.sort_values("genes", key=lambda genes: -genes.str.count(";"), kind="stable")
    return {name: genes for text, genes in pairs.to_numpy() for name in protein_names(text)}


def _peaks(columns: dict[str, pa.Array]) -> Records:
    peaks = np.zeros(len(columns["ProductMz"]), PEAK)
    peaks["mz"] = _mz(columns, "ProductMz")
    intensity = _numbers(columns, "LibraryIntensity")
    refuse(intensity > np.finfo("f4").max, "LibraryIntensity", "is too large for an intensity")
    peaks["intensity"] = np.fmax(intensity, 0)
    peaks["series"] = _each(columns, "FragmentType", _series)
    peaks["loss_da"] = _each(columns, "FragmentLossType", _loss_da)
    for field, name in ("ordinal", "FragmentSeriesNumber"), ("charge", "FragmentCharge"):
        peaks[field] = np.nan_to_num(_numbers(columns, name)).clip(0, 255)
    if "Annotation" in columns and not (peaks["series"].all() and peaks["ordinal"].all()):
        named = _each(columns, "Annotation", _annotation)
        for field, values in zip(("series", "ordinal", "charge"), named.T, strict=True):
            peaks[field] = np.where(peaks[field] > 0, peaks[field], values)
    return peaks


def _series(text: str) -> int:
    """Any text that names no series, such as prec, stands for an ion that is no fragment."""
    if text in (*cells.MISSING, "?", "unknown"):
        return 0
    return ord(text.lower()) if text.lower() in tuple("abcxyz") else _OTHER_ION


def _loss_da(text: str) -> float:
    """0 unless it is a formula. Other losses are told by the m/z."""
    is_formula = re.fullmatch(r"([CHNOPS]\d{0,2})+", text)
    return formula_mass(text) if is_formula else 0.0


def _annotation(text: str) -> tuple[int, int, int]:
    if found := _ANNOTATION.match(text):
        return ord(found[1]), min(int(found[2]), 255), int(found[3] or 1)
    return _OTHER_ION if text.startswith("p") else 0, 0, 0


def _each(columns: dict[str, pa.Array], name: str, parse: Callable[[str], Any]) -> Records:
    """Parses each distinct text once."""
    if name not in columns:
        return np.array([parse("")])
    coded = columns[name].dictionary_encode()
    values = np.array([parse(text.strip()) for text in coded.dictionary.to_pylist()])
    return values[coded.indices.to_numpy()]


def _texts(columns: dict[str, pa.Array], name: str) -> Records:
    if name not in columns:
        return np.full(len(columns["PrecursorMz"]), "", object)
    text = pc.utf8_trim_whitespace(columns[name])
    return pc.if_else(pc.is_in(text, pa.array(cells.MISSING)), "", text).to_numpy(
        zero_copy_only=False
    )


def _numbers(columns: dict[str, pa.Array], name: str) -> Floats:
    if name not in columns:
        return np.full(len(columns["PrecursorMz"]), np.nan)
    return cells.numbers(columns[name], name)


def _flags(columns: dict[str, pa.Array], name: str, default: bool) -> Bools:
    if name not in columns:
        return np.full(len(columns["PrecursorMz"]), default)
    return cells.flags(columns[name], name, default)


def _mz(columns: dict[str, pa.Array], name: str) -> Floats:
    values = _numbers(columns, name)
    refuse(~(values > 0), name, "the m/z is missing or not above 0")
    return values

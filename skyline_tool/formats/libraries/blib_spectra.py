"""The spectra of a BiblioSpec library, in any of its schemas."""

import re
import sqlite3
import zlib
from collections import defaultdict
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.chemistry.sequences import residues
from dia_plugins.data.arrays import Floats, Records
from skyline_tool.errors import InputError
from skyline_tool.formats.libraries.listing import PEAK, ListedPrecursors, protein_names
from skyline_tool.formats.libraries.table_files import GIVE_LIBRARY
from skyline_tool.formats.limits import UnusableError, check_expansion, inflate
from skyline_tool.ledger import Ledger

MAX_PEAKS = 150  # of a spectrum. Fainter ones would match ions mostly by chance.
_REBUILD = "Copy the library again, or build it again in Skyline"
_MASS = re.compile(r"(?<=\[)[+-]?\d+(\.\d+)?(?=\])")
_ROUNDED = r"\[[+-]?\d+(?:\.\d)?\]"
_PROTONATED = r"(?:\[M\+\d*H\]\d*\+*)?"
_SCORE_SIGNS = {
    "PROBABILITY_THAT_IDENTIFICATION_IS_INCORRECT": 1,
    "PROBABILITY_THAT_IDENTIFICATION_IS_CORRECT": -1,
}


def read_blib(path: Path, ledger: Ledger) -> ListedPrecursors:
    try:
        with closing(sqlite3.connect(_read_only(path), uri=True)) as library:
            library.text_factory = lambda raw: raw.decode(errors="replace")
            if not (_columns(library, "RefSpectra") and _columns(library, "RefSpectraPeaks")):
                raise InputError(path, "is a database, but no BiblioSpec library", GIVE_LIBRARY)
            return _listing(library, path, ledger)
    except UnusableError as error:
        raise InputError(path, error.cause, error.remedy, error.place) from None
    except sqlite3.Error as error:
        raise InputError(path, f"is damaged or in use ({error})", _REBUILD) from None


def _read_only(path: Path) -> str:
    """SQLite takes no host in a URI, so that of a Windows share must be part of the path."""
    return re.sub("^file://(?!/)", "file:////", path.absolute().as_uri()) + "?mode=ro"


def _listing(library: sqlite3.Connection, path: Path, ledger: Ledger) -> ListedPrecursors:
    spectra = _spectra(library)
    if spectra.empty:
        raise InputError(path, "has no spectra", _REBUILD)
    sequences = _precise_sequences(library, spectra["peptideModSeq"])
    is_protonated = spectra["precursorAdduct"].str.fullmatch(_PROTONATED)
    return ListedPrecursors(
        sequences=sequences.tolist(),
        charge=spectra["precursorCharge"].fillna(0).where(is_protonated, 0).to_numpy(np.int64),
        precursor_mz=spectra["precursorMZ"].where(spectra["precursorMZ"] > 0).to_numpy(float),
        retention=_retention(library, spectra, ledger).to_numpy(float),
        rank=_rank(library, spectra),
        is_decoy=np.zeros(len(spectra), bool),
        proteins=_proteins(library, spectra.index.tolist()),
        peaks=_peaks(library, spectra["numPeaks"], path.stat().st_size, ledger),
        is_measured=True,
    )


def _columns(library: sqlite3.Connection, table: str) -> set[str]:
    """In lower case; none if there is no such table. A view could run without end."""
    query = "SELECT 1 FROM sqlite_master WHERE type = 'table' AND name = ? COLLATE NOCASE"
    if not library.execute(query, [table]).fetchone():
        return set()
    return {row[1].lower() for row in library.execute(f"PRAGMA table_info({table})")}


def _spectra(library: sqlite3.Connection) -> pd.DataFrame:
    """By id. The columns that an old schema lacks are empty."""
    kinds = {"id": "INTEGER", "peptideModSeq": "TEXT", "precursorCharge": "INTEGER"}
    kinds |= {"precursorMZ": "REAL", "numPeaks": "INTEGER"}
    later = {"precursorAdduct": "TEXT", "retentionTime": "REAL", "score": "REAL"}
    later |= {"scoreType": "INTEGER"}
    absent = {name for name in later if name.lower() not in _columns(library, "RefSpectra")}
    kinds |= later
    cells = [f"CAST({'NULL' if n in absent else n} AS {kind})" for n, kind in kinds.items()]
    rows = library.execute(f"SELECT {', '.join(cells)} FROM RefSpectra").fetchall()
    spectra = pd.DataFrame(rows, columns=list(kinds)).set_index("id")
    if not spectra.index.is_unique:
        raise UnusableError("has two spectra with the same id", _REBUILD)
    for name in spectra:
        is_text = kinds[str(name)] == "TEXT"
        spectra[name] = spectra[name].fillna("") if is_text else spectra[name].astype(float)
    return spectra


def _precise_sequences(
    library: sqlite3.Connection, sequences: "pd.Series[str]"
) -> "pd.Series[str]":
    """Older libraries round the masses in sequences, but may have all digits in a table."""
    rounded = sequences[sequences.str.contains(_ROUNDED)]
    if rounded.empty or not _columns(library, "Modifications"):
        return sequences
    masses: dict[tuple[int, int], float] = defaultdict(float)
    query = "SELECT RefSpectraID, position, CAST(mass AS REAL) FROM Modifications"
    for number, position, mass in library.execute(query):
        masses[number, position] += mass or 0
    precise = [
        "".join(
            letter + (mods and _precise(mods, masses.get((number, position))))
            for position, (letter, mods) in enumerate(residues(text), 1)
        )
        for number, text in zip(rounded.index, rounded, strict=True)
    ]
    return pd.Series(precise, rounded.index).reindex(sequences.index).fillna(sequences)


def _precise(written: str, mass: float | None) -> str:
    found = _MASS.search(written)
    if mass is None or not found or written.count("[") > 1 or abs(float(found[0]) - mass) > 0.5:
        return written
    return f"[{round(mass, 6):+}]"


def _retention(
    library: sqlite3.Connection, spectra: pd.DataFrame, ledger: Ledger
) -> "pd.Series[float]":
    """iRT is on one scale for all runs, so it is taken if most spectra have one."""
    if _columns(library, "IrtLibrary"):
        query = (
            "SELECT CAST(PeptideModSeq AS TEXT), CAST(Irt AS REAL) FROM IrtLibrary ORDER BY 1, 2"
        )
        irts = {_whole_masses(text): irt for text, irt in library.execute(query) if text}
        found = spectra["peptideModSeq"].map(_whole_masses).map(irts).astype(float)
        if found.notna().mean() > 0.5:
            ledger.note("Retention was taken from the library's iRT table.")
            return found
    times = spectra["retentionTime"].where(spectra["retentionTime"] > 0)
    if times.isna().any() and "bestspectrum" in _columns(library, "RetentionTimes"):
        query = """SELECT RefSpectraID, COALESCE(AVG(CASE WHEN bestSpectrum THEN retentionTime END),
            AVG(retentionTime)) FROM RetentionTimes WHERE retentionTime > 0 GROUP BY 1"""
        times = times.fillna(pd.Series(dict(library.execute(query)), dtype=float))
    if times.notna().any() and _columns(library, "SpectrumSourceFiles"):
        (runs,) = library.execute("SELECT COUNT(*) FROM SpectrumSourceFiles").fetchone()
        text = "The library's times are from up to {count:,} runs, and were not aligned."
        ledger.note_count(text, runs if runs > 1 else 0)
    return times


def _whole_masses(sequence: str) -> str:
    """The iRT table may round the masses differently."""
    return _MASS.sub(lambda mass: f"{float(mass[0]):+.0f}", sequence)


def _rank(library: sqlite3.Connection, spectra: pd.DataFrame) -> Floats:
    """The chance that an identification is wrong, where its score tells that; else infinite."""
    signs = {}
    if "probabilitytype" in _columns(library, "ScoreTypes"):
        kinds = library.execute("SELECT id, probabilityType FROM ScoreTypes")
        signs = {number: _SCORE_SIGNS.get(kind) for number, kind in kinds}
    sign = spectra["scoreType"].map(signs).astype(float)
    return (sign * spectra["score"] + (sign < 0)).fillna(np.inf).to_numpy()


def _proteins(library: sqlite3.Connection, numbers: list[int]) -> list[tuple[str, ...]]:
    if not (_columns(library, "Proteins") and _columns(library, "RefSpectraProteins")):
        return [()] * len(numbers)
    query = """SELECT RefSpectraId, GROUP_CONCAT(accession, ';') FROM RefSpectraProteins
        JOIN Proteins ON Proteins.id = ProteinId GROUP BY 1"""
    texts = dict(library.execute(query))
    names = {text: protein_names(text or "") for text in {None, *texts.values()}}
    return [names[texts.get(number)] for number in numbers]


def _peaks(
    library: sqlite3.Connection, counts: "pd.Series[float]", file_bytes: int, ledger: Ledger
) -> Records:
    sizes = counts.fillna(0).astype(np.int64).tolist()
    check_expansion(12 * sum(map(abs, sizes)), file_bytes)
    position = {number: n for n, number in enumerate(counts.index.tolist())}
    owners, kept, mzs, heights = [], [], bytearray(), bytearray()
    query = "SELECT RefSpectraID, peakMZ, peakIntensity FROM RefSpectraPeaks"
    for number, *blobs in library.execute(query):
        if (n := position.pop(number, None)) is not None and sizes[n]:
            mz, height = _tallest(*_unpacked(blobs, sizes[n], number))
            owners.append(n)
            kept.append(len(mz) // 8)
            mzs += mz
            heights += height
    if not owners:
        raise UnusableError("lists spectra, but holds no peaks", _REBUILD)
    peaks = np.zeros(sum(kept), PEAK)
    peaks["owner"], peaks["mz"] = np.repeat(owners, kept), np.frombuffer(mzs, "<f8")
    peaks["intensity"] = np.nan_to_num(np.frombuffer(heights, "<f4")).clip(0)
    reason = f"library peaks: they are not among the {MAX_PEAKS} tallest of their spectrum"
    ledger.skip(reason, sum(sizes[n] for n in owners) - len(peaks))
    return peaks


def _unpacked(blobs: list[bytes], count: int, number: int) -> list[bytes]:
    """A blob is compressed unless it has the plain length."""
    lengths = [8 * count, 4 * count]
    try:
        plain = [b if len(b) == n else inflate(b) for b, n in zip(blobs, lengths, strict=True)]
        if [memoryview(one).nbytes for one in plain] == lengths:
            return plain
    except (zlib.error, ValueError, TypeError):
        pass
    raise UnusableError(f"its {count} peaks are damaged", _REBUILD, f"spectrum {number}")


def _tallest(mz: bytes, height: bytes) -> tuple[bytes, bytes]:
    if len(mz) <= 8 * MAX_PEAKS:
        return mz, height
    heights = np.frombuffer(height, "<f4")
    kept = np.argsort(-heights, kind="stable")[:MAX_PEAKS]
    return np.frombuffer(mz, "<f8")[kept].tobytes(), heights[kept].tobytes()

"""Write libraries in BiblioSpec's SQLite format, schema 10, with each run's peak boundaries."""

import sqlite3
import time
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Floats
from dia_plugins.search.entries import LibraryEntry
from skyline_tool.ledger import Ledger, first_few

_Row = tuple[Any, ...]  # of Python's numbers, since SQLite would store NumPy's as blobs
_Q_VALUE = 19
_SHORT_BYTES = 256  # trying to compress these costs more than all else, and seldom gains
_MOBILITY = """ionMobility REAL, collisionalCrossSectionSqA REAL,
    ionMobilityHighEnergyOffset REAL, ionMobilityType TINYINT"""
_KEY = "id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL"
_SCHEMA = f"""
CREATE TABLE LibInfo (libLSID TEXT, createTime TEXT, numSpecs INTEGER, majorVersion INTEGER,
    minorVersion INTEGER);
CREATE TABLE RefSpectra ({_KEY}, peptideSeq VARCHAR(150), precursorMZ REAL,
    precursorCharge INTEGER, peptideModSeq VARCHAR(200), prevAA CHAR(1), nextAA CHAR(1),
    copies INTEGER, numPeaks INTEGER, {_MOBILITY}, retentionTime REAL, startTime REAL,
    endTime REAL, totalIonCurrent REAL, moleculeName VARCHAR(128), chemicalFormula VARCHAR(128),
    precursorAdduct VARCHAR(128), inchiKey VARCHAR(128), otherKeys VARCHAR(128), fileID INTEGER,
    SpecIDinFile VARCHAR(256), score REAL, scoreType TINYINT);
CREATE TABLE RefSpectraPeaks (RefSpectraID INTEGER, peakMZ BLOB, peakIntensity BLOB);
CREATE TABLE Modifications ({_KEY}, RefSpectraID INTEGER, position INTEGER, mass REAL);
CREATE TABLE SpectrumSourceFiles ({_KEY}, fileName VARCHAR(512), idFileName VARCHAR(512),
    cutoffScore REAL);
CREATE TABLE RetentionTimes (RefSpectraID INTEGER, RedundantRefSpectraID INTEGER,
    SpectrumSourceID INTEGER, {_MOBILITY}, retentionTime REAL, startTime REAL, endTime REAL,
    score REAL, bestSpectrum INTEGER);
CREATE TABLE ScoreTypes (id INTEGER PRIMARY KEY, scoreType VARCHAR(128),
    probabilityType VARCHAR(128));
CREATE TABLE IonMobilityTypes (id INTEGER PRIMARY KEY, ionMobilityType VARCHAR(128));
CREATE TABLE Proteins ({_KEY}, accession VARCHAR(200));
CREATE TABLE RefSpectraProteins (RefSpectraId INTEGER NOT NULL, ProteinId INTEGER NOT NULL);
CREATE TABLE RefSpectraPeakAnnotations ({_KEY}, RefSpectraID INTEGER NOT NULL,
    peakIndex INTEGER NOT NULL, name VARCHAR(256), formula VARCHAR(256), inchiKey VARCHAR(256),
    otherKeys VARCHAR(256), charge INTEGER, adduct VARCHAR(256), comment VARCHAR(256),
    mzTheoretical REAL NOT NULL, mzObserved REAL NOT NULL);
CREATE INDEX idxPeaks ON RefSpectraPeaks (RefSpectraID);
INSERT INTO ScoreTypes VALUES (0, 'UNKNOWN', 'NOT_A_PROBABILITY_VALUE'),
    ({_Q_VALUE}, 'GENERIC Q-VALUE', 'PROBABILITY_THAT_IDENTIFICATION_IS_INCORRECT');
INSERT INTO IonMobilityTypes VALUES (0, 'none');
"""
_SPECTRUM = """RefSpectra (id, peptideSeq, peptideModSeq, precursorMZ, precursorCharge, copies,
    numPeaks, retentionTime, totalIonCurrent, fileID, score, scoreType, ionMobilityType, prevAA,
    nextAA)"""
_TIME = """RetentionTimes (RefSpectraID, SpectrumSourceID, retentionTime, score, bestSpectrum,
    RedundantRefSpectraID, ionMobilityType)"""

_TIMES = ["RetentionTime", "MinStartTime", "MaxEndTime"]
_INSERT = """INSERT INTO RetentionTimes (RefSpectraID, SpectrumSourceID, retentionTime, startTime,
    endTime, score, bestSpectrum, RedundantRefSpectraID, ionMobilityType)"""
# Skyline shows the spectrum of the row marked best, so every precursor needs one. A peptide
# without any boundaries would get peaks of Skyline's choice; 0 to 0 stands for no peak.
_BEST_ROW = f"""{_INSERT} SELECT id, fileID, retentionTime, ?1, ?1, score, 1, 0, 0
    FROM RefSpectra WHERE id = ?2"""
_SUFFIXES = "_final_fragment", "_calibrated", "_uncalibrated"  # which Skyline ignores in a name


def write_blib(
    entries: Sequence[LibraryEntry], path: Path, sources: Sequence[str] = ("SkyDIA",)
) -> None:
    """No time has a start or an end: Skyline would impose them as peak boundaries."""
    path.parent.mkdir(parents=True, exist_ok=True)
    names = sorted({name for entry in entries for name in entry.proteins})
    proteins = {name: n for n, name in enumerate(names, 1)}
    lsid = f"urn:lsid:skydia:spectral_library:bibliospec:nr:{path.stem}"
    tables: dict[str, Iterable[_Row]] = {
        "LibInfo": [(lsid, time.ctime(), len(entries), 1, 10)],
        "SpectrumSourceFiles": [(n, name, name, 0.0) for n, name in enumerate(sources, 1)],
        "Proteins (accession, id)": proteins.items(),
        **_tables_of(entries, proteins),
    }
    with writing(path) as library:
        library.executescript(_SCHEMA)
        for table, rows in tables.items():
            _insert(library, table, iter(rows))


def modified_sequence(residues: str, modifications: Sequence[float]) -> str:
    marked = zip(residues, modifications, strict=True)
    return "".join([f"{letter}[{round(mass, 6):+}]" if mass else letter for letter, mass in marked])


@contextmanager
def writing(path: Path) -> Iterator[sqlite3.Connection]:
    """One transaction, without a journal file: a library is staged until it is complete."""
    try:
        with closing(sqlite3.connect(path)) as library, library:
            library.executescript("PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF;")
            yield library
    except sqlite3.OperationalError as error:  # a full disk, say
        raise OSError(str(error)) from error


def _insert(library: sqlite3.Connection, table: str, rows: Iterator[_Row]) -> None:
    if first := next(rows, None):
        marks = ", ".join("?" * len(first))
        library.executemany(f"INSERT INTO {table} VALUES ({marks})", chain([first], rows))


def _tables_of(
    entries: Sequence[LibraryEntry], proteins: Mapping[str, int]
) -> dict[str, Iterable[_Row]]:
    numbered = list(enumerate(entries, 1))
    return {
        _SPECTRUM: (_spectrum(n, entry) for n, entry in numbered),
        "RefSpectraPeaks": (
            (n, _blob(entry.mz, "<f8"), _blob(entry.intensity, "<f4")) for n, entry in numbered
        ),
        _TIME: (row for n, entry in numbered for row in _times(n, entry)),
        "Modifications (RefSpectraID, position, mass)": (
            (n, position, float(mass))
            for n, entry in numbered
            for position, mass in enumerate(entry.modifications, 1)
            if mass
        ),
        "RefSpectraProteins": (
            (n, proteins[name]) for n, entry in numbered for name in entry.proteins
        ),
    }


def _spectrum(number: int, entry: LibraryEntry) -> _Row:
    return (
        *(number, entry.residues, modified_sequence(entry.residues, entry.modifications)),
        *(float(entry.precursor_mz), int(entry.charge), len(entry.source_times_min or [0])),
        *(len(entry.mz), float(entry.time_min), float(entry.intensity.sum())),
        *(int(entry.best_source) + 1, float(entry.q_value), _Q_VALUE, 0, "-", "-"),
    )


def _times(number: int, entry: LibraryEntry) -> Iterator[_Row]:
    for source, time_min in (entry.source_times_min or {0: entry.time_min}).items():
        is_best = int(source == entry.best_source)
        yield number, int(source) + 1, float(time_min), float(entry.q_value), is_best, 0, 0


def _blob(values: Floats, dtype: str) -> bytes:
    """Readers take a blob for compressed unless it has the plain length."""
    plain = values.astype(dtype).tobytes()
    return min(plain, zlib.compress(plain), key=len) if len(plain) > _SHORT_BYTES else plain


def add_peak_boundaries(path: Path, parts: Iterable[pd.DataFrame], ledger: Ledger) -> None:
    """Replace the times in a library that `write_blib` has just written.

    See docs/reference/libraries.md.

    A part has a row for a precursor in a run: ModifiedSequence as `modified_sequence` gives it,
    PrecursorCharge, run (among the library's sources, from 0), RetentionTime, MinStartTime and
    MaxEndTime in minutes, QValue and Detected. A part has all charges of its peptides.
    """
    with writing(path) as library:
        sources = [n for (n,) in library.execute("SELECT fileName FROM SpectrumSourceFiles")]
        _note_namesakes(sources, ledger)
        query = "SELECT peptideModSeq, precursorCharge, id, fileID, peptideSeq FROM RefSpectra"
        spectra = pd.read_sql(query, library).set_index(["peptideModSeq", "precursorCharge"])
        spectra = spectra[~spectra.index.duplicated()]  # Skyline keeps the first
        copies, best = np.zeros((2, len(spectra)), np.int64)
        library.execute("DELETE FROM RetentionTimes")
        for part in parts:
            rows = _rows(part, spectra, len(sources), ledger)
            columns = (rows[name].tolist() for name in ("id", "source", *_TIMES, "QValue", "best"))
            values = zip(*columns, strict=True)  # SQLite stores NaN as NULL
            library.executemany(f"{_INSERT} VALUES (?, ?, ?, ?, ?, ?, ?, 0, 0)", values)
            np.add.at(copies, rows["spectrum"].to_numpy(), 1)
            np.add.at(best, rows["spectrum"].to_numpy(), rows["best"].to_numpy())
        _finish(library, spectra.assign(copies=copies, best=best))


def _rows(part: pd.DataFrame, spectra: pd.DataFrame, runs: int, ledger: Ledger) -> pd.DataFrame:
    """An undetected peak gets no row. Skyline then takes another charge's peak, or else none."""
    part = part[part["Detected"].to_numpy(bool)]
    if not part["run"].between(0, runs - 1).all():
        raise ValueError("a run is not among the library's sources")
    keys = pd.MultiIndex.from_frame(part[["ModifiedSequence", "PrecursorCharge"]])
    spectrum = spectra.index.get_indexer(keys)
    rows = pd.DataFrame({name: part[name].to_numpy(float) for name in (*_TIMES, "QValue")})
    rows = rows.assign(
        spectrum=spectrum, peptide=keys.codes[0], source=part["run"].to_numpy(int) + 1
    )
    rows = rows[spectrum >= 0]
    is_peak = rows["RetentionTime"].notna() & (rows["MaxEndTime"] > rows["MinStartTime"])
    ledger.skip("peaks for the library: they have no boundaries", int((~is_peak).sum()))
    rows = rows[is_peak].sort_values(["spectrum", "source"])
    own = spectra.iloc[rows["spectrum"].to_numpy()]
    best = (own["fileID"].to_numpy() == rows["source"]).astype(int)
    return _without_rivals(rows.assign(id=own["id"].to_numpy(), best=best), ledger)


def _without_rivals(rows: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """Skyline gives all charges the boundaries of the first that has any, however doubtful.

    So a charge loses its boundaries if they miss the apex of the charge with the best q-value.
    """
    ranked = rows.sort_values("QValue", kind="stable")
    apex = ranked.groupby(["peptide", "source"])["RetentionTime"].transform("first").loc[rows.index]
    is_inside = apex.between(rows["MinStartTime"], rows["MaxEndTime"])
    is_rival = (apex != rows["RetentionTime"]) & ~is_inside
    text = "Peaks that Skyline will put where a surer charge of the peptide elutes: {count:,}."
    ledger.note_count(text, int(is_rival.sum()))
    return rows.assign(**{name: rows[name].mask(is_rival) for name in _TIMES[1:]})


def _finish(library: sqlite3.Connection, spectra: pd.DataFrame) -> None:
    # By residues, since a label's boundaries hold for the light peptide too
    is_found = spectra.groupby("peptideSeq")["copies"].transform("sum") > 0
    lacks_best = spectra["best"] == 0
    bounds = np.where(is_found[lacks_best], np.nan, 0).tolist()
    library.executemany(_BEST_ROW, zip(bounds, spectra["id"][lacks_best].tolist(), strict=True))
    counts = zip((spectra["copies"] + lacks_best).tolist(), spectra["id"].tolist(), strict=True)
    library.executemany("UPDATE RefSpectra SET copies = ? WHERE id = ?", counts)
    # Skyline asks for a precursor's rows whenever it shows its spectrum.
    library.execute("CREATE INDEX IF NOT EXISTS idxTimes ON RetentionTimes (RefSpectraID)")


def _note_namesakes(sources: list[str], ledger: Ledger) -> None:
    """Failing the exact name, Skyline takes the first source whose name is like the run's."""
    stems = [PureWindowsPath(source).stem.lower() for source in sources]
    counts = Counter(stems)

    def is_like_another(stem: str) -> bool:
        marks = "._" if stem.endswith(_SUFFIXES) else "."
        return counts[stem] > 1 or any(
            c in marks and stem[:n] in counts for n, c in enumerate(stem)
        )

    if alike := [name for name, stem in zip(sources, stems, strict=True) if is_like_another(stem)]:
        ledger.warn(
            f"Skyline may take {first_few(alike)} for another run of a like name, and give it that "
            "run's peak boundaries. Rename the files so that they differ before the first dot."
        )

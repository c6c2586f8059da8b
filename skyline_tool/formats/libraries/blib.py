"""Spectral libraries in BiblioSpec's SQLite format, schema 10."""

import sqlite3
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from dia_plugins.arrays import Floats
from dia_plugins.identification.entries import Entry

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


def write_blib(entries: Sequence[Entry], path: Path, sources: Sequence[str] = ("SkyDIA",)) -> None:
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


def _tables_of(entries: Sequence[Entry], proteins: Mapping[str, int]) -> dict[str, Iterable[_Row]]:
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


def _spectrum(number: int, entry: Entry) -> _Row:
    return (
        *(number, entry.residues, modified_sequence(entry.residues, entry.modifications)),
        *(float(entry.precursor_mz), int(entry.charge), len(entry.source_times_min or [0])),
        *(len(entry.mz), float(entry.time_min), float(entry.intensity.sum())),
        *(int(entry.best_source) + 1, float(entry.q_value), _Q_VALUE, 0, "-", "-"),
    )


def _times(number: int, entry: Entry) -> Iterator[_Row]:
    for source, time_min in (entry.source_times_min or {0: entry.time_min}).items():
        is_best = int(source == entry.best_source)
        yield number, int(source) + 1, float(time_min), float(entry.q_value), is_best, 0, 0


def _blob(values: Floats, dtype: str) -> bytes:
    """Readers take a blob for compressed unless it has the plain length."""
    plain = values.astype(dtype).tobytes()
    return min(plain, zlib.compress(plain), key=len) if len(plain) > _SHORT_BYTES else plain

"""Spectral libraries in BiblioSpec's SQLite format, schema 10."""

import sqlite3
import time
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any

from dia_plugins.arrays import Floats
from dia_plugins.identification.entries import Entry

_Row = tuple[str, Mapping[str, Any]]  # a table, and a value for some of its columns
_Q_VALUE = 19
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


def write_blib(entries: Sequence[Entry], path: Path, sources: Sequence[str] = ("SkyDIA",)) -> None:
    """No time has a start or an end: Skyline would impose them as peak boundaries."""
    path.parent.mkdir(parents=True, exist_ok=True)
    proteins = {
        name: n for n, name in enumerate(sorted({p for e in entries for p in e.proteins}), 1)
    }
    try:
        with closing(sqlite3.connect(path)) as library, library:
            library.executescript(
                "PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF;" + _SCHEMA
            )
            rows = (row for n, entry in enumerate(entries, 1) for row in _rows(n, entry, proteins))
            for table, values in chain(_head(path.stem, len(entries), sources, proteins), rows):
                marks = ", ".join("?" * len(values))
                statement = f"INSERT INTO {table} ({', '.join(values)}) VALUES ({marks})"
                library.execute(statement, [*values.values()])
    except sqlite3.OperationalError as error:  # a full disk, say
        raise OSError(str(error)) from error


def modified_sequence(residues: str, modifications: Sequence[float]) -> str:
    marked = zip(residues, modifications, strict=True)
    return "".join(letter + (f"[{round(mass, 6):+}]" if mass else "") for letter, mass in marked)


def _head(
    name: str, count: int, sources: Sequence[str], proteins: Mapping[str, int]
) -> Iterator[_Row]:
    lsid = f"urn:lsid:skydia:spectral_library:bibliospec:nr:{name}"
    versions = {"majorVersion": 1, "minorVersion": 10}
    yield "LibInfo", {"libLSID": lsid, "createTime": time.ctime(), "numSpecs": count, **versions}
    for source in sources:
        yield "SpectrumSourceFiles", {"fileName": source, "idFileName": source, "cutoffScore": 0.0}
    for accession, number in proteins.items():
        yield "Proteins", {"id": number, "accession": accession}


def _rows(number: int, entry: Entry, proteins: Mapping[str, int]) -> Iterator[_Row]:
    """With Python's numbers, since SQLite would store NumPy's as blobs."""
    own, shared = {"RefSpectraID": number}, {"score": float(entry.q_value), "ionMobilityType": 0}
    yield "RefSpectra", {"id": number} | shared | _spectrum_columns(entry)
    peaks = {"peakMZ": _blob(entry.mz, "<f8"), "peakIntensity": _blob(entry.intensity, "<f4")}
    yield "RefSpectraPeaks", own | peaks
    for source, time_min in (entry.source_times_min or {0: entry.time_min}).items():
        where = {"RedundantRefSpectraID": 0, "SpectrumSourceID": source + 1}
        when = {"retentionTime": float(time_min), "bestSpectrum": int(source == entry.best_source)}
        yield "RetentionTimes", own | shared | where | when
    for position, mass in enumerate(entry.modifications, 1):
        if mass:
            yield "Modifications", own | {"position": position, "mass": float(mass)}
    for name in entry.proteins:
        yield "RefSpectraProteins", own | {"ProteinId": proteins[name]}


def _spectrum_columns(entry: Entry) -> dict[str, Any]:
    return {
        "peptideSeq": entry.residues,
        "peptideModSeq": modified_sequence(entry.residues, entry.modifications),
        "precursorMZ": float(entry.precursor_mz),
        "precursorCharge": int(entry.charge),
        "prevAA": "-",
        "nextAA": "-",
        "copies": len(entry.source_times_min or [0]),
        "numPeaks": len(entry.mz),
        "retentionTime": float(entry.time_min),
        "totalIonCurrent": float(entry.intensity.sum()),
        "fileID": entry.best_source + 1,
        "scoreType": _Q_VALUE,
    }


def _blob(values: Floats, dtype: str) -> bytes:
    """Readers take a blob for compressed unless it has the plain length."""
    plain = values.astype(dtype).tobytes()
    return min(plain, zlib.compress(plain), key=len)

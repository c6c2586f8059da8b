"""Spectral libraries in BiblioSpec's SQLite format, schema 10."""

import sqlite3
import time
import zlib
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from dia_plugins.arrays import Floats

_Q_VALUE = 19
_MOBILITY = "ionMobility REAL, collisionalCrossSectionSqA REAL, ionMobilityHighEnergyOffset REAL, ionMobilityType TINYINT"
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


class Entry(NamedTuple):
    residues: str
    modifications: Sequence[float]  # a mass for each residue; 0 if it has none
    charge: int
    precursor_mz: float
    mz: Floats
    intensity: Floats
    time_min: float
    q_value: float
    proteins: Sequence[str]


def write_blib(entries: Sequence[Entry], path: Path) -> None:
    """All times count as from one source. None has a start or end: Skyline would impose them."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(path)) as library, library:
        library.executescript("PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF;" + _SCHEMA)

        def insert(table: str, **values: Any) -> None:
            marks = ", ".join("?" * len(values))
            library.execute(
                f"INSERT INTO {table} ({', '.join(values)}) VALUES ({marks})", [*values.values()]
            )

        lsid = f"urn:lsid:skydia:spectral_library:bibliospec:nr:{path.stem}"
        insert(
            "LibInfo",
            libLSID=lsid,
            createTime=time.ctime(),
            numSpecs=len(entries),
            majorVersion=1,
            minorVersion=10,
        )
        insert("SpectrumSourceFiles", id=1, fileName="SkyDIA", idFileName="SkyDIA", cutoffScore=0.0)
        proteins = {
            name: n for n, name in enumerate(sorted({p for e in entries for p in e.proteins}), 1)
        }
        for name, number in proteins.items():
            insert("Proteins", id=number, accession=name)
        for number, entry in enumerate(entries, 1):
            # SQLite would store NumPy's numbers as blobs.
            shared = {
                "retentionTime": float(entry.time_min),
                "score": float(entry.q_value),
                "ionMobilityType": 0,
            }
            insert("RefSpectra", id=number, **shared, **_spectrum_columns(entry))
            insert(
                "RetentionTimes",
                RefSpectraID=number,
                RedundantRefSpectraID=0,
                SpectrumSourceID=1,
                bestSpectrum=1,
                **shared,
            )
            insert(
                "RefSpectraPeaks",
                RefSpectraID=number,
                peakMZ=_blob(entry.mz, "<f8"),
                peakIntensity=_blob(entry.intensity, "<f4"),
            )
            for position, mass in enumerate(entry.modifications, 1):
                if mass:
                    insert(
                        "Modifications", RefSpectraID=number, position=position, mass=float(mass)
                    )
            for name in entry.proteins:
                insert("RefSpectraProteins", RefSpectraId=number, ProteinId=proteins[name])


def _spectrum_columns(entry: Entry) -> dict[str, Any]:
    marked = zip(entry.residues, entry.modifications, strict=True)
    return {
        "peptideSeq": entry.residues,
        "peptideModSeq": "".join(
            letter + (f"[{round(mass, 6):+}]" if mass else "") for letter, mass in marked
        ),
        "precursorMZ": float(entry.precursor_mz),
        "precursorCharge": int(entry.charge),
        "prevAA": "-",
        "nextAA": "-",
        "copies": 1,
        "numPeaks": len(entry.mz),
        "totalIonCurrent": float(entry.intensity.sum()),
        "fileID": 1,
        "scoreType": _Q_VALUE,
    }


def _blob(values: Floats, dtype: str) -> bytes:
    """Readers take a blob for compressed unless it has the plain length."""
    plain = values.astype(dtype).tobytes()
    return min(plain, zlib.compress(plain), key=len)

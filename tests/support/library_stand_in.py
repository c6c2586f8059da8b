"""How Skyline takes peak boundaries from a .blib, after its source. No Skyline has confirmed it.

The rules are those of Model/Lib/BiblioSpecLite.cs, LibraryFiles.cs and ExplicitPeakBounds.cs, and
SrmSettings.GetExplicitPeakBounds, MeasuredResults.IsBaseNameMatch and PeptideChromData.cs. It is
stricter than Skyline, which passes over rows that point nowhere or repeat another.
"""

import sqlite3
from contextlib import closing
from pathlib import PureWindowsPath

OWN_PICK, NO_PEAK = "Skyline picks a peak itself", "no peak"
_SUFFIXES = "_final_fragment", "_calibrated", "_uncalibrated"


class SkylineLibrary:
    def __init__(self, path):
        with closing(sqlite3.connect(path)) as library:
            library.row_factory = sqlite3.Row
            self.files = dict(
                map(tuple, library.execute("SELECT id, fileName FROM SpectrumSourceFiles"))
            )
            self.spectra = library.execute("SELECT * FROM RefSpectra ORDER BY id").fetchall()
            rows = library.execute("SELECT * FROM RetentionTimes").fetchall()
        self.rows = {spectrum["id"]: {} for spectrum in self.spectra}
        for row in rows:
            own, file = self.rows[row["RefSpectraID"]], row["SpectrumSourceID"]
            assert file in self.files and file not in own
            assert row["RedundantRefSpectraID"] == 0  # else it opens a redundant library
            assert isinstance(row["retentionTime"], float)
            assert all(isinstance(row[n], float | None) for n in ("startTime", "endTime", "score"))
            own[file] = row
        for own in self.rows.values():  # or it has no spectrum to show
            assert sum(row["bestSpectrum"] == 1 for row in own.values()) == 1

    def peak(self, run_path, *sequences):
        """Start, end and score for all precursors of a peptide: its light form, then its labels."""
        if (file := self._file(run_path)) is None:
            return OWN_PICK
        bounded = [
            row
            for sequence in sequences
            for spectrum in self.spectra
            if spectrum["peptideModSeq"] == sequence  # of any charge
            for row in self.rows[spectrum["id"]].values()
            if row["startTime"] is not None and row["endTime"] is not None
        ]
        for row in bounded:
            if row["SpectrumSourceID"] == file:
                is_empty = row["startTime"] == row["endTime"] == 0
                return NO_PEAK if is_empty else (row["startTime"], row["endTime"], row["score"])
        return NO_PEAK if bounded else OWN_PICK

    def _file(self, run_path):
        run = PureWindowsPath(run_path)
        for matches in (
            lambda name: name == run_path,
            lambda name: name == run.name,
            lambda name: PureWindowsPath(name).stem == run_path,
            lambda name: _are_alike(PureWindowsPath(name).stem, run.stem),
        ):
            for number, name in self.files.items():
                if matches(name):
                    return number
        return None


def _are_alike(*stems):
    short, long = sorted((stem.lower() for stem in stems), key=len)
    rest = long[len(short) :]
    is_known_suffix = rest.startswith("_") and rest.endswith(_SUFFIXES)
    return long.startswith(short) and (rest[:1] in ("", ".") or is_known_suffix)

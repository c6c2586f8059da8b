"""Peak boundary files, written so that Skyline cannot misread them."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.data.arrays import Ints
from skyline_tool.formats.skyline.columns import REPORT_NAME
from skyline_tool.ledger import Ledger

# Once Skyline has loaded a q-value, an empty cell leaves it. NaN passes no cutoff and fails none.
NO_SCORE = "NaN"
SAME_TIME_MIN = 0.001  # far less than a scan
_ENDINGS = "", "_samples", "_molecules", "_molecules_samples"


class BoundaryLayout(NamedTuple):
    """The columns and files of one document's boundaries, which all parts must agree on.

    A file is either of peptides or of molecules. And Skyline aborts on a sample name that it does
    not expect, perhaps an empty one too, so runs with and without samples never share a file.
    """

    by_replicate: bool
    samples: tuple[bool, ...]  # for each file of a kind, whether its runs have a sample name
    has_charges: bool
    has_adducts: bool
    ambiguous_runs: dict[int, str]  # with their names

    @classmethod
    def of(cls, runs: pd.DataFrame, precursors: pd.DataFrame) -> "BoundaryLayout":
        """`runs` is indexed by their numbers."""
        unsure, is_molecule = runs.loc[_ambiguous(runs)], precursors.is_molecule
        names = unsure.FileName.where(unsure.FileName != "", unsure.ReplicateName)
        return cls(
            by_replicate=bool((runs.FileName == "").all()),
            samples=tuple(sorted(set((runs.SampleName != "").tolist()))),
            has_charges=bool(precursors.PrecursorCharge[~is_molecule].notna().any()),
            has_adducts=bool((precursors.adducts != "").any()),
            ambiguous_runs=dict(zip(names.index, names, strict=True)),
        )

    @staticmethod
    def files_in(folder: Path, name: str) -> list[str]:
        names = (f"{name}{ending}.tsv" for ending in _ENDINGS)
        return [name for name in names if (folder / name).exists()]

    def can_address(self, rows: pd.DataFrame) -> "pd.Series[bool]":
        """Whether Skyline is sure to find each row's run and molecule, and no other."""
        return _is_named(rows) & ~rows.run.isin(self.ambiguous_runs)

    def addressable(self, rows: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
        """The rows that it can address. The others are counted."""
        is_named, is_sure = _is_named(rows), self.can_address(rows)
        why = "peaks not sent to Skyline: their"
        ledger.skip(f"{why} molecule or peptide has no name of its own", (~is_named).sum())
        ledger.skip(f"{why} run is ambiguous", (is_named & ~is_sure).sum())
        if not is_named.all():
            ledger.warn(
                "Skyline imports boundaries by name, and cannot tell apart targets that share one "
                "or have none. Their boundaries are only in peaks.csv, where PrecursorMz and Form "
                "tell them apart. Give each a name of its own to have its boundaries imported."
            )
        if (is_named & ~is_sure).any():
            ledger.warn(
                "Skyline could mistake these runs for one another, so their boundaries are only in "
                f"peaks.csv: {', '.join(sorted(set(self.ambiguous_runs.values())))}. The report "
                f"{REPORT_NAME} has the full path of each file."
            )
        return rows[is_sure]

    def tables(self, rows: pd.DataFrame, name: str) -> Iterator[tuple[str, pd.DataFrame]]:
        """File names and their rows: one per peptide, charge and run. No rows give a bare header.

        NaN times remove the peak. Where `sets_scores`, a row gives Skyline its QValue and Score,
        or takes away the ones it has. Files have tabs, since commas fail where they mark decimals.
        """
        kinds = {name: self._table(rows[~rows.is_molecule], self.has_charges)}
        if rows.is_molecule.any():
            kinds[f"{name}_molecules"] = self._molecule_table(rows[rows.is_molecule])
        for stem, table in kinds.items():
            for ending, has_sample in zip(_ENDINGS, self.samples, strict=False):
                own = table[(table.SampleName != "") == has_sample]
                if len(own) or not (len(rows) or ending):
                    unused = [] if has_sample else ["SampleName"]
                    yield f"{stem}{ending}.tsv", own.drop(columns=unused)

    def _molecule_table(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A label can be part of the adduct, and a row changes only the adduct that it names."""
        rows = rows.assign(PrecursorCharge=rows.adducts.str.split("\t"))
        table = self._table(rows.explode("PrecursorCharge", ignore_index=True), self.has_adducts)
        names = {"PeptideModifiedSequence": "MoleculeName", "PrecursorCharge": "PrecursorAdduct"}
        return table.rename(columns=names)

    def _table(self, rows: pd.DataFrame, has_charges: bool) -> pd.DataFrame:
        if self.by_replicate:
            columns = {"ReplicateName": rows.ReplicateName}
        else:
            columns = {"FileName": rows.FilePath.where(rows.FilePath != "", rows.FileName)}
        columns["PeptideModifiedSequence"] = rows.PeptideModifiedSequence
        if has_charges:
            columns["PrecursorCharge"] = rows.PrecursorCharge
        columns["PrecursorIsDecoy"] = rows.IsDecoy.astype(int)
        columns |= {name: time_cells(rows[name]) for name in ("MinStartTime", "MaxEndTime")}
        if "sets_scores" in rows:
            columns["DetectionQValue"] = score_cells(rows.QValue).where(rows.sets_scores, "")
            columns["DetectionZScore"] = score_cells(rows.Score).where(rows.sets_scores, "")
        return pd.DataFrame(columns | {"SampleName": rows.SampleName})


def _is_named(rows: pd.DataFrame) -> "pd.Series[bool]":
    return rows.get("has_skyline_name", pd.Series(True, rows.index)).astype(bool)


def _ambiguous(runs: pd.DataFrame) -> list[bool]:
    """Without a path, Skyline ignores case, the extension and any further dotted suffixes."""
    if (runs.FileName == "").all():
        return runs.ReplicateName.duplicated(keep=False).tolist()
    stems = [PureWindowsPath(name).stem.casefold() for name in runs.FileName]
    keys = [
        (path or stem, sample)
        for path, stem, sample in zip(runs.FilePath, stems, runs.SampleName, strict=True)
    ]
    counts, clashing = Counter(keys), set()
    for (name, sample), path in zip(keys, runs.FilePath, strict=True):
        shorter = [] if path else [name[:at] for at, letter in enumerate(name) if letter == "."]
        for other in ((prefix, sample) for prefix in shorter if (prefix, sample) in counts):
            clashing |= {(name, sample), other}
    return [counts[key] > 1 or key in clashing for key in keys]


def time_cells(times_min: "pd.Series[float]") -> "pd.Series[str]":
    return _locale_proof(times_min, np.full(len(times_min), 6), "#N/A")


def score_cells(scores: "pd.Series[float]") -> "pd.Series[str]":
    """With the eight digits that keep Skyline's single precision."""
    size = abs(scores.to_numpy(float))
    power = np.floor(np.log10(np.where(size > 0, size.clip(1e-40), 1)))
    return _locale_proof(scores, (7 - power).clip(0).astype(int), NO_SCORE)


def _locale_proof(values: "pd.Series[float]", decimals: Ints, missing: str) -> "pd.Series[str]":
    """12.5 as 12500000E-6: Skyline tries the user's locale first, and in German 12.5 is 125."""
    digits = pa.array(np.round(values.to_numpy(float) * 10.0**decimals), from_pandas=True)
    parts = (
        pa.array(part).cast(pa.int64(), safe=False).cast(pa.string()) for part in (digits, decimals)
    )
    cells = pc.binary_join_element_wise(*parts, "E-").fill_null(missing)
    return cells.to_pandas().set_axis(values.index)

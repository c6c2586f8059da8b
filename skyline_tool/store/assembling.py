"""Assemble one part from its rows: settle repeats, and put each analyte's traces on one grid."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.compiled import finite_median
from dia_plugins.data.parts import Stored
from dia_plugins.data.tables import declare, table_of
from dia_plugins.data.traces import RELATIVE_TIMES, Traces
from dia_plugins.peaks.resampling import common_grids, place_traces
from skyline_tool.errors import InputError
from skyline_tool.formats.skyline.boundary_file import EXTENT
from skyline_tool.formats.skyline.columns import DETECTION_COLUMNS, EXPORT_ADVICE
from skyline_tool.formats.skyline.numbering import hashes_of
from skyline_tool.ledger import Ledger
from skyline_tool.store.chromatograms import checkpoints_of, store_part
from skyline_tool.store.pieces import Pieces
from skyline_tool.store.rows import LISTS_AT, ROW

# What a part knows of its input besides the chromatograms. Its analytes are numbered from 0.
TRANSITIONS = Stored[pd.DataFrame]("transitions")  # one row per transition of each document
MEASUREMENTS = Stored[pd.DataFrame]("measurements")  # one row per precursor and run

# One for each label and transition of an analyte, whether or not the document has both together
_SLOT = declare(
    product_mz=float, library=float, quantitative=bool, is_heavy=bool, relative_time=np.int8
)


class Assembled(NamedTuple):
    addresses: Records  # by analyte, for the Store
    has_peaks: bool
    locators: Ints  # the hashes of its result locators, and of their reports
    ledger: Ledger


class Unassembled(NamedTuple):
    """Where the rows of a part are."""

    number: int
    stretches: Records  # of STRETCH
    first_transition_row: int
    boundaries_min: Floats | None = None  # (measurement, 2) from boundary files


@dataclass(frozen=True)
class Assembler:
    folder: Path
    pieces: Pieces
    reports: list[Path]

    def assemble(self, part: Unassembled) -> Assembled:
        """Save the part's chromatograms and MEASUREMENTS, unless that was done before."""
        checkpoints = checkpoints_of(self.folder, part.number)
        if "assembled" not in checkpoints:
            checkpoints["assembled"] = self._assemble(part)
        return checkpoints["assembled"]

    def extents(self, part: Unassembled) -> Records:
        """The EXTENT of each measurement, which boundary files are matched with."""
        checkpoints = checkpoints_of(self.folder, part.number)
        if "extents" not in checkpoints:
            rows, _ = self._rows(part)
            rows = rows[_measurements(rows).first]
            known = {name: rows[name] for name in EXTENT.names or ()}
            checkpoints["extents"] = table_of(EXTENT, len(rows), **known)
        return checkpoints["extents"]

    def _assemble(self, part: Unassembled) -> Assembled:
        (rows, transitions), ledger = self._rows(part), Ledger()
        measurements = _measurements(rows)
        if part.boundaries_min is not None:
            rows["start_min"], rows["end_min"] = part.boundaries_min[measurements.number].T
        table = self._measurement_table(rows, measurements)
        checkpoints_of(self.folder, part.number)[MEASUREMENTS.name] = table
        _share_peaks(rows, measurements, table.set_by_hand.to_numpy())
        report = transitions.report.to_numpy()[rows["transition_row"][measurements.first]]
        locators = hashes_of(table.PrecursorResultLocator, report)
        rows = self._without_repeats(rows, transitions, ledger)
        addresses = store_part(self._analytes(rows, transitions), self.folder, part.number)
        return Assembled(addresses, bool(table.MinStartTime.notna().any()), locators, ledger)

    def _rows(self, part: Unassembled) -> tuple[Records, pd.DataFrame]:
        """With the numbers that their transitions give them; and those."""
        transitions = checkpoints_of(self.folder, part.number)[TRANSITIONS.name]
        stretches = part.stretches["address"], part.stretches["rows"]
        rows = self.pieces.read("sorted", ROW, *stretches).items
        rows["transition_row"] -= part.first_transition_row
        own = rows["transition_row"].astype(np.intp)
        for name in ("analyte", "precursor", "label", "transition"):
            rows[name] = transitions[name].to_numpy()[own]
        return rows, transitions

    def _measurement_table(self, rows: Records, measurements: "_Groups") -> pd.DataFrame:
        first = rows.take(measurements.first)
        at, sizes = first["locator_at"], first["locator_bytes"]
        text, edges, number = self.pieces.read("locators", np.dtype(np.uint8), at, sizes)
        buffers = pa.py_buffer(edges), pa.py_buffer(text)
        locators = pa.LargeStringArray.from_buffers(len(edges) - 1, *buffers).take(number)
        return pd.DataFrame(
            {
                "precursor": first["precursor"],
                "run": first["run"],
                "MinStartTime": first["start_min"],
                "MaxEndTime": first["end_min"],
                "set_by_hand": np.bincount(measurements.number, rows["set_by_hand"]) > 0,
                "PrecursorResultLocator": locators.to_pandas(),
                **dict(zip(DETECTION_COLUMNS, first["detection"].T, strict=True)),
            }
        )

    def _without_repeats(self, rows: Records, transitions: pd.DataFrame, ledger: Ledger) -> Records:
        """One row for each trace, sorted by analyte, run, label and transition.

        A peptide under two proteins repeats its traces by right. Any other repeat must be exact.
        """
        keys = [rows[name] for name in ("analyte", "run", "label", "transition")]
        order, is_first = _sorted_into_groups(keys, [rows["transition_row"]], rows["points"] > 0)
        ledger.skip("rows with no chromatogram, or fewer than two points", len(rows) - len(order))
        later = np.flatnonzero(~is_first)
        one, other = rows[order[later - 1]], rows[order[later]]
        same = one["precursor"] == other["precursor"]
        ledger.skip("rows that repeat another row", int(same.sum()))
        if (differs := same & ~np.isclose(one["checksum"], other["checksum"], rtol=1e-9)).any():
            named = transitions.iloc[one["transition_row"][differs][0]]
            raise InputError(
                self.reports[named.report],
                f"{named.PeptideModifiedSequence} {named.FragmentIon} has two different "
                "chromatograms in one run, as when the samples of one file cannot be told apart",
                f"{EXPORT_ADVICE}: it has the replicate, path and sample of each run",
                "rows {} and {}".format(
                    *sorted((one["row"][differs][0], other["row"][differs][0]))
                ),
            )
        return rows.take(order[is_first])

    def _analytes(self, rows: Records, transitions: pd.DataFrame) -> Iterator[Traces]:
        at = np.stack([rows[name] for name in LISTS_AT])
        stored, points = at >= 0, np.broadcast_to(rows["points"], at.shape)
        values = self.pieces.read("values", np.dtype(np.float32), at[stored], points[stored])
        at[stored] = values.edges[values.number]
        for name, places in zip(LISTS_AT, at, strict=True):
            rows[name] = places
        fields = list(assay_fields(transitions))
        edges = np.searchsorted(rows["analyte"], np.arange(1, len(fields)))
        for own, assay in zip(np.split(rows, edges), fields, strict=True):
            yield _traces(own, values.items, assay)


class _Groups(NamedTuple):
    first: Ints  # the row that speaks for each
    number: Ints  # of each row's group


def _sorted_into_groups(
    keys: list[Ints], within: list[Ints | Bools], wanted: Bools | None = None
) -> tuple[Ints, Bools]:
    """The wanted rows by `keys` and then `within`, and which of them start a group of keys."""
    group, rank = (
        np.ravel_multi_index(own, [int(key.max(initial=0)) + 1 for key in own])
        for own in (keys, within)
    )
    order = np.argsort(group * (rank.max(initial=0) + 1) + rank, kind="stable")
    order = order if wanted is None else order[wanted[order]]
    return order, np.diff(group[order], prepend=-1) != 0


def _grouped(keys: list[Ints], within: list[Ints | Bools]) -> _Groups:
    order, is_first = _sorted_into_groups(keys, within)
    number = np.empty(len(order), np.intp)
    number[order] = is_first.cumsum() - 1
    return _Groups(order[is_first], number)


def _measurements(rows: Records) -> _Groups:
    """The rows of each precursor in each run. One with a peak speaks, then one with a trace."""
    worst = [np.isnan(rows["start_min"]), rows["points"] == 0, rows["transition"]]
    return _grouped([rows["precursor"], rows["run"]], worst)


def _share_peaks(rows: Records, measurements: _Groups, by_hand: Bools) -> None:
    """Give all copies of a precursor one input peak: one set by hand, else the first there is."""
    own = rows.take(measurements.first)
    keys = [own[name] for name in ("analyte", "label", "run")]
    copies = _grouped(keys, [~by_hand, np.isnan(own["start_min"])])
    speaker = copies.first[copies.number][measurements.number]
    rows["start_min"], rows["end_min"] = own["start_min"][speaker], own["end_min"][speaker]
    rows["set_by_hand"] = by_hand[speaker]


def assay_fields(transitions: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """For each analyte, the fields of Traces that are the same in all runs."""
    for (slots, ions), stated in zip(_slots(transitions), _stated(transitions), strict=True):
        library, relative_times = slots["library"], slots["relative_time"].tolist()
        yield stated | {
            "ions": ions,
            "product_mz": slots["product_mz"],
            # Labels may have different spectra on different scales: take the fullest, do not mix.
            "library": max(library, key=lambda own: np.count_nonzero(own > 0)),
            "quantitative": np.logical_and.reduce(slots["quantitative"], 0),
            "is_heavy": np.logical_or.reduce(slots["is_heavy"], 1),
            "relative_times": tuple(RELATIVE_TIMES[max(own)] for own in relative_times),
        }


def _slots(transitions: pd.DataFrame) -> Iterator[tuple[Records, tuple[str, ...]]]:
    """Each analyte's (label, transition) rows of _SLOT, and the names of its ions."""
    relative = transitions.RelativeRetentionTime.map(RELATIVE_TIMES.index)
    known = (
        transitions.assign(relative=relative)
        .groupby(["analyte", "label", "transition"])
        .agg(
            product_mz=("ProductMz", "first"),
            library=("LibraryIntensity", "first"),
            quantitative=("Quantitative", "all"),
            is_heavy=("is_heavy", "first"),
            relative_time=("relative", "max"),
            ion=("FragmentIon", "first"),
        )
    )
    rows = known.reset_index()
    sizes = rows.groupby("analyte")[["label", "transition"]].max() + 1
    labels, ions = sizes.to_numpy(np.int64).T
    first, analyte = np.append(0, (labels * ions).cumsum()), pd.factorize(rows.analyte)[0]
    slots = table_of(_SLOT, first[-1], quantitative=True)
    at = first[analyte] + rows.label.to_numpy() * ions[analyte] + rows.transition.to_numpy()
    for name in _SLOT.names or ():
        slots[name][at] = rows[name]
    named = rows.drop_duplicates(["analyte", "transition"]).sort_values(["analyte", "transition"])
    names = np.split(named.ion.to_numpy(object), np.flatnonzero(np.diff(named.analyte)) + 1)
    for (start, stop), count, own in zip(pairwise(first), labels, names, strict=True):
        yield slots[start:stop].reshape(count, -1), tuple(own)


def _stated(transitions: pd.DataFrame) -> list[dict[Any, Any]]:
    """For each analyte, the fields of Traces that the document states once."""
    known = transitions.groupby("analyte").agg(
        is_molecule=("is_molecule", "first"),
        ms_level=("QuantificationMsLevel", "min"),
        explicit_min=("ExplicitRetentionTime", "first"),
        explicit_window_min=("ExplicitRetentionTimeWindow", "first"),
    )
    return known.assign(
        ms_level=known.ms_level.where(known.ms_level.isin((1, 2)), 0).astype(int),
        explicit_window_min=known.explicit_window_min.where(known.explicit_window_min > 0),
    ).to_dict("records")


def _traces(rows: Records, values: Floats, assay: dict[str, Any]) -> Traces:
    runs, run = np.unique(rows["run"], return_inverse=True)
    grids = common_grids(rows, run, len(runs))
    shape = len(runs), *assay["product_mz"].shape, grids.points.max(initial=2)

    def placed(column: str) -> Floats:
        out = np.zeros(shape, np.float32)
        place_traces(rows, rows[column].copy(), run, values, grids, out)
        return out

    measured, set_by_hand = np.zeros(shape[:3], bool), np.zeros(len(runs), bool)
    measured[run, rows["label"], rows["transition"]] = True
    set_by_hand[run[rows["set_by_hand"]]] = True
    start_min, end_min = np.full((2, *shape[:2]), np.nan)
    start_min[run, rows["label"]], end_min[run, rows["label"]] = rows["start_min"], rows["end_min"]
    return Traces(
        runs=runs,
        **grids._asdict(),
        intensities=placed("intensities_at"),
        mass_errors_ppm=placed("errors_at") if (rows["errors_at"] >= 0).any() else None,
        measured=measured,
        start_min=start_min,
        end_min=end_min,
        set_by_hand=set_by_hand,
        predicted_min=finite_median(rows["predicted_min"]),
        **assay,
        **_uneven_scans(rows, run, values, shape[:3]),
    )


def _uneven_scans(
    rows: Records, run: Ints, values: Floats, shape: tuple[int, ...]
) -> dict[str, Any]:
    """The fields of Traces that keep a document's own points, if an even grid would move them."""
    if not ((rows["times_at"] >= 0) & (rows["saved_area"] >= 0)).any():
        return {}
    scans = rows["points"].max()
    scan_min, saved = np.full((*shape[:2], scans), np.inf), np.full(shape[:2], np.nan)
    intensities, saved[run, rows["label"]] = np.zeros((*shape, scans)), rows["saved_area"]
    for row, own in zip(rows, run, strict=True):
        at, scan = (own, row["label"]), np.arange(row["points"])
        even_min = row["first_min"] + scan * row["step_min"]
        scan_min[at][scan] = values[row["times_at"] + scan] if row["times_at"] >= 0 else even_min
        intensities[at][row["transition"], scan] = values[row["intensities_at"] + scan]
    return {"scan_min": scan_min, "scan_intensities": intensities, "saved_area": saved}

"""The chromatograms of a study on disk, served one analyte at a time.

Workers import this module, so it needs NumPy alone. A store lasts for one command.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self, overload

import numpy as np

from dia_plugins.arrays import Floats, Ints, Records
from dia_plugins.chromatograms.resampling import common_grids, place_traces
from dia_plugins.compiled import finite_median
from dia_plugins.traces import Traces

# Every number of every list, as float32, in the order in which it was read
VALUES = "values.bin"

# One row per trace, sorted by analyte, run, label and transition. `*_at` are places in VALUES.
TRACES = "traces.bin"
TRACE = np.dtype(
    [
        *((name, np.int32) for name in ("run", "label", "transition", "points")),
        *((name, np.int64) for name in ("intensities_at", "errors_at", "times_at")),  # -1: none
        *((name, np.float64) for name in ("first_min", "step_min", "last_min")),
        *((name, np.float64) for name in ("start_min", "end_min")),
        ("predicted_min", np.float32),
        ("set_by_hand", np.bool_),
    ],
    align=True,
)

# One row per analyte, label and transition, whether or not the document has that combination
SLOTS = "slots.bin"
SLOT = np.dtype(
    [
        ("ion", np.int32),
        ("product_mz", np.float64),
        ("library", np.float64),
        ("quantitative", np.bool_),
        ("is_heavy", np.bool_),
    ]
)

# Where each analyte lies in those two
ANALYTE = np.dtype(
    [(name, np.int64) for name in ("first_trace", "traces", "first_slot", "labels", "transitions")]
)

_VALUES_PER_READ = 2_000_000


@dataclass(frozen=True)
class Store(Sequence[Traces]):
    """Slices are cheap to make and to send to a worker, and hold no file open."""

    folder: Path
    analytes: Records
    ion_names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.analytes)

    @overload
    def __getitem__(self, index: int) -> Traces: ...
    @overload
    def __getitem__(self, index: slice) -> Self: ...
    def __getitem__(self, index: int | slice) -> Traces | Self:
        if isinstance(index, slice):
            return replace(self, analytes=self.analytes[index])
        return next(self._load(self.analytes[[index]]))

    def __iter__(self) -> Iterator[Traces]:
        typical_points = 200
        reads = self.analytes["traces"].cumsum() * typical_points // _VALUES_PER_READ
        for analytes in np.split(self.analytes, np.flatnonzero(np.diff(reads)) + 1):
            yield from self._load(analytes)

    def _load(self, analytes: Records) -> Iterator[Traces]:
        sizes = analytes["labels"] * analytes["transitions"]
        slots, slot_at = _read(self.folder / SLOTS, SLOT, analytes["first_slot"], sizes)
        rows, row_at = _read(
            self.folder / TRACES, TRACE, analytes["first_trace"], analytes["traces"]
        )
        names = "intensities_at", "errors_at", "times_at"
        at = np.stack([rows[name] for name in names])
        stored, points = at >= 0, np.broadcast_to(rows["points"], at.shape)
        values, at[stored] = _read(self.folder / VALUES, np.dtype("f4"), at[stored], points[stored])
        for name, places in zip(names, at, strict=True):
            rows[name] = places
        for analyte, slot, size, row in zip(analytes, slot_at, sizes, row_at, strict=True):
            own_slots = slots[slot : slot + size].reshape(analyte["labels"], -1)
            yield self._assemble(own_slots, rows[row : row + analyte["traces"]], values)

    def _assemble(self, slots: Records, rows: Records, values: Floats) -> Traces:
        runs, run = np.unique(rows["run"], return_inverse=True)
        first_min, step_min, points = common_grids(rows, run, len(runs))
        shape = len(runs), *slots.shape, points.max(initial=2)

        def placed(column: str) -> Floats:
            out = np.zeros(shape, np.float32)
            place_traces(rows, rows[column].copy(), run, values, first_min, step_min, points, out)
            return out

        measured, set_by_hand = np.zeros(shape[:3], bool), np.zeros(len(runs), bool)
        measured[run, rows["label"], rows["transition"]] = True
        set_by_hand[run[rows["set_by_hand"]]] = True
        start_min, end_min = np.full(shape[:2], np.nan), np.full(shape[:2], np.nan)
        start_min[run, rows["label"]], end_min[run, rows["label"]] = (
            rows["start_min"],
            rows["end_min"],
        )
        return Traces(
            runs=runs,
            first_min=first_min,
            step_min=step_min,
            points=points,
            intensities=placed("intensities_at"),
            mass_errors_ppm=placed("errors_at") if (rows["errors_at"] >= 0).any() else None,
            measured=measured,
            start_min=start_min,
            end_min=end_min,
            set_by_hand=set_by_hand,
            predicted_min=finite_median(rows["predicted_min"]),
            ions=tuple(self.ion_names[ion] for ion in slots["ion"].max(0)),
            product_mz=slots["product_mz"],
            library=_library(slots["library"]),
            quantitative=np.all(slots["quantitative"], 0),
            is_heavy=np.any(slots["is_heavy"], 1),
        )


def _library(by_label: Floats) -> Floats:
    """Labels may have different spectra on different scales: take the fullest, do not mix them."""
    return by_label[(by_label > 0).sum(1).argmax()]


def _read(path: Path, dtype: np.dtype[np.generic], at: Ints, counts: Ints) -> tuple[Records, Ints]:
    """Read stretches of items, each adjoining group in one call; also say where each landed."""
    at, first, back = np.unique(at * 2 + (counts > 0), return_index=True, return_inverse=True)
    at, counts = at // 2, counts[first].astype(np.int64)
    edges = np.concatenate([[0], counts.cumsum()])
    starts = np.flatnonzero(at != np.concatenate([[-1], (at + counts)[:-1]]))
    items = np.empty(edges[-1], dtype)
    byte_edges = (edges[np.append(starts, len(at))] * dtype.itemsize).tolist()
    buffer = items.view(np.uint8).data
    with path.open("rb", buffering=0) as file:
        for n, offset in enumerate((at[starts] * dtype.itemsize).tolist()):
            file.seek(offset)
            if (
                file.readinto(buffer[byte_edges[n] : byte_edges[n + 1]])
                < byte_edges[n + 1] - byte_edges[n]
            ):
                raise OSError(f"{path} was cut short while in use")
    return items, edges[back]

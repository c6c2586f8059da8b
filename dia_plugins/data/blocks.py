"""Many analytes as ragged arrays, so that a step is one compiled call for all of them.

A step loops over its block in compiled code, and takes each analyte's arrays as views.
"""

import json
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.compiled import compiled, inlined, struct
from dia_plugins.data.mapping import DATA_FAULTS, Result, guarded
from dia_plugins.data.tables import declare, table_of
from dia_plugins.data.traces import ION, RELATIVE_TIMES, Traces, nearest_points

_BLOCK_BYTES = 1 << 20  # of intensities
_POOLS: dict[str, Any] = {
    "singles": "f4",
    "doubles": "f8",
    "integers": "i8",
    "flags": "?",
    "ions": ION,
}
# The arrays of Traces: the pool that holds each, and the number of its axes
_ARRAYS = {
    **dict.fromkeys(("runs", "points"), ("integers", 1)),
    **dict.fromkeys(("first_min", "step_min", "library"), ("doubles", 1)),
    **dict.fromkeys(("start_min", "end_min", "product_mz", "saved_area"), ("doubles", 2)),
    **dict.fromkeys(("set_by_hand", "quantitative", "is_heavy"), ("flags", 1)),
    **dict.fromkeys(("intensities", "mass_errors_ppm"), ("singles", 4)),
    **dict.fromkeys(("spectral_features", "scan_intensities"), ("singles", 4)),
    "scan_min": ("singles", 3),
    "measured": ("flags", 3),
}
_NAMES_AS_NUMBERS = {"ion_kinds": ("ions", 1), "relations": ("integers", 1)}
_SCALARS: dict[str, Any] = {
    **dict.fromkeys(("predicted_min", "explicit_min", "explicit_window_min"), float),
    **{"is_molecule": bool, "ms_level": np.int64},
}
_ABSENT = -1  # in place of an array's start
HEAD = declare(
    number=np.int64,  # of the analyte, among those whose blocks were asked for
    peaks=np.int64,  # its rows of PEAK
    transitions=np.int64,
    names=(np.int64, 2),  # where they start and stop
    **_SCALARS,
    # An array's start in its pool, and then its shape
    **{name: (np.int64, 1 + axes) for name, (_, axes) in (_ARRAYS | _NAMES_AS_NUMBERS).items()},
)


class TraceBlock(NamedTuple):
    """Some analytes. Fewer `heads` make a block of fewer analytes, with nothing copied."""

    heads: Records  # of HEAD
    singles: Floats
    doubles: Floats
    integers: Ints
    flags: Bools
    ions: Records
    names: Ints  # bytes of JSON

    def taking(self, rows: Ints | slice) -> "TraceBlock":
        return self._replace(heads=self.heads[rows])

    def fields_of(self, row: int) -> dict[str, Any]:
        """Those of an analyte's Traces."""
        head = self.heads[row]
        ions, relative_times = json.loads(self.names[slice(*head["names"])].tobytes())
        known: dict[str, Any] = {"ions": tuple(ions), "relative_times": tuple(relative_times)}
        known |= {name: head[name].item() for name in _SCALARS}
        for name, (pool, _) in _ARRAYS.items():
            start, *shape = head[name].tolist()
            own = getattr(self, pool)[start : start + math.prod(shape)].reshape(shape)
            known[name] = None if start == _ABSENT else own
        return known


@struct
class Analyte:
    """Traces as compiled code sees them. An array that is unknown is empty."""

    runs: Ints
    first_min: Floats
    step_min: Floats
    points: Ints
    intensities: Floats
    mass_errors_ppm: Floats
    measured: Bools
    start_min: Floats
    end_min: Floats
    set_by_hand: Bools
    product_mz: Floats
    library: Floats
    quantitative: Bools
    is_heavy: Bools
    spectral_features: Floats
    scan_min: Floats
    scan_intensities: Floats
    saved_area: Floats
    ions: Records  # (transition,) of ION
    relations: Ints  # (label,) the places of their times in RELATIVE_TIMES
    number: int
    peaks: int  # how many rows of PEAK it has
    predicted_min: float
    explicit_min: float
    explicit_window_min: float
    is_molecule: bool
    ms_level: int
    rows: Ints  # (run, label) among its rows of PEAK; -1 without a chromatogram
    input_indices: Ints  # (run, label, 2) the first and last point of the picked peaks, or -1


@compiled
def analyte_of(block: TraceBlock, row: int) -> Analyte:
    head, singles, doubles, flags = block.heads[row], block.singles, block.doubles, block.flags
    first_min, step_min = _vector(doubles, head.first_min), _vector(doubles, head.step_min)
    start_min, end_min = _matrix(doubles, head.start_min), _matrix(doubles, head.end_min)
    points, measured = _vector(block.integers, head.points), _cube(flags, head.measured)
    return Analyte(
        runs=_vector(block.integers, head.runs),
        first_min=first_min,
        step_min=step_min,
        points=points,
        intensities=_tensor(singles, head.intensities),
        mass_errors_ppm=_tensor(singles, head.mass_errors_ppm),
        measured=measured,
        start_min=start_min,
        end_min=end_min,
        set_by_hand=_vector(flags, head.set_by_hand),
        product_mz=_matrix(doubles, head.product_mz),
        library=_vector(doubles, head.library),
        quantitative=_vector(flags, head.quantitative),
        is_heavy=_vector(flags, head.is_heavy),
        spectral_features=_tensor(singles, head.spectral_features),
        scan_min=_cube(singles, head.scan_min),
        scan_intensities=_tensor(singles, head.scan_intensities),
        saved_area=_matrix(doubles, head.saved_area),
        ions=_vector(block.ions, head.ion_kinds),
        relations=_vector(block.integers, head.relations),
        number=head.number,
        peaks=head.peaks,
        predicted_min=head.predicted_min,
        explicit_min=head.explicit_min,
        explicit_window_min=head.explicit_window_min,
        is_molecule=head.is_molecule,
        ms_level=head.ms_level,
        rows=_number_rows(measured),
        input_indices=nearest_points(first_min, step_min, points, start_min, end_min),
    )


@compiled
def _vector(pool: Records, at: Ints) -> Records:
    return pool[at[0] : at[0] + at[1]]


@compiled
def _matrix(pool: Records, at: Ints) -> Records:
    return pool[at[0] : at[0] + at[1] * at[2]].reshape((at[1], at[2]))


@compiled
def _cube(pool: Records, at: Ints) -> Records:
    return pool[at[0] : at[0] + at[1] * at[2] * at[3]].reshape((at[1], at[2], at[3]))


@compiled
def _tensor(pool: Records, at: Ints) -> Records:
    return pool[at[0] : at[0] + at[1] * at[2] * at[3] * at[4]].reshape((at[1], at[2], at[3], at[4]))


@compiled
def _number_rows(measured: Bools) -> Ints:
    rows, count = np.full(measured.shape[:2], -1, np.int64), 0
    for run in range(len(rows)):
        for label in range(measured.shape[1]):
            if measured[run, label].any():
                rows[run, label], count = count, count + 1
    return rows


@inlined
def traces_in(block: TraceBlock) -> int:
    """At most."""
    count = 0
    for head in block.heads:
        count += head.peaks * head.transitions
    return count


@compiled
def peak_rows(peaks: Records, traces: Analyte) -> slice:
    """The analyte's, in a table of PEAK."""
    return _rows(peaks, traces.number, traces.peaks)


@compiled
def transition_rows(transitions: Records, traces: Analyte) -> slice:
    """The analyte's, in a table of TRANSITION."""
    return _rows(transitions, traces.number, len(traces.ions))


@compiled
def _rows(table: Records, analyte: int, count: int) -> slice:
    first = _first_row(table, analyte)
    if _first_row(table, analyte + 1) - first != count:
        raise ValueError("the table does not fit the chromatograms")
    return slice(first, first + count)


@inlined
def _first_row(table: Records, analyte: int) -> int:
    low, high = 0, len(table)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if table[middle].analyte < analyte else (low, middle)
    return low


@compiled
def indices_of_rows(traces: Analyte, peaks: Records) -> Ints:
    """(run, label, 2) the points at the boundaries of an analyte's rows of PEAK, or -1."""
    start_min, end_min = np.full(traces.rows.shape, np.nan), np.full(traces.rows.shape, np.nan)
    for at, row in np.ndenumerate(traces.rows):
        if row >= 0:
            start_min[at], end_min[at] = peaks[row].start_min, peaks[row].end_min
    return nearest_points(traces.first_min, traces.step_min, traces.points, start_min, end_min)


@compiled
def has_trace(traces: Analyte, label: int) -> Bools:
    """(transition,) in any run."""
    found = np.zeros(len(traces.ions), np.bool_)
    for run in range(len(traces.runs)):
        for j in range(len(found)):
            found[j] |= traces.measured[run, label, j]
    return found


class Blocked(Sequence[Traces]):
    """Analytes that are kept in blocks."""

    @abstractmethod
    def blocks(self) -> Iterator[TraceBlock]: ...


def blocks_of(analytes: Sequence[Traces]) -> Iterator[TraceBlock]:
    """In order, with the analytes numbered from 0."""
    return analytes.blocks() if isinstance(analytes, Blocked) else packed(analytes)


def packed(analytes: Iterable[Traces]) -> Iterator[TraceBlock]:
    waiting, first, size = list[Traces](), 0, 0
    for traces in analytes:
        waiting.append(traces)
        if (size := size + traces.intensities.nbytes) >= _BLOCK_BYTES:
            yield _block_of(waiting, first)
            waiting, first, size = [], first + len(waiting), 0
    if waiting:
        yield _block_of(waiting, first)


def view_of(traces: Traces) -> Analyte:
    """For a compiled function that Python calls on a single analyte."""
    return analyte_of(_block_of([traces], 0), 0)


def _block_of(analytes: list[Traces], first: int) -> TraceBlock:
    columns = {name: [getattr(one, name) for one in analytes] for name in (*_SCALARS, *_ARRAYS)}
    columns["ion_kinds"] = [one.ion_kinds for one in analytes]
    columns["relations"] = list(map(_relations, analytes))
    pools = {name: bytearray() for name in _POOLS}
    for name, (pool, axes) in (_ARRAYS | _NAMES_AS_NUMBERS).items():
        for n, array in enumerate(columns[name]):
            if array is None:
                columns[name][n] = _ABSENT, *(0,) * axes
            else:
                columns[name][n] = len(pools[pool]) // array.itemsize, *array.shape
                pools[pool] += array.tobytes()
    names = [json.dumps([one.ions, one.relative_times]).encode() for one in analytes]
    edges = np.cumsum([0, *map(len, names)])
    heads = table_of(
        HEAD,
        len(analytes),
        number=first + np.arange(len(analytes)),
        peaks=[np.count_nonzero(one.has_chromatogram) for one in analytes],
        transitions=[len(one.ions) for one in analytes],
        names=np.column_stack([edges[:-1], edges[1:]]),
        **columns,
    )
    arrays: dict[str, Any] = {name: np.frombuffer(pools[name], _POOLS[name]) for name in _POOLS}
    return TraceBlock(heads, **arrays, names=np.frombuffer(bytearray().join(names), np.uint8))


def _relations(traces: Traces) -> Ints:
    known = traces.relative_times or RELATIVE_TIMES[:1] * len(traces.is_heavy)
    return np.array(list(map(RELATIVE_TIMES.index, known)), np.int64)


def each_block(
    step: Callable[..., Result], blocks: Iterable[TraceBlock], faults: dict[int, str], *rest: Any
) -> list[Result]:
    """The results of `step(block, *rest)`.

    Where it fails, the block's analytes are tried one by one, and those at fault go into `faults`.
    So a step that writes into a table must bear being done twice.
    """
    results = []
    for block in blocks:
        try:
            results.append(step(block, *rest))
        except DATA_FAULTS:
            for row, number in enumerate(block.heads["number"].tolist()):
                with guarded(number, faults):
                    results.append(step(block.taking(slice(row, row + 1)), *rest))
    return results


def blocks_with(analytes: Sequence[Traces], numbers: Ints) -> Iterator[TraceBlock]:
    """As `blocks_of`, but with only these analytes."""
    for block in blocks_of(analytes) if len(numbers) else ():
        yield block.taking(np.flatnonzero(np.isin(block.heads["number"], numbers)))

"""Unpack one block of a .skyd file: the traces of one precursor in one run, on an even grid."""

import zlib
from typing import Any, NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled
from skyline_tool.formats.limits import MAX_GROUP_VALUES, MAX_POINTS
from skyline_tool.formats.skyline.document import protobuf
from skyline_tool.formats.skyline.document.skyd import damaged

_MAX_BLOCK_BYTES = 8 * MAX_GROUP_VALUES
_TOO_LONG = f"a chromatogram has more than {MAX_POINTS:,} points"


class Packed(NamedTuple):
    data: bytes
    inflated_size: int  # 0 or less if unknown
    points: int
    traces: int
    is_raw: bool
    has_errors: bool
    places: tuple[int, ...]  # of each transition's trace; -1 for none


class UnpackedTraces(NamedTuple):
    """Arrays are float32, with a row for each transition."""

    times_min: Floats
    intensities: Floats
    errors_ppm: Floats
    measured: Bools
    has_errors: Bools


class _RawTrace(NamedTuple):
    times_min: Floats
    intensities: Floats
    errors_ppm: Floats  # empty if it has none


def unpack(packed: Packed) -> UnpackedTraces:
    places, data = np.array(packed.places), _inflated(packed)
    found = _from_raw(data, packed, places) if packed.is_raw else _from_arrays(data, packed, places)
    if not _rises(found.times_min):
        raise damaged("the times of a chromatogram do not rise")
    return found


def _inflated(packed: Packed) -> bytes:
    inflater = zlib.decompressobj()
    try:
        data = inflater.decompress(packed.data, _MAX_BLOCK_BYTES)
        if inflater.eof:
            return data
    except zlib.error:
        pass
    if len(packed.data) == packed.inflated_size:  # stored as it is
        return packed.data
    raise damaged("a chromatogram cannot be unpacked")


def _check_size(points: int, traces: int) -> None:
    if points > MAX_POINTS or points * traces > MAX_GROUP_VALUES:
        raise damaged(_TOO_LONG)


def _from_arrays(data: bytes, packed: Packed, places: Ints) -> UnpackedTraces:
    """Older Skylines stored the traces already interpolated."""
    points, traces = packed.points, packed.traces
    _check_size(points, len(places))
    if points < 0 or len(data) < points * (4 + traces * (4 + 2 * packed.has_errors)):
        raise damaged("a chromatogram is shorter than its header says")
    values = np.frombuffer(data, "<f4", points * (traces + 1)).reshape(traces + 1, points)
    errors = intensities = values[1:][places]
    if packed.has_errors:
        tenths = np.frombuffer(data, "<i2", points * traces, values.nbytes)
        errors = tenths.reshape(traces, points)[places] / np.float32(10)
    measured = places >= 0
    return UnpackedTraces(values[0], intensities, errors, measured, measured & packed.has_errors)


def _from_raw(data: bytes, packed: Packed, places: Ints) -> UnpackedTraces:
    """The points as they were acquired, put on the grid that Skyline shows."""
    try:
        group = protobuf.parse("Group", data)
        if len(group.traces) != packed.traces or not group.traces:
            raise ValueError("it does not hold the chromatograms that its header lists")
        grid = _grid(group, len(places))
        intensities, errors = np.zeros((2, len(places), len(grid)), np.float32)
        has_errors = np.zeros(len(places), bool)
        for row, place in enumerate(packed.places):
            if place >= 0:
                trace = _raw_trace(group, place)
                resample(*trace, grid, group.infer_zeroes, intensities[row], errors[row])
                has_errors[row] = len(trace.errors_ppm) > 0
    except ValueError as error:
        raise damaged(f"a block cannot be read: {error}") from None
    return UnpackedTraces(grid, intensities, errors, places >= 0, has_errors)


def _grid(group: Any, traces: int) -> Floats:
    """If the block states none, the times of its first trace."""
    _check_size(group.grid_points, traces)
    if not abs(group.grid_start_min) + abs(group.grid_step_min) < 1e9:
        raise ValueError("it has impossible times")
    grid = group.grid_start_min + group.grid_step_min * np.arange(group.grid_points)
    if not len(grid):
        grid = _raw_trace(group, 0).times_min
        _check_size(len(grid), traces)
    return grid.astype(np.float32)


def _raw_trace(group: Any, place: int) -> _RawTrace:
    trace, lists = group.traces[place], group.time_lists
    times = lists[trace.time_list - 1].times_min if 0 < trace.time_list <= len(lists) else b""
    times_min, intensities = np.frombuffer(times, "<f4"), np.frombuffer(trace.intensities, "<f4")
    if hundredths := trace.errors_hundredths:
        errors_ppm = np.asarray(hundredths, np.float32) / np.float32(100)
    else:
        errors_ppm = np.frombuffer(trace.errors_ppm, "<f4").copy()  # one type for `resample`
    if len(intensities) != len(times_min) or len(errors_ppm) not in (0, len(times_min)):
        raise ValueError("a chromatogram has not one value for each time")
    return _RawTrace(times_min, intensities, errors_ppm)


@compiled
def _rises(times: Floats) -> bool:
    good = True
    for t in range(len(times)):
        good &= abs(times[t]) < 1e6 and (t == 0 or times[t] >= times[t - 1])
    return good


@compiled
def resample(
    times: Floats,
    values: Floats,
    errors: Floats,
    grid: Floats,
    infer_zeroes: bool,
    out: Floats,
    errors_out: Floats,
) -> None:
    """Interpolate as Skyline does, so that areas are those that it shows. `out` starts as zeros.

    A line runs from the last point used to the first that is not before the grid's time. Points
    that it passes over count only in the mass error. Instruments that leave out zeroes have
    `infer_zeroes`: there a gap of more than a step falls to 0 instead of being bridged.
    """
    if len(grid) == 0 or len(times) == 0:
        return
    step = np.float64(grid[-1] - grid[0]) / max(len(grid) - 1, 1)
    last_time, last = np.float64(grid[0]), 0.0 if infer_zeroes else np.float64(values[0])
    t = k = 0
    error = 0.0
    while t < len(grid) and k < len(times):
        first, weight = t, np.float64(values[k])
        error = errors[k] if len(errors) else 0.0
        while k + 1 < len(times) and times[k] < grid[t]:
            k += 1
            weight += values[k]
            if len(errors) and weight > 0:
                error += (errors[k] - error) * values[k] / weight
        while infer_zeroes and t < len(grid) and grid[t] + step < times[k]:
            out[t] = last * step / (grid[t] + step - last_time) if last > 0 else 0.0
            last_time, last, t = np.float64(grid[t]), 0.0, t + 1
        while t < len(grid):
            share = (grid[t] - last_time) / (times[k] - last_time) if times[k] != last_time else 0.0
            out[t], t = last + share * (values[k] - last), t + 1
            if not grid[t - 1] + step < times[k]:
                break
        for served in range(first, t):
            errors_out[served] = error
        last_time, last, k = np.float64(times[k]), np.float64(values[k]), k + 1
    for rest in range(t, len(grid)):
        errors_out[rest] = error

"""Unpack one block of a .skyd file: the traces of one precursor in one run, on an even grid."""

import zlib
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.compiled import compiled
from skyline_tool.formats.limits import MAX_GROUP_VALUES, MAX_POINTS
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


class Chromatograms(NamedTuple):
    """Arrays are float32, with a row for each transition."""

    times_min: Floats
    intensities: Floats
    errors_ppm: Floats
    measured: Bools
    has_errors: Bools


def unpack(packed: Packed) -> Chromatograms:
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


def _from_arrays(data: bytes, packed: Packed, places: Ints) -> Chromatograms:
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
    return Chromatograms(values[0], intensities, errors, measured, measured & packed.has_errors)


def _from_raw(data: bytes, packed: Packed, places: Ints) -> Chromatograms:
    """Fields: 1 time lists, 3 traces, 4 grid start, 6 its points, 7 its step, 9 infer zeroes."""
    codes = np.frombuffer(data, np.uint8)
    fields = _fields(codes, 0, len(codes))
    lists, traces = fields[fields[:, 0] == 1], fields[fields[:, 0] == 3]
    if len(traces) != packed.traces or not len(lists):
        raise damaged("a block does not hold the chromatograms that its header lists")
    last = {number: (start, end, value) for number, start, end, value in fields.tolist()}
    start_min, step_min = (_double(data, *last.get(number, (0, 0, 0))[:2]) for number in (4, 7))
    points, infer_zeroes = (last.get(number, (0, 0, 0))[2] for number in (6, 9))
    _check_size(points, len(places))
    if not abs(start_min) + abs(step_min) < 1e9:
        raise damaged("a chromatogram has impossible times")
    grid = (start_min + step_min * np.arange(points)).astype(np.float32)
    if points <= 0:
        grid = _times(codes, lists, _fields(codes, traces[0, 1], traces[0, 2]))
        _check_size(len(grid), len(places))
    intensities, errors = np.zeros((2, len(places), len(grid)), np.float32)
    has_errors = np.zeros(len(places), bool)
    out = intensities, errors, has_errors
    if not _resample_all(codes, lists, traces, places, grid, bool(infer_zeroes), *out):
        raise damaged("a chromatogram has not one value for each time")
    return Chromatograms(grid, intensities, errors, places >= 0, has_errors)


def _double(data: bytes, start: int, end: int) -> float:
    return float(np.frombuffer(data, "<f8", 1, start)[0]) if end - start == 8 else 0.0


@compiled
def _rises(times: Floats) -> bool:
    good = True
    for t in range(len(times)):
        good &= abs(times[t]) < 1e6 and (t == 0 or times[t] >= times[t - 1])
    return good


@compiled
def _varint(codes: Ints, at: int, end: int) -> tuple[int, int]:
    """The number at `at` and the place after it, which is past `end` if it is cut short."""
    value = shift = 0
    while at < end and shift < 64:
        value, at, shift = value | int(codes[at] & 0x7F) << shift, at + 1, shift + 7
        if codes[at - 1] < 0x80:
            return value, at
    return 0, end + 1


@compiled
def _fields(codes: Ints, at: int, end: int) -> Ints:
    """(field, 4) number, start and end of its bytes, and its integer; none if it is damaged."""
    found, count = np.empty((8, 4), np.int64), 0
    while at < end:
        key, at = _varint(codes, at, end)
        value, size = 0, 8 if key & 7 == 1 else 4 if key & 7 == 5 else -1
        if key & 7 == 0:
            (value, at), size = _varint(codes, at, end), 0
        elif key & 7 == 2:
            size, at = _varint(codes, at, end)
        if size < 0 or size > end - at:
            return found[:0]
        if count == len(found):
            found = np.concatenate((found, found))
        found[count, 0], found[count, 1] = key >> 3, at
        found[count, 2], found[count, 3] = at + size, value
        count, at = count + 1, at + size
    return found[:count]


@compiled
def _field(fields: Ints, number: int) -> tuple[int, int, int]:
    for n in range(len(fields)):
        if fields[n, 0] == number:
            return fields[n, 1], fields[n, 2], fields[n, 3]
    return 0, 0, 0


@compiled
def _floats(codes: Ints, fields: Ints, number: int) -> Floats:
    start, end, _ = _field(fields, number)
    values = np.empty((end - start) // 4, np.float32)
    target = values.view(np.uint8)
    for n in range(len(target)):
        target[n] = codes[start + n]
    return values


@compiled
def _times(codes: Ints, lists: Ints, trace: Ints) -> Floats:
    index = _field(trace, 1)[2] - 1
    if not 0 <= index < len(lists):
        return np.empty(0, np.float32)
    return _floats(codes, _fields(codes, lists[index, 1], lists[index, 2]), 1)


@compiled
def _mass_errors(codes: Ints, trace: Ints) -> Floats:
    """Hundredths of a ppm as zigzag integers, or in older files floats."""
    at, end, _ = _field(trace, 5)
    if at == end:
        return _floats(codes, trace, 3)
    errors, count = np.empty(end - at, np.float32), 0
    while at < end:
        value, at = _varint(codes, at, end)
        errors[count], count = ((value >> 1) ^ -(value & 1)) / 100, count + 1
    return errors[:count]


@compiled
def _resample_all(
    codes: Ints,
    lists: Ints,
    traces: Ints,
    places: Ints,
    grid: Floats,
    infer_zeroes: bool,
    intensities: Floats,
    errors: Floats,
    has_errors: Bools,
) -> bool:
    """Fill in the last three; False if the block is damaged."""
    for row in range(len(places)):
        if places[row] < 0:
            continue
        trace = _fields(codes, traces[places[row], 1], traces[places[row], 2])
        times, values = _times(codes, lists, trace), _floats(codes, trace, 2)
        own_errors = _mass_errors(codes, trace)
        has_errors[row] = len(own_errors) > 0
        if len(values) != len(times) or (has_errors[row] and len(own_errors) != len(times)):
            return False
        resample(times, values, own_errors, grid, infer_zeroes, intensities[row], errors[row])
    return True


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

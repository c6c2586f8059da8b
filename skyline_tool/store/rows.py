"""Check one block of report rows and reduce it to numbers."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.data.arrays import Floats, Ints, Records
from dia_plugins.data.compiled import compiled
from dia_plugins.peaks.resampling import fit_grids
from skyline_tool.formats.limits import MAX_POINTS
from skyline_tool.formats.skyline import cells
from skyline_tool.formats.skyline.cells import EXCEL_ADVICE, EXCEL_CELL_LENGTHS, RowError, refuse
from skyline_tool.formats.skyline.columns import ANNOTATIONS, DETECTION_COLUMNS, LIST_COLUMNS
from skyline_tool.formats.skyline.lists import Lists, parse_lists, uses_semicolons
from skyline_tool.formats.skyline.numbering import Distinct
from skyline_tool.ledger import Ledger

LISTS_AT = "intensities_at", "errors_at", "times_at"  # -1 where there is no such list
_WHOLE_RUN = "chromatograms of a whole run, such as the total ion current"
# Annotations that a document need not have, and what older versions of Skyline lack
_OFTEN_UNRESOLVED = {*ANNOTATIONS, "SpectrumFilter", "BatchName", "SampleDilutionFactor"}
_TIMES = "MinStartTime", "MaxEndTime", "PredictedRetentionTime", "ExplicitRetentionTime"
_LARGEST = 1e18  # squares of intensities must fit in float32


ROW = np.dtype(
    [
        *((name, np.int32) for name in ("run", "transition_row", "points", "locator_bytes")),
        *((name, np.int32) for name in ("analyte", "precursor", "label", "transition")),
        *((name, np.int64) for name in (*LISTS_AT, "locator_at", "row")),
        *((name, np.float64) for name in ("first_min", "step_min", "last_min")),
        *((name, np.float64) for name in ("start_min", "end_min")),
        ("checksum", np.float64),  # to tell a repeated row from a conflicting one
        ("detection", np.float64, len(DETECTION_COLUMNS)),  # Skyline's own
        ("predicted_min", np.float32),
        ("saved_area", np.float32),  # of the precursor
        ("set_by_hand", np.bool_),
    ],
    align=True,
)


class Checked(NamedTuple):
    rows_read: int
    rows: Records  # of ROW: those that name a transition and a run; no points where no trace
    values: Floats  # which LISTS_AT point into
    locators: bytes  # which `locator_at` points into


def check_block(
    table: pa.Table, first_row: int, transitions: Distinct, runs: Distinct, ledger: Ledger
) -> Checked:
    """The block's `transitions` and `runs` are added to those of the earlier ones."""
    columns = {name: table[name].combine_chunks() for name in table.column_names}
    blank = pa.repeat("", len(table))
    # Skyline fills a column whose path it cannot resolve with "#COLUMN ... NOT FOUND#".
    unresolved = [name for name, cell in columns.items() if _is_unresolved(cell)]
    columns |= dict.fromkeys(unresolved, blank)
    for name in set(unresolved) - _OFTEN_UNRESOLVED:
        ledger.skip(f"cells of {name}, which Skyline could not export", len(table))
    left_out = {_WHOLE_RUN: _blank_whole_runs(columns)}
    if "OptStep" in columns:
        left_out[cells.TRIAL_ROWS] = _blank(columns, pa.array(cells.is_trial(columns["OptStep"])))
    rows = np.zeros(len(table), ROW)
    rows["row"] = first_row + np.arange(len(rows))
    _read_peaks(columns, rows)
    values = _read_uncut_lists(columns, rows, ledger)
    rows["transition_row"] = transitions.number(columns, rows["row"])
    rows["run"] = runs.number(columns, rows["row"])
    is_named = (rows["transition_row"] >= 0) & (rows["run"] >= 0)
    refuse(~is_named & (rows["points"] > 0), "", "the chromatogram has no peptide or no file")
    left_out[cells.EMPTY_ROWS] = int((~is_named).sum()) - sum(left_out.values())
    for what, count in left_out.items():
        ledger.skip(what, count)
    locators = _read_locators(columns.get("PrecursorResultLocator", blank), rows)
    return Checked(len(rows), rows if is_named.all() else rows[is_named], values, locators)


def _is_unresolved(column: pa.Array) -> bool:
    return column.type == pa.string() and column[0].as_py().startswith("#COLUMN ")


def _read_peaks(columns: dict[str, pa.Array], rows: Records) -> None:
    def numbers(name: str, allow_infinite: bool = False) -> Floats:
        if name not in columns:
            return np.full(len(rows), np.nan)
        return cells.numbers(columns[name], name, allow_infinite)

    rows["start_min"], rows["end_min"], predicted, explicit = (
        numbers(name).clip(-1e6, 1e6) for name in _TIMES
    )
    rows["predicted_min"] = np.where(np.isnan(explicit), predicted, explicit)
    rows["saved_area"] = numbers("DocumentArea", True).clip(0, _LARGEST)
    cells.check_boundaries(rows["start_min"], rows["end_min"])
    if "UserSetTotal" in columns:
        by_hand = pc.is_in(pc.utf8_lower(columns["UserSetTotal"]), pa.array(cells.TRUE))
        rows["set_by_hand"] = by_hand.to_numpy(zero_copy_only=False)
    # An infinite score could not be imported again, so it counts as none.
    detection = np.column_stack([numbers(name, True) for name in DETECTION_COLUMNS])
    rows["detection"] = np.where(np.isinf(detection), np.nan, detection)


def _read_locators(column: pa.Array, rows: Records) -> bytes:
    """Fill in where each row's locator is; return the text that holds each of them once."""
    encoded = column.dictionary_encode()
    sizes, number = pc.binary_length(encoded.dictionary).to_numpy(), encoded.indices.to_numpy()
    rows["locator_at"], rows["locator_bytes"] = (sizes.cumsum() - sizes)[number], sizes[number]
    return bytes(encoded.dictionary.buffers()[2] or b"")[: sizes.sum()]


def _blank_whole_runs(columns: dict[str, pa.Array]) -> int:
    """A chromatogram export may have such rows, which name no peptide. Returns how many."""
    if not {"PeptideModifiedSequence", "FragmentIon"} <= columns.keys():
        return 0
    found = pc.and_(
        pc.is_in(columns["FragmentIon"], pa.array(["Summed", "BasePeak"])),
        pc.is_in(columns["PeptideModifiedSequence"], pa.array(cells.MISSING)),
    )
    return _blank(columns, found)


def _blank(columns: dict[str, pa.Array], found: pa.BooleanArray) -> int:
    """The rows stay, so that later ones keep their numbers. Returns how many."""
    for name, column in columns.items() if found.true_count else ():
        columns[name] = pc.if_else(found, None if pa.types.is_nested(column.type) else "", column)
    return found.true_count


def _read_uncut_lists(columns: dict[str, pa.Array], rows: Records, ledger: Ledger) -> Floats:
    """A list may have the length of Excel's limit by chance, but not two, nor a faulty one."""
    at_limit = np.zeros(len(rows), int)
    for name in LIST_COLUMNS:
        if name in columns and not pa.types.is_nested(columns[name].type):
            length = pc.binary_length(columns[name]).to_numpy()
            at_limit += (length >= EXCEL_CELL_LENGTHS.start) & (length < EXCEL_CELL_LENGTHS.stop)
    try:
        result = _read_lists(columns, rows, ledger)
        refuse(at_limit > 1, "Intensities", "")
    except RowError as error:
        if at_limit[error.row]:
            error.cause, error.remedy = "a list was cut at Excel's limit for a cell", EXCEL_ADVICE
        raise
    return result


def _read_lists(columns: dict[str, pa.Array], rows: Records, ledger: Ledger) -> Floats:
    """Fill in the traces' grids and places; return the values that those places refer to."""
    semicolons = uses_semicolons(columns["Times"])
    times, grid = _distinct_times(columns["Times"], semicolons)
    points = np.diff(times.edges)[grid]
    refuse(points > MAX_POINTS, "Times", f"the trace has more than {MAX_POINTS:,} points")
    fitted = fit_grids(*times)
    first, step, last = fitted.first_min[grid], fitted.step_min[grid], fitted.last_min[grid]
    refuse(np.isnan(step), "Times", "the times do not rise, or some are undefined")
    usable = step > 0
    rows["first_min"], rows["step_min"], rows["last_min"] = first, step, last
    rows["points"] = points * usable

    intensities = parse_lists(columns["Intensities"], "Intensities", semicolons)
    _check_lengths(points, intensities, "Intensities", optional=False)
    rows["checksum"], zeroed = _tidy(*intensities, 0.0)
    rows["intensities_at"], rows["errors_at"] = intensities.edges[:-1], -1
    parts = [intensities.values]
    if "MassErrors" in columns:
        errors = parse_lists(columns["MassErrors"], "MassErrors", semicolons)
        _check_lengths(points, errors, "MassErrors", optional=True)
        _tidy(*errors, -_LARGEST)
        rows["errors_at"] = np.where(
            np.diff(errors.edges) > 1, errors.edges[:-1] + len(parts[0]), -1
        )
        parts.append(errors.values)
    uneven = usable & ~fitted.is_even[grid]
    rows["times_at"] = np.where(uneven, times.edges[grid] + sum(map(len, parts)), -1)
    parts += [times.values] if uneven.any() else []
    ledger.skip("intensities that were negative or undefined, taken as 0", zeroed)
    return np.concatenate(parts) if parts[1:] else parts[0]


def _distinct_times(column: pa.Array, semicolons: bool) -> tuple[Lists, Ints]:
    """The transitions of a precursor repeat one list of times: parse it once."""
    if pa.types.is_nested(column.type):
        return parse_lists(column, "Times", semicolons), np.arange(len(column))
    encoded = column.dictionary_encode()
    grid = encoded.indices.to_numpy()
    try:
        return parse_lists(encoded.dictionary, "Times", semicolons), grid
    except RowError as error:
        error.row = int((grid == error.row).argmax())
        raise


def _check_lengths(points: Ints, lists: Lists, column: str, optional: bool) -> None:
    """An absent list may be empty or hold one undefined value."""
    counts = np.diff(lists.edges)
    wrong = (counts != points) & ((counts > 1) | ((points > 1) & (not optional)))
    if wrong.any():
        row = wrong.argmax()
        cause = f"has {counts[row]} values for {points[row]} times"
        raise RowError(int(row), column, cause, EXCEL_ADVICE)


@compiled
def _tidy(values: Floats, edges: Ints, lowest: float) -> tuple[Floats, int]:
    """Zero what is undefined or out of range. Returns each list's checksum, and how many."""
    checksums, zeroed = np.zeros(len(edges) - 1), 0
    for n in range(len(checksums)):
        own, total, bad = values[edges[n] : edges[n + 1]], 0.0, 0
        for t in range(len(own)):
            good = (own[t] >= lowest) & (own[t] <= _LARGEST)
            own[t] = own[t] if good else np.float32(0)
            total, bad = total + own[t] * float(t + 1), bad + (not good)
        checksums[n], zeroed = total, zeroed + (bad if len(own) > 1 else 0)
    return checksums, zeroed

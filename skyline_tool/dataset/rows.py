"""Check one block of report rows and reduce it to numbers."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.arrays import Floats, Ints, Records
from dia_plugins.chromatograms.resampling import fit_grids
from dia_plugins.compiled import compiled
from skyline_tool.dataset import store
from skyline_tool.formats.limits import MAX_POINTS
from skyline_tool.formats.skyline import cells
from skyline_tool.formats.skyline.blocks import (
    EXCEL_ADVICE,
    EXCEL_CELL_LENGTHS,
    Block,
    RowError,
    refuse,
)
from skyline_tool.formats.skyline.columns import (
    DETECTION_COLUMNS,
    LIST_COLUMNS,
    RUN_COLUMNS,
    TRANSITION_COLUMNS,
)
from skyline_tool.formats.skyline.keys import Keys
from skyline_tool.formats.skyline.lists import Lists, parse_lists, uses_semicolons

WHOLE_RUN = "chromatograms of a whole run, such as the total ion current"
# Annotations that a document need not have, and what older versions of Skyline lack
_OFTEN_UNRESOLVED = {"Condition", "BioReplicate", "SpectrumFilter"}
_TIMES = "MinStartTime", "MaxEndTime", "PredictedRetentionTime", "ExplicitRetentionTime"
_LARGEST = 1e18  # squares of intensities must fit in float32


class Rows(NamedTuple):
    """Text that repeats is dictionary-encoded."""

    traces: Records  # store.TRACE, with places in `values`; no points where there is no trace
    values: Floats
    checksums: Floats  # to tell a repeated row from a conflicting one
    detection: Floats  # (row, DETECTION_COLUMNS)
    transition_keys: Keys
    run_keys: Keys
    result_locators: pa.DictionaryArray
    skipped: Counter[str]


def check_block(block: Block) -> Rows:
    table = block()
    columns = {name: table[name].combine_chunks() for name in table.column_names}
    blank = pa.repeat("", len(table))
    # Skyline fills a column whose path it cannot resolve with "#COLUMN ... NOT FOUND#".
    unresolved = [name for name, cell in columns.items() if str(cell[0]).startswith("#COLUMN ")]
    columns |= dict.fromkeys(unresolved, blank)
    whole_runs = _blank_whole_runs(columns)
    trials = _blank(columns, pa.array(cells.is_trial(columns.get("OptStep", blank))))
    traces = np.zeros(len(table), store.TRACE)
    traces["start_min"], traces["end_min"], predicted, explicit = (
        cells.numbers(columns.get(name, blank), name).clip(-1e6, 1e6) for name in _TIMES
    )
    traces["predicted_min"] = np.where(np.isnan(explicit), predicted, explicit)
    cells.check_boundaries(traces["start_min"], traces["end_min"])
    by_hand = pc.is_in(pc.utf8_lower(columns.get("UserSetTotal", blank)), pa.array(cells.TRUE))
    traces["set_by_hand"] = by_hand.to_numpy(zero_copy_only=False)
    values, checksums, skipped = _read_uncut_lists(columns, traces)
    skipped[WHOLE_RUN], skipped[cells.TRIAL_ROWS] = whole_runs, trials
    for name in set(unresolved) - _OFTEN_UNRESOLVED:
        skipped[f"cells of {name}, which Skyline could not export"] = len(table)
    keys = Keys.of(columns, TRANSITION_COLUMNS), Keys.of(columns, RUN_COLUMNS)
    locators = columns.get("PrecursorResultLocator", blank).dictionary_encode()
    return Rows(traces, values, checksums, _detection(columns, blank), *keys, locators, skipped)


def _detection(columns: dict[str, pa.Array], blank: pa.Array) -> Floats:
    """An infinite score could not be imported again, so it counts as none."""
    values = np.column_stack(
        [cells.numbers(columns.get(n, blank), n, allow_infinite=True) for n in DETECTION_COLUMNS]
    )
    return np.where(np.isinf(values), np.nan, values)


def _blank_whole_runs(columns: dict[str, pa.Array]) -> int:
    """A chromatogram export may have such rows, which name no peptide. Returns how many."""
    if "PeptideModifiedSequence" not in columns:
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


def _read_uncut_lists(
    columns: dict[str, pa.Array], traces: Records
) -> tuple[Floats, Floats, Counter[str]]:
    """A list may have the length of Excel's limit by chance, but not two, nor a faulty one."""
    at_limit = np.zeros(len(traces), int)
    for name in LIST_COLUMNS:
        if name in columns and not pa.types.is_nested(columns[name].type):
            length = pc.binary_length(columns[name]).to_numpy()
            at_limit += (length >= EXCEL_CELL_LENGTHS.start) & (length < EXCEL_CELL_LENGTHS.stop)
    try:
        result = _read_lists(columns, traces)
        refuse(at_limit > 1, "Intensities", "")
    except RowError as error:
        if at_limit[error.row]:
            error.cause, error.remedy = "a list was cut at Excel's limit for a cell", EXCEL_ADVICE
        raise
    return result


def _read_lists(
    columns: dict[str, pa.Array], traces: Records
) -> tuple[Floats, Floats, Counter[str]]:
    """Fill in the traces' grids and places; return the values that those places refer to."""
    semicolons = uses_semicolons(columns["Times"])
    times, grid = _distinct_times(columns["Times"], semicolons)
    points = np.diff(times.edges)[grid]
    refuse(points > MAX_POINTS, "Times", f"the trace has more than {MAX_POINTS:,} points")
    first, step, last, even = fit_grids(*times)[grid].T
    refuse(np.isnan(step), "Times", "the times do not rise, or some are undefined")
    usable = step > 0
    traces["first_min"], traces["step_min"], traces["last_min"] = first, step, last
    traces["points"] = points * usable

    intensities = parse_lists(columns["Intensities"], "Intensities", semicolons)
    _check_lengths(points, intensities, "Intensities", optional=False)
    checksums, zeroed = _tidy(*intensities, 0.0)
    traces["intensities_at"], traces["errors_at"] = intensities.edges[:-1], -1
    parts = [intensities.values]
    if "MassErrors" in columns:
        errors = parse_lists(columns["MassErrors"], "MassErrors", semicolons)
        _check_lengths(points, errors, "MassErrors", optional=True)
        _tidy(*errors, -_LARGEST)
        traces["errors_at"] = np.where(
            np.diff(errors.edges) > 1, errors.edges[:-1] + len(parts[0]), -1
        )
        parts.append(errors.values)
    uneven = usable & (even == 0)
    traces["times_at"] = np.where(uneven, times.edges[grid] + sum(map(len, parts)), -1)
    parts += [times.values] if uneven.any() else []
    skipped = Counter({"intensities that were negative or undefined, taken as 0": zeroed})
    return np.concatenate(parts), checksums, skipped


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
def _tidy(values: Floats, edges: Ints, least: float) -> tuple[Floats, int]:
    """Zero what is undefined or out of range. Returns each list's checksum, and how many."""
    checksums, zeroed = np.zeros(len(edges) - 1), 0
    for n in range(len(checksums)):
        own, total, bad = values[edges[n] : edges[n + 1]], 0.0, 0
        for t in range(len(own)):
            good = (own[t] >= least) & (own[t] <= _LARGEST)
            own[t] = own[t] if good else np.float32(0)
            total, bad = total + own[t] * float(t + 1), bad + (not good)
        checksums[n], zeroed = total, zeroed + (bad if len(own) > 1 else 0)
    return checksums, zeroed

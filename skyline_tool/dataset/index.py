"""Sort the rows that were read by analyte, settle repeats, and write the store's index."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from dia_plugins.arrays import Bools, Ints, Records
from skyline_tool.dataset import store
from skyline_tool.errors import InputError
from skyline_tool.formats.skyline.columns import DETECTION_COLUMNS, EXPORT_ADVICE
from skyline_tool.ledger import Ledger

# Where a row of store.TRACE came from
SOURCE = np.dtype(
    [
        *((name, np.int64) for name in ("row", "locator")),
        ("transition_row", np.int32),  # in the table of transitions
        ("checksum", np.float64),
        ("detection", np.float64, len(DETECTION_COLUMNS)),  # not in the store: no step sees it
    ]
)

_ROWS_PER_WRITE = 200_000


def index_rows(
    traces: Records,
    sources: Records,
    transitions: pd.DataFrame,
    locators: pa.ChunkedArray,
    paths: Sequence[Path],
    folder: Path,
    ledger: Ledger,
) -> tuple[pd.DataFrame, store.Store]:
    """The table of measurements, and the finished store."""
    row = sources["transition_row"]
    analyte, precursor = (
        transitions[name].to_numpy(np.int32)[row] for name in ("analyte", "precursor")
    )
    for name in ("label", "transition"):
        traces[name] = transitions[name].to_numpy()[row]
    measurements, measurement = _measurements(traces, precursor, sources, locators)

    keys = analyte, traces["run"], traces["label"], traces["transition"]
    order = np.lexsort((row, *reversed(keys)))
    ledger.skip(
        "rows with no chromatogram, or fewer than two points", int((traces["points"] == 0).sum())
    )
    order = order[traces["points"][order] > 0]
    is_first = _starts_group(order, *keys)
    _check_repeats(order, is_first, sources, precursor, transitions, paths, ledger)
    order = order[is_first]
    _share_peaks(traces, measurements, measurement, transitions)
    with (folder / store.TRACES).open("wb") as file:
        for first in range(0, len(order), _ROWS_PER_WRITE):
            traces[order[first : first + _ROWS_PER_WRITE]].tofile(file)

    analytes = _write_slots(transitions, folder / store.SLOTS)
    analytes["traces"] = np.bincount(analyte[order], minlength=len(analytes))
    analytes["first_trace"] = analytes["traces"].cumsum() - analytes["traces"]
    ions = transitions.drop_duplicates("ion").sort_values("ion").FragmentIon
    return measurements, store.Store(folder, analytes, tuple(ions))


def _starts_group(order: Ints, *keys: Ints) -> Bools:
    starts = np.arange(len(order)) == 0
    for key in keys:
        starts[1:] |= np.diff(key[order]) != 0
    return starts


def _measurements(
    traces: Records, precursor: Ints, sources: Records, locators: pa.ChunkedArray
) -> tuple[pd.DataFrame, Ints]:
    """One row per precursor and run, and each trace's row in it. Rows with a peak speak first."""
    start, run = traces["start_min"], traces["run"]
    order = np.lexsort(
        (traces["transition"], traces["points"] == 0, np.isnan(start), run, precursor)
    )
    is_first = _starts_group(order, precursor, run)
    first, measurement = order[is_first], np.empty(len(order), np.int64)
    measurement[order] = is_first.cumsum() - 1
    table = pd.DataFrame(
        {
            "precursor": precursor[first],
            "run": run[first],
            "MinStartTime": start[first],
            "MaxEndTime": traces["end_min"][first],
            "set_by_hand": np.bincount(measurement, traces["set_by_hand"]) > 0,
            "PrecursorResultLocator": locators.take(sources["locator"][first]).to_pandas(),
            **dict(zip(DETECTION_COLUMNS, sources["detection"][first].T, strict=True)),
        }
    )
    return table, measurement


def _share_peaks(
    traces: Records, measurements: pd.DataFrame, measurement: Ints, transitions: pd.DataFrame
) -> None:
    """Give all copies of a precursor one input peak: one set by hand, else the first there is."""
    owners = transitions.drop_duplicates("precursor")
    analyte, label = (
        owners[name].to_numpy()[measurements.precursor] for name in ("analyte", "label")
    )
    run, by_hand = measurements.run.to_numpy(), measurements.set_by_hand.to_numpy()
    order = np.lexsort((measurements.MinStartTime.isna(), ~by_hand, run, label, analyte))
    is_first = _starts_group(order, analyte, label, run)
    speaker = np.empty(len(order), np.int64)
    speaker[order] = order[is_first][is_first.cumsum() - 1]
    for field, name in (("start_min", "MinStartTime"), ("end_min", "MaxEndTime")):
        traces[field] = measurements[name].to_numpy()[speaker][measurement]
    traces["set_by_hand"] = by_hand[speaker][measurement]


def _check_repeats(
    order: Ints,
    is_first: Bools,
    sources: Records,
    precursor: Ints,
    transitions: pd.DataFrame,
    paths: Sequence[Path],
    ledger: Ledger,
) -> None:
    """A peptide under two proteins repeats its traces by right. Any other repeat must be exact."""
    later = np.flatnonzero(~is_first)
    one, other = order[later - 1], order[later]
    same = precursor[one] == precursor[other]
    ledger.skip("rows that repeat another row", int(same.sum()))
    differs = same & ~np.isclose(sources["checksum"][one], sources["checksum"][other], rtol=1e-9)
    if differs.any():
        pair = sources[[one[differs][0], other[differs][0]]]
        named = transitions.iloc[pair["transition_row"][0]]
        raise InputError(
            paths[named.report],
            f"{named.PeptideModifiedSequence} {named.FragmentIon} has two different chromatograms "
            "in one run, as when the samples of one file cannot be told apart",
            f"{EXPORT_ADVICE}: it has the replicate, path and sample of each run",
            "rows {} and {}".format(*sorted(pair["row"])),
        )


def _write_slots(transitions: pd.DataFrame, path: Path) -> Records:
    """Returns the table of analytes, so far without their traces."""
    sizes = transitions.groupby("analyte")[["label", "transition"]].max() + 1
    analytes = np.zeros(len(sizes), store.ANALYTE)
    analytes["labels"], analytes["transitions"] = sizes.label, sizes.transition
    counts = analytes["labels"] * analytes["transitions"]
    analytes["first_slot"] = counts.cumsum() - counts

    owner = analytes[transitions.analyte]
    at = owner["first_slot"] + transitions.label * owner["transitions"] + transitions.transition
    known = transitions.groupby(at).agg(
        ion=("ion", "first"),
        product_mz=("ProductMz", "first"),
        library=("LibraryIntensity", "first"),
        quantitative=("Quantitative", "all"),
        is_heavy=("is_heavy", "first"),
    )
    slots = np.array([(-1, np.nan, np.nan, True, False)], store.SLOT).repeat(counts.sum())
    for name in known.columns:
        slots[name][known.index] = known[name]
    slots.tofile(path)
    return analytes

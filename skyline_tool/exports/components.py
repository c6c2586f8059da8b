"""The tables of components, abundances, slices and ion current."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.parafac.calibration import LandmarkCalibration
from dia_plugins.parafac.components import Component, apexes_by_run_s
from dia_plugins.parafac.slices import IonCurrent, Plan, Slice, SliceResult
from skyline_tool.formats.paths import report_stem

_COMPONENT_COLUMNS = (
    *("Component", "WindowLowMz", "WindowHighMz", "RetentionTime", "Fwhm", "PrecursorMz"),
    *("PrecursorCharge", "Peaks", "Unimodal", "MeanAbundance", "AbundanceCv"),
)
PEPTIDE_COLUMNS = ["ProteinName", "PeptideModifiedSequence", "QValue"]  # empty until a search
_CURRENT_COLUMNS = "Ms1Total", "Ms1Explained", "Ms2Total", "Ms2Explained"


def component_table(components: Iterable[Component]) -> pd.DataFrame:
    def row(number: int, one: Component) -> tuple[object, ...]:
        ion = (one.precursor.mz, one.precursor.charge) if one.precursor else (np.nan, None)
        times = one.apex_s / 60, one.fwhm_s / 60
        abundance = one.abundance.mean(), one.abundance_cv
        source = one.precursor and ("MS1" if one.precursor.is_from_ms1 else "fragments")
        return number, *one.window, *times, *ion, len(one.mz), one.is_unimodal, *abundance, source

    rows = [row(*both) for both in enumerate(components, 1)]
    table = pd.DataFrame(rows, columns=[*_COMPONENT_COLUMNS, "PrecursorSource"]).round(5)
    table = table.assign(**dict.fromkeys(PEPTIDE_COLUMNS))
    table = table[[*_COMPONENT_COLUMNS, *PEPTIDE_COLUMNS, "PrecursorSource"]]
    return table.astype({"Component": int, "PrecursorCharge": "Int64", "Unimodal": bool})


def abundance_tables(
    batches: Iterable[Sequence[Component]], files: Sequence[Path], calibration: LandmarkCalibration
) -> Iterator[pd.DataFrame]:
    first = 1
    for batch in batches:
        times_min = apexes_by_run_s(batch, calibration) / 60
        yield pd.DataFrame(
            {
                "Component": np.repeat(np.arange(first, first + len(batch)), len(files)),
                **_run_columns(files, len(batch)),
                "RetentionTime": times_min.ravel().round(4),
                "Abundance": np.ravel([one.abundance for one in batch]).astype(np.float32),
            }
        )
        first += len(batch)


def current_table(
    plan: Plan, piece: Slice, current: IonCurrent, files: Sequence[Path]
) -> pd.DataFrame:
    """The ion current of one stretch."""
    times_min = plan.times_s(piece.first, piece.stop) / 60
    values = (by_run.T.ravel().astype(np.float32) for by_run in current)
    return pd.DataFrame(
        {
            **_run_columns(files, len(times_min)),
            "RetentionTime": np.repeat(times_min.round(4), len(files)),
            **dict(zip(_CURRENT_COLUMNS, values, strict=True)),
        }
    )


def slice_row(plan: Plan, piece: Slice, result: SliceResult | str) -> Mapping[str, object]:
    """A text in place of the result says why the slice failed."""
    start_s, *_, end_s = plan.times_s(piece.first, piece.stop + 1)
    row = {
        "WindowLowMz": plan.windows[piece.window].low_mz,
        "WindowHighMz": plan.windows[piece.window].high_mz,
        "StartTime": round(start_s / 60, 4),
        "EndTime": round(end_s / 60, 4),
    }
    unfitted = {"Bins": 0, "Rank": 0, "UnimodalFraction": np.nan, "RSquared": np.nan}
    if isinstance(result, str):
        return row | unfitted | {"Status": f"failed: {result}"}
    if not result.rank:
        return row | unfitted | {"Bins": result.bins, "Status": "no signal"}
    return row | {
        "Bins": result.bins,
        "Rank": result.rank,
        "UnimodalFraction": round(result.unimodal / result.rank, 4),
        "RSquared": round(result.r_squared, 4),
        "Status": "fitted",
    }


def _run_columns(files: Sequence[Path], repeats: int) -> dict[str, list[str]]:
    return {
        "ReplicateName": [report_stem(path) for path in files] * repeats,
        "FileName": [path.name for path in files] * repeats,
    }

"""The tables of components, abundances, slices and ion current."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.arrays import Floats
from dia_plugins.deconvolution.components import Component
from dia_plugins.deconvolution.slices import Plan, Slice, SliceResult
from dia_plugins.deconvolution.survey import Calibration
from skyline_tool.formats.paths import report_stem

_COMPONENT_COLUMNS = (
    *("Component", "WindowLowMz", "WindowHighMz", "RetentionTime", "Fwhm", "PrecursorMz"),
    *("PrecursorCharge", "Peaks", "Unimodal", "MeanAbundance", "AbundanceCv"),
)
PEPTIDE_COLUMNS = ["ProteinName", "PeptideModifiedSequence", "QValue"]  # empty until a search
_CURRENT_COLUMNS = "Ms1Total", "Ms1Explained", "Ms2Total", "Ms2Explained"


def component_table(components: Iterable[Component]) -> pd.DataFrame:
    def row(number: int, one: Component) -> tuple[object, ...]:
        mz, charge = one.precursors[0][:2] if one.precursors else (np.nan, None)
        mean = one.abundance.mean()
        cv = one.abundance.std(ddof=1) / mean if len(one.abundance) > 1 else np.nan
        times = one.apex_s / 60, one.fwhm_s / 60
        return number, *one.window, *times, mz, charge, len(one.mz), one.is_unimodal, mean, cv

    rows = [row(*both) for both in enumerate(components, 1)]
    table = pd.DataFrame(rows, columns=_COMPONENT_COLUMNS).round(5)
    table = table.assign(**dict.fromkeys(PEPTIDE_COLUMNS))
    return table.astype({"Component": int, "PrecursorCharge": "Int64", "Unimodal": bool})


def abundance_tables(
    batches: Iterable[Sequence[Component]], files: Sequence[Path], calibration: Calibration
) -> Iterator[pd.DataFrame]:
    first = 1
    for batch in batches:
        times_min = run_times_s(batch, calibration) / 60
        yield pd.DataFrame(
            {
                "Component": np.repeat(np.arange(first, first + len(batch)), len(files)),
                **_run_columns(files, len(batch)),
                "RetentionTime": times_min.ravel().round(4),
                "Abundance": np.ravel([one.abundance for one in batch]).astype(np.float32),
            }
        )
        first += len(batch)


def run_times_s(components: Sequence[Component], calibration: Calibration) -> Floats:
    """(component, run) apexes, on each run's own scale."""
    runs = len(calibration.mass_offset_ppm)
    common = np.reshape([one.apex_s + one.shifts_s for one in components], (-1, runs))
    return np.column_stack([calibration.to_run(run, common[:, run]) for run in range(runs)])


def current_table(plan: Plan, piece: Slice, current: Floats, files: Sequence[Path]) -> pd.DataFrame:
    """The ion current of one stretch, summed over its windows."""
    times_min = plan.times_s(piece.first, piece.stop) / 60
    values = current.reshape(4, len(files), -1).transpose(0, 2, 1).reshape(4, -1)
    return pd.DataFrame(
        {
            **_run_columns(files, len(times_min)),
            "RetentionTime": np.repeat(times_min.round(4), len(files)),
            **dict(zip(_CURRENT_COLUMNS, values.astype(np.float32), strict=True)),
        }
    )


def slice_row(
    plan: Plan, piece: Slice, result: SliceResult | None, failure: str = ""
) -> Mapping[str, object]:
    start_s, *_, end_s = plan.times_s(piece.first, piece.stop + 1)
    fitted = result if result and result.rank else None
    return {
        "WindowLowMz": plan.windows[piece.window].low_mz,
        "WindowHighMz": plan.windows[piece.window].high_mz,
        "StartTime": round(start_s / 60, 4),
        "EndTime": round(end_s / 60, 4),
        "Bins": result.bins if result else 0,
        "Rank": fitted.rank if fitted else 0,
        "UnimodalFraction": round(fitted.unimodal / fitted.rank, 4) if fitted else np.nan,
        "RSquared": round(fitted.r_squared, 4) if fitted else np.nan,
        "Status": "fitted" if fitted else "no signal" if result else f"failed: {failure}",
    }


def _run_columns(files: Sequence[Path], repeats: int) -> dict[str, list[str]]:
    return {
        "ReplicateName": [report_stem(path) for path in files] * repeats,
        "FileName": [path.name for path in files] * repeats,
    }

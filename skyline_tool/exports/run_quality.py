"""tables/run_quality.csv: how each run compares with the others, and which stand apart."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.peaks.tuning import STRONG_SNR
from dia_plugins.quantification.run_quality import deviations
from skyline_tool.formats.skyline.runs import BLANK, STANDARD

_COUNTS = ["Peaks", "UsablePeaks"]
_SAMPLED_PEAKS, _FEWEST_ANALYTES = 200_000, 200
_LEAST_AREA = 1e-3  # of the precursor's usual one; it keeps an empty run's logarithm finite
# For each measure, the difference under which a run is never an outlier, and over which always
_LIMITS = {"usable": (0.15, 0.3), "signal": (1.0, 2.0), "width": (0.5, 1.0), "mass": (3.0, 10.0)}
_PEAK_WIDTH_MIN = 0.5  # for an input that has no boundaries


class RunMeasures(NamedTuple):
    counts: pd.DataFrame  # by run
    sample: pd.DataFrame  # of peaks, each with its run and against its precursor's median


def sample_stride(analytes: int, runs: int) -> int:
    """One in so many analytes gives the medians, so they are bounded and the same in any parts."""
    return max(min(analytes * runs // _SAMPLED_PEAKS, analytes // _FEWEST_ANALYTES), 1)


def measure_runs(peaks: pd.DataFrame, stride: int, first_analyte: int = 0) -> RunMeasures:
    """From the rows of the peak table for some whole analytes."""
    keys = ["analyte", "label"]
    measured = "Area", "SignalToNoise", "Usable", "RetentionTime"
    rows = peaks.filter([*keys, "run", "IsotopeLabelType", *measured])
    rows = rows.assign(width=peaks.MaxEndTime - peaks.MinStartTime)
    is_listed = peaks.status.notna() if "status" in peaks else True
    rows = rows[~peaks.IsDecoy & is_listed].drop_duplicates([*keys, "run"])
    counts = rows.groupby("run").Usable.agg(["size", "sum"]).set_axis(_COUNTS, axis=1)

    rows = rows[(first_analyte + rows.analyte) % stride == 0]
    # A run that has failed may be the very reason why a precursor has no usable peak.
    is_strong = rows.SignalToNoise >= STRONG_SNR if "SignalToNoise" in rows else rows.Area > 0
    has_usable = rows.groupby(keys).Usable.transform("any")
    sure = rows[["Area", "width", "RetentionTime"]].where(rows.Usable.where(has_usable, is_strong))
    usual = sure.groupby([rows[key] for key in keys]).transform("median")
    signal = np.log2((rows.Area / usual.Area.where(usual.Area > 0)).clip(lower=_LEAST_AREA))
    measures = {
        "Log2Signal": signal,
        "Log2StandardSignal": pd.Series(signal).where(rows.IsotopeLabelType != "light"),
        "Log2PeakWidth": np.log2((sure.width / usual.width).where(lambda ratio: ratio > 0)),
        "TimeShift": sure.RetentionTime - usual.RetentionTime,
        "width_min": sure.width,
    }
    return RunMeasures(counts, pd.DataFrame({"run": rows.run, **measures}))


def quality_table(
    parts: Sequence[RunMeasures], runs: pd.DataFrame, offsets_ppm: Floats | None = None
) -> pd.DataFrame:
    """From the `measure_runs` of each part, and runs that have their `Role`.

    Each measure gets a column, which is empty or says how the run stands apart in it.
    """
    counts, sample = (pd.concat(own).groupby("run") for own in zip(*parts, strict=True))
    table = runs.join(sample.median()).join(counts.sum().reindex(runs.index, fill_value=0))
    table["MassOffsetPPM"] = np.nan if offsets_ppm is None else offsets_ppm
    fractions = table.groupby(table.get("fraction", np.zeros(len(table))))
    found = pd.concat(pd.DataFrame(_findings(own), own.index) for _, own in fractions)
    found["Outlier"] = ["; ".join(filter(None, texts)) for texts in found.to_numpy()]
    return table.join(found).round(3)


def _findings(runs: pd.DataFrame) -> dict[str, list[str]]:
    """Blanks and a curve's standards differ by design. Internal standards should not."""
    is_injected = (runs.Role != BLANK).to_numpy()
    is_sample = is_injected & (runs.Role != STANDARD).to_numpy()

    def apart(
        values: "pd.Series[float]",
        is_compared: Bools,
        limits: tuple[float, float],
        say: Callable[[float, float], str],
    ) -> list[str]:
        gaps = deviations(values.to_numpy(float), is_compared, *limits).tolist()
        return [say(gap, own) if gap else "" for gap, own in zip(gaps, values, strict=True)]

    has_standards = runs.Log2StandardSignal.notna().any()
    whose = "internal standards" if has_standards else "peaks"
    width_min = runs.width_min.median() if runs.width_min.notna().any() else _PEAK_WIDTH_MIN
    return {
        "usable": apart(
            (runs.UsablePeaks / runs.Peaks).fillna(0),
            is_sample,
            _LIMITS["usable"],
            lambda gap, own: f"{own:.0%} of its peaks are usable" * (gap < 0),
        ),
        "signal": apart(
            runs.Log2StandardSignal if has_standards else runs.Log2Signal,
            is_injected if has_standards else is_sample,
            _LIMITS["signal"],
            lambda gap, _: f"its {whose} have {2**gap:,.0%} of the usual area",
        ),
        "width": apart(
            runs.Log2PeakWidth,
            is_injected,
            _LIMITS["width"],
            lambda gap, _: f"its peaks are {2**gap:.1f} times as wide",
        ),
        "time": apart(
            runs.TimeShift,
            is_injected,
            (width_min, np.inf),
            lambda gap, _: f"its peaks come {abs(gap):.2g} min {'late' if gap > 0 else 'early'}",
        ),
        "mass": apart(
            runs.MassOffsetPPM,
            is_injected,
            _LIMITS["mass"],
            lambda gap, _: f"its masses are {gap:+.1f} ppm from the others'",
        ),
    }

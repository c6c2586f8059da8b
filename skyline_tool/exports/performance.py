"""Each analyte's calibration curves and repeat injections, before and after curation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.columns import OF_PRECURSOR, TELLING_APART
from dia_plugins.data.tables import Status
from dia_plugins.quantification import performance
from dia_plugins.quantification.tuning import MIN_SERIES_RUNS
from skyline_tool.formats.skyline.runs import QC, levels_in, numbers_in, sample_types
from skyline_tool.ledger import Ledger

CURVE, CV = "curve error", "CV"


class Series(NamedTuple):
    name: str
    measure: str
    replicates: Ints  # their numbers
    concentration: Floats  # (replicate,) as injected


def series_of(runs: pd.DataFrame) -> list[Series]:
    """Standards by batch; QCs by concentration or level; other replicates by BioReplicate."""
    dilution = numbers_in(runs.SampleDilutionFactor)
    table = runs.assign(
        named_level=levels_in(runs.ReplicateName).where(runs.AnalyteConcentration == "", ""),
        level=numbers_in(runs.AnalyteConcentration) / dilution.where(dilution > 0, 1),
    ).drop_duplicates("replicate")
    is_qc = sample_types(table) == QC
    is_standard = (table.level > 0) & ~is_qc
    is_repeat = ~is_qc & ~is_standard & ~table.BioReplicate.isin(("", "#N/A"))
    found = [
        *_grouped(table[is_standard], "Standards", CURVE, ["BatchName"]),
        *_grouped(table[is_qc], "QC", CV, ["AnalyteConcentration", "named_level", "BioReplicate"]),
        *_grouped(table[is_repeat], "Repeats", CV, ["Condition", "BioReplicate"]),
    ]
    return [one for one in found if len(one.replicates) >= MIN_SERIES_RUNS]


def _grouped(table: pd.DataFrame, title: str, measure: str, keys: list[str]) -> Iterator[Series]:
    several = ["Report"] * (table.report.nunique() > 1)
    for key, own in table.groupby([*several, *keys]):
        name = " ".join([title, *(str(part) for part in key if part not in ("", "#N/A"))])
        yield Series(name, measure, own.replicate.to_numpy(), own.level.to_numpy(float))


def performance_table(
    peaks: pd.DataFrame, runs: pd.DataFrame, series: list[Series], ledger: Ledger
) -> pd.DataFrame:
    """One row for each target and series. `peaks` has one part's rows of the peak table."""
    targets = peaks[~peaks.IsDecoy & (peaks.peak >= 0) & ~peaks.peak.duplicated()]
    names, before, after = _responses(targets, runs.replicate.to_numpy())
    tables = []
    for one in series:
        pair = np.array([before[:, one.replicates], after[:, one.replicates]])
        pair[:, ~np.isfinite(pair).all(0)] = np.nan
        counts = np.isfinite(pair[0]).sum(1)
        figures = _figures(one, pair)
        table = names.assign(Series=one.name, Measure=one.measure, Replicates=counts)
        table = table.assign(Before=figures[0].round(2), After=figures[1].round(2))
        is_known = np.isfinite(figures).all(0)
        why = "too few peaks" + ", or no response to the concentration" * (one.measure == CURVE)
        ledger.skip(f"series with no {one.measure}: {why}", (~is_known).sum())
        tables.append(table.assign(Worse=performance.is_worse(*figures))[is_known])
    return pd.concat(tables).sort_values("analyte", kind="stable")


def _figures(series: Series, pair: Floats) -> Floats:
    """(2, analyte) in percent, before and after."""
    if series.measure == CV:
        return np.array(list(map(performance.cv_percent, pair)))
    ways = [performance.direction(series.concentration, own) for own in pair]
    way = np.where(ways[0], ways[0], ways[1])[:, None]
    pair = np.where(way > 0, pair, np.where(way < 0, 1 / np.where(pair > 0, pair, np.nan), np.nan))
    return np.array([performance.curve_error_percent(series.concentration, own) for own in pair])


def _responses(peaks: pd.DataFrame, replicate: Ints) -> tuple[pd.DataFrame, Floats, Floats]:
    """The analytes, and their (analyte, replicate) responses before and after.

    A response is the first label's area over that of the last, if that is a standard which elutes
    with it. The files of a replicate are summed.
    """
    ordered = peaks.sort_values(["analyte", "label"], kind="stable")
    first, last = (
        ordered.drop_duplicates("analyte"),
        ordered.drop_duplicates("analyte", keep="last"),
    )
    apart = peaks.analyte[peaks.status == Status.LABELS_APART]
    has_standard = (
        first.IsotopeLabelType.to_numpy() != last.IsotopeLabelType.to_numpy()
    ) & ~first.analyte.isin(apart).to_numpy()
    row = np.searchsorted(first.analyte, peaks.analyte)

    def areas(column: str, labels: "pd.Series[int]") -> Floats:
        own = (peaks.label.to_numpy() == labels.to_numpy()[row]) & peaks[column].notna().to_numpy()
        at = row[own], replicate[peaks.run[own]]
        total = np.full((len(first), replicate.max() + 1), np.nan)
        total[at] = 0
        np.add.at(total, at, peaks[column].to_numpy()[own])
        return total

    def responses(column: str) -> Floats:
        standard = np.where(has_standard[:, None], areas(column, last.label), 1)
        return areas(column, first.label) / np.where(standard > 0, standard, np.nan)

    response = np.where(has_standard, "ratio to " + last.IsotopeLabelType.to_numpy(object), "area")
    names = first.filter(["analyte", *OF_PRECURSOR, *TELLING_APART]).assign(Response=response)
    return names, responses("InputArea"), responses("Area")

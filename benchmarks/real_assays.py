"""Curves and repeat injections of real targeted assays, as saved and after `skydia run`.

    python benchmarks/real_assays.py

A series is one analyte's calibration curve, or its injections of one sample. The response is the
area, over that of the analyte's own heavy standard if it has one. The CSV file beside each document
holds the saved areas, the concentrations and the samples.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from measure import PRECURSOR, peaks_of, public

import skyline_tool
from dia_plugins.data.arrays import Floats

DOCUMENTS = "amino_acids", "drugs", "precision", "dda_irt", "suitability"
OURS = "Area", "Quantity"
PEAK = [*PRECURSOR, "ReplicateName"]
MIN_RUNS = 3


def responses(name: str) -> pd.DataFrame:
    """Of the runs with a saved response. One that SkyDIA lost counts against it, as 0."""
    saved = pd.read_csv(public(f"assays/{name}.csv"))
    ours = peaks_of(skyline_tool.run, public(f"assays/{name}.sky.zip"))
    key, columns = [*PEAK, "IsotopeLabelType"], ["Saved", *OURS]
    both = saved.merge(ours[[*key, *OURS, "Usable"]], "left", key)
    both = both.drop_duplicates(key).set_index(PEAK)
    light, heavy = (both[both.IsotopeLabelType == label] for label in ("light", "heavy"))
    standards = heavy[columns].reindex(light.index, fill_value=1)
    light = light.assign(**(light[columns] / standards.where(standards > 0)).fillna(0))
    light["Usable"] = both.Usable.eq(True).groupby(PEAK).all()
    return light[light.Saved > 0].reset_index()


def cv_percent(response: Floats) -> float:
    return 100 * response.std(ddof=1) / response.mean() if response.any() else np.inf


def curve_error_percent(response: Floats, amount: Floats) -> float:
    """The mean error of the amounts that are read back from a line with weights 1/x²."""
    slope, intercept = np.polyfit(amount, response, 1, w=1 / amount)
    return 100 * abs((response - intercept) / slope / amount - 1).mean() if slope else np.inf


def series_of(name: str) -> Iterator[dict[str, object]]:
    table = responses(name)
    table["Series"] = table.Sample.astype(object).mask(table.Concentration > 0, "curve")
    for (analyte, _, series), rows in table.groupby([*PRECURSOR, "Series"]):
        if len(rows) < MIN_RUNS:
            continue
        errors = {
            column: curve_error_percent(rows[column].to_numpy(), rows.Concentration.to_numpy())
            if series == "curve"
            else cv_percent(rows[column].to_numpy())
            for column in ("Saved", *OURS)
        }
        names = {"Document": name, "Analyte": analyte, "Series": series}
        yield {**names, "Usable": rows.Usable.all(), **errors}


def is_clearly_above(error: "pd.Series[float]", other: "pd.Series[float]") -> "pd.Series[bool]":
    """By a fifth plus 2 points, the rule of `performance.csv`."""
    return error > 1.2 * other + 2


def summary(series: pd.DataFrame) -> dict[str, float]:
    figures = {"series": len(series), "saved, median %": series.Saved.median()}
    for column in OURS:
        figures[f"{column}, median %"] = series[column].median()
        figures[f"{column} better"] = is_clearly_above(series.Saved, series[column]).sum()
        figures[f"{column} worse"] = is_clearly_above(series[column], series.Saved).sum()
    return figures


def main() -> None:
    series = pd.DataFrame([one for name in DOCUMENTS for one in series_of(name)])
    groups = {name: series[series.Document == name] for name in DOCUMENTS} | {
        "all": series,
        "all peaks usable": series[series.Usable],
    }
    figures = pd.DataFrame({name: summary(own) for name, own in groups.items()})
    print(figures.round(1).to_string(float_format="{:g}".format))
    is_worse = is_clearly_above(series[list(OURS)].max(axis=1), series.Saved)
    print("\nThe series that get worse", series[is_worse].round(1).to_string(index=False), sep="\n")


if __name__ == "__main__":
    main()

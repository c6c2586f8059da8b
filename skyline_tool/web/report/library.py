"""The components of a library, and the ion current that they explain, from its result files."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import parquet

from skyline_tool.web.report.parts import (
    BLUE,
    GREY,
    MAX_DETAILS,
    MAX_ROWS,
    ORANGE,
    Json,
    Section,
    chart,
    clipped,
    evenly,
    label,
    line,
    listing,
    numbers,
    read_result,
)

_MAX_PEAKS, _MAX_RUNS = 100, 6
_NAME_SIZE = 0.08, 0.09  # as shares of the spectrum's width and height
_COLUMNS = {
    "Component": "Component",
    "Peptide": "PeptideModifiedSequence",
    "Protein": "ProteinName",
    "m/z": "PrecursorMz",
    "z": "PrecursorCharge",
    "Minutes": "RetentionTime",
    "Abundance": "MeanAbundance",
    "q-value": "QValue",
}


def library_sections(folder: Path) -> list[Section]:
    components = read_result(folder / "tables/components.csv")
    components = components.assign(unknown=components.PeptideModifiedSequence == "").sort_values(
        ["unknown", "MeanAbundance"], ascending=[True, False]
    )
    shown = components.head(MAX_ROWS)[list(_COLUMNS.values())]
    rows = zip(*(shown[name].tolist() for name in shown), strict=True)
    table = listing(
        list(_COLUMNS), rows, _details(folder, shown.head(MAX_DETAILS)), len(components)
    )
    current = list(_ion_current(read_result(folder / "tables/ion_current.csv")))
    return [
        Section("Components", "Identified ones first, then by abundance.", listing=table),
        *_without_component(folder),
        Section("Ion current", "Measured, and reconstructed from the components.", current),
    ]


def _without_component(folder: Path) -> Iterator[Section]:
    """The precursors of the library that only the scans show, if there are any."""
    if not (path := folder / "tables/identifications.csv").exists():
        return
    found = read_result(path).query("InLibrary and Component == 0")
    if found.empty:
        return
    columns = {title: name for title, name in _COLUMNS.items() if name in found}
    del columns["Component"]
    shown, keys = found.head(MAX_ROWS), ["PeptideModifiedSequence", "PrecursorCharge"]
    ions_of = dict(iter(read_result(folder / "tables/fragments.csv").groupby(keys)))

    def detail(key: tuple[Any, ...]) -> Json:
        ions = ions_of[key]
        peaks = {"Mz": ions.ObservedMz, "Intensity": ions.Intensity}
        return {"title": clipped(key[0]), "charts": [_spectrum(peaks, ions.to_dict("records"))]}

    details = map(detail, shown.head(MAX_DETAILS)[keys].itertuples(index=False, name=None))
    rows = zip(*(shown[name].tolist() for name in columns.values()), strict=True)
    text = (
        "Precursors of the library that no component holds. Their spectra have only b and y ions."
    )
    yield Section("From the scans", text, listing=listing(list(columns), rows, details, len(found)))


def _details(folder: Path, components: pd.DataFrame) -> Iterator[Json]:
    wanted, found, ions_of = components.Component.to_numpy(), dict[int, Json](), defaultdict(list)
    with parquet.ParquetFile(folder / "spectra/components.parquet") as file:
        for batch in file.iter_batches(4096):
            own = batch.filter(np.isin(batch["Component"].to_numpy(), wanted))
            found |= {row["Component"]: row for row in own.to_pylist()}
    if (path := folder / "tables/fragments.csv").exists():
        fragments = read_result(path)
        for ion in fragments[fragments.Component.isin(wanted)].to_dict("records"):
            ions_of[ion["Component"]].append(ion)
    for number, peptide in zip(wanted, components.PeptideModifiedSequence, strict=True):
        one = found[number]
        times = one["ProfileStartTime"] + one["ProfileTimeStep"] * np.arange(len(one["Profile"]))
        profile = [line("", times, one["Profile"], BLUE)]
        yield {
            "title": clipped(f"Component {number}: {peptide or 'not identified'}"),
            "charts": [
                _spectrum(one, ions_of[number]),
                chart("Elution profile", "Minutes", "Share of the apex", profile),
            ],
        }


def _spectrum(component: Json, ions: list[Any]) -> Json:
    mz, intensity = np.array(component["Mz"]), np.array(component["Intensity"])
    tallest = np.argsort(-intensity)[:_MAX_PEAKS]
    series = [_sticks(mz[tallest], intensity[tallest], GREY)]
    is_written = _has_room(ions, np.ptp(mz[tallest]), intensity.max())
    for kind, colour in (("y", BLUE), ("b", ORANGE)):
        own = [n for n, ion in enumerate(ions) if ion["FragmentIon"].startswith(kind)]
        names = [
            label(ions[n]["FragmentIon"] + "++" * (ions[n]["ProductCharge"] == 2)) for n in own
        ]
        at, height = ([ions[n][column] for n in own] for column in ("ObservedMz", "Intensity"))
        text = {
            "text": [name * is_written[n] for n, name in zip(own, names, strict=True)],
            "hovertext": names,
            "textposition": "top",
            "textfont": {"color": colour},
            "cliponaxis": False,
        }
        series += [_sticks(at, height, colour) | text | {"mode": "text"}] if own else []
    return chart("Spectrum", "m/z", "Intensity", series, showlegend=False)


def _has_room(ions: list[Any], width_mz: float, tallest: float) -> list[bool]:
    """Whether each ion's name is written: not across a taller peak, nor across another name."""
    places = np.array([(ion["ObservedMz"], ion["Intensity"]) for ion in ions]).reshape(-1, 2)
    size, is_written = np.array([width_mz, tallest]) * _NAME_SIZE, np.zeros(len(ions), bool)
    for n in np.argsort(-places[:, 1]):
        is_crossed = (abs(places[:, 0] - places[n, 0]) < size[0] / 3) & (
            places[:, 1] > places[n, 1]
        )
        is_covered = is_written & (abs(places - places[n]) < size).all(1)
        is_written[n] = not (is_crossed | is_covered).any()
    return is_written.tolist()


def _sticks(mz: Any, intensity: Any, colour: str) -> Json:
    """Error bars down to zero stay one pixel wide at any zoom."""
    stem = {"type": "percent", "symmetric": False, "value": 0, "valueminus": 100, "width": 0}
    return {
        "x": numbers(mz, 7),
        "y": numbers(intensity, 3),
        "mode": "markers",
        "marker": {"size": 1, "color": colour},
        "error_y": stem | {"color": colour, "thickness": 1.2},
    }


def _ion_current(table: pd.DataFrame) -> Iterator[Json]:
    runs = [run for _, run in table.groupby(["ReplicateName", "FileName"], sort=False)]
    for run in (runs[n] for n in evenly(len(runs), _MAX_RUNS)):
        series = [
            line("measured", run.RetentionTime, run.Ms2Total, GREY),
            line("explained", run.RetentionTime, run.Ms2Explained, BLUE) | {"fill": "tozeroy"},
        ]
        share = run.Ms2Explained.sum() / max(run.Ms2Total.sum(), 1e-30)
        title = f"{clipped(run.ReplicateName.iloc[0], 60)}: {share:.0%} explained"
        yield chart(title, "Minutes", "MS2 ion current", series)

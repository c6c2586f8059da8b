"""Write spectra for other programs: mzML, MGF and Parquet."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import skyline_tool
from dia_plugins.deconvolution.components import Component
from dia_plugins.scans import Scan

_ROWS_PER_GROUP = 2000
_SCHEMA = pa.schema(
    {
        "Component": pa.int64(),
        "Mz": pa.list_(pa.float64()),
        "Intensity": pa.list_(pa.float32()),
        "ProfileStartTime": pa.float64(),
        "ProfileTimeStep": pa.float64(),
        "Profile": pa.list_(pa.float32()),
    },
    {"skydia_format_version": "1"},
)


def write_mgf(components: Iterable[Component], path: Path) -> None:
    """With no precursor, a spectrum has the middle of its window and no charge."""
    with path.open("w", encoding="ascii", newline="\n") as file:
        for number, one in enumerate(components, 1):
            mz, charge = _precursor(one)
            head = [f"TITLE=component {number}", f"SCANS={number}", f"PEPMASS={mz:.5f}"]
            head += [f"RTINSECONDS={one.apex_s:.2f}", *([f"CHARGE={charge}+"] if charge else [])]
            peaks = map("{:.5f} {:.6g}".format, one.mz.tolist(), one.intensity.tolist())
            file.write("\n".join(["BEGIN IONS", *head, *peaks, "END IONS\n"]))


def write_mzml(components: Iterable[Component], count: int, path: Path) -> None:
    """Indexed. A spectrum's scan number is that of its component."""
    with mzml_writer(path, count) as writer:
        for number, one in enumerate(components, 1):
            scan = Scan(one.apex_s, one.window, one.mz, one.intensity)
            write_scan(writer, number, scan, *_precursor(one))


def write_parquet(components: Iterable[Component], path: Path) -> None:
    rows = (
        (n, c.mz.round(5), c.intensity, c.profile_start_s / 60, c.profile_step_s / 60, c.profile)
        for n, c in enumerate(components, 1)
    )
    with path.open("wb") as file, pq.ParquetWriter(file, _SCHEMA) as writer:
        while group := list(islice(rows, _ROWS_PER_GROUP)):
            writer.write_table(pa.table(list(map(list, zip(*group, strict=True))), schema=_SCHEMA))


@contextmanager
def mzml_writer(path: Path, count: int) -> Iterator[Any]:
    """A psims writer, ready for `count` calls of `write_scan`."""
    from psims.controlled_vocabulary.controlled_vocabulary import OBOCache
    from psims.mzml.writer import MzMLWriter

    bundled = OBOCache(enabled=False, use_remote=False)
    with path.open("wb") as file, MzMLWriter(file, False, vocabulary_resolver=bundled) as writer:
        writer.controlled_vocabularies()
        writer.file_description(["MSn spectrum", "centroid spectrum"])
        software = {"id": "SkyDIA", "version": skyline_tool.__version__}
        writer.software_list(
            [software | {"params": [("custom unreleased software tool", "SkyDIA")]}]
        )
        parts = [
            writer.Source(1, ["ionization type"]),
            writer.Analyzer(2, ["mass analyzer type"]),
            writer.Detector(3, ["detector type"]),
        ]
        instrument = writer.InstrumentConfiguration("instrument", parts, ["instrument model"])
        writer.instrument_configuration_list([instrument])
        step = writer.ProcessingMethod(1, "SkyDIA", ["Conversion to mzML"])
        writer.data_processing_list([writer.DataProcessing([step], id="SkyDIA_processing")])
        with writer.run("run", "instrument"), writer.spectrum_list(count):
            yield writer


def write_scan(
    writer: Any, number: int, scan: Scan, mz: float | None = None, charge: int | None = None
) -> None:
    precursor = None
    if scan.window:
        middle, half = sum(scan.window) / 2, (scan.window.high_mz - scan.window.low_mz) / 2
        precursor = {
            "mz": mz or middle,
            "charge": charge,
            "isolation_window": (half, middle, half),
            "activation": ["beam-type collision-induced dissociation"],
        }
    writer.write_spectrum(
        scan.mz,
        scan.intensity,
        id=f"scan={number}",
        scan_start_time=scan.time_s / 60,
        params=["MSn spectrum" if precursor else "MS1 spectrum", {"ms level": 1 + bool(precursor)}],
        precursor_information=precursor,
        encoding={"m/z array": np.float64, "intensity array": np.float32},
    )


def _precursor(one: Component) -> tuple[float, int | None]:
    return one.precursors[0][:2] if one.precursors else (sum(one.window) / 2, None)

"""Write spectra for other programs: mzML, MGF and Parquet."""

from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyteomics import mgf

from dia_plugins.data.scans import Scan
from dia_plugins.parafac.components import Component
from skyline_tool.formats.spectra import mzml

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
    spectra = (_mgf_spectrum(n, one, *_precursor(one)) for n, one in enumerate(components, 1))
    _write_mgf(spectra, path)


def write_mgf_by_precursor(components: Iterable[Component], path: Path) -> None:
    """A component once for each of its likely precursors, which its title numbers."""
    spectra = (
        _mgf_spectrum(number, one, ion.mz, ion.charge, f" precursor {rank}")
        for number, one in enumerate(components, 1)
        for rank, ion in enumerate(one.precursors, 1)
    )
    _write_mgf(spectra, path)


def write_mzml(
    components: Iterable[Component], count: int, path: Path, runs: Sequence[Path]
) -> None:
    """Indexed. A spectrum's scan number is that of its component."""
    spectra = (
        mzml.Selected(Scan(one.apex_s, one.window, one.mz, one.intensity), *_precursor(one))
        for one in components
    )
    mzml.write_mzml(spectra, count, path, runs)


def write_parquet(components: Iterable[Component], path: Path) -> None:
    rows = (
        (n, c.mz.round(5), c.intensity, c.profile_start_s / 60, c.profile_step_s / 60, c.profile)
        for n, c in enumerate(components, 1)
    )
    with path.open("wb") as file, pq.ParquetWriter(file, _SCHEMA) as writer:
        while group := list(islice(rows, _ROWS_PER_GROUP)):
            writer.write_table(pa.table(list(map(list, zip(*group, strict=True))), schema=_SCHEMA))


def _write_mgf(spectra: Iterable[dict[str, object]], path: Path) -> None:
    with path.open("w", encoding="ascii", newline="\n") as file:
        mgf.write(spectra, file, fragment_format="{:.5f} {:.6g}", use_numpy=False)


def _mgf_spectrum(
    number: int, one: Component, mz: float, charge: int | None, suffix: str = ""
) -> dict[str, object]:
    head = {"title": f"component {number}{suffix}", "scans": number, "pepmass": round(mz, 5)}
    head |= {"rtinseconds": round(one.apex_s, 2)} | ({"charge": charge} if charge else {})
    return {"params": head, "m/z array": one.mz.tolist(), "intensity array": one.intensity.tolist()}


def _precursor(one: Component) -> tuple[float, int | None]:
    best = one.precursor
    return (best.mz, best.charge) if best else (sum(one.window) / 2, None)

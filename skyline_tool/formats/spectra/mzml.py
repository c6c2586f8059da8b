"""Write indexed mzML 1.1 with psims."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from psims.controlled_vocabulary.controlled_vocabulary import OBOCache
from psims.mzml.writer import MzMLWriter

from dia_plugins.data.scans import Scan
from skyline_tool.version import __version__


class Selected(NamedTuple):
    """A scan and its precursor, which by default is the middle of its window."""

    scan: Scan
    mz: float | None = None
    charge: int | None = None


def write_mzml(
    spectra: Iterable[Selected], count: int, path: Path, sources: Sequence[Path]
) -> None:
    """Scans are numbered from 1. The schema asks for at least one file that they come from."""
    offline = OBOCache(enabled=False, use_remote=False)  # the vocabularies that psims ships
    with path.open("wb") as file, MzMLWriter(file, False, vocabulary_resolver=offline) as writer:
        _write_head(writer, sources)
        with writer.run("run"), writer.spectrum_list(count):
            for number, one in enumerate(spectra, 1):
                time_s, window, mz, intensity = one.scan
                start = {"name": "scan start time", "value": round(time_s, 3), "unitName": "second"}
                writer.write_spectrum(
                    mz,
                    intensity,
                    id=f"scan={number}",
                    polarity=None,
                    scan_start_time=start,
                    params=[{"ms level": 2 if window else 1}, f"MS{'n' if window else 1} spectrum"],
                    precursor_information=_precursor(one),
                )


def _write_head(writer: Any, sources: Sequence[Path]) -> None:
    tool = {"custom unreleased software tool": "SkyDIA"}
    method = {"order": 1, "software_reference": "SkyDIA", "params": ["Conversion to mzML"]}
    places = (path.absolute().as_uri().rpartition("/") for path in sources)
    files = [
        {"id": f"source{number}", "location": folder, "name": name}
        for number, (folder, _, name) in enumerate(places, 1)
    ]
    writer.controlled_vocabularies()
    writer.file_description(["MSn spectrum"], files)
    writer.software_list([{"id": "SkyDIA", "version": __version__, "params": [tool]}])
    parts = [  # which the schema asks for, and we do not know
        writer.Source(1, ["ionization type"]),
        writer.Analyzer(2, ["mass analyzer type"]),
        writer.Detector(3, ["detector type"]),
    ]
    instrument = {"id": "instrument", "component_list": parts, "params": ["instrument model"]}
    writer.instrument_configuration_list([instrument])
    writer.data_processing_list([{"id": "processing", "processing_methods": [method]}])


def _precursor(one: Selected) -> dict[str, Any] | None:
    if not (window := one.scan.window):
        return None
    # Comet takes the target for the precursor unless the selected ion is close to it.
    mz = one.mz or sum(window) / 2
    isolation = max(mz - window.low_mz, 0), mz, max(window.high_mz - mz, 0)
    return {
        "mz": round(mz, 5),
        "charge": one.charge,
        "activation": ["beam-type collision-induced dissociation"],
        "isolation_window": [round(value, 5) for value in isolation],
    }

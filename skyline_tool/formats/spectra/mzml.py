"""Write indexed mzML 1.1. psims takes 2 ms a spectrum, more than a cluster takes to find one."""

import base64
import hashlib
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from dia_plugins.arrays import Floats
from dia_plugins.scans import Scan
from skyline_tool.version import __version__

_MZ_UNIT = 'unitCvRef="MS" unitAccession="MS:1000040" unitName="m/z"'
_SECONDS = 'unitCvRef="UO" unitAccession="UO:0000010" unitName="second"'
_COUNTS = 'unitCvRef="MS" unitAccession="MS:1000131" unitName="number of detector counts"'


class Selected(NamedTuple):
    """A scan and its precursor, which by default is the middle of its window."""

    scan: Scan
    mz: float | None = None
    charge: int | None = None


def write_mzml(spectra: Iterable[Selected], count: int, path: Path) -> None:
    """Scans are numbered from 1."""
    digest, offsets = hashlib.sha1(usedforsecurity=False), []
    with path.open("wb") as file:

        def write(text: str) -> None:
            digest.update(text.encode())
            file.write(text.encode())

        write(_head(count))
        for number, one in enumerate(spectra, 1):
            offsets.append(file.tell())
            write(_spectrum(number, one))
        write("</spectrumList>\n</run>\n</mzML>\n")
        index_at = file.tell()
        write('<indexList count="1">\n<index name="spectrum">\n')
        for number, offset in enumerate(offsets, 1):
            write(f'<offset idRef="scan={number}">{offset}</offset>\n')
        write(
            f"</index>\n</indexList>\n<indexListOffset>{index_at}</indexListOffset>\n<fileChecksum>"
        )
        write(f"{digest.hexdigest()}</fileChecksum>\n</indexedmzML>\n")


def _term(number: int, name: str, value: object = "", unit: str = "") -> str:
    return f'<cvParam cvRef="MS" accession="MS:{number}" name="{name}" value="{value}" {unit}/>\n'


def _head(count: int) -> str:
    return f"""<?xml version="1.0" encoding="utf-8"?>
<indexedmzML xmlns="http://psi.hupo.org/ms/mzml">
<mzML version="1.1.0">
<cvList count="2">
<cv id="MS" fullName="PSI Mass Spectrometry Ontology" URI="http://purl.obolibrary.org/obo/ms.obo"/>
<cv id="UO" fullName="Unit Ontology" URI="http://purl.obolibrary.org/obo/uo.obo"/>
</cvList>
<fileDescription><fileContent>{_term(1000580, "MSn spectrum")}</fileContent></fileDescription>
<softwareList count="1"><software id="SkyDIA" version="{__version__}">
{_term(1000799, "custom unreleased software tool", "SkyDIA")}</software></softwareList>
<instrumentConfigurationList count="1"><instrumentConfiguration id="instrument">
{_term(1000031, "instrument model")}</instrumentConfiguration></instrumentConfigurationList>
<dataProcessingList count="1"><dataProcessing id="processing">
<processingMethod order="1" softwareRef="SkyDIA">
{_term(1000544, "Conversion to mzML")}</processingMethod></dataProcessing></dataProcessingList>
<run id="run" defaultInstrumentConfigurationRef="instrument">
<spectrumList count="{count}" defaultDataProcessingRef="processing">
"""


def _spectrum(number: int, one: Selected) -> str:
    scan = one.scan
    return "".join(
        (
            f'<spectrum index="{number - 1}" id="scan={number}" ',
            f'defaultArrayLength="{len(scan.mz)}">\n',
            _term(1000511, "ms level", 2 if scan.window else 1),
            _term(1000580, "MSn spectrum") if scan.window else _term(1000579, "MS1 spectrum"),
            _term(1000127, "centroid spectrum"),
            f'<scanList count="1">\n{_term(1000795, "no combination")}<scan>\n',
            _term(1000016, "scan start time", f"{scan.time_s:.3f}", _SECONDS),
            f'</scan>\n</scanList>\n{_precursor(one)}<binaryDataArrayList count="2">\n',
            _array(scan.mz, 8, _term(1000514, "m/z array", unit=_MZ_UNIT)),
            _array(scan.intensity, 4, _term(1000515, "intensity array", unit=_COUNTS)),
            "</binaryDataArrayList>\n</spectrum>\n",
        )
    )


def _precursor(one: Selected) -> str:
    if not (window := one.scan.window):
        return ""
    # Comet takes the target for the precursor unless the selected ion is close to it.
    mz = one.mz or sum(window) / 2
    below, above = max(mz - window.low_mz, 0), max(window.high_mz - mz, 0)
    return "".join(
        (
            '<precursorList count="1">\n<precursor>\n<isolationWindow>\n',
            _term(1000827, "isolation window target m/z", f"{mz:.5f}", _MZ_UNIT),
            _term(1000828, "isolation window lower offset", f"{below:.5f}", _MZ_UNIT),
            _term(1000829, "isolation window upper offset", f"{above:.5f}", _MZ_UNIT),
            '</isolationWindow>\n<selectedIonList count="1">\n<selectedIon>\n',
            _term(1000744, "selected ion m/z", f"{mz:.5f}", _MZ_UNIT),
            _term(1000041, "charge state", one.charge) if one.charge else "",
            "</selectedIon>\n</selectedIonList>\n<activation>\n",
            _term(1000422, "beam-type collision-induced dissociation"),
            "</activation>\n</precursor>\n</precursorList>\n",
        )
    )


def _array(values: Floats, size: int, kind: str) -> str:
    text = base64.b64encode(zlib.compress(values.astype(f"<f{size}").tobytes(), 1)).decode()
    terms = _term(1000523 if size == 8 else 1000521, f"{8 * size}-bit float")
    terms += _term(1000574, "zlib compression") + kind
    body = f"{terms}<binary>{text}</binary>\n"
    return f'<binaryDataArray encodedLength="{len(text)}">\n{body}</binaryDataArray>\n'

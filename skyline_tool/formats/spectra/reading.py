"""Read the scans of an mzML or mzXML file with pyteomics, in bounded memory.

pyteomics gets each spectrum as a document of its own. Given the whole file it would apply no
limits, and hold every scan of an mzXML file that has no MS1 scans.
"""

import warnings
import zlib
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from lxml import etree
from pyteomics import mzml, mzxml
from pyteomics.auxiliary import PyteomicsError, cvquery, cvstr

from dia_plugins.arrays import Floats
from skyline_tool.errors import InputError
from skyline_tool.formats.limits import inflate
from skyline_tool.formats.spectra.elements import CONVERT, spectrum_elements
from skyline_tool.formats.spectra.files import open_chunks

_LEVEL, _TIME, _PROFILE, _FAIMS = "MS:1000511", "MS:1000016", "MS:1000128", "MS:1001581"
_TARGET, _BELOW, _ABOVE, _SELECTED = "MS:1000827", "MS:1000828", "MS:1000829", "MS:1000744"
# Not Numpress: on a damaged array, pynumpress ends the process.
_UNPACKERS = {"no compression": bytes, "zlib compression": inflate}
_FAULTS = (
    PyteomicsError,
    etree.Error,
    zlib.error,
    AttributeError,
    LookupError,
    TypeError,
    ValueError,
)


class Spectrum(NamedTuple):
    """As the file gives it. What it does not give is NaN."""

    name: str
    level: int
    time_s: float
    is_profile: bool
    precursors: int
    target_mz: float
    below_mz: float
    above_mz: float
    faims_volts: float
    mz: Floats
    intensity: Floats


def read_spectra(path: Path) -> Iterator[Spectrum]:
    with open_chunks(path) as chunks:
        for element in spectrum_elements(chunks):
            name = element.get("id") or element.get("num", "")
            try:
                yield (_from_mzml if element.tag == "spectrum" else _from_mzxml)(element, name)
            except _FAULTS as error:
                cause = f"cannot be read: {getattr(error, 'message', error)}"
                raise InputError(path, cause, CONVERT, f"spectrum {name}") from None


def _from_mzml(element: Any, name: str) -> Spectrum:
    found = _parse(mzml.MzML, element)
    terms = {
        accession: value[0] if isinstance(value, list) else value
        for accession, value in cvquery(found).items()
    }
    level, time = int(terms.get(_LEVEL, 0)), cvquery(found, _TIME)  # the first, of summed scans
    in_seconds = getattr(time, "unit_info", "") in ("second", "UO:0000010")
    return Spectrum(
        name=name,
        level=level,
        time_s=time * (1 if in_seconds else 60) if isinstance(time, float) else np.nan,
        is_profile=_PROFILE in terms,
        precursors=len(element.findall(".//precursor")),
        target_mz=float(terms.get(_TARGET, terms.get(_SELECTED, np.nan))),
        below_mz=float(terms.get(_BELOW, np.nan)),
        above_mz=float(terms.get(_ABOVE, np.nan)),
        faims_volts=float(terms.get(_FAIMS, 0)),
        **_peaks(found if level else {}),  # one without a level may be of light
    )


def _from_mzxml(element: Any, name: str) -> Spectrum:
    for peaks in element.findall("peaks"):  # pyteomics needs all of these
        peaks.attrib.update({"precision": "32", "byteOrder": "network"} | dict(peaks.attrib))
        if not peaks.text or element.get("peaksCount") == "0":
            element.remove(peaks)
    found, precursors = _parse(mzxml.MzXML, element), element.findall("precursorMz")
    time = found.get("retentionTime", np.nan)
    half_mz = float(precursors[0].get("windowWideness", np.nan)) / 2 if precursors else np.nan
    return Spectrum(
        name=name,
        level=int(found["msLevel"]),
        time_s=60 * time if getattr(time, "unit_info", "") == "minute" else np.nan,
        is_profile=not found.get("centroided", True),
        precursors=len(precursors),
        target_mz=float(precursors[0].text) if precursors else np.nan,
        below_mz=half_mz,
        above_mz=half_mz,
        faims_volts=float(found.get("compensationVoltage", 0)),
        **_peaks(found),
    )


def _parse(reader_type: Any, element: Any) -> dict[str, Any]:
    """Without a vocabulary, which pyteomics would download, and which newer files outgrow."""
    document = BytesIO(etree.tostring(element))
    reader = reader_type(document, use_index=False, decode_binary=False, huge_tree=True, cv=())
    reader.cv, reader.compression_type_map = None, _UNPACKERS
    with warnings.catch_warnings(action="ignore"):  # about arrays that we do not use, or refuse
        return next(reader.iterfind(f"//{element.tag}"))


def _peaks(found: dict[str, Any]) -> dict[str, Floats]:
    # pyteomics leaves a compression that it does not know among the fields, and takes it for none.
    packings = [name for name in found if isinstance(name, cvstr) and "compression" in name]
    records = found.get("m/z array"), found.get("intensity array")
    packings += [one.compression for one in records if one]
    if unknown := set(packings) - set(_UNPACKERS):
        raise ValueError(f"its peaks are packed by {min(unknown)}, and only zlib is read")
    if any(one and one.dtype is None for one in records):
        raise ValueError("its peaks have no number type")
    with np.errstate(invalid="ignore"):
        mz, intensity = (
            np.array(one.decode() if one and one.data else [], float) for one in records
        )
    if len(mz) != len(intensity):
        raise ValueError(f"it has {len(mz)} m/z values and {len(intensity)} intensities")
    return {"mz": mz, "intensity": intensity}

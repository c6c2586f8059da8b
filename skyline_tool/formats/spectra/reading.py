"""Read the scans of an mzML or mzXML file with pyteomics, in bounded memory.

pyteomics gets each spectrum as a document of its own. Given the whole file it would apply no
limits, and hold every scan of an mzXML file that has no MS1 scans.
"""

import re
import warnings
import zlib
from collections.abc import Iterator
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from lxml import etree
from pyteomics import mzml, mzxml
from pyteomics.auxiliary import PyteomicsError

from dia_plugins.data.arrays import Floats
from skyline_tool.errors import InputError
from skyline_tool.formats.spectra.arrays import UNPACKERS, join_packing_terms, peak_arrays
from skyline_tool.formats.spectra.elements import CONVERT, spectrum_elements
from skyline_tool.formats.spectra.files import open_chunks

_LEVEL, _TIME, _PROFILE, _FAIMS = "MS:1000511", "MS:1000016", "MS:1000128", "MS:1001581"
_TARGET, _BELOW, _ABOVE, _SELECTED = "MS:1000827", "MS:1000828", "MS:1000829", "MS:1000744"
_SCAN_LOW, _SCAN_HIGH, _ENERGY = "MS:1000501", "MS:1000500", "MS:1000045"
_CALIBRATION, _MOBILITY = "MS:1000928", "MS:1002815"
_SECONDS_PER_UNIT = {
    unit: seconds
    for seconds, units in (
        (1e-6, ("microsecond", "UO:0000029")),
        (1e-3, ("millisecond", "UO:0000028")),
        (1.0, ("second", "UO:0000010", "MS:1000039")),
        (60.0, ("minute", "UO:0000031", "MS:1000038")),
        (3600.0, ("hour", "UO:0000032")),
    )
    for unit in units
}
# The durations that pyteomics reads in full. It takes the others for less than they are.
_DURATION = re.compile(r"P(0+[YMD])*T(?=\d)(\d+(\.\d*)?H)?(\d+(\.\d*)?M)?(\d+(\.\d*)?S)?")
_WATERS_FUNCTION = re.compile(r"\bfunction=(\d{1,4})\b")
_MOBILITY_ARRAY = re.compile("(mobility|drift time) array")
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
    time_s: float  # or the bare number, if it has no unit
    is_profile: bool
    precursors: int
    target_mz: float
    below_mz: float
    above_mz: float
    faims_volts: float
    mz: Floats
    intensity: Floats
    scan_low_mz: float
    scan_high_mz: float
    energy_ev: float
    has_time_unit: bool = True
    scan_ranges: int = 1  # several in BoxCar
    function: int = 0  # Waters numbers its kinds of scan
    is_calibration: bool = False
    low_mobility: float = np.nan  # of the isolation window, as 1/K0
    high_mobility: float = np.nan
    is_frame: bool = False  # it holds an ion once for each mobility scan
    has_moving_window: bool = False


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
    join_packing_terms(element)
    # Where a term is repeated, the first counts.
    terms = {one.get("accession"): one.get("value") for one in [*element.iter("cvParam")][::-1]}
    level, function = int(terms.get(_LEVEL, 0)), _WATERS_FUNCTION.search(name)
    mz, intensity = peak_arrays(_arrays(element) if level else {})  # else it may be of light
    return Spectrum(
        name=name,
        level=level,
        is_profile=_PROFILE in terms,
        precursors=len(element.findall(".//precursor")),
        target_mz=float(terms.get(_TARGET, terms.get(_SELECTED, np.nan))),
        below_mz=float(terms.get(_BELOW, np.nan)),
        above_mz=float(terms.get(_ABOVE, np.nan)),
        faims_volts=float(terms.get(_FAIMS, 0)),
        mz=mz,
        intensity=intensity,
        scan_low_mz=_number(terms.get(_SCAN_LOW)),
        scan_high_mz=_number(terms.get(_SCAN_HIGH)),
        energy_ev=_number(terms.get(_ENERGY)),
        scan_ranges=len(element.findall("scanList/scan[1]/scanWindowList/scanWindow")),
        function=int(function[1]) if function else 0,
        is_calibration=_CALIBRATION in terms,
        **_time(element),
        **_mobility(element, _number(terms.get(_MOBILITY))),
    )


def _arrays(spectrum: Any) -> dict[str, Any]:
    """As pyteomics would give them for the whole spectrum, which takes it twice as long."""
    arrays = list(spectrum.iter("binaryDataArray"))
    terms = (tuple((one.tag, *one.items()) for one in own if one.tag != "binary") for own in arrays)
    found = {
        name: one._replace(data=arrays[int(one.data)].findtext("binary"))
        if isinstance(one, mzml.MzML.binary_array_record)
        else one
        for name, one in _kinds_of_arrays(tuple(terms)).items()
    }
    length = spectrum.get("defaultArrayLength")
    return found | {"defaultArrayLength": int(length) if length else None}


@lru_cache(16)
def _kinds_of_arrays(terms: tuple[Any, ...]) -> dict[str, Any]:
    """Of a spectrum with these terms, in which each array holds only its own number."""
    spectrum = etree.Element("spectrum")
    listed = etree.SubElement(spectrum, "binaryDataArrayList")
    for number, own in enumerate(terms):
        array = etree.SubElement(listed, "binaryDataArray")
        for tag, *attributes in own:
            etree.SubElement(array, tag, dict(attributes))
        etree.SubElement(array, "binary").text = str(number)
    return _parse(mzml.MzML, spectrum)


def _time(element: Any) -> dict[str, Any]:
    """That of the first scan, if several were summed."""
    term = element.find(f".//cvParam[@accession='{_TIME}']")
    if term is None:
        return {"time_s": np.nan}
    name, accession = term.get("unitName", ""), term.get("unitAccession", "")
    units = name.lower().removesuffix("s"), accession
    factors = {_SECONDS_PER_UNIT[unit] for unit in units if unit in _SECONDS_PER_UNIT}
    if (name or accession) and len(factors) != 1:
        given, fault = f"{name} {accession}".strip(), "contradictory" if factors else "not known"
        raise ValueError(f"the unit of its time ({given}) is {fault}")
    time = _number(term.get("value"))
    return {"time_s": time * max(factors, default=1), "has_time_unit": bool(factors)}


def _mobility(element: Any, middle: float) -> dict[str, Any]:
    """A frame without limits has only its middle to tell its window by."""
    arrays = " ".join(term.get("name", "") for term in element.iterfind(".//binaryDataArray/*"))
    given = {term.get("name"): term.get("value") for term in element.iter("userParam")}
    is_frame = bool(_MOBILITY_ARRAY.search(arrays))
    limits = [_number(given.get(f"ion mobility {end} limit")) for end in ("lower", "upper")]
    low, high = (middle, middle) if is_frame and np.isnan(limits[0]) else sorted(limits)
    return {
        "low_mobility": low,
        "high_mobility": high,
        "is_frame": is_frame,
        "has_moving_window": "scanning quadrupole position" in arrays,
    }


def _from_mzxml(element: Any, name: str) -> Spectrum:
    for peaks in element.findall("peaks"):  # pyteomics needs all of these
        peaks.attrib.update({"precision": "32", "byteOrder": "network"} | dict(peaks.attrib))
        if not peaks.text or element.get("peaksCount") == "0":
            element.remove(peaks)
    found, precursors = _parse(mzxml.MzXML, element), element.findall("precursorMz")
    is_timed = _DURATION.fullmatch(element.get("retentionTime", ""))
    half_mz = float(precursors[0].get("windowWideness", np.nan)) / 2 if precursors else np.nan
    mz, intensity = peak_arrays(found)
    return Spectrum(
        name=name,
        level=int(found["msLevel"]),
        time_s=60 * found["retentionTime"] if is_timed else np.nan,
        is_profile=not found.get("centroided", True),
        precursors=len(precursors),
        target_mz=float(precursors[0].text) if precursors else np.nan,
        below_mz=half_mz,
        above_mz=half_mz,
        faims_volts=float(found.get("compensationVoltage", 0)),
        mz=mz,
        intensity=intensity,
        scan_low_mz=_number(element.get("startMz")),
        scan_high_mz=_number(element.get("endMz")),
        energy_ev=_number(element.get("collisionEnergy")),
        is_calibration=element.get("scanType") == "calibration",
    )


def _number(value: Any) -> float:
    """For what a run can do without, or is checked later."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return np.nan
    return number if abs(number) < 1e30 else np.nan


def _parse(reader_type: Any, element: Any) -> dict[str, Any]:
    """Without a vocabulary, which pyteomics would download, and which newer files outgrow."""
    document = BytesIO(etree.tostring(element))
    reader = reader_type(document, use_index=False, decode_binary=False, huge_tree=True, cv=())
    reader.cv, reader.compression_type_map = None, UNPACKERS
    with warnings.catch_warnings(action="ignore"):  # about arrays that we do not use, or refuse
        return next(reader.iterfind(f"//{element.tag}"))

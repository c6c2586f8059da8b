"""Read the scans of an mzML or mzXML file, in bounded memory."""

import re
import zlib
from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dia_plugins.data.arrays import Floats
from skyline_tool.errors import InputError
from skyline_tool.formats import limits
from skyline_tool.formats.spectra.arrays import mzml_array, mzxml_arrays
from skyline_tool.formats.spectra.files import open_chunks
from skyline_tool.formats.xml import Dialect, Element, stream, tag_of

CONVERT = (
    'Convert the vendor file again with: msconvert RUN --mzML --zlib --filter "peakPicking vendor"'
)
_GROUP = "referenceableParamGroup"
_STREAMED = {
    **dict.fromkeys(("mzML", "indexedmzML"), ("spectrum", _GROUP, "chromatogram", "offset")),
    **dict.fromkeys(("mzXML", "msRun"), ("scan", "dataProcessing", "offset")),
}
_RUNS = Dialect("mzML or mzXML", _STREAMED, CONVERT, CONVERT)
_MAX_GROUP_TERMS = 1000  # that references add to one spectrum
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
_DURATION = re.compile(r"P(?:0+[YMD])*T(?=\d)(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.]+)S)?")
_WATERS_FUNCTION = re.compile(r"\bfunction=(\d{1,4})\b")
_MOBILITY_ARRAY = re.compile("(mobility|drift time) array")
_FAULTS = zlib.error, AttributeError, LookupError, TypeError, ValueError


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
    groups: dict[str, Element] = {}
    is_centroided = "1"  # the default of an mzXML file
    with open_chunks(path) as chunks:
        for event, element in stream(chunks, _RUNS, limits.MAX_ROW_BYTES):
            tag, name = tag_of(element), element.get("id") or element.get("num", "")
            try:
                if event == "start":
                    continue
                if tag == "spectrum":
                    yield _from_mzml(_with_groups(element, groups), name)
                elif tag == "scan":
                    yield _from_mzxml(element, name, is_centroided)
                elif tag == _GROUP:
                    groups[name] = deepcopy(element)
                elif tag == "dataProcessing":
                    is_centroided = element.get("centroided", is_centroided)
            except _FAULTS as error:
                raise InputError(
                    path, f"cannot be read: {error}", CONVERT, f"spectrum {name}"
                ) from None


def _with_groups(spectrum: Element, groups: dict[str, Element]) -> Element:
    """With the parameters of each group in the place of its reference."""
    added = 0
    for reference in list(spectrum.iter(f"{{*}}{_GROUP}Ref")):
        if (group := groups.get(reference.get("ref"))) is None:
            raise ValueError("it names a group of parameters that the file lacks, so is damaged")
        if (added := added + len(group)) > _MAX_GROUP_TERMS:
            raise ValueError(f"its groups have over {_MAX_GROUP_TERMS} parameters")
        for term in group:
            reference.addprevious(deepcopy(term))
    return spectrum


def _from_mzml(element: Element, name: str) -> Spectrum:
    # Where a term is repeated, the first counts.
    terms = {one.get("accession"): one.get("value") for one in [*element.iter("{*}cvParam")][::-1]}
    level, function = int(terms.get(_LEVEL, 0)), _WATERS_FUNCTION.search(name)
    mz, intensity = _arrays(element) if level else np.zeros((2, 0))  # else it may be of light
    return Spectrum(
        name=name,
        level=level,
        is_profile=_PROFILE in terms,
        precursors=len(element.findall(".//{*}precursor")),
        target_mz=float(terms.get(_TARGET, terms.get(_SELECTED, np.nan))),
        below_mz=float(terms.get(_BELOW, np.nan)),
        above_mz=float(terms.get(_ABOVE, np.nan)),
        faims_volts=float(terms.get(_FAIMS, 0)),
        mz=mz,
        intensity=intensity,
        scan_low_mz=_number(terms.get(_SCAN_LOW)),
        scan_high_mz=_number(terms.get(_SCAN_HIGH)),
        energy_ev=_number(terms.get(_ENERGY)),
        scan_ranges=len(element.findall("{*}scanList/{*}scan[1]/{*}scanWindowList/{*}scanWindow")),
        function=int(function[1]) if function else 0,
        is_calibration=_CALIBRATION in terms,
        **_time(element),
        **_mobility(element, _number(terms.get(_MOBILITY))),
    )


def _arrays(spectrum: Element) -> tuple[Floats, Floats]:
    length = int(text) if (text := spectrum.get("defaultArrayLength")) else None
    found: dict[str, Floats] = dict.fromkeys(("m/z array", "intensity array"), np.zeros(0))
    for array in spectrum.iter("{*}binaryDataArray"):
        terms = {term.get("name", "") for term in array}
        for kind in found.keys() & terms:
            found[kind] = mzml_array(array.findtext("{*}binary"), terms, length)
    mz, intensity = found.values()
    if len(mz) != len(intensity):
        raise ValueError(f"it has {len(mz)} m/z values and {len(intensity)} intensities")
    return mz, intensity


def _time(element: Element) -> dict[str, Any]:
    """That of the first scan, if several were summed."""
    term = element.find(f".//{{*}}cvParam[@accession='{_TIME}']")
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


def _mobility(element: Element, middle: float) -> dict[str, Any]:
    """A frame without limits has only its middle to tell its window by."""
    arrays = " ".join(term.get("name", "") for term in element.iterfind(".//{*}binaryDataArray/*"))
    given = {term.get("name"): term.get("value") for term in element.iter("{*}userParam")}
    is_frame = bool(_MOBILITY_ARRAY.search(arrays))
    limits = [_number(given.get(f"ion mobility {end} limit")) for end in ("lower", "upper")]
    low, high = (middle, middle) if is_frame and np.isnan(limits[0]) else sorted(limits)
    return {
        "low_mobility": low,
        "high_mobility": high,
        "is_frame": is_frame,
        "has_moving_window": "scanning quadrupole position" in arrays,
    }


def _from_mzxml(element: Element, name: str, is_centroided: str) -> Spectrum:
    peaks, precursors = element.find("{*}peaks"), element.findall("{*}precursorMz")
    is_empty = peaks is None or element.get("peaksCount") == "0"
    mz, intensity = np.zeros((2, 0)) if is_empty else mzxml_arrays(peaks.text, dict(peaks.attrib))
    half_mz = float(precursors[0].get("windowWideness", np.nan)) / 2 if precursors else np.nan
    return Spectrum(
        name=name,
        level=int(element.attrib["msLevel"]),
        time_s=_duration_s(element.get("retentionTime", "")),
        is_profile=element.get("centroided", is_centroided).lower() in ("0", "false"),
        precursors=len(precursors),
        target_mz=float(precursors[0].text) if precursors else np.nan,
        below_mz=half_mz,
        above_mz=half_mz,
        faims_volts=float(element.get("compensationVoltage", 0)),
        mz=mz,
        intensity=intensity,
        scan_low_mz=_number(element.get("startMz")),
        scan_high_mz=_number(element.get("endMz")),
        energy_ev=_number(element.get("collisionEnergy")),
        is_calibration=element.get("scanType") == "calibration",
    )


def _duration_s(text: str) -> float:
    """Of an XML duration such as PT1M3.5S; NaN of anything else."""
    if not (found := _DURATION.fullmatch(text)):
        return np.nan
    hours, minutes, seconds = map(float, found.groups("0"))
    return 3600 * hours + 60 * minutes + seconds


def _number(value: Any) -> float:
    """For what a run can do without, or is checked later."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return np.nan
    return number if abs(number) < 1e30 else np.nan

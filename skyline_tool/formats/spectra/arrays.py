"""The m/z and intensity arrays of a spectrum, however they are packed. Raises ValueError."""

import base64
from collections.abc import Callable
from typing import Any

import numpy as np
from pyteomics.auxiliary import cvstr

from dia_plugins.data.arrays import Floats
from skyline_tool.formats.limits import inflate
from skyline_tool.formats.spectra import numpress

_ZLIB = "zlib compression"
_THEN_ZLIB = f" followed by {_ZLIB}"
_NUMPRESS = {
    "MS-Numpress linear prediction compression": numpress.unpack_linear,
    "MS-Numpress short logged float compression": numpress.unpack_slof,
    "MS-Numpress positive integer compression": numpress.unpack_pic,
}
# For pyteomics. Numpress is undone after these, since it has no number type.
UNPACKERS: dict[str, Callable[[bytes], bytes]] = {
    **dict.fromkeys(("no compression", *_NUMPRESS), bytes),
    **dict.fromkeys((_ZLIB, *(name + _THEN_ZLIB for name in _NUMPRESS)), inflate),
}


def join_packing_terms(spectrum: Any) -> None:
    """Numpress and zlib may be two terms of an array, of which pyteomics would take either."""
    for array in spectrum.iter("binaryDataArray"):
        terms = [term for term in array if term.get("name") in UNPACKERS]
        if len(terms) < 2:
            continue
        names = {term.get("name") for term in terms} - {"no compression"}
        methods = {name.removesuffix(_THEN_ZLIB) for name in names} - {_ZLIB}
        if len(methods) > 1:
            raise ValueError("an array is packed by several kinds of Numpress")
        steps = [*methods, *{_ZLIB for name in names if name.endswith(_ZLIB)}]
        terms[0].set("name", " followed by ".join(steps) or "no compression")
        for term in terms[1:]:
            array.remove(term)


def peak_arrays(found: dict[str, Any]) -> tuple[Floats, Floats]:
    """Of a spectrum that pyteomics has parsed without decoding it."""
    # pyteomics leaves a compression that it does not know among the fields, and takes it for none.
    packings = [name for name in found if isinstance(name, cvstr) and "compression" in name]
    records = found.get("m/z array"), found.get("intensity array")
    packings += [one.compression for one in records if one]
    if unknown := set(packings) - set(UNPACKERS):
        raise ValueError(f"its peaks are packed by {min(unknown)}; zlib and MS-Numpress are read")
    mz, intensity = (_values(one, found.get("defaultArrayLength")) for one in records)
    if len(mz) != len(intensity):
        raise ValueError(f"it has {len(mz)} m/z values and {len(intensity)} intensities")
    return mz, intensity


def _values(record: Any, length: int | None) -> Floats:
    if not record or not record.data:
        return np.zeros(0)
    if unpack := _NUMPRESS.get(record.compression.removesuffix(_THEN_ZLIB)):
        packed = UNPACKERS[record.compression](base64.b64decode(record.data))
        values = unpack(packed) if packed else np.zeros(0)
        if length not in (None, len(values)):
            raise ValueError(f"a Numpress array has {len(values)} values, and not {length}")
        return values
    if record.dtype is None:
        raise ValueError("its peaks have no number type")
    with np.errstate(invalid="ignore"):
        return np.array(record.decode(), float)

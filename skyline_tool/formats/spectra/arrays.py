"""The m/z and intensity arrays of a spectrum, however they are packed. Raises ValueError."""

import base64
from collections.abc import Collection

import numpy as np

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
_TYPES = {
    "32-bit float": "<f4",
    "64-bit float": "<f8",
    "32-bit integer": "<i4",
    "64-bit integer": "<i8",
}


def mzml_array(text: str | None, terms: Collection[str], length: int | None) -> Floats:
    """`terms` are the names of its parameters. Numpress and zlib may be one term, or two."""
    packings = {term for term in terms if "compression" in term} - {"no compression"}
    methods = {term.removesuffix(_THEN_ZLIB) for term in packings} - {_ZLIB}
    if unknown := methods - _NUMPRESS.keys():
        raise ValueError(f"its peaks are packed by {min(unknown)}; zlib and MS-Numpress are read")
    if len(methods) > 1:
        raise ValueError("an array is packed by several kinds of Numpress")
    if not (packed := _unpacked(text, any(term.endswith(_ZLIB) for term in packings))):
        return np.zeros(0)
    if methods:
        values = _NUMPRESS[methods.pop()](packed)
        if length not in (None, len(values)):
            raise ValueError(f"a Numpress array has {len(values)} values, and not {length}")
        return values
    if not (kinds := _TYPES.keys() & terms):
        raise ValueError("its peaks have no number type")
    return _floats(packed, _TYPES[min(kinds)])


def mzxml_arrays(text: str | None, attributes: dict[str, str]) -> tuple[Floats, Floats]:
    """From the pairs of a <peaks> element."""
    if (packing := attributes.get("compressionType", "none")) not in ("none", "zlib"):
        raise ValueError(f"its peaks are packed by {packing}; only zlib is read in mzXML")
    order = ">" if attributes.get("byteOrder", "network") in ("network", "big") else "<"
    kind = order + {"32": "f4", "64": "f8"}[attributes.get("precision", "32")]
    mz, intensity = _floats(_unpacked(text, packing == "zlib"), kind).reshape(-1, 2).T.copy()
    return mz, intensity


def _unpacked(text: str | None, is_zlib: bool) -> bytes:
    packed = base64.b64decode(text or "")
    return inflate(packed) if packed and is_zlib else packed


def _floats(packed: bytes, kind: str) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.frombuffer(packed, kind).astype(float)

"""Unpack MS-Numpress arrays with pynumpress.

It ends the process on an array that is cut short, so each is checked first. Raises ValueError.
"""

import struct

import numpy as np
import pynumpress

from dia_plugins.data.arrays import Floats
from skyline_tool.formats import limits

_SCALE_BYTES, _START_BYTES = 8, 4  # the fixed point; each of linear's first two values
_ZEROS = b"\x88" * 5  # ten integers of a half-byte each
_CUT_SHORT = "a Numpress array is cut short"


def unpack_linear(packed: bytes) -> Floats:
    _check_scale(packed)
    if len(packed) == _SCALE_BYTES + _START_BYTES:  # one value, which pynumpress refuses
        return pynumpress.decode_linear(packed + bytes(_START_BYTES))[:1]
    _check_integers(packed[_SCALE_BYTES + 2 * _START_BYTES :])
    return pynumpress.decode_linear(packed)


def unpack_slof(packed: bytes) -> Floats:
    _check_scale(packed)
    if len(packed) % 2:
        raise ValueError(_CUT_SHORT)
    return pynumpress.decode_slof(packed)


def unpack_pic(packed: bytes) -> Floats:
    _check_integers(packed)
    return pynumpress.decode_pic(packed)


def _check_scale(packed: bytes) -> None:
    if len(packed) < _SCALE_BYTES:
        raise ValueError(_CUT_SHORT)
    if len(packed) > _SCALE_BYTES and not 0 < struct.unpack_from(">d", packed)[0] < np.inf:
        raise ValueError("a Numpress array has no valid scale")


def _check_integers(packed: bytes) -> None:
    """Decode with ten zeros appended, so that the last integer cannot run past the end.

    It takes its missing half-bytes from those zeros. A whole array leaves all ten, or exactly two
    if it ends in the half-byte of padding, which reads as the head of eight more.
    """
    if len(packed) > limits.MAX_ROW_BYTES // 4:  # a value usually unpacks to four times its size
        raise ValueError(f"an array exceeds {limits.MAX_ROW_BYTES >> 20} MB")
    tail = pynumpress.decode_pic(packed + _ZEROS)[: -2 * len(_ZEROS) - 1 : -1]
    if tail.any() and np.flatnonzero(tail)[0] != 2:
        raise ValueError(_CUT_SHORT)

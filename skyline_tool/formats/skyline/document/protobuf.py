"""The wire format of Protocol Buffers: all that Skyline's few small messages need."""

import struct
from collections.abc import Iterator
from typing import Any

_FLOAT, _DOUBLE = struct.Struct("<f"), struct.Struct("<d")


def fields(message: bytes) -> Iterator[tuple[int, Any]]:
    """Each field's number and its int, float or bytes. Raises ValueError if it is damaged."""
    at = 0
    value: int | float | bytes
    try:
        while at < len(message):
            key, at = _varint(message, at)
            match key & 7:
                case 0:
                    value, at = _varint(message, at)
                case 1:
                    value, at = _DOUBLE.unpack_from(message, at)[0], at + 8
                case 5:
                    value, at = _FLOAT.unpack_from(message, at)[0], at + 4
                case 2:
                    size, at = _varint(message, at)
                    if at + size > len(message):
                        raise IndexError
                    value, at = message[at : at + size], at + size
                case _:
                    raise ValueError("a field has an unknown type")
            yield key >> 3, value
    except (IndexError, struct.error):
        raise ValueError("a field runs past the end of its message") from None


def repeated(message: bytes, number: int) -> list[Any]:
    return [value for own, value in fields(message) if own == number]


def packed_integers(data: bytes) -> Iterator[int]:
    at = 0
    while at < len(data):
        value, at = _varint(data, at)
        yield value


def unwrapped(wrapper: bytes | None) -> str:
    """The text of an optional string, which is a message with one field."""
    return dict(fields(wrapper or b"")).get(1, b"").decode()


def zigzag(value: int) -> int:
    return (value >> 1) ^ -(value & 1)


def _varint(message: bytes, at: int) -> tuple[int, int]:
    value = message[at]
    if value < 0x80:
        return value, at + 1
    value &= 0x7F
    for n in range(1, 10):
        value |= (message[at + n] & 0x7F) << 7 * n
        if message[at + n] < 0x80:
            return value, at + n + 1
    raise ValueError("a number is too long")

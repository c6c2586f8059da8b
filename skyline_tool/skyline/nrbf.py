""".NET's BinaryFormatter streams (the MS-NRBF specification), as the legacy pipe carries them.

A stream is read as plain data: an object is a dict of its members, and no type is ever loaded.
"""

import math
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

_MAX_VALUES, _MAX_DEPTH = 100_000, 50  # an exception has under a hundred values
_PRIMITIVES = dict(zip((1, 2, *range(6, 17)), "?BdhiqbfqQHIQ", strict=True))  # struct's codes
_CHAR, _DECIMAL = 3, 5
_FIELD = ">k__BackingField"  # a property is stored as <Name>k__BackingField


class _Record(IntEnum):
    HEADER = 0
    SAME_CLASS = 1
    SYSTEM_CLASS = 4
    CLASS = 5
    STRING = 6
    ARRAY = 7
    PRIMITIVE = 8
    REFERENCE = 9
    NULL = 10
    END = 11
    LIBRARY = 12
    FEW_NULLS = 13
    MANY_NULLS = 14
    PRIMITIVE_ARRAY = 15
    OBJECT_ARRAY = 16
    STRING_ARRAY = 17


class _Kind(IntEnum):
    """Of a member or an array's items."""

    PRIMITIVE = 0
    STRING = 1
    SYSTEM_CLASS = 3
    CLASS = 4
    OBJECT_ARRAY = 5
    PRIMITIVE_ARRAY = 7


class _Reference(NamedTuple):
    number: int


def encode_call(method: str, arguments: Sequence[str]) -> bytes:
    """A RemoteInvoke. The numbers name the object, its library, the method and the array."""
    members = (_text(f"<{name}{_FIELD}") for name in ("MethodName", "Arguments"))
    items = (_head(_Record.STRING, n) + _text(one) for n, one in enumerate(arguments, 5))
    return b"".join(
        [
            _head(_Record.HEADER, 1, -1, 1, 0),
            _head(_Record.LIBRARY, 2) + _text("SkylineTool"),
            _head(_Record.CLASS, 1) + _text("SkylineTool.RemoteBase+RemoteInvoke"),
            struct.pack("<i", 2),
            *members,
            struct.pack("<BBi", _Kind.STRING, _Kind.OBJECT_ARRAY, 2),
            _head(_Record.STRING, 3) + _text(method),
            _head(_Record.REFERENCE, 4),
            _head(_Record.OBJECT_ARRAY, 4, len(arguments)),
            *items,
            _head(_Record.END),
        ]
    )


def decode(data: bytes) -> Any:
    """The stream's root, which may hold itself. ValueError if it is damaged or over a limit."""
    try:
        return _Reader(data).root()
    except (struct.error, KeyError, IndexError) as error:
        raise ValueError(repr(error)) from None


def _head(record: _Record, *numbers: int) -> bytes:
    return struct.pack(f"<B{len(numbers)}i", record, *numbers)


def _text(text: str) -> bytes:
    """UTF-8 after its length, which is written seven bits at a time."""
    data, prefix = text.encode(), bytearray()
    length = len(data)
    while length >= 0x80:
        prefix.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*prefix, length]) + data


class _Reader:
    def __init__(self, data: bytes):
        self._data, self._at, self._values_left = memoryview(data), 0, _MAX_VALUES
        self._objects: dict[int, Any] = {}
        self._classes: dict[int, dict[str, int | None]] = {}  # each member's primitive type

    def root(self) -> Any:
        record, root, _, major, _ = struct.unpack("<B4i", self._take(17))
        if (record, major) != (_Record.HEADER, 1):
            raise ValueError("no header")
        while self._data[self._at] != _Record.END:
            self._values(0)
        for one in self._objects.values():
            if not isinstance(one, str):
                for key, value in one.items() if isinstance(one, dict) else enumerate(one):
                    if isinstance(value, _Reference):
                        one[key] = self._objects[value.number]
        return self._objects[root]

    def _values(self, depth: int) -> list[Any]:
        """Of one record: a library has none, and a run of nulls has many."""
        self._spend(1)
        if depth > _MAX_DEPTH:
            raise ValueError("nested too deeply")
        match record := _Record(self._number("B")):
            case _Record.NULL:
                return [None]
            case _Record.FEW_NULLS | _Record.MANY_NULLS:
                count = self._number("B" if record == _Record.FEW_NULLS else "i")
                return [None] * self._spend(count)
            case _Record.PRIMITIVE:
                return [self._primitive(self._number("B"))]
            case _Record.REFERENCE:
                return [_Reference(self._number())]
            case _Record.LIBRARY:
                self._number(), self._string()
                return []
        number = self._number()
        if number in self._objects:
            raise ValueError(f"object {number} is there twice")
        self._objects[number] = self._object(record, number, depth + 1)
        return [self._objects[number]]

    def _object(self, record: _Record, number: int, depth: int) -> Any:
        match record:
            case _Record.STRING:
                return self._string()
            case _Record.CLASS | _Record.SYSTEM_CLASS:
                members = self._classes[number] = self._members(record == _Record.CLASS)
            case _Record.SAME_CLASS:
                members = self._classes[self._number()]
            case _Record.OBJECT_ARRAY | _Record.STRING_ARRAY:
                return self._items(self._number(), None, depth)
            case _Record.PRIMITIVE_ARRAY:
                return self._items(self._number(), self._number("B"), depth)
            case _Record.ARRAY:
                has_offsets, rank = self._number("B") >= 3, self._number()
                if rank > _MAX_DEPTH:
                    raise ValueError("too many dimensions")
                count = math.prod(self._number() for _ in range(rank))
                self._take(4 * rank * has_offsets)
                return self._items(count, self._primitive_type(self._number("B")), depth)
            case _:
                raise ValueError(f"{record.name} is out of place")
        return {name: self._items(1, kind, depth)[0] for name, kind in members.items()}

    def _members(self, has_library: bool) -> dict[str, int | None]:
        self._string()
        names = [self._string() for _ in range(self._spend(self._number()))]
        names = [name.removeprefix("<").removesuffix(_FIELD) for name in names]
        kinds = [self._primitive_type(kind) for kind in self._take(len(names))]
        self._take(4 * has_library)
        return dict(zip(names, kinds, strict=True))

    def _primitive_type(self, kind: int) -> int | None:
        """Reads what follows a kind. None where the value is a record of its own."""
        if kind == _Kind.PRIMITIVE:
            return self._number("B")
        if kind in (_Kind.SYSTEM_CLASS, _Kind.CLASS):
            self._string()
        self._take({_Kind.CLASS.value: 4, _Kind.PRIMITIVE_ARRAY.value: 1}.get(kind, 0))
        return None

    def _items(self, count: int, primitive: int | None, depth: int) -> list[Any]:
        if primitive is not None:
            return [self._primitive(primitive) for _ in range(self._spend(count))]
        items: list[Any] = []
        while len(items) < count:
            items += self._values(depth)
        return items

    def _primitive(self, kind: int) -> Any:
        if kind == _DECIMAL:
            return self._string()
        if kind == _CHAR:
            first = self._data[self._at]
            return str(self._take(1 + (first >= 0xC0) + (first >= 0xE0)), "utf-8")
        return self._number(_PRIMITIVES[kind])

    def _string(self) -> str:
        length = 0
        for shift in range(0, 35, 7):
            byte = self._number("B")
            length |= (byte & 0x7F) << shift
            if byte < 0x80:
                return str(self._take(length), "utf-8")
        raise ValueError("a length without an end")

    def _number(self, code: str = "i") -> Any:
        return struct.unpack(f"<{code}", self._take(struct.calcsize(f"<{code}")))[0]

    def _take(self, count: int) -> memoryview:
        if not 0 <= count <= len(self._data) - self._at:
            raise ValueError("cut short")
        self._at += count
        return self._data[self._at - count : self._at]

    def _spend(self, count: int) -> int:
        if not 0 <= count <= self._values_left:
            raise ValueError("too many values")
        self._values_left -= count
        return count

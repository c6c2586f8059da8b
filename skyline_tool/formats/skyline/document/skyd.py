"""The tables of a .skyd file: which chromatograms it holds, and where."""

import io
import struct
from functools import lru_cache
from typing import BinaryIO, NamedTuple

import numpy as np

from dia_plugins.data.arrays import Records
from skyline_tool.formats.limits import UnusableError
from skyline_tool.formats.skyline.columns import REPORT_NAME
from skyline_tool.formats.skyline.document import protobuf
from skyline_tool.formats.skyline.document.records import SpectrumFilter

NEWEST_VERSION = 20
RESCORE_ADVICE = "Copy it again, or in Skyline choose Edit > Manage Results > Re-import, and save"
EXPORT_INSTEAD = f"Export the report {REPORT_NAME} from Skyline instead"
MS1_SOURCES, FRAGMENT_SOURCE = (1, 3), 2

# One row per precursor and file
GROUP = np.dtype(
    [
        ("mz", "f8"),
        *((name, "i8") for name in ("location", "target")),
        *((name, "i4") for name in ("size", "inflated_size", "points", "first_trace")),
        *((name, "u2") for name in ("traces", "file")),
        *((name, "?") for name in ("is_negative", "is_raw", "has_errors")),
    ]
)
# Field: its type and offset in the file's own records
_SINCE_18 = {
    **{"mz": ("<f8", 0), "location": ("<i8", 8), "inflated_size": ("<i4", 16)},
    **{"first_trace": ("<i4", 20), "target": ("<i4", 24), "points": ("<i4", 36)},
    **{"size": ("<i4", 40), "traces": ("<u2", 56), "flags": ("<u2", 58), "file": ("<u2", 60)},
}
_BEFORE_18 = {
    **{"target": ("<i4", 0), "first_trace": ("<i4", 4), "points": ("<i4", 16)},
    **{"size": ("<i4", 20), "flags": ("<u2", 24), "file": ("<u2", 26), "id_size": ("<u2", 28)},
    **{"traces": ("<u2", 30), "mz": ("<f8", 40), "location": ("<i8", 48)},
}
_BEFORE_5 = {
    **{"mz": ("<f4", 0), "file": ("<i4", 4), "traces": ("<i4", 8), "first_trace": ("<i4", 12)},
    **{"points": ("<i4", 28), "size": ("<i4", 32), "location": ("<i8", 40)},
}
# Before version 12 the file does not state them: the bytes of a trace, a group and a file
_RECORD_SIZES = {
    **{2: (4, 48, 12), 3: (4, 48, 20), 4: (4, 48, 24), 5: (16, 56, 36), 6: (16, 56, 36)},
    **{7: (24, 56, 36), 8: (24, 56, 36), 9: (24, 56, 48), 10: (24, 56, 48), 11: (24, 72, 48)},
}
_FILE_RECORD = struct.Struct("<8xi8xi28xii8x")  # the lengths of its four texts
_TESTS = "", "equals", "<>", "isnullorblank", "isnotnullorblank", ">", "<", ">=", "<="
_TESTS_OF_TEXT = "contains", "notcontains", "startswith", "notstartswith"
_GROUPS_PER_READ = 100_000


class CachedTarget(NamedTuple):
    sequence: str  # empty for a molecule, and where the cache does not say
    molecule: str
    spectrum_filter: SpectrumFilter


def damaged(cause: object) -> UnusableError:
    return UnusableError(f"its .skyd file is damaged or cut short ({cause})", RESCORE_ADVICE)


class Cache:
    """Only the groups stay in memory, sorted by m/z. Not for several threads."""

    def __init__(self, file: BinaryIO):
        self._file, self._size = file, file.seek(0, io.SEEK_END)
        self.version, *tables = self._from_end(52, "<i12xiqiqiq")
        self._trace_count, self._traces_at, groups, groups_at, files, files_at = tables
        trace_size, group_size, file_size = self._record_sizes()
        fields = {"mz": ("<f8", 0), "flags": ("<u2", 12)} if trace_size > 4 else {"mz": ("<f4", 0)}
        if trace_size > 16:
            fields = {"mz": ("<f8", 0), "flags": ("<u2", 20), "step": ("<i2", 22)}
        self._trace_type = _record_type(fields, trace_size)
        self._check_range(self._traces_at, self._trace_count * trace_size)
        self.paths = self._read_paths(files_at, files, file_size)
        self.groups = self._read_groups(groups_at, groups, group_size)
        self.group_mz = self.groups["mz"].copy()
        size, at = self._from_end(64, "<iq") if self.version >= 5 else (0, 0)
        self._ids = self.read(at, size) if size else b""
        self._targets = _read_targets(self._ids) if self.version >= 18 else []
        self.target = lru_cache(100_000)(self._target)

    def read(self, at: int, size: int) -> bytes:
        self._check_range(at, size)
        self._file.seek(at)
        if len(data := self._file.read(size)) < size:
            raise damaged("it changed while it was read")
        return data

    def trace_records(self, first: int, count: int) -> bytes:
        size = self._trace_type.itemsize
        return self.read(self._traces_at + first * size, count * size)

    def describe_traces(self, records: bytes) -> list[tuple[int, float, int]]:
        """The place, product m/z and source of each trace that is not a trial."""
        traces = np.frombuffer(records, self._trace_type)
        kept = np.flatnonzero(traces["step"] == 0 if self.version >= 17 else np.ones(len(traces)))
        source = traces["flags"][kept] & 3 if self.version >= 5 else np.zeros(len(kept), int)
        return list(zip(kept.tolist(), traces["mz"][kept].tolist(), source.tolist(), strict=True))

    def _target(self, key: int) -> CachedTarget:
        if key < 0:
            return CachedTarget("", "", ())
        if self.version >= 18:
            if key >= len(self._targets):
                raise damaged("a chromatogram names a peptide that is not listed")
            return self._targets[key]
        text = self._ids[key >> 16 : (key >> 16) + (key & 0xFFFF)].decode(errors="replace")
        return CachedTarget("" if text.startswith("#") else text, "", ())  # "#" starts a molecule

    def _check_range(self, at: int, size: int) -> None:
        if at < 0 or size < 0 or at + size > self._size:
            raise damaged("it points outside itself")

    def _from_end(self, distance: int, layout: str) -> tuple[int, ...]:
        return struct.unpack(layout, self.read(self._size - distance, struct.calcsize(layout)))

    def _record_sizes(self) -> tuple[int, int, int]:
        """Of a trace, a group and a file."""
        if not 2 <= self.version < 100:
            raise damaged("it does not end with a version")
        if self.version < 12:
            return _RECORD_SIZES[self.version]
        trace, group, file, required = self._from_end(104, "<4i")
        if not (24 <= trace < 1024 and 62 <= group < 1024 and 24 <= file < 1024):
            raise damaged("its records have impossible sizes")
        if required > NEWEST_VERSION:
            cause = f"its .skyd file needs a reader of version {required}, and this one reads up to"
            raise UnusableError(
                f"{cause} {NEWEST_VERSION}", f"Upgrade SkyDIA. Or: {EXPORT_INSTEAD}"
            )
        return trace, group, file

    def _read_paths(self, at: int, count: int, size: int) -> list[str]:
        if not 0 <= count <= 0x10000:
            raise damaged("it has an impossible number of files")
        paths = []
        for _ in range(count):
            lengths = _FILE_RECORD.unpack_from(self.read(at, size).ljust(_FILE_RECORD.size, b"\0"))
            paths.append(self.read(at + size, lengths[0]).decode(errors="replace"))
            at += size + sum(lengths)
        return paths

    def _read_groups(self, at: int, count: int, size: int) -> Records:
        self._check_range(at, count * size)
        fields = _SINCE_18 if self.version >= 18 else _BEFORE_18 if self.version >= 5 else _BEFORE_5
        if self.version >= 11 and size >= 60:
            fields = {"inflated_size": ("<i4", 56)} | fields
        groups, record = np.zeros(count, GROUP), _record_type(fields, size)
        for first in range(0, count, _GROUPS_PER_READ):
            part = groups[first : first + _GROUPS_PER_READ]
            given = np.frombuffer(self.read(at + first * size, len(part) * size), record)
            for name in fields.keys() - {"flags", "id_size"}:
                part[name] = given[name]
            if self.version < 5:  # no flags, and no names: groups are matched by m/z alone
                part["target"] = -1
                continue
            part["has_errors"] = given["flags"] & 0x01
            part["is_raw"] = given["flags"] & (0x20 if self.version >= 18 else 0x80)
            part["is_negative"] = part["mz"] < 0 if self.version >= 18 else given["flags"] & 0x40
            if self.version < 18:
                part["target"] = part["target"] << 16 | given["id_size"]
        groups["mz"] = abs(groups["mz"])
        ends = groups["first_trace"].astype(np.int64) + groups["traces"]
        unlisted = (groups["file"] >= len(self.paths)) | (ends > self._trace_count)
        if (unlisted | (groups["first_trace"] < 0) | ~np.isfinite(groups["mz"])).any():
            raise damaged("its table of chromatograms is not consistent")
        return groups[np.argsort(groups["mz"], kind="stable")]


def _record_type(fields: dict[str, tuple[str, int]], size: int) -> np.dtype[np.void]:
    formats, offsets = zip(*fields.values(), strict=True)
    return np.dtype(
        {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": size}
    )


def _read_targets(data: bytes) -> list[CachedTarget]:
    operations = dict(enumerate(_TESTS + _TESTS_OF_TEXT))
    try:
        message = protobuf.parse("GroupIds", data)
        named = [
            CachedTarget("", "", ()),
            *(CachedTarget(t.sequence, t.molecule, ()) for t in message.targets),
        ]
        filters = [
            tuple((test.column, operations.get(test.operation, "?"), test.operand) for test in own)
            for own in (one.tests for one in message.filters)
        ]
        return [
            named[one.target]._replace(spectrum_filter=tuple(filters[n] for n in one.filters))
            for one in message.ids
        ]
    except (ValueError, IndexError):
        raise damaged("its list of peptides cannot be read") from None

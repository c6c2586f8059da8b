"""Read a folder `review` in format 1, which release 0.4.0 wrote, as if it were in today's."""

import json
import struct
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.lib.recfunctions import rename_fields

from skyline_tool.store.chromatograms import Store

_SIZES = struct.Struct("<QQ")  # of an analyte's JSON, and of its arrays
_TYPES = {kind: np.dtype(kind) for kind in ("<f4", "<f8", "<i8", "|b1")}
_RENAMED = {"borrows": "has_shared_fragments", "summits": "spectral_features"}
_ARRAYS = "study", "findings"  # the other files are tables


def file_of(path: Path) -> Path:
    return path.with_suffix(".npz" if path.name in _ARRAYS else ".arrow")


def content_of(file: Path) -> Any:
    if file.stem not in _ARRAYS:
        table = pa.ipc.open_file(file.read_bytes()).read_all()
        table.validate(full=True)
        return table.to_pandas(use_threads=False)
    with np.load(file) as arrays:
        found: dict[str, Any] = dict(arrays)
    if "plain" in found:
        skipped, *flags = json.loads(found.pop("plain").item())
        found |= {"skipped": dict(skipped), "has_suitability": flags[0], "has_q_values": flags[1]}
    if (confidence := found.get("confidence")) is not None:
        found["confidence"] = rename_fields(confidence, _RENAMED)
    return found


class Store1(Store):
    """Each analyte has two sizes, the fields of its Traces as JSON, and the bytes of its arrays."""

    def _fields(self, part: int, byte: int, row: int = 0) -> dict[str, Any]:
        with self.file_of(part).open("rb") as file:
            file.seek(byte)
            text_bytes, array_bytes = _SIZES.unpack(file.read(_SIZES.size))
            (plain, layout), buffer = json.loads(file.read(text_bytes)), file.read(array_bytes)
        arrays = {
            name: np.ndarray(shape, _TYPES[kind], buffer, at) for name, shape, kind, at in layout
        }
        known = {name: tuple(x) if isinstance(x, list) else x for name, x in plain.items()} | arrays
        return {_RENAMED.get(name, name): value for name, value in known.items()}

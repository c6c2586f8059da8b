"""Open a run or a FASTA file, gzipped or not."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from io import BufferedIOBase
from pathlib import Path

from skyline_tool.errors import InputError
from skyline_tool.formats.limits import UnusableError, check_expansion

_CHUNK_BYTES = 1 << 18


@contextmanager
def open_chunks(path: Path) -> Iterator[Iterator[bytes]]:
    """The unpacked bytes. A fault that is found while they are read gets the file's name."""
    try:
        with path.open("rb") as raw:
            is_packed = raw.peek(2).startswith(b"\x1f\x8b")
            with gzip.open(raw) if is_packed else nullcontext(raw) as file:
                yield _chunks(file, raw)
    except UnusableError as error:
        raise InputError(path, error.cause, error.remedy, error.place) from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(path, "is a damaged or incomplete gzip file", "Copy it again") from None
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path") from None


def _chunks(file: BufferedIOBase, raw: BufferedIOBase) -> Iterator[bytes]:
    while chunk := file.read(_CHUNK_BYTES):
        check_expansion(file.tell(), raw.tell())
        yield chunk

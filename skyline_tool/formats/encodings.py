"""From the bytes of a text file to its text. A code page is never guessed: names must go back to
Skyline exactly."""

import codecs
import locale
from collections.abc import Callable, Iterator
from itertools import chain


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, by the mark or by the zero bytes of plain letters."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = bytes(byte == 0 for byte in start[:8])
    return {b"\0\1" * 4: "utf-16-le", b"\1\0" * 4: "utf-16-be"}.get(zeros)


def system_code_page() -> str | None:
    """The one in which Excel saves plain CSV on this computer; only Windows has one."""
    name = locale.getencoding().lower()
    return name if name.startswith("cp") and name != "cp65001" else None


def plain_chunks(read: Callable[[], bytes]) -> Iterator[bytes]:
    """Bytes without a mark, in which ASCII stands for itself and lines end in a line feed."""
    first = read()
    chunks: Iterator[bytes] = chain([first], iter(read, b""))
    if encoding := wide_encoding(first):
        chunks = (text.encode() for text in codecs.iterdecode(chunks, encoding))
    first = next(chunks, b"")
    while first.startswith(codecs.BOM_UTF8):
        first = first.removeprefix(codecs.BOM_UTF8)
    chunks = chain([first], chunks)
    if b"\r" in first[: max(first.find(b"\n") - 2, 0) if b"\n" in first else None]:  # a Mac's Excel
        chunks = (chunk.replace(b"\r", b"\n") for chunk in chunks)
    return chunks


def text_of(raw: bytes) -> str:
    """Of a whole file. What is not Unicode becomes U+FFFD."""
    return raw.decode(wide_encoding(raw) or "utf-8", "replace").lstrip("\ufeff")

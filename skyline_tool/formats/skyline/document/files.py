"""Open the two files of a document, from a folder or from a .sky.zip."""

import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import BinaryIO, NamedTuple, cast

from skyline_tool.formats.limits import MAX_PEPTIDE_BYTES, UnusableError, check_expansion
from skyline_tool.formats.skyline.columns import EXPORT_ADVICE
from skyline_tool.formats.xml import Dialect, Element, stream
from skyline_tool.progress import Advance

SAVE_ADVICE = "Open it in Skyline and save it again"
GROUPS, TARGETS = ("protein", "peptide_list", "protein_group"), ("peptide", "molecule")
_CHUNK_BYTES = 2 << 20
_SKY = Dialect(
    "a Skyline document",
    {"srm_settings": ("settings_summary", *GROUPS, *TARGETS)},
    "Give a .sky file, a .sky.zip file or a report",
    "Copy it again, or save it again from Skyline",
)


class DocumentFiles(NamedTuple):
    chunks: Iterator[bytes]  # of the .sky
    open_cache: Callable[[], BinaryIO]  # closed with the document


@contextmanager
def loose_document(path: Path, read: Callable[[int], bytes]) -> Iterator[DocumentFiles]:
    with ExitStack() as stack:

        def open_cache() -> BinaryIO:
            if not (cache := path.with_suffix(".skyd")).is_file():
                remedy = "Copy that too, or give the .sky.zip from Skyline's File > Share"
                raise UnusableError(
                    f"its chromatograms are in {cache.name}, which is not beside it", remedy
                )
            return stack.enter_context(cache.open("rb"))

        yield DocumentFiles(iter(partial(read, _CHUNK_BYTES), b""), open_cache)


@contextmanager
def zipped_document(
    file: BinaryIO, scratch: Path | None, advance: Advance
) -> Iterator[DocumentFiles]:
    with ExitStack() as stack:
        size = file.seek(0, 2)
        archive = stack.enter_context(zipfile.ZipFile(file))
        document = _the_document(archive)

        def member(entry: zipfile.ZipInfo) -> BinaryIO:
            check_expansion(entry.file_size, size)  # zipfile reads no more than the stated size
            try:
                return cast(BinaryIO, stack.enter_context(archive.open(entry)))
            except RuntimeError:  # also NotImplementedError
                cause = "has a password, or is packed in a way that SkyDIA cannot unpack"
                raise UnusableError(cause, "Unpack it and give the .sky file") from None

        def chunks() -> Iterator[bytes]:
            for chunk in iter(partial(member(document).read, _CHUNK_BYTES), b""):
                advance(-(-size * len(chunk) // document.file_size))
                yield chunk

        def open_cache() -> BinaryIO:
            """Unpacked to a file that deletes itself, since it is read in no order."""
            wanted = f"{document.filename}d".casefold()
            for entry in archive.infolist():
                if entry.filename.casefold() == wanted:
                    unpacked = stack.enter_context(tempfile.TemporaryFile(dir=scratch))
                    shutil.copyfileobj(member(entry), unpacked, _CHUNK_BYTES)
                    return cast(BinaryIO, unpacked)
            raise UnusableError(
                "holds no .skyd file", "Import results, then use File > Share again"
            )

        yield DocumentFiles(chunks(), open_cache)


def sky_elements(chunks: Iterable[bytes]) -> Iterator[Element]:
    """The root, the settings, and then each protein or list before its peptides or molecules.

    Of the root and a protein only the attributes are there. Each is gone once the next is taken.
    """
    for event, element in stream(chunks, _SKY, MAX_PEPTIDE_BYTES):
        parent = element.getparent()
        is_head = parent is None or (element.tag in GROUPS and parent.getparent() is None)
        if is_head if event == "start" else element.tag in ("settings_summary", *TARGETS):
            yield element


def saved_settings(path: Path) -> Element | None:
    """Of a .sky or .sky.zip file. None if it cannot be read."""
    try:
        with path.open("rb") as file, ExitStack() as stack:
            chunks = iter(partial(file.read, 1 << 16), b"")
            if path.suffix.lower() == ".zip":
                chunks = stack.enter_context(zipped_document(file, None, lambda _: None)).chunks
            return next(one for one in sky_elements(chunks) if one.tag == "settings_summary")
    except (OSError, UnusableError, zipfile.BadZipFile, StopIteration):
        return None


def _the_document(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    if "xl/workbook.xml" in archive.namelist():
        raise UnusableError(
            "is an Excel workbook", f"{EXPORT_ADVICE} as CSV, or save it as CSV UTF-8"
        )
    documents = [
        entry
        for entry in archive.infolist()
        if entry.filename.lower().endswith(".sky")
        and not PurePosixPath(entry.filename).name.startswith("._")  # a Mac's notes on a file
    ]
    if len(documents) != 1:
        cause = f"is an archive with {len(documents) or 'no'} Skyline documents"
        raise UnusableError(cause, "Unpack it and give the .sky file or the report that you mean")
    return documents[0]

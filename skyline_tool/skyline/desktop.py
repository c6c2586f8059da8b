"""Show files to the user, and ask for them. An embeddable Python has no Tk, so Windows asks."""

import ctypes
import html
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ctypes import c_uint16, c_uint32, c_void_p, c_wchar_p
from pathlib import Path

from skyline_tool.errors import InputError

_NAMES_LENGTH = 1 << 20  # characters: enough for thousands of runs
_MULTIPLE = 0x200
_USUAL_FLAGS = (
    0x4 | 0x8 | 0x1000 | 0x80000
)  # no read-only box, keep the folder, must exist, Explorer


class _OpenFileName(ctypes.Structure):
    """OPENFILENAMEW of commdlg.h"""

    _fields_ = (
        *(("size", c_uint32), ("owner", c_void_p), ("instance", c_void_p), ("filter", c_void_p)),
        *(("custom", c_void_p), ("custom_length", c_uint32), ("filter_index", c_uint32)),
        *(("file", c_void_p), ("file_length", c_uint32)),
        *(("file_title", c_void_p), ("file_title_length", c_uint32)),
        *(("folder", c_wchar_p), ("title", c_wchar_p), ("flags", c_uint32)),
        *(("file_offset", c_uint16), ("extension_offset", c_uint16), ("extension", c_void_p)),
        *(("data", c_void_p), ("hook", c_void_p), ("template", c_void_p)),
        *(("reserved", c_void_p), ("reserved_number", c_uint32), ("more_flags", c_uint32)),
    )


def show(path: Path) -> None:
    """The path has been printed, so it does not matter if no program takes the file."""
    with suppress(OSError):
        if sys.platform != "win32":
            import webbrowser

            webbrowser.open(path.absolute().as_uri())
        elif path.suffix in (".toml", ".txt"):  # Windows has no program for the first
            nowhere = subprocess.DEVNULL
            subprocess.Popen(["notepad.exe", path], stdin=nowhere, stdout=nowhere, stderr=nowhere)
        else:
            os.startfile(path)


@contextmanager
def browsing(address: str) -> Iterator[None]:
    """As `show`, for an address with a secret in it.

    Other users can read a program's command line. So the browser is given a page that only this
    user can read, and that leads on to the address.
    """
    import webbrowser

    with tempfile.TemporaryDirectory(prefix="skydia-", ignore_cleanup_errors=True) as folder:
        page, link = Path(folder, "review.html"), html.escape(address)
        text = f'<meta http-equiv="refresh" content="0;url={link}"><a href="{link}">Review</a>'
        page.write_text(f"<!doctype html><title>SkyDIA</title>{text}", "utf-8")
        with suppress(OSError, webbrowser.Error):
            webbrowser.open(page.as_uri())
        yield


def ask_for_files(title: str, patterns: str, folder: Path, several: bool = False) -> list[Path]:
    """Windows' Open dialog. Empty if it is cancelled."""
    if sys.platform == "win32":
        names = ctypes.create_unicode_buffer(_NAMES_LENGTH)
        kinds = ctypes.create_unicode_buffer(f"{patterns}\0{patterns}\0All files\0*.*\0")
        dialog = _OpenFileName(
            size=ctypes.sizeof(_OpenFileName),
            filter=ctypes.addressof(kinds),
            file=ctypes.addressof(names),
            file_length=_NAMES_LENGTH,
            folder=str(folder),
            title=title,
            flags=_USUAL_FLAGS | _MULTIPLE * several,
        )
        if not ctypes.windll.comdlg32.GetOpenFileNameW(ctypes.byref(dialog)):
            return []
        # One full path, or a folder and the names in it
        first, *others = ctypes.wstring_at(names, _NAMES_LENGTH).partition("\0\0")[0].split("\0")
        return [Path(first, name) for name in others] or [Path(first)]
    raise InputError(title, "only Windows has this dialog", "Give the files on the command line")

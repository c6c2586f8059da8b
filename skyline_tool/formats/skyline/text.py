"""Delimited text as people save it: its separator, title rows and header."""

import csv
from typing import NamedTuple

import numpy as np

from skyline_tool.formats.encodings import system_code_page
from skyline_tool.formats.limits import UnusableError
from skyline_tool.formats.skyline.columns import EXPORT_ADVICE, count_known

_MAX_TITLE_ROWS = 20
_SEPARATORS = ",;\t|"
_ASIAN_CODE_PAGES = "cp932", "gbk"  # those of the languages that Skyline speaks
_QUOTE, _LINE_FEED = b'"\n'


class Header(NamedTuple):
    names: list[str]
    separator: str
    row: int  # as a spreadsheet counts
    end: int  # the byte at which the next row starts
    code_page: str | None  # the one that its names prove, if they are not UTF-8


def find_header(start: bytes) -> Header:
    """Of the first rows, the one with most names that we know; else the first with two cells."""
    if b"\0" in start[:1024]:
        raise UnusableError("is not a table", EXPORT_ADVICE)
    best, best_merit, separators, end = None, (0, False), _SEPARATORS, 0
    for row in range(1, _MAX_TITLE_ROWS + 2):
        begin, end = end, start.find(b"\n", end) + 1 or len(start)
        line = start[begin:end].strip(b"\r\n")
        if len(hint := line.strip(b'"')) == 5 and hint.lower().startswith(b"sep="):
            separators = chr(hint[-1])
            continue
        for text, code_page in _readings(line):
            for separator in sorted(separators, key=text.count, reverse=True):
                names = _cells(text, separator)
                filled, known = sum(map(bool, names)), count_known(names)
                merit = known if known > 1 else 0, filled > 1
                if filled and (best is None or merit > best_merit):
                    best, best_merit = Header(names, separator, row, end, code_page), merit
        if best_merit[0] >= 4 or end == len(start):
            break
    if best is None:
        raise UnusableError("has no header", EXPORT_ADVICE, "row 1")
    return best


def _readings(line: bytes) -> list[tuple[str, str | None]]:
    try:
        return [(line.decode(), None)]
    except UnicodeDecodeError:
        usual = line.decode(system_code_page() or "utf-8", "replace"), None
        return [usual, *((line.decode(page, "replace"), page) for page in _ASIAN_CODE_PAGES)]


def _cells(line: str, separator: str) -> list[str]:
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        ]
    except (csv.Error, ValueError):
        return []


def last_row_end(text: bytes) -> int:
    """Just past the last line break that is outside quotes; 0 if there is none."""
    end = text.rfind(b"\n")
    codes = np.frombuffer(text, np.uint8, end + 1)
    stretches = np.array_split(codes, 16)  # which stay in the processor's cache
    if sum(np.count_nonzero(one == _QUOTE) for one in stretches) % 2 == 0:
        return end + 1
    outside = (codes == _LINE_FEED) & ~np.logical_xor.accumulate(codes == _QUOTE)
    return len(outside) - int(outside[::-1].argmax()) if outside.any() else 0

"""What is read from a document.

Capitalised keys are Skyline's report columns, and their values are the text of a cell.
"""

from typing import NamedTuple

Cells = dict[str, str]
SpectrumFilter = tuple[tuple[tuple[str, str, str], ...], ...]  # any of: all of: column, test, value


class RunRecord(NamedTuple):
    cells: Cells
    result_level: str | None  # of a locator


class TransitionRecord(NamedTuple):
    cells: Cells
    product_mz: float
    is_precursor: bool  # and has lost nothing
    peaks: dict[int, Cells]  # by run


class PrecursorRecord(NamedTuple):
    cells: Cells
    path: str | None  # its locator without the type
    mz: float
    is_negative: bool
    spectrum_filter: SpectrumFilter
    peaks: dict[int, Cells]  # by run; one that was removed has no times
    transitions: list[TransitionRecord]

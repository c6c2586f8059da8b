"""What a library's file states, before any of it is checked against the sequences."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.search.library import ION
from skyline_tool.formats.spectra.fasta import DECOY_NAME
from skyline_tool.ledger import Ledger

# An ION and its precursor. A series of 0 stands for a peak that the file does not name.
PEAK = np.dtype([("owner", "i4"), *((name, ION[name]) for name in ION.names or ())])
_COUNTED_NAMES = re.compile(r"(?i)((?:decoy_)?)\d+/(.+)")  # OpenSWATH's 2/A/B


class ListedPrecursors(NamedTuple):
    """All but `peaks` are by precursor. The same precursor may be listed more than once."""

    sequences: list[str]  # with modifications; empty for a small molecule
    charge: Ints
    precursor_mz: Floats  # NaN if unknown
    retention: Floats
    rank: Floats  # of the spectra of one precursor, the lowest is the best
    is_decoy: Bools
    proteins: list[tuple[str, ...]]
    peaks: Records  # of PEAK
    is_measured: bool  # whether `precursor_mz` may be an instrument's, and so on an isotope
    genes: Mapping[str, str] = {}  # by protein


def protein_names(text: str) -> tuple[str, ...]:
    if counted := _COUNTED_NAMES.fullmatch(text):
        text = ";".join(counted[1] + name for name in counted[2].split("/"))
    return tuple(sorted({name.strip() for name in text.split(";")} - {""}))


def are_decoys(proteins: tuple[str, ...]) -> bool:
    return bool(proteins) and all(map(DECOY_NAME.match, proteins))


def without(wrong: Bools, kept: Bools, reason: str, ledger: Ledger) -> Bools:
    """Each is counted under the first reason that applies to it."""
    ledger.skip(reason, int(np.count_nonzero(wrong & kept)))
    return kept & ~wrong

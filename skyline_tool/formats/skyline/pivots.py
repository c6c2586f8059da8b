"""Read a header row in which replicates or labels have columns of their own.

Skyline heads such a column with its label, its replicate and its caption, in that order and with
spaces between: "heavy QC 1 Total Area". Names may hold any word, so the whole row must tell.
"""

import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from skyline_tool.formats.limits import UnusableError
from skyline_tool.ledger import first_few

LIGHT = "light"  # the one label that every document has, and the first in a pivot
SUMMARY, DERIVED = "summary", "derived"  # the kinds of caption that end like an area, and are none
_GAP = re.compile(r"[ _.]")  # Parquet and R replace spaces
_ISOTOPE_LABEL = re.compile(
    r"(?i)heavy|medium|sil|iso|label|aqua|13C|C13|15N|N15|18O|O18|2H|deut|\b[DKR]\d+\b"
)
_REMEDY = "Export it without the pivot, or with the column Isotope Label Type"


class Reading(NamedTuple):
    title: str  # the label, the replicate, or both; empty if the column is not pivoted
    gap: str
    caption: str
    kind: str  # our name for the caption


class Title(NamedTuple):
    label: str
    replicate: str


def readings_of(header: str, kind_of: Callable[[str], str]) -> list[Reading]:
    """Every way to cut off a known caption, the longest first."""
    cuts = [(0, 0), *(gap.span() for gap in _GAP.finditer(header))]
    found = (Reading(header[:a], header[a:b], header[b:], kind_of(header[b:])) for a, b in cuts)
    return [one for one in found if one.kind]


def settled(
    headers: Sequence[list[Reading]], areas: Collection[str], of_transitions: bool
) -> list[Reading | None]:
    """Each header's longest reading, unless the other headers show that it is a replicate's name
    which ends in a word such as Mean, Normalized or Total."""
    longest = [own[0] for own in headers if own and own[0].kind in areas]
    titles, kinds = {one.title for one in longest}, {one.kind for one in longest}
    with_area = {one.title for one in longest if one.kind == "Area"}
    if with_area and (of_transitions or len(with_area) > len(titles - with_area)):
        titles, kinds = with_area, {"Area"}
    labels = {"", *_grid(titles)}

    def fits(one: Reading) -> bool:
        if one.kind == SUMMARY:
            return one.title in labels
        if one.kind == DERIVED:
            return one.title in titles | labels
        return one.kind not in areas or one.kind in kinds or one.title in titles

    def best(own: list[Reading]) -> Reading:
        return own[0] if fits(own[0]) else next((one for one in own if one.kind in kinds), own[0])

    return [best(own) if own else None for own in headers]


def split_titles(
    areas: Sequence[Reading], labels: Collection[str], in_rows: Collection[str]
) -> dict[str, Title]:
    """The label and replicate of each title. `labels` are the titles of columns that only a label
    can have, and `in_rows` says which of "label" and "replicate" the rows name."""
    titles = {one.title: one.gap for one in areas}
    if "replicate" in in_rows:
        return {title: Title(title, "") for title in titles}
    if not labels and "label" not in in_rows:
        labels = _labels_of_grid(titles)
    found = {}
    for title, gap in titles.items():
        label = max((one for one in labels if title.startswith(one + gap)), key=len, default="")
        found[title] = Title(label, title[len(label + gap) :] if label else title)
    return found


def _grid(titles: Collection[str]) -> dict[str, set[str]]:
    """Each label's replicates, if every title can be read as a label and a replicate of LIGHT."""
    endings = {t[len(LIGHT) :] for t in titles if re.match(LIGHT + _GAP.pattern, t)}
    grid: dict[str, set[str]] = {}
    for title in titles:
        ending = max(filter(title[1:].endswith, endings), key=len, default="")
        if not ending:
            return {}
        grid.setdefault(title.removesuffix(ending), set()).add(ending)
    return grid


def _labels_of_grid(titles: dict[str, str]) -> list[str]:
    """Empty if the titles are replicates. Skyline's own pivot on labels starts with LIGHT."""
    grid = _grid(titles)
    others = [label for label in grid if label != LIGHT]
    is_whole = all(own == grid[LIGHT] for own in grid.values())
    if others and is_whole and all(map(_ISOTOPE_LABEL.search, others)):
        return list(grid)
    starts = [title.partition(gap)[0] for title, gap in titles.items()]
    if starts[0] == LIGHT and (others or any(map(_ISOTOPE_LABEL.fullmatch, starts))):
        cause = f"its columns for {first_few(list(titles), 4)} may be of labels or of replicates"
        raise UnusableError(cause, _REMEDY, "row 1")
    return []

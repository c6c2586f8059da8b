"""Element locators, built by the rules by which Skyline names what a document holds.

None stands for a name or a path that cannot be known for certain. A wrong locator would abort a
whole import, or change another element.
"""

import re
from collections import Counter
from collections.abc import Sequence

from skyline_tool.formats.paths import file_name

_SPECIAL = re.compile('[/?&="]')
_CHARGE_ONLY = re.compile(r"\[\d*M(\++|-+|[+-]\d+)?\].*")
_SERVER = re.compile(r"\w{2,}:")  # unifi:, where a drive has one letter


class Siblings:
    """Names the children of one element in turn. A name that repeats gets an index."""

    def __init__(self, parent: str | None = ""):
        self._parent, self._seen = parent, Counter[str]()

    def path(self, name: str | None) -> str | None:
        if self._parent is None or name is None:
            return None
        index = self._seen[name]
        self._seen[name] += 1
        return f"{self._parent}/{_quoted(name)}" + (f"?index={index}" if index else "")


def locator(kind: str, path: str | None, result_level: str | None = "") -> str:
    return "" if path is None or result_level is None else f"{kind}:{path}{result_level}"


def result_levels(replicate: str, paths: Sequence[str]) -> list[str | None]:
    """The last level of a result's locator, for each file of a replicate."""
    level, names = f"/{_quoted(replicate)}", [file_name(path) for path in paths]
    if len(paths) == 1:
        return [level]
    if any(map(_SERVER.match, paths)):
        return [None] * len(paths)
    if len(set(names)) == len(names):
        return [f"{level}?filename={_quoted(name)}" for name in names]
    # Skyline drops some of a path's ?options when it opens the document.
    return [None if "?" in path else f"{level}?filepath={_quoted(path)}" for path in paths]


def charge_mark(charge: int) -> str:
    if -2 <= charge <= 4:
        return "+" * charge + "-" * -charge
    return f", {charge:+d}"


def adduct_mark(adduct: str, charge: int) -> str:
    return charge_mark(charge) if _CHARGE_ONLY.fullmatch(adduct) else adduct


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if _SPECIAL.search(name) else name

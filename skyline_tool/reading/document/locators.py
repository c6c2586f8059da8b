"""Element locators, built by the rules by which Skyline names what a document holds."""

import re
from collections import Counter
from collections.abc import Sequence

from skyline_tool.reading.columns import file_name

_SPECIAL = re.compile('[/?&="]')


class Siblings:
    """Names the children of one element in turn. A name that repeats gets an index."""

    def __init__(self, parent: str = ""):
        self._parent, self._seen = parent, Counter[str]()

    def path(self, name: str) -> str:
        index = self._seen[name]
        self._seen[name] += 1
        return f"{self._parent}/{_quoted(name)}" + (f"?index={index}" if index else "")


def result_levels(replicate: str, paths: Sequence[str]) -> list[str]:
    """The last level of a result's locator, for each file of a replicate."""
    level, names = f"/{_quoted(replicate)}", [file_name(path) for path in paths]
    if len(paths) == 1:
        return [level]
    if len(set(names)) == len(names):
        return [f"{level}?filename={_quoted(name)}" for name in names]
    return [f"{level}?filepath={_quoted(path)}" for path in paths]


def charge_mark(charge: int) -> str:
    if -2 <= charge <= 4:
        return "+" * charge + "-" * -charge
    return f", {charge:+d}"


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if _SPECIAL.search(name) else name

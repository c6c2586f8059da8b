"""What a command tells the user besides its results."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

Record = dict[str, Any]  # the contents of run.json, or a part of them


@dataclass
class Ledger:
    """Each part of a study keeps its own, and they are added up."""

    skipped: Counter[str] = field(default_factory=Counter)
    _notes: Counter[str] = field(default_factory=Counter)

    @property
    def notes(self) -> list[str]:
        return [text.format(count=n) if n else text for text, n in self._notes.items()]

    def skip(self, what_and_why: str, count: int) -> None:
        if count:
            self.skipped[what_and_why] += int(count)

    def note(self, text: str) -> None:
        """It is said once, however often it is noted."""
        self._notes[text] += 0

    def note_count(self, text: str, count: int) -> None:
        """In `text`, {count} stands for the sum of all its counts. Nothing is said of none."""
        if count:
            self._notes[text] += int(count)

    def add(self, other: "Ledger") -> None:
        self.skipped.update(other.skipped)
        for text, count in other._notes.items():
            self._notes[text] += count


def first_few(names: Sequence[str], most: int = 6) -> str:
    """For a message: the first names, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if names[most:] else "")


def add_counts(total: Record, counts: Record) -> None:
    """A count is a number, or numbers by kind, which are kept in the order of their names."""
    for name, count in counts.items():
        if isinstance(count, dict):
            total[name] = dict(sorted((Counter(total.get(name)) + Counter(count)).items()))
        else:
            total[name] = total.get(name, 0) + count

"""What a command tells the user besides its results."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

Record = dict[str, Any]  # the contents of run.json, or a part of them


@dataclass
class Ledger:
    skipped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def skip(self, what_and_why: str, count: int) -> None:
        if count:
            self.skipped[what_and_why] += int(count)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

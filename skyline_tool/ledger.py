"""What a command tells the user besides its results."""

from collections import Counter
from dataclasses import dataclass, field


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

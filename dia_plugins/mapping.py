"""How a step applies a function to every analyte, without knowing where that runs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

Item = TypeVar("Item")
Extra = TypeVar("Extra")
Result = TypeVar("Result")


class MapAnalytes(Protocol):
    """Gives results in order, and may send slices elsewhere. `task` names a progress bar."""

    def __call__(
        self, function: Callable[[Item], Result], analytes: Sequence[Item], task: str
    ) -> Iterable[Result]: ...


def map_in_turn(
    function: Callable[[Item], Result], analytes: Sequence[Item], task: str
) -> Iterable[Result]:
    return map(function, analytes)


@dataclass(frozen=True)
class Paired(Sequence[tuple[Item, Extra]], Generic[Item, Extra]):
    """Like zip, but it can be sliced without loading anything."""

    analytes: Sequence[Item]
    extras: Sequence[Extra]

    def __len__(self) -> int:
        return len(self.analytes)

    def __getitem__(self, index: Any) -> Any:
        both = self.analytes[index], self.extras[index]
        return Paired(*both) if isinstance(index, slice) else both

    def __iter__(self) -> Iterator[tuple[Item, Extra]]:
        return zip(self.analytes, self.extras, strict=True)


@dataclass(frozen=True)
class Picked(Sequence[Item]):
    """Some items by number. A slice holds no more of the whole than it spans."""

    items: Sequence[Item]
    numbers: list[int]  # rising

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, slice):
            return self.items[self.numbers[index]]
        numbers = self.numbers[index]
        first, last = min(numbers, default=0), max(numbers, default=-1)
        return Picked(self.items[first : last + 1], [number - first for number in numbers])

"""How a step applies a function to every analyte, without knowing where that runs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

Item = TypeVar("Item")
Extra = TypeVar("Extra")
Result = TypeVar("Result")


# What one odd analyte could raise. It must not cost the user the rest of the study.
DATA_FAULTS = ArithmeticError, LookupError, ValueError


class Fault(NamedTuple):
    """Stands for the result of an analyte on which a step failed."""

    why: str

    @classmethod
    def of(cls, error: Exception) -> "Fault":
        return cls(f"a fault in SkyDIA, please report it ({error!r})")


def guarded(function: Callable[[Item], Result], analyte: Item) -> Result | Fault:
    try:
        return function(analyte)
    except DATA_FAULTS as error:
        return Fault.of(error)


def map_guarded(
    map_analytes: "MapAnalytes",
    function: Callable[[Item], Result],
    analytes: Sequence[Item],
    task: str,
    instead: Result,
    faults: dict[int, str],
) -> Iterator[Result]:
    """An analyte that fails gives `instead`, and its number goes into `faults` with the reason."""
    for number, result in enumerate(map_analytes(partial(guarded, function), analytes, task)):
        if isinstance(result, Fault):
            faults[number] = result.why
        yield instead if isinstance(result, Fault) else result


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

    def __iter__(self) -> Iterator[Item]:
        """Items that are loaded together cost about a third as much as one by one."""
        if 3 * len(self.numbers) < len(self.items):
            return (self.items[number] for number in self.numbers)
        wanted = set(self.numbers)
        return (item for number, item in enumerate(self.items) if number in wanted)

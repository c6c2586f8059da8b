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

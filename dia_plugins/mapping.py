"""How a step applies a function to every analyte, without knowing where that runs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


# What one odd analyte could raise. It must not cost the user the rest of the study.
DATA_FAULTS = ArithmeticError, LookupError, ValueError


def fault_text(error: Exception) -> str:
    return f"a fault in SkyDIA, please report it ({error!r})"


@contextmanager
def guarded(analyte: int, faults: dict[int, str]) -> Iterator[None]:
    """If the work on an analyte fails, its number goes into `faults` with the reason."""
    try:
        yield
    except DATA_FAULTS as error:
        faults[analyte] = fault_text(error)


class MapAnalytes(Protocol):
    """Gives results in order, and may send slices elsewhere. `task` names any progress bar."""

    def __call__(
        self, function: Callable[[Item], Result], analytes: Sequence[Item], task: str, /
    ) -> Iterable[Result]: ...


def map_in_turn(
    function: Callable[[Item], Result], analytes: Sequence[Item], task: str
) -> Iterable[Result]:
    return map(function, analytes)

"""How a step applies a function to many items, wherever that runs, and bears a few faults."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


# What one odd analyte could raise. It must not cost the user the rest of the study.
DATA_FAULTS = ArithmeticError, LookupError, ValueError
_FEW, _FEW_SHARE = 3, 0.001
_FAULT = "a fault in SkyDIA"


def fault_text(error: Exception) -> str:
    return f"{_FAULT}, please report it ({error!r})"


def refuse_many_faults(skipped: Mapping[int, str], analytes: int) -> None:
    """A fault that hits more than a few analytes, or most, lies in the program and not in them."""
    faults = Counter(why for why in skipped.values() if why.startswith(_FAULT))
    if faults.total() > min(max(_FEW, _FEW_SHARE * analytes), analytes / 2):
        why = faults.most_common(1)[0][0]
        raise RuntimeError(f"{faults.total():,} of {analytes:,} analytes met {why}")


@contextmanager
def guarded(analyte: int, faults: dict[int, str]) -> Iterator[None]:
    """If the work on an analyte fails, its number goes into `faults` with the reason."""
    try:
        yield
    except DATA_FAULTS as error:
        faults[analyte] = fault_text(error)


class Mapper(Protocol):
    """Gives results in order, and may send slices elsewhere. `task` names any progress bar."""

    def __call__(
        self, function: Callable[[Item], Result], items: Sequence[Item], task: str, /
    ) -> Iterable[Result]: ...


def map_in_turn(
    function: Callable[[Item], Result], items: Sequence[Item], task: str
) -> Iterable[Result]:
    return map(function, items)

"""A study in parts, so that memory follows the part and not the study.

A step runs on each part, wherever the workers are, and keeps its result as a checkpoint. Only
narrow tables, of a few numbers for each peak, are gathered over the study and split again.
"""

from collections.abc import Callable, Iterable, MutableMapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np

from dia_plugins.data.arrays import Ints, Records, concatenate
from dia_plugins.data.identities import Identities
from dia_plugins.data.mapping import Mapper, Result, map_in_turn
from dia_plugins.data.traces import Traces

Value = TypeVar("Value")
Checkpoints = MutableMapping[str, Any]  # a dictionary, or a folder that acts as one


@dataclass(frozen=True)
class Part:
    """Consecutive analytes with all their runs. Within a part they are numbered from 0."""

    first_analyte: int  # in the numbers of the study
    first_precursor: int
    analytes: Sequence[Traces]
    identities: Identities
    checkpoints: Checkpoints

    @classmethod
    def of(
        cls,
        analytes: Sequence[Traces],
        identities: Identities,
        own: slice,
        checkpoints: Checkpoints,
    ) -> "Part":
        """From those of the whole study."""
        first_precursor = int(identities.first_precursor[own.start])
        return cls(own.start, first_precursor, analytes[own], identities[own], checkpoints)

    def precursors_of(self, peaks: Records) -> Ints:
        """The numbers that the study has for the precursors of these rows of PEAK."""
        first = self.first_precursor + self.identities.first_precursor
        return first[peaks["analyte"]] + peaks["label"]


@dataclass(frozen=True)
class Stored(Generic[Value]):
    """Stands for the result that a step has left on every part's checkpoints."""

    name: str

    def of(self, part: Part) -> Value:
        return part.checkpoints[self.name]

    def column(self, field: str) -> Callable[[Part], Any]:
        """Takes one field of a part's result, for `gather`."""
        return partial(_field_of, self, field)


@dataclass(frozen=True)
class Partition:
    """All parts of a study. Results do not depend on where they are worked on."""

    analytes: Sequence[Traces]
    identities: Identities
    run_count: int
    parts: list[Part]
    checkpoints: Checkpoints
    map_parts: Mapper = map_in_turn
    map_in_batches: Mapper = map_in_turn

    @classmethod
    def in_memory(
        cls, analytes: Sequence[Traces], identities: Identities, parts: int = 1
    ) -> "Partition":
        """For a study that needs no disk."""
        edges = np.linspace(0, len(analytes), parts + 1).astype(int).tolist()
        own = [Part.of(analytes, identities, slice(*ends), {}) for ends in pairwise(edges)]
        return cls(analytes, identities, 1 + max(one.runs.max() for one in analytes), own, {})

    def compute(
        self, task: str, step: Callable[..., Value], *by_part: Sequence[Any]
    ) -> Stored[Value]:
        """Save `step(part, *its own items of by_part)`, for each part that lacks it yet."""
        work = list(zip(self.parts, *by_part, strict=True))
        list(self.map_parts(partial(_save_step, task, step), work, task))
        return Stored(task)

    def once(self, name: str, step: Callable[[], Value]) -> Value:
        """The result of a step on the whole study, which a resumed analysis does not repeat."""
        if name not in self.checkpoints:
            self.checkpoints[name] = step()
        return self.checkpoints[name]

    def collect(self, summary: Callable[[Part], Result]) -> Iterable[Result]:
        """Something small of each part."""
        return self.map_parts(summary, self.parts, "")

    def gather(self, narrow: Callable[[Part], Records]) -> Records:
        """The rows that each part gives, as one table."""
        return concatenate(self.collect(narrow))

    def split(self, rows: Records, analyte: Ints | None = None) -> list[Records]:
        """The rows of each part. They are one for each analyte, or else sorted by `analyte`."""
        firsts = np.array([part.first_analyte for part in self.parts[1:]], np.int32)
        return np.split(rows, firsts if analyte is None else np.searchsorted(analyte, firsts))

    def discard(self, stored: Stored[Any]) -> None:
        """Free the room of a result that no step needs any more. It still counts as done."""
        for part in self.parts:
            part.checkpoints[stored.name] = None


def _field_of(stored: Stored[Any], field: str, part: Part) -> Any:
    return getattr(stored.of(part), field)


def _save_step(name: str, step: Callable[..., Any], work: tuple[Any, ...]) -> None:
    part = work[0]
    if name not in part.checkpoints:
        part.checkpoints[name] = step(*work)

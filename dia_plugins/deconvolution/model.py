"""A PARAFAC model whose components may elute a little earlier or later in each run."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Model:
    """X[i, t, m] = sum over f of amounts[f, i] profiles[f, t - shifts[f, i]] spectra[m, f].

    All are float32. Solvers leave each component's elution at unit length, so that `spectra`
    holds its size.
    """

    amounts: Floats  # (component, run)
    profiles: Floats  # (component, cycle)
    shifts: Floats  # (component, run) in cycles
    spectra: Floats  # (bin, component)

    @classmethod
    def empty(cls, runs: int, cycles: int, bins: int) -> Self:
        shapes = (0, runs), (0, cycles), (0, runs), (bins, 0)
        return cls(*(np.zeros(shape, np.float32) for shape in shapes))

    @classmethod
    def from_cp(cls, factors: list[Floats]) -> Self:
        amounts, profiles, spectra = factors
        a, b = (np.maximum(np.linalg.norm(one, axis=0), 1e-30) for one in (amounts, profiles))
        parts = (amounts / a).T, (profiles / b).T, np.zeros(amounts.T.shape), spectra * a * b
        return cls(*(np.ascontiguousarray(part, np.float32) for part in parts))

    def to_cp(self) -> Any:
        """TensorLy's CPTensor of the model with its shifts taken out."""
        from tensorly.cp_tensor import CPTensor

        return CPTensor((np.ones(self.rank), [self.amounts.T, self.profiles.T, self.spectra]))

    @property
    def rank(self) -> int:
        return len(self.amounts)

    def elution(self) -> Floats:
        """(component, run x cycle): amount times shifted profile, level beyond its ends."""
        cycles = self.profiles.shape[1]
        place = np.clip(np.arange(cycles, dtype=np.float32) - self.shifts[..., None], 0, cycles - 1)
        below = np.minimum(place.astype(np.int32), cycles - 2)
        own, part = np.arange(self.rank)[:, None, None], place - below
        shifted = self.profiles[own, below] * (1 - part) + self.profiles[own, below + 1] * part
        shape = self.rank, self.amounts.shape[1] * cycles
        return (self.amounts[..., None] * shifted).reshape(shape).astype(np.float32)

    def take(self, components: Ints | Bools) -> "Model":
        parts = self.amounts[components], self.profiles[components], self.shifts[components]
        return Model(*parts, np.ascontiguousarray(self.spectra[:, components]))

    def joined(self, other: "Model") -> "Model":
        return Model(
            np.vstack((self.amounts, other.amounts)),
            np.vstack((self.profiles, other.profiles)),
            np.vstack((self.shifts, other.shifts)),
            np.ascontiguousarray(np.hstack((self.spectra, other.spectra))),
        )

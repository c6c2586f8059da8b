"""A PARAFAC model whose components may elute a little earlier or later in each run."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from tensorly.cp_tensor import CPTensor, cp_normalize, cp_to_tensor

from dia_plugins.data.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class ParafacModel:
    """X[i, t, m] = sum over f of amounts[f, i] profiles[f, t - shifts[f, i]] spectra[m, f].

    The solver works in place on the factors of `cp`, which are float32. Its weights are 1, and each
    component's elution has unit length, so that `spectra` holds its size.
    """

    cp: CPTensor  # over runs, cycles and bins
    shifts: Floats  # (component, run) in cycles

    @classmethod
    def of(cls, amounts: Floats, profiles: Floats, spectra: Floats, shifts: Floats) -> Self:
        """From copies of these arrays, laid out as the solver reads them."""
        amounts, profiles, spectra, shifts = (
            np.array(part, np.float32, order="C") for part in (amounts, profiles, spectra, shifts)
        )
        return cls(CPTensor((None, [amounts.T, profiles.T, spectra])), shifts)

    @classmethod
    def empty(cls, runs: int, cycles: int, bins: int) -> Self:
        return cls.of(*map(np.zeros, ((0, runs), (0, cycles), (bins, 0), (0, runs))))

    @classmethod
    def from_cp(cls, cp: CPTensor) -> Self:
        """The same tensor, normalized, and without shifts."""
        weights, (amounts, profiles, spectra) = cp_normalize(cp)
        return cls.of(amounts.T, profiles.T, spectra * weights, np.zeros(amounts.T.shape))

    @property
    def rank(self) -> int:
        return self.cp.rank

    @property
    def amounts(self) -> Floats:
        """(component, run)"""
        return self.cp.factors[0].T

    @property
    def profiles(self) -> Floats:
        """(component, cycle)"""
        return self.cp.factors[1].T

    @property
    def spectra(self) -> Floats:
        """(bin, component)"""
        return self.cp.factors[2]

    def elution(self) -> Floats:
        """(component, run x cycle): amount times shifted profile, level beyond its ends."""
        runs, cycles, _ = self.cp.shape
        place = np.clip(np.arange(cycles, dtype=np.float32) - self.shifts[..., None], 0, cycles - 1)
        below = np.minimum(place.astype(np.int32), cycles - 2)
        own, part = np.arange(self.rank)[:, None, None], place - below
        shifted = self.profiles[own, below] * (1 - part) + self.profiles[own, below + 1] * part
        shape = self.rank, runs * cycles
        return (self.amounts[..., None] * shifted).reshape(shape).astype(np.float32)

    def take(self, components: Ints | Bools | slice = slice(None)) -> Self:
        """A copy of some components, or of all."""
        return self.of(
            self.amounts[components],
            self.profiles[components],
            self.spectra[:, components],
            self.shifts[components],
        )

    def joined(self, other: "ParafacModel") -> Self:
        return self.of(
            np.vstack((self.amounts, other.amounts)),
            np.vstack((self.profiles, other.profiles)),
            np.hstack((self.spectra, other.spectra)),
            np.vstack((self.shifts, other.shifts)),
        )


def reconstruct(spectra: Floats, elution: Floats) -> Floats:
    """(bin, run x cycle) values of some bins. With shifts, a model is a CP tensor of two modes."""
    return cp_to_tensor(CPTensor((None, [spectra, elution.T])))

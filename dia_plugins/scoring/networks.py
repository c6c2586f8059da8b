"""Ensembles of small tanh networks, all trained in one batched pass (Demichev et al. 2020)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints

_ROWS_PER_PASS = 4096  # so that a layer's output stays in the processor's cache


@dataclass(frozen=True)
class Networks:
    """Each layer has (network, input + 1, output) weights; the last input is the bias.

    The single output is the log odds of a target, which is what a two-way softmax encodes.
    """

    layers: tuple[Floats, ...]

    def __len__(self) -> int:
        return len(self.layers[0])

    def __iter__(self) -> Iterator["Networks"]:
        return map(Networks, zip(*(layer[:, None] for layer in self.layers), strict=True))

    def log_odds(self, values: Floats) -> Floats:
        """(row,) the mean over the networks. In NumPy, so that workers need not load torch."""
        result = np.empty(len(values))
        for first in range(0, len(values), _ROWS_PER_PASS):
            signal: Floats = values[first : first + _ROWS_PER_PASS].astype(np.float32, copy=False)
            for depth, layer in enumerate(self.layers):
                signal = (np.tanh(signal, out=signal) if depth else signal) @ layer[:, :-1]
                signal += layer[:, -1:]
            result[first : first + _ROWS_PER_PASS] = signal[..., 0].mean(0)
        return result


def train_networks(
    values: Floats, is_target: Bools, rows: Sequence[Ints], seed: int, device: str
) -> Networks:
    """One network for each set of `rows`, each with its own starting weights and batches."""
    from dia_plugins.scoring.network_training import train_ensemble

    return Networks(train_ensemble(values, is_target, rows, seed, device).layers())

"""Ensembles of small tanh networks, all trained in one batched pass (Demichev et al. 2020)."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from torch import Tensor

_Layers = list[tuple["Tensor", "Tensor"]]

HIDDEN = 25, 20, 15, 10, 5
ENSEMBLE = 12
_RATE = 0.02
_BETAS = 0.9, 0.999
_DECAY = 0.2
_MIN_STEPS, _MAX_STEPS, _EPOCHS = 200, 1500, 8
_BATCH = 192
_NOISE = 0.3  # added to the scaled features, against learning single rows by heart
_ROWS_PER_PASS = 4096


@dataclass(frozen=True)
class Networks:
    """Each layer has (network, input + 1, output) weights; the last input is the bias.

    The single output is the log odds of a target, which is what a two-way softmax encodes.
    """

    layers: tuple[Floats, ...]

    def __len__(self) -> int:
        return len(self.layers[0])

    def __getitem__(self, networks: slice) -> "Networks":
        return Networks(tuple(layer[networks] for layer in self.layers))

    def log_odds(self, values: Floats) -> Floats:
        """The mean over the networks. Applying them needs no torch."""
        result = np.empty(len(values))
        for first in range(0, len(values), _ROWS_PER_PASS):
            x = values[first : first + _ROWS_PER_PASS]
            for depth, layer in enumerate(self.layers):
                x = (np.tanh(x) if depth else x) @ layer[:, :-1] + layer[:, -1:]
            result[first : first + _ROWS_PER_PASS] = x[..., 0].mean(0)
        return result


def train_networks(
    values: Floats, is_target: Bools, rows: Sequence[Ints], seed: int, device: str
) -> Networks:
    """One network for each set of `rows`, each with its own starting weights and batches."""
    import torch  # takes two seconds

    generators = np.random.default_rng(seed).spawn(len(rows))
    shapes = [(inputs + 1, outputs) for inputs, outputs in pairwise((values.shape[1], *HIDDEN, 1))]
    steps = min(max(_EPOCHS * len(rows[0]) // _BATCH, _MIN_STEPS), _MAX_STEPS)
    order = [
        np.resize(g.permutation(own), (steps, _BATCH))
        for g, own in zip(generators, rows, strict=True)
    ]
    start = np.concatenate([_initial(generators, shape).ravel() for shape in shapes])
    jitter = generators[0].normal(0, _NOISE, (_BATCH * 8, values.shape[1])).astype(np.float32)
    with torch.inference_mode(), _one_thread():
        x, y, drawn, weights, noise = (
            torch.as_tensor(array, device=device)
            for array in (values, is_target.astype(np.float32), np.stack(order, 1), start, jitter)
        )
        gradient, mean, square = (torch.zeros_like(weights) for _ in range(3))
        layers, slopes = (_as_layers(flat, len(rows), shapes) for flat in (weights, gradient))
        for step in range(1, steps + 1):
            batch = drawn[step - 1].ravel()
            inputs = x.index_select(0, batch).view(len(rows), _BATCH, -1)
            inputs += noise[step % (7 * _BATCH) :][:_BATCH]
            _backpropagate(
                inputs, y.index_select(0, batch).view(len(rows), _BATCH, 1), layers, slopes
            )
            mean.lerp_(gradient, 1 - _BETAS[0])
            square.lerp_(gradient * gradient, 1 - _BETAS[1])
            rate = _RATE * min(1, 2 * (1 - step / steps))
            unbiased = (1 - _BETAS[1] ** step) ** 0.5 / (1 - _BETAS[0] ** step)
            weights.mul_(1 - rate * _DECAY).addcdiv_(
                mean, square.sqrt().add_(1e-8), value=-rate * unbiased
            )
        return Networks(
            tuple(np.concatenate([w.cpu().numpy(), b.cpu().numpy()], 1) for w, b in layers)
        )


@contextmanager
def _one_thread() -> Iterator[None]:
    """The layers are too small to share out, and on a busy machine threads wait for each other."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _as_layers(flat: "Tensor", count: int, shapes: list[tuple[int, int]]) -> _Layers:
    """Weights and biases as views of one vector, so that Adam updates them all at once."""
    sizes = [count * outputs * n for inputs, outputs in shapes for n in (inputs - 1, 1)]
    parts = iter(flat.split_with_sizes(sizes))
    return [(next(parts).view(count, -1, n), next(parts).view(count, 1, n)) for _, n in shapes]


def _backpropagate(inputs: "Tensor", labels: "Tensor", layers: _Layers, slopes: _Layers) -> None:
    """Put the gradient of the cross-entropy in `slopes`.

    By hand, as is Adam: with layers this small, autograd and torch.optim would triple the time.
    """
    import torch

    seen = [inputs]
    for weight, bias in layers[:-1]:
        seen.append(torch.baddbmm(bias, seen[-1], weight).tanh_())
    error = torch.baddbmm(layers[-1][1], seen[-1], layers[-1][0]).sigmoid_().sub_(labels)
    for depth in reversed(range(len(layers))):
        torch.bmm(seen[depth].mT, error, out=slopes[depth][0])
        torch.sum(error, 1, keepdim=True, out=slopes[depth][1])
        if depth:
            error = torch.bmm(error, layers[depth][0].mT)
            error.addcmul_(error * seen[depth], seen[depth], value=-1)


def _initial(generators: Sequence[np.random.Generator], shape: tuple[int, int]) -> Floats:
    """One layer's weights, N(0, 1/inputs), and then its biases, 0."""
    inputs, outputs = shape[0] - 1, shape[1]
    weights = [generator.normal(0, inputs**-0.5, inputs * outputs) for generator in generators]
    return np.concatenate([*weights, np.zeros(len(generators) * outputs)], dtype=np.float32)

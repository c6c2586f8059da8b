"""Train the fragment network. Only training imports this, as torch takes seconds to load."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from dia_plugins.chemistry.ladders import LETTERS, Ladders
from dia_plugins.data.arrays import Floats
from dia_plugins.prediction import tuning
from dia_plugins.prediction.examples import ions_of
from dia_plugins.prediction.network import KINDS, Bonds, FragmentNetwork


class Minibatch(NamedTuple):
    tokens: Tensor
    numbers: Tensor
    cell: Tensor  # (visible ion,) as are the rest
    owner: Tensor
    seen: Tensor


class Perceptron(nn.Module):
    """A modified residue starts as the plain one, and stays near it unless there are examples."""

    def __init__(self, places: int, features: int):
        super().__init__()
        self.plain = nn.Parameter(0.1 * torch.randn(LETTERS, tuning.DIMENSIONS))
        self.modified = nn.Parameter(torch.zeros(LETTERS, tuning.DIMENSIONS))
        self.beyond = nn.Parameter(torch.zeros(1, tuning.DIMENSIONS))
        sizes = places * tuning.DIMENSIONS + features, *tuning.HIDDEN, KINDS
        linear = [nn.Linear(*pair) for pair in pairwise(sizes)]
        self.layers = nn.Sequential(
            linear[0], *(part for layer in linear[1:] for part in (nn.ReLU(), layer))
        )

    def embedding(self) -> Tensor:
        return torch.cat([self.plain, self.plain + self.modified, self.beyond])

    def forward(self, batch: Minibatch) -> Tensor:
        """(visible ion,) the root of its intensity"""
        residues = self.embedding().index_select(0, batch.tokens.flatten())
        inputs = torch.cat([residues.view(len(batch.tokens), -1), batch.numbers], 1)
        return self.layers(inputs).flatten().index_select(0, batch.cell).sigmoid()

    def in_numpy(self) -> FragmentNetwork:
        linear = (layer for layer in self.layers if isinstance(layer, nn.Linear))
        layers = (torch.cat([one.weight.T, one.bias[None]]).numpy(force=True) for one in linear)
        return FragmentNetwork(self.embedding().numpy(force=True), tuple(layers))


def train_network(ladders: Ladders, seen: Floats, seed: int) -> FragmentNetwork:
    """Maximise the cosine with AdamW. It is bounded, so a wrong identification can do little."""
    rng = np.random.default_rng(seed)
    batches = list(_batches(ladders, seen, rng))
    order = np.concatenate([rng.permutation(len(batches)) for _ in range(tuning.EPOCHS)])[
        : tuning.MAX_STEPS
    ]
    with _seeded_on_one_thread(int(rng.integers(2**63))):
        network = Perceptron(batches[0].tokens.shape[1], batches[0].numbers.shape[1])
        optimizer = torch.optim.AdamW(
            network.parameters(), tuning.LEARNING_RATE, weight_decay=tuning.WEIGHT_DECAY, fused=True
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda done: min(1, 2 * (1 - done / len(order)))
        )
        for number in order:
            optimizer.zero_grad()
            torch.autograd.backward(-_cosines(network(batches[number]), batches[number]).mean())
            optimizer.step()
            schedule.step()
    return network.in_numpy()


def _batches(ladders: Ladders, seen: Floats, rng: np.random.Generator) -> Iterator[Minibatch]:
    for rows in np.array_split(rng.permutation(len(ladders)), -(-len(ladders) // tuning.BATCH)):
        own, values = ladders.take(rows), seen[ions_of(ladders, rows)]
        (tokens, numbers, cell), visible = Bonds.of(own), np.isfinite(values)
        of_ions = cell[visible], own.ions.owner[visible], values[visible].astype(np.float32)
        yield Minibatch(*(torch.from_numpy(one.copy()) for one in (tokens, numbers, *of_ions)))


def _cosines(predicted: Tensor, batch: Minibatch) -> Tensor:
    def total(values: Tensor) -> Tensor:
        return torch.zeros(tuning.BATCH).index_add(0, batch.owner, values)

    squares = total(predicted**2) * total(batch.seen**2)
    return total(predicted * batch.seen) * (squares + 1e-12).rsqrt()


@contextmanager
def _seeded_on_one_thread(seed: int) -> Iterator[None]:
    """The layers are too small to share out. The caller's threads and generator are restored."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            yield
    finally:
        torch.set_num_threads(before)

"""Train the ensemble with torch. Only training imports this, as torch takes seconds to load."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.scoring import tuning

_NOISE_ROWS = 7 * tuning.BATCH  # drawn once and reused, since drawing costs more than a step


class BatchedLinear(nn.Module):
    """The same layer of several networks. Weights start as N(0, 1/inputs), and biases as 0."""

    def __init__(self, inputs: int, outputs: int, generators: Sequence[np.random.Generator]):
        super().__init__()
        start = [rng.normal(0, inputs**-0.5, (inputs, outputs)) for rng in generators]
        self.weight = nn.Parameter(torch.from_numpy(np.array(start, np.float32)))
        self.bias = nn.Parameter(torch.zeros(len(generators), 1, outputs))

    def forward(self, values: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, values, self.weight)


class Ensemble(nn.Sequential):
    """One tanh network per generator: (network, row, feature) to (network, row, 1) log odds."""

    def __init__(self, features: int, generators: Sequence[np.random.Generator]):
        linear = [
            BatchedLinear(*sizes, generators) for sizes in pairwise((features, *tuning.HIDDEN, 1))
        ]
        super().__init__(linear[0], *(part for layer in linear[1:] for part in (nn.Tanh(), layer)))

    def layers(self) -> tuple[Floats, ...]:
        """The weights as `Networks` holds them."""
        linear = (layer for layer in self if isinstance(layer, BatchedLinear))
        return tuple(torch.cat([one.weight, one.bias], 1).numpy(force=True) for one in linear)


def train_ensemble(
    values: Floats, is_target: Bools, rows: Sequence[Ints], seed: int, device: str
) -> Ensemble:
    """Minimise the cross-entropy with AdamW. The networks share no weight, so their losses add."""
    generators = np.random.default_rng(seed).spawn(len(rows))
    steps = min(
        max(tuning.EPOCHS * len(rows[0]) // tuning.BATCH, tuning.MIN_STEPS), tuning.MAX_STEPS
    )
    order = [
        np.resize(rng.permutation(own), (steps, tuning.BATCH))
        for rng, own in zip(generators, rows, strict=True)
    ]
    ensemble = Ensemble(values.shape[1], generators).to(device)
    jitter = generators[0].normal(0, tuning.NOISE_SD, (_NOISE_ROWS + tuning.BATCH, values.shape[1]))
    features, labels, noise = (
        torch.as_tensor(array, dtype=torch.float32, device=device)
        for array in (values, is_target[:, None], jitter)
    )
    optimizer = torch.optim.AdamW(
        ensemble.parameters(), tuning.LEARNING_RATE, weight_decay=tuning.WEIGHT_DECAY, fused=True
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda done: min(1, 2 * (1 - (done + 1) / steps))
    )
    loss = nn.BCEWithLogitsLoss(reduction="sum")
    with _one_thread():
        for step, batch in enumerate(torch.as_tensor(np.stack(order, 1), device=device), 1):
            inputs = nn.functional.embedding(batch, features)  # features[batch], but faster
            inputs += noise[step % _NOISE_ROWS :][: tuning.BATCH]
            optimizer.zero_grad()
            loss(ensemble(inputs), labels[batch]).backward()
            optimizer.step()
            schedule.step()
    return ensemble


@contextmanager
def _one_thread() -> Iterator[None]:
    """The layers are too small to share out, and on a busy machine threads wait for each other."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)

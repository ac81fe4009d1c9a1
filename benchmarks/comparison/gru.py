"""A causal recurrent network: one GRU layer and a linear readout, trained on the distance from the truth.

The network takes a step every ``stride`` bins, and reads the counts of the bins since its last step. So that it still
gives an estimate for every bin, ``stride`` copies of its state run side by side, each one bin after the last.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from .recording import Bins, Floats, Training, from_plane, to_plane

HIDDEN, DROPOUT, LEARNING_RATE, WEIGHT_DECAY = 96, 0.25, 5e-3, 0.05
BATCH, LENGTH, SETTLING = 32, 40, 8
"""An update takes so many excerpts of so many steps. Their first steps, from a blank state, are not scored."""
RESTING_WEIGHT = 0.15
STRIDE_SECONDS = (0.055, 0.1, 0.2)
ROUND, TRIAL_ROUNDS, MOST_ROUNDS, PATIENCE = 100, 2, 8, 2
"""Updates between validations; then, in such rounds, each stride's trial, the limit, and the wait for a new best."""


class Network(nn.Module):
    def __init__(self, training: Training, stride: int) -> None:
        super().__init__()
        self.stride = stride
        roots = self._roots(training.bins)[training.usable]
        points = to_plane(training.target[training.usable], training.bins.circular)
        self.input_mean, self.input_scale = roots.mean(0), roots.std(0) + 0.1
        self.output_mean, self.output_scale = points.mean(0), points.std(0)
        self.recurrent = nn.GRU(training.bins.units, HIDDEN)
        self.readout, self.dropout = nn.Linear(HIDDEN, points.shape[1]), nn.Dropout(DROPOUT)

    def _roots(self, bins: Bins) -> Floats:
        counts = bins.counts()
        trailing = counts.copy()
        for back in range(1, self.stride):
            trailing[back:] += counts[:-back]
        return np.sqrt(trailing)

    def inputs(self, bins: Bins) -> Tensor:
        """``[bins, units]``. Where nothing was recorded, every unit is at its mean."""
        return torch.from_numpy((self._roots(bins) - self.input_mean) / self.input_scale * bins.observed[:, None])

    def forward(self, inputs: Tensor) -> Tensor:
        """From ``[steps, batch, units]`` to standardised coordinates."""
        return self.readout(self.dropout(self.recurrent(self.dropout(inputs))[0]))


def _train(training: Training, stride: int, rounds: int) -> Iterator[Network]:
    """After each round, the running average of the network's weights, which is steadier than the last of them."""
    torch.manual_seed(0)
    random, network = np.random.default_rng(0), Network(training, stride)
    average = AveragedModel(network, multi_avg_fn=get_ema_multi_avg_fn(0.97))
    optimiser = torch.optim.AdamW(network.parameters(), LEARNING_RATE, weight_decay=WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.05, rounds * ROUND)

    inputs, points = network.inputs(training.bins), to_plane(training.target, training.bins.circular)
    wanted = torch.from_numpy((points - network.output_mean) / network.output_scale).float()
    weight = np.where(training.moving, 1.0, RESTING_WEIGHT * training.usable)
    weights, offsets = torch.from_numpy(weight).float(), stride * (np.arange(LENGTH)[:, None] - LENGTH + 5)
    for _ in range(rounds):
        for anchors in random.choice(len(weight), (ROUND, BATCH), p=weight / weight.sum()):
            rows = torch.from_numpy(np.clip(anchors + offsets, 0, len(weight) - 1))
            squares = (network(inputs[rows]) - wanted[rows]).square().sum(-1)
            loss = (weights[rows] * (squares + 0.01).sqrt())[SETTLING:].mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            average.update_parameters(network)
        yield average.module.eval()


def choose(training: Training) -> dict[str, Any]:
    """Give each stride a short trial, and train the best one on until validation stops improving."""
    early, late = training.split()

    def losses(stride: int) -> Iterator[float]:
        return (late.loss(decode(network, late.bins)) for network in _train(early, stride, MOST_ROUNDS))

    step = training.bins.step
    strides = {max(round(seconds / step), 1) for seconds in STRIDE_SECONDS} if step < 0.1 else {1}
    runs = {stride: losses(stride) for stride in sorted(strides)}
    trials = {stride: list(islice(run, TRIAL_ROUNDS)) for stride, run in runs.items()}
    stride = min(trials, key=lambda stride: min(trials[stride]))
    history = trials[stride]
    for loss in runs[stride]:
        history.append(loss)
        if len(history) - 1 - np.argmin(history) >= PATIENCE:
            break
    # The last fit has more data, and its learning rate falls sooner, so it gets half as many rounds again.
    return {"stride": stride, "rounds": min(round(1.5 * (int(np.argmin(history)) + 1)), MOST_ROUNDS)}


def fit(training: Training, stride: int, rounds: int) -> Network:
    *_, network = _train(training, stride, rounds)
    return network


@torch.no_grad()
def decode(network: Network, bins: Bins) -> Floats:
    inputs = network.inputs(bins)
    padded = nn.functional.pad(inputs, (0, 0, 0, -len(inputs) % network.stride))
    outputs = network(padded.reshape(-1, network.stride, bins.units)).flatten(0, 1)[: len(inputs)]
    return from_plane(outputs.numpy() * network.output_scale + network.output_mean, bins.circular)

"""A network on a window's WSST power, as a tensor of electrodes, bands and time.

One tensor-train layer of rank 4 feeds 16 rectified units, whose weighted sum is a score that rises
with load. It is then calibrated as the recipe `workload` calibrates its own score.

It is fitted to differences within sessions, each placed at the mean of a session drawn at random,
so that it learns the same change wherever a baseline has put the origin. Strong noise on the input
does the work of a ridge penalty. The settings were chosen on screen-tasks, where the network is no
better than ridge regression on the same power.
"""

import numpy as np
import torch
from torch import Tensor

from cogmeter.eeg import Floats, Ints
from cogmeter.features.wsst import WsstTensorSettings
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.export import Graph
from cogmeter.training.networks.fit import reproducibly
from cogmeter.training.networks.layers import Chain, Dense, Layer, Relu, Weights
from cogmeter.training.recipes.workload import (
    Differences,
    Score,
    mirrored_electrodes,
    within_sessions,
)

_HIDDEN = (4, 4, 1)
_STEPS, _BATCH_SIZE = 150, 96
_NOISE = 1.0
_WEIGHT_DECAY = 0.1


def fit_score(
    weights: Weights, learning_rate: float, examples: Examples, spec: FeatureSpec
) -> Score:
    """Trains the network, with `factorised` or `dense` weights in its first layer."""
    assert isinstance(spec.settings, WsstTensorSettings)
    shape = (len(spec.channels), len(spec.settings.bands_hz), spec.settings.n_frames)
    data = within_sessions(examples, spec).with_mirror_images(_mirrored_columns(spec, shape))
    with reproducibly():
        network = Chain(weights(shape, _HIDDEN), Relu(), Dense(int(np.prod(_HIDDEN)), 1))
        _train(network, data, learning_rate)

    def output(features: Floats) -> Floats:
        with torch.no_grad():
            return np.asarray(network(_tensor(features[:, :-1]))[:, 0].numpy(), float)

    at_baseline = output(np.zeros_like(data.features[:1]))

    def export(graph: Graph, slopes: Floats, bias: Floats) -> str:
        # The last feature, the blink rate, is only for learning from a person's labels.
        power = graph.apply("Slice", Graph.INPUT, *(graph.constant([x]) for x in (0, -1, 1)))
        return graph.affine(network.export(graph, power), slopes, bias - at_baseline * slopes[0])

    return Score(lambda features: output(features) - at_baseline, export)


def _mirrored_columns(spec: FeatureSpec, shape: tuple[int, int, int]) -> Ints | None:
    if (mirrored := mirrored_electrodes(spec.channels)) is None:
        return None
    columns = np.arange(np.prod(shape)).reshape(shape)
    return np.append(columns[mirrored], columns.size)


def _train(network: Layer, data: Differences, learning_rate: float) -> None:
    changes, origins = _tensor(data.features[:, :-1]), _tensor(data.session_means[:, :-1])
    targets, shares = _tensor(data.targets), _tensor(data.shares)
    # Drawing new noise for every batch would take most of the time.
    noise = _NOISE * torch.randn(1024, changes.shape[1])
    optimiser = torch.optim.AdamW(
        network.parameters(), learning_rate, weight_decay=_WEIGHT_DECAY, fused=True
    )
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, _STEPS)
    for _ in range(_STEPS):
        rows = torch.multinomial(shares, _BATCH_SIZE, replacement=True)
        origin, jitter = (x[torch.randint(len(x), rows.shape)] for x in (origins, noise))
        moved, still = network(torch.cat([origin + changes[rows] + jitter, origin]))[:, 0].chunk(2)
        optimiser.zero_grad()
        torch.autograd.backward(((moved - still - targets[rows]) ** 2).mean())
        optimiser.step()
        schedule.step()


def _tensor(values: Floats) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)

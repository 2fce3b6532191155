"""Networks on single trials, with tensor-train or dense weights.

The paper gives neither the tensor-train axes nor an optimiser. We use AdamW, with noise on the
input, dropout ahead of the last layer, and smoothed labels. Other differences:

- Epochs last 0.8 s and not 1.5 s. The P300 is over by then, and the estimate comes sooner.
- A Butterworth filter to 12 Hz replaces the WSST, and 32 samples a second are kept. That is
  cheaper, and fewer inputs need fewer trials.
- The graph whitens the electrodes. Their gain and common noise would otherwise have to be learnt.
- Every trial is used, in balanced batches. Standards are plentiful, and teach what noise is.
- The LSTM takes steps of 0.25 s and gives the mean of their outputs, which the paper leaves open.
  So short a sequence trains on a few hundred trials.

References
----------
Rutkowski et al. 2019, "Brain correlates of task-load and dementia elucidation with tensor machine
learning using oddball BCI paradigm".
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from cogmeter.eeg import Floats
from cogmeter.training.export import Graph
from cogmeter.training.networks.fit import Design
from cogmeter.training.networks.layers import (
    Chain,
    Dense,
    Dropout,
    Frames,
    Layer,
    Lstm,
    Noise,
    Relu,
    Reshape,
    Weights,
    constant,
)

_UNITS = 64
_FRAME_LENGTH = 8
_SHRINKAGE = 0.01
_NOISE = 1.0
_POWER_FLOOR = 0.25


class Whiten(Layer):
    """Centres each electrode, decorrelates them as in the training trials, and turns loud trials
    down so that an artefact cannot make the network sure. (n_channels, n_times) in and out."""

    def __init__(self, epochs: Floats) -> None:
        super().__init__()
        centred = epochs - epochs.mean(axis=2, keepdims=True, dtype=float)
        covariances = centred @ centred.mT / centred.shape[2]
        powers = np.trace(covariances, axis1=1, axis2=2) + 1e-12
        typical = np.mean(covariances / powers[:, None, None], axis=0) * np.median(powers)
        values, vectors = np.linalg.eigh(typical)
        scales = (values + _SHRINKAGE * values.mean() + 1e-12) ** -0.5
        self._matrix = torch.tensor(vectors * scales @ vectors.T, dtype=torch.float32)

    def forward(self, x: Tensor) -> Tensor:
        x = self._matrix @ (x - x.mean(dim=2, keepdim=True))
        return x / ((x * x).mean(dim=(1, 2), keepdim=True) + _POWER_FLOOR).sqrt()

    def export(self, graph: Graph, source: str) -> str:
        centred = graph.apply("Sub", source, graph.apply("ReduceMean", source, axes=[2]))
        white = graph.apply("MatMul", constant(graph, self._matrix), centred)
        power = graph.apply("ReduceMean", graph.apply("Mul", white, white), axes=[1, 2])
        amplitude = graph.apply("Sqrt", graph.apply("Add", power, graph.constant(_POWER_FLOOR)))
        return graph.apply("Div", white, amplitude)


def _fully_connected(weights: Weights, epochs: Floats, n_classes: int) -> Layer:
    _, n_channels, n_times = epochs.shape
    return Chain(
        Whiten(epochs),
        Noise(_NOISE),
        Reshape(n_channels * n_times),
        weights((n_channels, n_times), (8, 8)),
        Relu(),
        weights((4, 4, 4), (4, 4, 4)),
        Relu(),
        _read_out(n_classes),
    )


def _recurrent(weights: Weights, epochs: Floats, n_classes: int) -> Layer:
    _, n_channels, n_times = epochs.shape
    frames = Frames(n_times, _FRAME_LENGTH)
    from_input = weights((n_channels, frames.length), (4 * 8, 8))
    from_state = weights((4, 4, 4), (4 * 4, 4, 4))
    return Chain(
        Whiten(epochs),
        Noise(_NOISE),
        frames,
        Lstm(frames.n_frames, from_input, from_state),
        _read_out(n_classes),
    )


def _read_out(n_classes: int) -> Layer:
    return Chain(Dropout(0.25), Dense(_UNITS, n_classes), Reshape(1, n_classes))


def fully_connected_design(weights: Weights) -> Design:
    """Two hidden layers of 64 units, `factorised` or `dense`, on the whitened epoch.

    After Rutkowski et al. 2019, "Brain correlates of task-load and dementia elucidation with tensor
    machine learning using oddball BCI paradigm".
    """
    optimiser = partial(torch.optim.AdamW, lr=5e-3, weight_decay=0.5, fused=True)
    return Design(partial(_fully_connected, weights), optimiser)


def recurrent_design(weights: Weights) -> Design:
    """An LSTM of 64 units on short frames of the whitened epoch.

    Both of its matrices are `factorised` or `dense`. After Rutkowski et al. 2019, "Brain correlates
    of task-load and dementia elucidation with tensor machine learning using oddball BCI paradigm".
    """
    optimiser = partial(torch.optim.AdamW, lr=1e-2, weight_decay=0.25, fused=True)
    return Design(partial(_recurrent, weights), optimiser, fewest_rounds=10)

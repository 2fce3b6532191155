"""Networks on images of phase coherence. One network sees each electrode's image in turn.

The paper gives no widths; ours are small because groups are few. Other differences:

- The electrodes' logits are averaged, since a group gives one message.
- A group's images are never split between training and testing: they share their trials.
- An image has a row for each Hz and 16 columns, not 21 by 717: neighbours are nearly the same.
- There is no VGG16 to compare with, since it needs pretrained weights.

Both networks see phase coherence alone, so they cannot find a response whose onset varies.

References
----------
Montilla-Trochez et al. 2019, "Convolutional neural network for cognitive task prediction from EEG's
auditory steady state responses".
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, max_pool2d

from cogmeter.eeg import Floats
from cogmeter.training.export import Graph
from cogmeter.training.networks.fit import Design
from cogmeter.training.networks.layers import Chain, Dense, Dropout, Layer, Relu, Reshape, constant

Pooling = Literal["AveragePool", "MaxPool"]

_STAGES: tuple[tuple[int, Pooling], ...] = (
    (8, "AveragePool"),
    (8, "AveragePool"),
    (16, "MaxPool"),
    (16, "MaxPool"),
)
_FEWEST_ROWS = 4


class Standardise(Layer):
    """One mean and spread for all pixels: a silent frequency must not be stretched into noise."""

    def __init__(self, images: Floats) -> None:
        super().__init__()
        self._mean, self._spread = float(images.mean()), float(images.std()) + 1e-6

    def forward(self, x: Tensor) -> Tensor:
        return (x - self._mean) / self._spread

    def export(self, graph: Graph, source: str) -> str:
        centred = graph.apply("Sub", source, graph.constant(self._mean))
        return graph.apply("Div", centred, graph.constant(self._spread))


class Convolution(Layer):
    """3×3, then batch normalisation, on (n_maps, n_frequencies, n_times)."""

    def __init__(self, n_in: int, n_out: int) -> None:
        super().__init__()
        self.kernels = nn.Conv2d(n_in, n_out, 3, padding=1, bias=False)
        self.norm = nn.BatchNorm2d(n_out, momentum=0.3)

    def forward(self, x: Tensor) -> Tensor:
        normalised: Tensor = self.norm(self.kernels(x))
        return normalised

    def export(self, graph: Graph, source: str) -> str:
        maps = graph.apply("Conv", source, constant(graph, self.kernels.weight), pads=[1] * 4)
        names = ("weight", "bias", "running_mean", "running_var")
        statistics = [constant(graph, getattr(self.norm, name)) for name in names]
        return graph.apply("BatchNormalization", maps, *statistics, epsilon=self.norm.eps)


class Pool(Layer):
    """Halves both axes, rounding up so that no edge is lost, but leaves enough rows to say at
    which frequency a response lies."""

    def __init__(self, operator: Pooling, n_rows: int, n_columns: int) -> None:
        super().__init__()
        self._operator = operator
        self._kernel = [2 if n_rows > _FEWEST_ROWS else 1, min(2, n_columns)]
        self.shape = -(-n_rows // self._kernel[0]), -(-n_columns // self._kernel[1])
        self._pads = [0, 0, n_rows % self._kernel[0], n_columns % self._kernel[1]]

    def forward(self, x: Tensor) -> Tensor:
        if self._operator == "AveragePool":
            return avg_pool2d(x, self._kernel, ceil_mode=True)
        return max_pool2d(x, self._kernel, ceil_mode=True)

    def export(self, graph: Graph, source: str) -> str:
        size = self._kernel
        return graph.apply(self._operator, source, kernel_shape=size, strides=size, pads=self._pads)


def convolutional(images: Floats, n_classes: int) -> Layer:
    """Builds four stages of convolution and pooling, and then a dense classifier.

    The training `images`, (n, n_channels, n_frequencies, n_times), set the input's scale. It gives
    logits (n, n_channels, n_classes): one vote for each electrode. After Montilla-Trochez et al.
    2019, "Convolutional neural network for cognitive task prediction from EEG's auditory steady
    state responses".
    """
    _, n_channels, n_rows, n_columns = images.shape
    layers: list[Layer] = [Standardise(images), Reshape(1, n_rows, n_columns)]
    n_maps = 1
    for width, operator in _STAGES:
        pool = Pool(operator, n_rows, n_columns)
        layers += [Convolution(n_maps, width), Relu(), pool]
        n_maps, (n_rows, n_columns) = width, pool.shape
    return Chain(*layers, _classifier((n_maps * n_rows * n_columns, 32), n_channels, n_classes))


def feed_forward(images: Floats, n_classes: int) -> Layer:
    """Builds the baseline for `convolutional`: two dense hidden layers on the flattened image.

    Its input, output and source are those of `convolutional`.
    """
    _, n_channels, n_rows, n_columns = images.shape
    sizes = (n_rows * n_columns, 64, 32)
    return Chain(Standardise(images), _classifier(sizes, n_channels, n_classes))


def _classifier(sizes: tuple[int, ...], n_channels: int, n_classes: int) -> Layer:
    """From flattened images, through hidden layers, to one vote for each electrode."""
    hidden = [Chain(Dropout(0.25), Dense(*pair), Relu()) for pair in pairwise(sizes)]
    return Chain(
        Reshape(sizes[0]), *hidden, Dense(sizes[-1], n_classes), Reshape(n_channels, n_classes)
    )


def design(build: Callable[[Floats, int], Layer]) -> Design:
    """How the network that `build` makes is trained: by RMSprop, in small batches.

    `build` takes the training features, (n_examples, ...), and the number of classes.
    """
    return Design(
        build,
        partial(torch.optim.RMSprop, lr=1e-3, alpha=0.9, weight_decay=1e-3),
        batch_size=8,
        steps_per_round=10,
        fewest_rounds=4,
        most_rounds=30,
        patience=4,
    )

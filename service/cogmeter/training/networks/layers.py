"""Layers that can write themselves into a graph. Shapes leave out the batch."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from cogmeter.training.export import Graph


class Layer(nn.Module, ABC):
    @abstractmethod
    def export(self, graph: Graph, source: str) -> str:
        """Adds what `forward` computes outside training, and returns the result's name."""


def constant(graph: Graph, values: Tensor) -> str:
    """Adds a tensor to a graph as a constant, and returns its name."""
    return graph.constant(values.detach().numpy())


def reshape(graph: Graph, source: str, *shape: int) -> str:
    """Adds a reshape to (n, *shape), where n takes whatever is left over."""
    return graph.apply("Reshape", source, graph.constant([-1, *shape]))


class Chain(Layer):
    def __init__(self, *layers: Layer) -> None:
        super().__init__()
        self.layers = layers
        self._registered = nn.ModuleList(layers)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers:
            x = layer(x)
        return x

    def export(self, graph: Graph, source: str) -> str:
        for layer in self.layers:
            source = layer.export(graph, source)
        return source


class Reshape(Layer):
    """What `shape` leaves over goes to the batch."""

    def __init__(self, *shape: int) -> None:
        super().__init__()
        self._shape = shape

    def forward(self, x: Tensor) -> Tensor:
        return x.reshape(-1, *self._shape)

    def export(self, graph: Graph, source: str) -> str:
        return reshape(graph, source, *self._shape)


class Relu(Layer):
    def forward(self, x: Tensor) -> Tensor:
        return torch.relu(x)

    def export(self, graph: Graph, source: str) -> str:
        return graph.apply("Relu", source)


class Dropout(nn.Dropout, Layer):
    def export(self, graph: Graph, source: str) -> str:
        return source


class Noise(Layer):
    """Gaussian, in training only. It acts on the next layer as a ridge penalty would."""

    def __init__(self, deviation: float) -> None:
        super().__init__()
        self._deviation = deviation

    def forward(self, x: Tensor) -> Tensor:
        return x + self._deviation * torch.randn_like(x) if self.training else x

    def export(self, graph: Graph, source: str) -> str:
        return source


class Affine(Layer):
    """(n_inputs,) to (n_outputs,). Subclasses differ in how they store the matrix."""

    def __init__(self, n_outputs: int) -> None:
        super().__init__()
        self.bias = nn.Parameter(torch.zeros(n_outputs))

    @abstractmethod
    def matrix(self) -> Tensor:
        """The weights as one matrix, (n_inputs, n_outputs)."""

    @abstractmethod
    def weights_in(self, graph: Graph) -> list[str]:
        """Adds the weights once, however often `multiply` then uses them. Returns their names."""

    @abstractmethod
    def multiply(self, graph: Graph, source: str, weights: list[str]) -> str:
        """Adds `source @ matrix`, without the bias: from (n, n_inputs) to (n, n_outputs)."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.addmm(self.bias, x, self.matrix())

    def export(self, graph: Graph, source: str) -> str:
        product = self.multiply(graph, source, self.weights_in(graph))
        return graph.apply("Add", product, constant(graph, self.bias))


class Dense(Affine):
    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__(n_outputs)
        self.weights = nn.Parameter(torch.randn(n_inputs, n_outputs) * starting_spread(n_inputs))

    def matrix(self) -> Tensor:
        return self.weights

    def weights_in(self, graph: Graph) -> list[str]:
        return [constant(graph, self.weights)]

    def multiply(self, graph: Graph, source: str, weights: list[str]) -> str:
        return graph.apply("MatMul", source, *weights)


def starting_spread(n_inputs: int) -> float:
    """The standard deviation of a matrix's entries before training.

    It is small, since brief training leaves much of the start in place.
    """
    return float(0.3 / n_inputs**0.5)


# Recurrent layers.

_ACTIVATIONS = ("Sigmoid", "Sigmoid", "Tanh", "Sigmoid")


class Frames(Layer):
    """(n_channels, n_times) to (n_frames, n_channels, length). Frames overlap if they must."""

    def __init__(self, n_times: int, length: int) -> None:
        super().__init__()
        self.length = min(length, n_times)
        self.n_frames = -(-n_times // self.length)
        starts = np.linspace(0, n_times - self.length, self.n_frames).round().astype(np.int64)
        self._times = torch.from_numpy(starts[:, None] + np.arange(self.length))

    def forward(self, x: Tensor) -> Tensor:
        return x[:, :, self._times].transpose(1, 2)

    def export(self, graph: Graph, source: str) -> str:
        frames = graph.apply("Gather", source, constant(graph, self._times), axis=2)
        return graph.apply("Transpose", frames, perm=[0, 2, 1, 3])


class Lstm(Layer):
    """A long short-term memory whose gates are any affine layers. The graph unrolls it.

    It takes (n_steps, ...) to the mean output over the steps, (n_units,). `from_input` and
    `from_state` each give 4 * n_units values: the input, forget, candidate and output gates.

    After Rutkowski et al. 2019, "Brain correlates of task-load and dementia elucidation with tensor
    machine learning using oddball BCI paradigm".
    """

    def __init__(self, n_steps: int, from_input: Affine, from_state: Affine) -> None:
        super().__init__()
        self.from_input, self.from_state = from_input, from_state
        self._n_steps, self._n_inputs = n_steps, len(from_input.matrix())
        self._n_units = len(from_state.bias) // 4
        # One bias learns. The other holds the forget gate open, so that early steps count.
        from_state.bias.requires_grad_(False)[self._n_units : 2 * self._n_units] = 1

    def forward(self, x: Tensor) -> Tensor:
        drive = self.from_input(x.reshape(-1, self._n_inputs)) + self.from_state.bias
        feedback = self.from_state.matrix()
        output = cell = total = torch.zeros(len(x), self._n_units)
        for step in drive.reshape(len(x), self._n_steps, -1).unbind(1):
            input_gate, forget_gate, candidate, output_gate = torch.addmm(
                step, output, feedback
            ).chunk(4, dim=1)
            cell = forget_gate.sigmoid() * cell + input_gate.sigmoid() * candidate.tanh()
            output = output_gate.sigmoid() * cell.tanh()
            total = total + output
        return total / self._n_steps

    def export(self, graph: Graph, source: str) -> str:
        drive = self.from_input.export(graph, reshape(graph, source, self._n_inputs))
        drive = graph.apply("Add", drive, constant(graph, self.from_state.bias))
        drive = reshape(graph, drive, self._n_steps, 4 * self._n_units)
        feedback, indices = self.from_state.weights_in(graph), [graph.constant(x) for x in range(4)]
        cell = graph.constant(0.0)
        outputs: list[str] = []
        for step in range(self._n_steps):
            gates = graph.apply("Gather", drive, graph.constant(step), axis=1)
            if outputs:
                recurrent = self.from_state.multiply(graph, outputs[-1], feedback)
                gates = graph.apply("Add", gates, recurrent)
            gates = reshape(graph, gates, 4, self._n_units)
            input_gate, forget_gate, candidate, output_gate = (
                graph.apply(activation, graph.apply("Gather", gates, index, axis=1))
                for activation, index in zip(_ACTIVATIONS, indices, strict=True)
            )
            kept, added = (
                graph.apply("Mul", forget_gate, cell),
                graph.apply("Mul", input_gate, candidate),
            )
            cell = graph.apply("Add", kept, added)
            outputs.append(graph.apply("Mul", output_gate, graph.apply("Tanh", cell)))
        return graph.apply("Mean", *outputs)


class TensorTrain(Affine):
    """A weight matrix stored as a train of small cores, one for each axis.

    A core is (rank_before, n_in, n_out, rank_after). The weight from (i1, i2, ...) to (j1, j2, ...)
    is the matrix product `core1[:, i1, j1] @ core2[:, i2, j2] @ ...`. `inputs` and `outputs` are
    the shapes of arrays that are passed flattened, and have the same number of axes.

    Equation 4 of Rutkowski et al. 2019, "Brain correlates of task-load and dementia elucidation
    with tensor machine learning using oddball BCI paradigm".
    """

    def __init__(self, inputs: Sequence[int], outputs: Sequence[int], rank: int) -> None:
        super().__init__(math.prod(outputs))
        self._n_inputs = math.prod(inputs)
        ranks = [1, *[rank] * (len(inputs) - 1), 1]
        # A weight sums prod(ranks) products of one entry from each core.
        spread = (starting_spread(self._n_inputs) / math.prod(ranks) ** 0.5) ** (1 / len(inputs))
        shapes = zip(ranks[:-1], inputs, outputs, ranks[1:], strict=True)
        self.cores = nn.ParameterList(torch.randn(shape) * spread for shape in shapes)

    def matrix(self) -> Tensor:
        """Training builds this once for a batch, which is quicker than a pass through each core."""
        product = torch.ones(1, 1, 1)
        for core in self.cores:
            product = torch.einsum("ijr,rmns->imjns", product, core).flatten(2, 3).flatten(0, 1)
        return product[..., 0]

    def weights_in(self, graph: Graph) -> list[str]:
        """Adds each core as a matrix, (n_out * rank_after, rank_before * n_in)."""
        return [constant(graph, core.flatten(2).flatten(0, 1).T) for core in self.cores]

    def multiply(self, graph: Graph, source: str, weights: list[str]) -> str:
        # Finished output axes join the batch, so the next core's axes are always adjacent.
        n_waiting = self._n_inputs
        for core, name in zip(self.cores, weights, strict=True):
            rank, n_in = core.shape[:2]
            n_waiting //= n_in
            source = graph.apply("MatMul", name, reshape(graph, source, rank * n_in, n_waiting))
        return reshape(graph, source, len(self.bias))


Weights = Callable[[Sequence[int], Sequence[int]], Affine]
"""Makes a layer from the shapes of its input and output."""


def factorised(inputs: Sequence[int], outputs: Sequence[int]) -> Affine:
    """A tensor-train layer of rank 4, between two shapes with the same number of axes."""
    return TensorTrain(inputs, outputs, rank=4)


def dense(inputs: Sequence[int], outputs: Sequence[int]) -> Affine:
    """A layer with a full matrix, to compare with `factorised`. Only the shapes' products count."""
    return Dense(math.prod(inputs), math.prod(outputs))

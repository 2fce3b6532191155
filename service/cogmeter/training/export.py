"""Writes fitted classifiers as ONNX graphs from `features` to `probabilities`."""

from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike
from onnx import NodeProto, TensorProto, checker, helper, numpy_helper

from cogmeter.eeg import Floats

_OPSET, _IR_VERSION = 17, 8  # old enough for every onnxruntime that we allow


class Graph:
    """Each method adds a node and returns the name of its output."""

    INPUT = "features"

    def __init__(self, *shape: int) -> None:
        """`shape` is that of one estimate's features."""
        self._shape = shape
        self._nodes: list[NodeProto] = []
        self._constants: list[TensorProto] = []

    def constant(self, values: ArrayLike) -> str:
        """Adds a constant, and returns its name. Signed integers become int64, the rest float32."""
        array = np.asarray(values)
        array = array.astype(np.int64 if array.dtype.kind == "i" else np.float32)
        self._constants.append(numpy_helper.from_array(array, f"constant{len(self._constants)}"))
        return self._constants[-1].name

    def apply(self, operator: str, *inputs: str, **attributes: Any) -> str:
        """Adds an operator of ONNX opset 17, such as `MatMul`, and returns its output's name.

        `inputs` are names that other methods returned, or `Graph.INPUT`.
        """
        output = f"value{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, inputs, [output], **attributes))
        return output

    def affine(self, source: str, weights: Floats, bias: Floats) -> str:
        """Adds `source @ weights + bias`, of shapes (n, n_in), (n_in, n_out) and (n_out,)."""
        return self.apply("Gemm", source, self.constant(weights), self.constant(bias))

    def finish(self, logits: str, n_classes: int) -> bytes:
        """Adds the softmax of `logits`, (n, n_classes), and returns the checked ONNX file."""
        softmax = helper.make_node("Softmax", [logits], ["probabilities"], axis=1)
        graph = helper.make_graph(
            [*self._nodes, softmax],
            "classifier",
            [helper.make_tensor_value_info(self.INPUT, TensorProto.FLOAT, ["n", *self._shape])],
            [helper.make_tensor_value_info("probabilities", TensorProto.FLOAT, ["n", n_classes])],
            self._constants,
        )
        model = helper.make_model(
            graph, opset_imports=[helper.make_opsetid("", _OPSET)], ir_version=_IR_VERSION
        )
        checker.check_model(model)
        return bytes(model.SerializeToString())


def class_logits(classifier: Any) -> tuple[Floats, Floats]:
    """A fitted scikit-learn linear classifier as one logit for each class, also where it has two.

    Returns weights (n_features, n_classes) and bias (n_classes,).
    """
    weights, bias = classifier.coef_.T, classifier.intercept_
    if len(bias) == 1:
        return np.hstack([-weights, weights]) / 2, np.hstack([-bias, bias]) / 2
    return weights, bias


# Functions of symmetric positive matrices in ONNX, which has products but no eigenvalues.

# Three square roots bring eigenvalues from 1e-5 of the trace up to a quarter of it. Each
# Newton-Schulz step gains a factor of 2.25 on the smallest, and the last four converge.
_STEPS_PER_ROOT = (19, 12, 8)
_LOGARITHM = Chebyshev.interpolate(np.log, 12, domain=(0.2, 1.0))


def trace(graph: Graph, matrices: str, size: int) -> str:
    """Adds the trace of each matrix: from (n, size, size) to (n, 1, 1)."""
    diagonal = graph.apply("Mul", matrices, graph.constant(np.eye(size)))
    return graph.apply("ReduceSum", diagonal, graph.constant([1, 2]))


def logarithm(graph: Graph, matrices: str, size: int) -> str:
    """Adds the matrix logarithm, by inverse scaling and squaring.

    Input and result are (n, size, size). The matrices must be symmetric, with eigenvalues above
    1e-5 of the trace.
    """
    identity = graph.constant(np.eye(size))
    scale = trace(graph, matrices, size)
    root = graph.apply("Div", matrices, scale)
    for n_steps in _STEPS_PER_ROOT:
        root = _square_root(graph, root, identity, size, n_steps)
    of_root = _chebyshev(graph, root, size)
    of_scale = graph.apply("Mul", graph.apply("Log", scale), identity)
    doubled = graph.apply("Mul", of_root, graph.constant(2.0 ** len(_STEPS_PER_ROOT)))
    return graph.apply("Add", doubled, of_scale)


def _square_root(graph: Graph, matrices: str, identity: str, size: int, n_steps: int) -> str:
    """The coupled Newton-Schulz iteration, for eigenvalues between 0 and 1."""
    half, one_and_a_half = graph.constant(0.5), graph.constant(1.5 * np.eye(size))
    root, inverse_root = matrices, identity
    for _ in range(n_steps):
        product = graph.apply("MatMul", inverse_root, root)
        step = graph.apply("Sub", one_and_a_half, graph.apply("Mul", product, half))
        root = graph.apply("MatMul", root, step)
        inverse_root = graph.apply("MatMul", step, inverse_root)
    return root


def _chebyshev(graph: Graph, matrices: str, size: int) -> str:
    """Sums a Chebyshev series by Clenshaw's recurrence."""
    offset, gain = _LOGARITHM.mapparms()
    scaled = graph.apply("Mul", matrices, graph.constant(gain))
    mapped = graph.apply("Add", scaled, graph.constant(offset * np.eye(size)))
    twice = graph.apply("Add", mapped, mapped)
    last = before = graph.constant(np.zeros((size, size)))
    for degree, coefficient in reversed(list(enumerate(_LOGARITHM.coef))):
        product = graph.apply("MatMul", twice if degree else mapped, last)
        constant = graph.constant(coefficient * np.eye(size))
        last, before = graph.apply("Add", graph.apply("Sub", product, before), constant), last
    return last

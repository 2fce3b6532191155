"""Turns a graph that another tool wrote into one that a bundle may hold.

Exporters compute shapes at run time, which `check_graph` cannot bound. With a batch of one, every
shape is known beforehand, so those parts are worked out here and replaced by their results.
"""

import math
import warnings
from collections import deque
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, NDArray
from onnx import ModelProto, NodeProto, TensorProto, TypeProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from cogmeter.eeg import Floats
from cogmeter.models import ml_operators
from cogmeter.models.graph_check import MAX_NODES, MAX_VALUES, check_node, check_not_external

_FOLDED = (
    "Abs Add And Cast Ceil Concat Constant ConstantOfShape Div Equal Expand Flatten Floor "
    "Gather Greater GreaterOrEqual Identity Less LessOrEqual Max Min Mod Mul Neg Not Or Pow Range "
    "Reciprocal ReduceProd Reshape Slice Split Sqrt Squeeze Sub Tile Transpose Trilu Unsqueeze "
    "Where"
)
"""Operators whose work grows only with the size of their inputs and result."""
_REARRANGING = {"Cast", "Flatten", "Gather", "Identity", "Reshape", "Squeeze", "Unsqueeze"}
_LARGEST_SHAPE_DATA = 1024
_IR_VERSION = 8


class ForeignGraph:
    """A copy for one estimate, whose input is `features`, (1, *shape). Faults are `ValueError`s.

    `own_shape` is the shape in which the graph's input `source` takes those values.
    """

    def __init__(
        self, model: ModelProto, source: str, shape: tuple[int, ...], own_shape: tuple[int, ...]
    ) -> None:
        if model.functions or model.graph.sparse_initializer:
            raise ValueError("it has functions or sparse weights")
        self._opsets = {x.domain: x.version for x in model.opset_import}
        self._opsets.setdefault("", self._opsets.get("ai.onnx", 17))
        self._shape = (1, *shape)
        self._nodes: list[NodeProto] = []
        self._constants: dict[str, NDArray[Any]] = {}
        self._types = {"features": helper.make_tensor_type_proto(TensorProto.FLOAT, self._shape)}
        self._n_values = self._n_seen = 0
        self._add(
            helper.make_node("Reshape", ["features", self.constant(own_shape)], [_own(source)])
        )
        self.outputs = [_own(x.name) for x in model.graph.output]
        self._take(model.graph)

    def shape_of(self, name: str) -> tuple[int, ...] | None:
        """None unless every size is known."""
        tensor = self._types.get(name, TypeProto()).tensor_type
        if not (
            tensor.HasField("shape") and all(x.HasField("dim_value") for x in tensor.shape.dim)
        ):
            return None
        return tuple(x.dim_value for x in tensor.shape.dim)

    def last_operator(self, name: str) -> str:
        """The operator that gave these values, before any that only rearranged them."""
        for node in reversed(self._nodes):
            if name in node.output:
                if node.op_type not in _REARRANGING:
                    return str(node.op_type)
                name = node.input[0]
        return ""

    def constant(self, values: ArrayLike) -> str:
        """Adds a constant, and returns its name. Integers become int64, the rest float32."""
        array, name = np.asarray(values), f"constant{len(self._constants)}"
        self._keep(name, array.astype(np.int64 if array.dtype.kind == "i" else np.float32))
        return name

    def apply(self, operator: str, *inputs: str, **attributes: Any) -> str:
        """Adds an operator that is the same in every opset, and returns its output's name."""
        name = f"value{len(self._types)}"
        self._add(helper.make_node(operator, inputs, [name], **attributes))
        return name

    def as_row(self, name: str) -> str:
        return self.apply("Reshape", name, self.constant([1, -1]))

    def affine(self, row: str, weights: Floats, bias: ArrayLike) -> str:
        product = self.apply("MatMul", row, self.constant(weights))
        return self.apply("Add", product, self.constant(bias))

    def normalised(self, row: str, n_columns: int) -> str:
        """Adds the step that makes a row of rough probabilities add up to one."""
        row = self.apply("Add", self.apply("Relu", row), self.constant(1e-12))
        total = self.apply("MatMul", row, self.constant(np.ones((n_columns, 1))))
        return self.apply("Div", row, total)

    def finish(self, result: str) -> bytes:
        """The ONNX file with `result` as its output `probabilities`, and only what that needs."""
        nodes, needed = [helper.make_node("Identity", [result], ["probabilities"])], {result}
        for node in reversed(self._nodes):
            if needed.intersection(node.output):
                nodes.append(node)
                needed.update(filter(None, node.input))
        for node in reversed(nodes):
            check_node(node)
        graph = helper.make_graph(
            nodes[::-1],
            "classifier",
            [helper.make_tensor_value_info("features", TensorProto.FLOAT, self._shape)],
            [helper.make_tensor_value_info("probabilities", TensorProto.FLOAT, [1, "n"])],
            [numpy_helper.from_array(x, k) for k, x in self._constants.items() if k in needed],
        )
        domains = sorted({node.domain for node in nodes})
        opsets = [helper.make_opsetid(x, self._opsets[x]) for x in domains]
        model = helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION)
        return bytes(model.SerializeToString())

    def _take(self, graph: onnx.GraphProto) -> None:
        waiting = deque(self._open(graph))
        while waiting:
            node = waiting.popleft()
            if node.op_type == "If" and node.input[0] in self._constants:
                # PyTorch writes one for a `squeeze` whose size it does not know.
                side = "then_branch" if self._constants[node.input[0]].all() else "else_branch"
                branch = helper.get_node_attr_value(node, side)
                ends = zip(branch.output, node.output, strict=True)
                joins = [helper.make_node("Identity", [_own(x.name)], [y]) for x, y in ends]
                waiting.extendleft(reversed([*self._open(branch), *joins]))
            elif node.op_type == "CastLike" and node.input[1] in self._types:
                element = self._types[node.input[1]].tensor_type.elem_type
                self._add(helper.make_node("Cast", node.input[:1], node.output, to=element))
            elif node.op_type == "Dropout":
                self._add(helper.make_node("Identity", node.input[:1], node.output[:1]))
            elif node.op_type == "ArrayFeatureExtractor":
                inputs = node.input[0], self.apply("Reshape", node.input[1], self.constant([-1]))
                self._add(helper.make_node("Gather", inputs, node.output, axis=-1))
            else:
                self._add(node)

    def _open(self, graph: onnx.GraphProto) -> list[NodeProto]:
        """Keeps the weights, and copies the nodes without names or notes, which can hold paths."""
        self._n_seen += len(graph.node)
        if self._n_seen > 5 * MAX_NODES:
            raise ValueError(f"it has more than {MAX_NODES:,} operators")
        held = [a.t for node in graph.node for a in node.attribute if a.HasField("t")]
        for tensor in (*graph.initializer, *held):
            check_not_external(tensor)
        for tensor in graph.initializer:
            self._keep(_own(tensor.name), numpy_helper.to_array(tensor))
        return [
            NodeProto(
                op_type=x.op_type,
                domain="" if x.domain == "ai.onnx" else x.domain,
                input=map(_own, x.input),
                output=map(_own, x.output),
                attribute=x.attribute,
            )
            for x in graph.node
        ]

    def _keep(self, name: str, array: NDArray[Any]) -> None:
        self._constants[name] = array
        element = helper.np_dtype_to_tensor_dtype(array.dtype)
        self._types[name] = helper.make_tensor_type_proto(element, array.shape)

    def _add(self, node: NodeProto) -> None:
        inputs = [name for name in node.input if name]
        shape = self.shape_of(inputs[0]) if inputs else None
        if node.op_type in ("Shape", "Size") and shape is not None:
            ends = {x.name: x.i for x in node.attribute}
            part = shape[ends.get("start") : ends.get("end")]
            sizes = part if node.op_type == "Shape" else math.prod(shape)
            self._keep(node.output[0], np.array(sizes, np.int64))
            return
        self._infer(node, inputs, shape)
        shapes = [self.shape_of(name) for name in node.output]
        if any(size < 0 for x in shapes for size in x or ()):
            raise ShapeError(f"its {node.op_type} needs a larger input")
        is_constant = all(name in self._constants for name in inputs) and None not in shapes
        is_sparse = any(x.HasField("sparse_tensor") for x in node.attribute)
        if not (is_constant and node.op_type in _FOLDED.split()) or node.domain or is_sparse:
            if any(0 in (x or ()) for x in shapes):
                raise ShapeError(f"its {node.op_type} needs a larger input")
            self._nodes.append(node)
            return
        self._n_values += sum(math.prod(x or ()) for x in shapes)
        self._n_values += sum(self._constants[name].size for name in inputs)
        if self._n_values > 2 * MAX_VALUES:
            raise ValueError(f"it needs memory for more than {MAX_VALUES:,} values")
        try:
            with warnings.catch_warnings(action="ignore"):
                evaluator = ReferenceEvaluator(node, opsets=self._opsets)
                results = evaluator.run(None, {name: self._constants[name] for name in inputs})
        except Exception as error:  # The operators' errors share no base.
            raise ValueError(f"its {node.op_type} fails ({error})") from None
        for name, result in zip(node.output, results, strict=True):
            self._keep(name, np.asarray(result))

    def _infer(self, node: NodeProto, inputs: list[str], shape: tuple[int, ...] | None) -> None:
        """An unknown operator leaves its results unknown. It matters only if they are needed."""
        if node.domain == ml_operators.DOMAIN and node.op_type in ml_operators.OPERATORS and shape:
            n_columns = ml_operators.MlNode(node).n_columns or shape[-1]
            result = helper.make_tensor_type_proto(TensorProto.FLOAT, (shape[0], n_columns))
            self._types[node.output[-1]] = result
        is_known = not node.domain and onnx.defs.has(node.op_type)
        is_flat = not any(x.HasField("g") or x.graphs for x in node.attribute)
        if not (is_known and is_flat and all(name in self._types for name in inputs)):
            return
        small = [x for x in inputs if x in self._constants]
        small = [x for x in small if self._constants[x].size <= _LARGEST_SHAPE_DATA]
        try:
            self._types |= onnx.shape_inference.infer_node_outputs(
                onnx.defs.get_schema(node.op_type, self._opsets[""]),
                node,
                {name: self._types.get(name, TypeProto()) for name in node.input},
                {name: numpy_helper.from_array(self._constants[name], name) for name in small},
                opset_imports=[helper.make_opsetid("", self._opsets[""])],
            )
        except Exception as error:  # The native library's errors share no base.
            cause = " ".join(str(error).split())[:200]
            raise ShapeError(f"its {node.op_type} does not fit its input ({cause})") from None


class ShapeError(ValueError):
    """The graph cannot take an input of this shape."""


def _own(name: str) -> str:
    """Keeps the graph's own names apart from ours. An empty name is an input left out."""
    return name and f"own/{name}"

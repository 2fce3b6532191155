"""Decides whether an untrusted ONNX graph is safe to hand to ONNX Runtime.

A graph passes if it is a flat list of plain operators whose every shape is known beforehand.
That bounds its memory and time, which a list of operators alone cannot: one broadcast `Add` of a
row and a column asks for their product.
"""

import math
import re
from collections.abc import Mapping

from cogmeter.process.native import loading

with loading("ONNX", "onnx"):
    import onnx
    from onnx import GraphProto, ModelProto, NodeProto, TensorProto, helper

    from cogmeter.models import ml_operators

OPERATORS = {
    "arithmetic": "Abs Add Clip Div Erf Exp Log Max Mean Min Mul Neg Pow Reciprocal Sqrt Sub Sum "
    "Cos Sign Sin",
    "choice": "And Cast Equal Greater GreaterOrEqual IsNaN Less LessOrEqual Not Or Where",
    "activation": "Elu Gelu LeakyRelu LogSoftmax Relu Sigmoid Softmax Softplus Tanh "
    "Celu HardSigmoid HardSwish Mish PRelu Selu Softsign",
    "layer": "AveragePool BatchNormalization Conv Gemm GlobalAveragePool GlobalMaxPool "
    "LayerNormalization MatMul MaxPool ConvTranspose Einsum InstanceNormalization LpNormalization",
    "recurrent": "GRU LSTM RNN",
    "reduction": "ReduceL2 ReduceMax ReduceMean ReduceMin ReduceSum ReduceL1 ReduceLogSumExp "
    "ReduceSumSquare",
    "arrangement": "Concat Constant Flatten Gather Identity Reshape Slice Split Squeeze "
    "Transpose Unsqueeze Expand Pad Tile",
}
MAX_NODES = 20_000
MAX_VALUES = 2**26
"""Weights and intermediate results together, for one estimate."""
MAX_MULTIPLICATIONS = 2**28

_ALLOWED = frozenset(" ".join(OPERATORS.values()).split())
_RESULT_TYPES = {TensorProto.FLOAT, TensorProto.BOOL}
_PLAIN_ATTRIBUTE_FIELDS = {
    "name",
    "type",
    "doc_string",
    "f",
    "i",
    "s",
    "t",
    "floats",
    "ints",
    "strings",
}
_DIVISORS = {"strides", "dilations", "kernel_shape", "group", "num_outputs", "hidden_size"}
_WEIGHT_TYPES = {TensorProto.FLOAT, TensorProto.INT32, TensorProto.INT64, TensorProto.BOOL}
_EQUATION = re.compile(rb"(\.\.\.)?[a-zA-Z]{0,8}(,(\.\.\.)?[a-zA-Z]{0,8})?->(\.\.\.)?[a-zA-Z]{0,8}")

_Shapes = Mapping[str, tuple[int, ...]]


def check_graph(content: bytes, input_shape: tuple[int, ...]) -> None:
    """Checks a serialised ONNX graph without running it. `input_shape` is one estimate's.

    Raises `ValueError` with the cause, if the graph is invalid, unsafe or too costly.
    """
    try:
        model = ModelProto.FromString(content)
    except Exception:  # Which errors protobuf raises depends on its backend.
        raise ValueError("it is not ONNX") from None
    _check_structure(model)
    for tensor in model.graph.initializer:
        _check_tensor(tensor)
    for node in model.graph.node:
        check_node(node)
    _check_validity(model, input_shape)
    ml_nodes = _replace_ml_nodes(model.graph)
    shapes = _infer_shapes(model)
    for ml_node in ml_nodes:
        ml_node.check(shapes[ml_node.source])
    if sum(map(math.prod, shapes.values())) + sum(x.n_values for x in ml_nodes) > MAX_VALUES:
        raise ValueError(f"it needs memory for more than {MAX_VALUES:,} values")
    if sum(_multiplications(node, shapes) for node in model.graph.node) > MAX_MULTIPLICATIONS:
        raise ValueError(
            f"it needs more than {MAX_MULTIPLICATIONS:,} multiplications for one estimate, which "
            "is too slow for real time"
        )


def _check_structure(model: ModelProto) -> None:
    n_bytes = model.ByteSize()
    model.DiscardUnknownFields()
    if model.ByteSize() != n_bytes:  # ONNX Runtime might know what we could not look into.
        raise ValueError("it has fields that the installed onnx package does not know")
    if model.functions or model.training_info or model.graph.sparse_initializer:
        raise ValueError("it has functions, training steps or sparse weights")
    if len(model.graph.node) > MAX_NODES:
        raise ValueError(f"it has more than {MAX_NODES:,} operators")
    ends = [[value.name for value in side] for side in (model.graph.input, model.graph.output)]
    if ends != [["features"], ["probabilities"]]:
        raise ValueError("it must have one input, `features`, and one output, `probabilities`")


def check_not_external(tensor: TensorProto) -> None:
    if tensor.external_data or tensor.data_location != TensorProto.DEFAULT:
        raise ValueError("it refers to external data")


def _check_tensor(tensor: TensorProto) -> None:
    check_not_external(tensor)
    if tensor.data_type not in _WEIGHT_TYPES or any(size < 0 for size in tensor.dims):
        raise ValueError("a weight is not an array of float32, int32 or int64")


def check_node(node: NodeProto) -> None:
    """Raises `ValueError` unless the operator is allowed, and has only plain attributes."""
    if node.domain not in ("", "ai.onnx", ml_operators.DOMAIN):
        raise ValueError(
            f"it uses the custom domain {node.domain[:40]!r} for the operator {node.op_type[:40]!r}"
        )
    allowed = ml_operators.OPERATORS if node.domain == ml_operators.DOMAIN else _ALLOWED
    if node.op_type not in allowed:
        raise ValueError(f"the operator {node.op_type[:40]!r} is not allowed")
    for attribute in node.attribute:
        if {field.name for field, _ in attribute.ListFields()} - _PLAIN_ATTRIBUTE_FIELDS:
            raise ValueError(f"a {node.op_type} holds a subgraph or another nested value")
        if attribute.HasField("t"):
            _check_tensor(attribute.t)
        # Native code divides by these and allocates by them.
        sizes = attribute.ints or [attribute.i]
        if attribute.name in _DIVISORS and not all(0 < size <= 2**16 for size in sizes):
            raise ValueError(f"a {node.op_type} has impossible {attribute.name}")
        if attribute.name == "equation" and not _EQUATION.fullmatch(attribute.s.replace(b" ", b"")):
            raise ValueError("an Einsum has more than two inputs, or an implicit result")


def _check_validity(model: ModelProto, input_shape: tuple[int, ...]) -> None:
    dims = model.graph.input[0].type.tensor_type.shape.dim
    declared = tuple(dim.dim_value for dim in dims[1:])
    if not dims or declared != input_shape:
        raise ValueError(
            f"it takes features of shape {declared[:8]}, and the manifest gives {input_shape}"
        )
    dims[0].dim_value = 1
    try:
        onnx.checker.check_model(model)
    except Exception as error:  # The native library's errors share no base.
        raise ValueError(f"it is not a valid graph ({str(error).strip()[:200]})") from None


def _replace_ml_nodes(graph: GraphProto) -> list[ml_operators.MlNode]:
    """Puts a plain operator with the same shape of result in the place of each: ONNX infers none.

    A classifier's labels go, so a graph that uses them fails.
    """
    found, labels = [], set()
    names = {x.name for x in graph.initializer} | {x for node in graph.node for x in node.output}
    for node in graph.node:
        if node.domain != ml_operators.DOMAIN:
            continue
        found.append(ml_node := ml_operators.MlNode(node))
        labels.update(node.output[:-1])
        plain = helper.make_node("Identity", [ml_node.source], [ml_node.result])
        if n_columns := ml_node.n_columns:
            if (columns := f"columns of {ml_node.result}") in names:
                raise ValueError("it uses a reserved name")
            graph.input.append(
                helper.make_tensor_value_info(columns, TensorProto.INT64, [n_columns])
            )
            plain = helper.make_node("Gather", [ml_node.source, columns], [ml_node.result], axis=1)
        node.CopyFrom(plain)
    if labels & {"probabilities", *(x for node in graph.node for x in node.input)} - {""}:
        raise ValueError("it computes with a classifier's labels")
    return found


def _infer_shapes(model: ModelProto) -> _Shapes:
    graph = model.graph
    try:
        # What the graph claims about its own shapes is no evidence.
        del graph.value_info[:], graph.output[:]
        graph = onnx.shape_inference.infer_shapes(model, check_type=True, strict_mode=True).graph
    except Exception as error:  # The native library's errors share no base.
        raise ValueError(f"it is not a valid graph ({str(error).strip()[:200]})") from None
    return _static_shapes(graph)


def _static_shapes(graph: GraphProto) -> _Shapes:
    shapes = {tensor.name: tuple(tensor.dims) for tensor in graph.initializer}
    types = {value.name: value.type.tensor_type for value in (*graph.input, *graph.value_info)}
    for name, tensor in types.items():
        dims = tensor.shape.dim
        if tensor.HasField("shape") and all(dim.dim_value > 0 for dim in dims):
            shapes[name] = tuple(dim.dim_value for dim in dims)
    for node in graph.node:
        for name in filter(None, node.output):
            if name not in shapes or name not in types:
                raise ValueError(f"the size of a {node.op_type}'s result is not fixed")
            # Integer arithmetic can trap, and could compute shapes.
            if node.op_type != "Constant" and types[name].elem_type not in _RESULT_TYPES:
                raise ValueError(f"a {node.op_type} does not give float32")
    return shapes


def _multiplications(node: NodeProto, shapes: _Shapes) -> int:
    if node.op_type in OPERATORS["recurrent"].split():  # Every step uses every weight.
        n_weights = sum(math.prod(shapes[name]) for name in node.input[1:3])
        return math.prod(shapes[node.input[0]][:2]) * n_weights
    if node.op_type == "ConvTranspose":
        n_each = math.prod(shapes[node.input[1]][1:])
        return n_each * math.prod(shapes[node.input[0]]) + math.prod(shapes[node.output[0]])
    if node.op_type == "Einsum":
        each = _summed_size(node, shapes)
    elif node.op_type == "Conv":
        each = math.prod(shapes[node.input[1]][1:])
    elif node.op_type == "MatMul":
        each = shapes[node.input[0]][-1]
    elif node.op_type == "Gemm":
        transposed = any(a.name == "transA" and a.i for a in node.attribute)
        each = shapes[node.input[0]][0 if transposed else 1]
    else:
        kernel = [size for a in node.attribute if a.name == "kernel_shape" for size in a.ints]
        each = math.prod(kernel) * len(node.input)
    n_read = sum(math.prod(shapes.get(name, ())) for name in node.input)
    return n_read + each * math.prod(shapes.get(node.output[0], ()))


def _summed_size(einsum: NodeProto, shapes: _Shapes) -> int:
    """How many products go into each value of the result."""
    terms, result = helper.get_node_attr_value(einsum, "equation").replace(b" ", b"").split(b"->")
    if b"." in terms and b"." not in result:
        raise ValueError("an Einsum sums over axes without names")
    sizes: dict[int, int] = {}
    for term, name in zip(terms.split(b","), einsum.input, strict=True):
        for axis, size in zip(term.lstrip(b".")[::-1], shapes[name][::-1], strict=False):
            sizes[axis] = max(size, sizes.get(axis, 1))
    return math.prod(size for axis, size in sizes.items() if axis not in result)

"""Runs the usual graph, a linear model, in NumPy.

ONNX Runtime and `onnx` each take over 20 MB, a fifth of the daemon, and this is one product. Only
what `training.export` writes is recognised, byte for byte. Any other graph goes to ONNX Runtime.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cogmeter.eeg import Floats

# Field numbers in onnx.proto.
_GRAPH, _NODE, _INITIALIZER = 7, 1, 5
_DIMS, _DATA_TYPE, _NAME, _RAW_DATA = 1, 2, 8, 9
_FLOAT = 1
_NODES = [
    b'\n\x08features\n\tconstant0\n\tconstant1\x12\x06value0"\x04Gemm',
    b'\n\x06value0\x12\rprobabilities"\x07Softmax*\x0b\n\x04axis\x18\x01\xa0\x01\x02',
]


class LinearGraph(NamedTuple):
    weights: Floats
    """(n_features, n_classes)"""
    bias: Floats

    def outputs(self, inputs: Floats) -> Floats:
        """The softmax of `inputs @ weights + bias`, from (n, n_features) to (n, n_classes)."""
        rows = []
        # In Python, which for the one row of a live estimate is several times quicker.
        for logits in (inputs @ self.weights + self.bias).tolist():
            largest = max(logits)
            odds = [math.exp(x - largest) for x in logits]
            total = sum(odds)
            rows.append([x / total for x in odds])
        return np.array(rows).reshape(-1, len(self.bias))


def read_linear(graph: bytes) -> LinearGraph | None:
    """The weights of an ONNX file that is trusted or has passed `check_graph`, if it is linear."""
    if _NODES[0] not in graph:
        return None
    try:
        [content] = _fields(graph)[_GRAPH]
        fields = _fields(content)
        tensors = dict(map(_tensor, fields[_INITIALIZER]))
        found = LinearGraph(tensors[b"constant0"], tensors[b"constant1"])
    except (ValueError, TypeError, LookupError):
        return None
    is_linear = fields[_NODE] == _NODES and found.weights.shape[1:] == found.bias.shape != ()
    return found if is_linear else None


def _tensor(message: bytes) -> tuple[bytes, Floats]:
    fields = _fields(message)
    [name], [data], [data_type] = fields[_NAME], fields[_RAW_DATA], fields[_DATA_TYPE]
    if _varint(data_type, 0)[0] != _FLOAT:
        raise ValueError("it is not float32")
    shape = [_varint(x, 0)[0] for x in fields[_DIMS]]
    return name, np.frombuffer(data, "<f4").reshape(shape).astype(float, order="F")


def _fields(message: bytes) -> dict[int, list[bytes]]:
    """The values of a protobuf message, still encoded, by the number of their field."""
    fields, at = defaultdict(list), 0
    while at < len(message):
        key, start = _varint(message, at)
        number, at = _varint(message, start)
        if key % 8 == 2:
            start, at = at, at + number
        elif key % 8:
            raise ValueError("it has a field of fixed width")
        fields[key // 8].append(message[start:at])
    return fields


def _varint(message: bytes, start: int) -> tuple[int, int]:
    """Its value, and where it ends."""
    stop = start + 1
    while message[stop - 1] >= 0x80:
        stop += 1
    return sum((x & 0x7F) << 7 * n for n, x in enumerate(message[start:stop])), stop

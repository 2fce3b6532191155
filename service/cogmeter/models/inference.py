"""From features to class probabilities, with ONNX Runtime unless the graph is linear.

ONNX has no eigendecomposition, so `Anchors` does the Riemannian geometry ahead of the graph.
"""

import io
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from cogmeter.eeg import Floats
from cogmeter.features.covariance import (
    as_matrices,
    inverse_root,
    squared_distances,
    tangent_vectors,
)
from cogmeter.models.linear import read_linear
from cogmeter.process.native import loading

Measure = Literal["distance", "tangent"]

_STORED_TYPE = np.dtype("<f8")
_MAX_MULTIPLICATIONS = 2**28
_EIGENVALUE_LIMIT = 1e6
_LARGEST_LOGIT = 12.0


class Anchors:
    """Fitted covariance matrices, from which a window's covariances are measured.

    `points` is (n_points, n_bands, n_channels, n_channels). For the measure `distance` (minimum
    distance to the mean) they are the classes' centroids, and for `tangent` the tangent space's one
    reference. After Barachant et al. 2012, "Multiclass brain-computer interface classification by
    Riemannian geometry".
    """

    def __init__(self, measure: Measure, points: Floats) -> None:
        self.measure = measure
        self._points = points
        self._inverse_roots = inverse_root(points)
        n_points, n_bands, n_channels, _ = points.shape
        n_entries = n_channels * (n_channels + 1) // 2
        self.n_outputs = n_points * n_bands * (n_entries if measure == "tangent" else 1)

    def apply(self, features: Floats) -> Floats:
        """Measures windows, (n, n_features) from `RecentredExtractor`, from the points.

        Returns (n, n_outputs): squared distances for each point and band, or tangent vectors.
        """
        measure = tangent_vectors if self.measure == "tangent" else squared_distances
        outputs = np.empty((len(features), self.n_outputs))
        for index, row in enumerate(features):  # one at a time, which bounds the memory
            matrices = as_matrices(row[None], self._points.shape[-1])
            outputs[index] = measure(matrices, self._inverse_roots).ravel()
        return outputs

    def as_npy(self) -> bytes:
        """The points as a member of a bundle, which `read_points` reads."""
        return as_npy(np.asarray(self._points, _STORED_TYPE))


def as_npy(array: Floats) -> bytes:
    """An array as a `.npy` member of a bundle, with its dtype and without pickles."""
    file = io.BytesIO()
    np.save(file, np.ascontiguousarray(array), allow_pickle=False)
    return file.getvalue()


def read_npy(content: bytes, shape: tuple[int, ...], dtype: np.dtype[np.floating]) -> Floats:
    """Reads an untrusted `.npy` file. Any other shape or dtype is a `ValueError`."""
    file = io.BytesIO(content)
    try:
        np.lib.format.read_magic(file)
        # np.load would allocate whatever size the header claims.
        header = np.lib.format.read_array_header_1_0(file)
    except Exception:  # The header is a Python literal, whose parser's errors share no base.
        raise ValueError("it is not an array in .npy format 1") from None
    data = file.read()
    if header != (shape, False, dtype) or len(data) != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"it is not an array of {dtype.name} with shape {shape}")
    return np.frombuffer(data, dtype).reshape(shape)


def read_points(content: bytes, shape: tuple[int, int, int, int]) -> Floats:
    """Reads the untrusted matrices of `Anchors`: (n_points, n_bands, n_channels, n_channels).

    Raises `ValueError` with the cause, unless they are covariance matrices of that shape.
    """
    if np.prod(shape) * shape[-1] > _MAX_MULTIPLICATIONS:
        raise ValueError(f"it needs more than {_MAX_MULTIPLICATIONS:,} multiplications")
    points = read_npy(content, shape, _STORED_TYPE)
    if not (
        np.all(abs(points) < _EIGENVALUE_LIMIT)
        and np.allclose(points, points.swapaxes(-1, -2))
        and np.linalg.eigvalsh(points).min() > 1 / _EIGENVALUE_LIMIT
    ):
        raise ValueError("a matrix is not symmetric, positive definite and of a plausible size")
    return points


def level_logit(probabilities: Sequence[float]) -> float:
    """The log odds of the expected level, where the lowest level is 0 and the highest is 1.

    `probabilities` go from the lowest level to the highest. The result is clipped, so that a
    certain answer stays finite.
    """
    level = sum(n * x for n, x in enumerate(probabilities)) / (len(probabilities) - 1)
    level = min(max(level, math.exp(-_LARGEST_LOGIT)), 1 - math.exp(-_LARGEST_LOGIT))
    return math.log(level / (1 - level))


def _level_from(logit: float) -> float:
    return 1 / (1 + math.exp(-min(max(logit, -_LARGEST_LOGIT), _LARGEST_LOGIT)))


class Adaptation(NamedTuple):
    """What a workload model has learnt: its log odds become `gain` times themselves, plus
    `features @ weights`, plus `offset`."""

    weights: Floats
    gain: float
    offset: float

    @classmethod
    def from_row(cls, row: Floats) -> Self:
        """Reads what `as_row` gives, (n_features + 2,): the weights, the gain and the offset."""
        return cls(row[:-2].astype(float), float(row[-2]), float(row[-1]))

    def as_row(self) -> Floats:
        """The weights, the gain and the offset, (n_features + 2,)."""
        return np.append(self.weights, (self.gain, self.offset))

    def logit(self, base_logit: float, features: Floats) -> float:
        """The corrected log odds, where the graph made `base_logit` of (n_features,)."""
        return self.gain * base_logit + float(features @ self.weights) + self.offset

    def apply(self, probabilities: Floats, features: Floats) -> Floats:
        """Corrects the `probabilities`, (n, n_classes), that the graph made of (n, n_features)."""
        # In Python, which for the one row of a live estimate is several times quicker.
        rows = zip(probabilities.tolist(), (features @ self.weights).tolist(), strict=True)
        corrected = [
            with_logit(row, self.gain * level_logit(row) + shift + self.offset)
            for row, shift in rows
        ]
        return np.reshape(corrected, probabilities.shape)


def with_logit(probabilities: Sequence[float], logit: float) -> list[float]:
    """Gives `probabilities` this `level_logit`, by moving some to the lowest or highest level."""
    old, new = _level_from(level_logit(probabilities)), _level_from(logit)
    kept = min(new / old, (1 - new) / (1 - old))
    moved = [kept * x for x in probabilities]
    moved[-1 if new > old else 0] += 1 - kept
    return [min(x, 1.0) for x in moved]


def load_onnx_runtime() -> Any:
    """The module, which is imported only for a graph that needs it."""
    with loading("ONNX Runtime", "onnxruntime"):
        import onnxruntime
    return onnxruntime


class RuntimeGraph:
    """Runs any graph on one thread of ONNX Runtime."""

    def __init__(self, graph: bytes) -> None:
        onnxruntime = load_onnx_runtime()
        options = onnxruntime.SessionOptions()
        # Our graphs take microseconds: a thread pool would only spin.
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        # Bytes that we checked as ONNX must not be sniffed as ONNX Runtime's own format.
        options.add_session_config_entry("session.load_model_format", "ONNX")
        options.enable_cpu_mem_arena = False
        options.log_severity_level = 4
        self._session = onnxruntime.InferenceSession(
            graph,
            options,
            providers=["CPUExecutionProvider"],
            enable_fallback=False,  # It would print to standard output and try again.
        )
        self._takes_one_row = self._session.get_inputs()[0].shape[0] == 1

    def outputs(self, inputs: Floats) -> Floats:
        if self._takes_one_row and len(inputs) > 1:
            return np.concatenate([self.outputs(row[None]) for row in inputs])
        feed = {"features": inputs.astype(np.float32)}
        return np.asarray(self._session.run(["probabilities"], feed)[0], dtype=float)


class Classifier:
    """Runs one layout's ONNX graph, which is trusted or has passed `check_graph`.

    With `anchors`, the graph takes what they measure in place of the features. An `adaptation`
    corrects its result.
    """

    def __init__(
        self, graph: bytes, anchors: Anchors | None = None, adaptation: Adaptation | None = None
    ) -> None:
        self._anchors, self._adaptation = anchors, adaptation
        self.outputs = (read_linear(graph) or RuntimeGraph(graph)).outputs
        """What the graph alone makes of (n, ...), unchecked."""

    def probabilities(self, features: Floats) -> Floats:
        """From (n, ...) to (n, n_classes) that add up to 1. Any other result is a `ValueError`."""
        measured = self._anchors.apply(features) if self._anchors else features
        result = self.outputs(measured)
        # In Python, which for the one row of a live estimate is several times quicker.
        for row in result.reshape(-1, result.shape[-1]).tolist():
            if not (abs(sum(row) - 1) < 1e-3 and min(row) >= 0 and max(row) <= 1):
                raise ValueError("the model gave numbers that are not probabilities")
        return self._adaptation.apply(result, learnable(features)) if self._adaptation else result


def learnable(features: Floats) -> Floats:
    """What an `Adaptation` may weigh of (n, ...). A weight on a raw sample means nothing, so
    windows of samples give a zero for each electrode, and only the gain and offset are learnt."""
    return features if features.ndim == 2 else np.zeros(features.shape[:2])

import numpy as np
import onnx
import pytest

from cogmeter.models.bundle import load_model
from cogmeter.models.inference import RuntimeGraph
from cogmeter.models.linear import read_linear

WORKLOAD = load_model("workload")
GRAPHS = [WORKLOAD.members[x.onnx] for x in WORKLOAD.manifest.layouts]


@pytest.mark.parametrize("index", range(len(GRAPHS)))
def test_it_gives_what_onnx_runtime_gives(index):
    linear = read_linear(GRAPHS[index])
    rng = np.random.default_rng(index)
    inputs = rng.normal(size=(6, len(linear.weights))) * [[0], [0.1], [0.3], [1], [3], [1e4]]
    wanted = RuntimeGraph(GRAPHS[index]).outputs(inputs)
    np.testing.assert_allclose(linear.outputs(inputs), wanted, atol=1e-5)


def test_a_graph_that_differs_is_left_to_onnx_runtime():
    scaled = onnx.load_from_string(GRAPHS[0])
    scaled.graph.node[0].attribute.append(onnx.helper.make_attribute("alpha", 2.0))
    assert read_linear(scaled.SerializeToString()) is None
    assert read_linear(GRAPHS[0][: len(GRAPHS[0]) // 2]) is None

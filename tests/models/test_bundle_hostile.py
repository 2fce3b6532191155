"""Damaged and hostile bundles are refused with their cause."""

import json
import random
import struct
import sys
import tracemalloc
import warnings
import zipfile

import numpy as np
import pytest
from onnx import ModelProto, TensorProto, helper, numpy_helper

from cogmeter.errors import UserError
from cogmeter.folders import shipped_folder
from cogmeter.models import bundle as archive
from cogmeter.models.bundle import load_model, shipped_models
from cogmeter.models.card import card
from cogmeter.training.export import Graph
from support.processes import Child
from support.signals import shipped

CHANNELS = ["Fz", "Cz", "Pz", "Oz"]
N_FEATURES = shipped().manifest.features.extractor(len(CHANNELS)).n_features


def manifest(**fields):
    return {
        **shipped().manifest.model_dump(mode="json"),
        "classes": ["low", "high"],
        "tracking": {"gaps": {"four": 1.0, "a": 1.0}},
        "layouts": [{"name": "four", "channels": list(CHANNELS), "onnx": "four.onnx"}],
        **fields,
    }


def linear(n_features=N_FEATURES, n_classes=2, weight=0.1, detour=lambda graph: None):
    graph = Graph(n_features)
    logits = graph.affine(graph.INPUT, np.full((n_features, n_classes), weight), [0.0] * n_classes)
    detour(graph)
    return graph.finish(logits, n_classes)


@pytest.fixture
def bundle(tmp_path):
    def write(graph=None, text=None, extra=(), method=zipfile.ZIP_DEFLATED):
        path = tmp_path / "test.cogmodel"
        with zipfile.ZipFile(path, "w", method) as file, warnings.catch_warnings(action="ignore"):
            file.writestr("manifest.json", text or json.dumps(manifest()))
            file.writestr("four.onnx", graph or linear())
            for name, content in extra:
                file.writestr(name, content)
        return path

    return write


def refused(path, cause):
    with pytest.raises(UserError, match=f"not a usable model bundle: .*{cause}"):
        load_model(path)


def patch_last_entry(path, offset, layout, value):
    content = bytearray(path.read_bytes())
    struct.pack_into(layout, content, content.rindex(b"PK\x01\x02") + offset, value)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("name", shipped_models())
def test_shipped_bundles_pass_the_checks_that_they_are_spared(name):
    assert load_model(shipped_folder("models") / f"{name}.cogmodel") == load_model(name)


def test_a_shipped_model_loads_without_onnx():
    code = "import sys, cogmeter.models.bundle as b; b.load_model('workload'); print(*sys.modules)"
    with Child(sys.executable, "-c", code) as child:
        assert child.finish() == 0, child.log
    assert "onnx" not in child.out[0].split()


def test_a_small_convolutional_network_is_allowed(bundle):
    graph = Graph(N_FEATURES)
    value = graph.apply("Reshape", graph.INPUT, graph.constant([-1, 1, N_FEATURES]))
    value = graph.apply("Conv", value, graph.constant(np.ones((2, 1, 3))))
    value = graph.apply("MaxPool", graph.apply("Relu", value), kernel_shape=[2], strides=[2])
    logits = graph.apply("Flatten", graph.apply("GlobalAveragePool", value))
    model = load_model(bundle(graph.finish(logits, 2), extra=[("filters.npy", b"kept")]))
    assert model.members["filters.npy"] == b"kept"


def test_hostile_archives(bundle):
    refused(bundle(extra=[("four.onnx", b"")]), "same name")
    refused(bundle(extra=[(str(n), b"") for n in range(300)]), "more than 256 members")
    refused(bundle(extra=[(f"{n:9999}", b"") for n in range(120)]), "list of members")
    refused(bundle(method=zipfile.ZIP_BZIP2), "deflate")
    refused(patch_last_entry(bundle(), 8, "<H", 1), "encrypted")
    refused(patch_last_entry(bundle(), 24, "<I", 2**31), "more than 256 MiB")


def test_a_bomb_that_understates_its_size_is_not_unpacked(bundle, monkeypatch):
    monkeypatch.setattr(archive, "MAX_BUNDLE_BYTES", 2**20)
    path = bundle(extra=[("bomb", bytes(2**25))])
    refused(path, "more than 1 MiB")
    patch_last_entry(path, 24, "<I", 10)
    tracemalloc.start()
    try:
        refused(path, "damaged")
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_hostile_manifests(bundle):
    refused(bundle(text="[" * 100_000), "nested too deeply")
    refused(bundle(text="[" * 50 + "]" * 50), "nested too deeply")
    refused(bundle(text="{"), "not JSON")
    for fields, cause in [
        ({"notes": ["\x1b[2J"]}, "control code"),
        ({"provenance": {"\x9b2J": 1}}, "control code"),
        ({"evaluation": {"four": {"auc": 10**400}}}, "not finite"),
        ({"layouts": [{"name": "a", "channels": CHANNELS, "onnx": "../a.onnx"}]}, "is missing"),
    ]:
        refused(bundle(text=json.dumps(manifest(**fields))), cause)


@pytest.mark.parametrize("in_a_constant", [False, True])
def test_external_data_is_refused(bundle, tmp_path, monkeypatch, in_a_constant):
    monkeypatch.chdir(tmp_path)
    model = ModelProto.FromString(linear())
    weights = model.graph.initializer[0]
    (tmp_path / "outside").write_bytes(weights.raw_data)
    weights.ClearField("raw_data")
    weights.data_location = TensorProto.EXTERNAL
    weights.external_data.add(key="location", value="outside")
    if in_a_constant:
        model.graph.node.insert(0, helper.make_node("Constant", [], [weights.name], value=weights))
        del model.graph.initializer[0]
    refused(bundle(model.SerializeToString()), "external data")


@pytest.mark.parametrize(
    ("node", "cause"),
    [
        (helper.make_node("Loop", [], ["x"]), "'Loop' is not allowed"),
        (helper.make_node("ConstantOfShape", ["features"], ["x"]), "not allowed"),
        (helper.make_node("Relu", ["features"], ["x"], domain="evil"), "custom domain"),
        (helper.make_node("Relu", [], ["x"], g=helper.make_graph([], "g", [], [])), "subgraph"),
        (helper.make_node("MaxPool", ["features"], ["x"], strides=[0]), "impossible strides"),
        (helper.make_node("Div", ["zero", "zero"], ["x"]), "does not give float32"),
    ],
    ids=lambda value: getattr(value, "op_type", ""),
)
def test_hostile_operators(bundle, node, cause):
    model = ModelProto.FromString(linear())
    model.graph.initializer.append(numpy_helper.from_array(np.zeros(1, np.int64), "zero"))
    model.graph.node.append(node)
    refused(bundle(model.SerializeToString()), cause)


def test_functions_are_refused(bundle):
    model = ModelProto.FromString(linear())
    model.functions.add(name="Gemm")
    refused(bundle(model.SerializeToString()), "functions")


def test_plain_operators_cannot_ask_for_much(bundle):
    def square(graph, size):
        column, row = (graph.constant(np.zeros(shape)) for shape in ((size, 1), (1, size)))
        return graph.apply("Add", column, row)

    refused(bundle(linear(detour=lambda graph: square(graph, 9000))), "needs memory")
    cube = linear(detour=lambda graph: graph.apply("MatMul", *[square(graph, 1000)] * 2))
    refused(bundle(cube), "multiplications")


def test_a_graph_must_fit_its_manifest(bundle):
    refused(bundle(linear(n_features=3)), rf"shape \(3,\).*gives \({N_FEATURES},\)")
    refused(bundle(linear(n_classes=3)), "for 2 classes")
    refused(bundle(linear(weight=np.nan)), "not probabilities")


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        # Both formats keep their structure near the ends.
        at = rng.choice([rng.randrange(len(content)), rng.randrange(90), -rng.randrange(1, 150)])
        content[at] = rng.choice([0, 1, 0x7F, 0xFF, rng.randrange(256)])
    return bytes(content[: rng.randrange(1, len(content))] if rng.random() < 0.1 else content)


def with_an_odd_field(rng):
    parent = fields = manifest()
    while True:
        key = rng.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
        if not (isinstance(parent[key], dict | list) and parent[key] and rng.random() < 0.8):
            break
        parent = parent[key]
    odd = [None, True, -1, 0, 1e-300, 1e299, 2**70, float("nan"), "", "\x1b", "\ud800", [], {}]
    parent[key] = rng.choice([*odd, [[]], "x" * 999])
    return json.dumps(fields)


@pytest.mark.parametrize("target", ["zip", "manifest", "onnx"])
def test_fuzzing_gives_a_model_or_a_user_error(bundle, target, capfd):
    rng, graph, n_refused = random.Random(1), linear(), 0
    for _ in range(300):
        path = bundle(
            mutated(graph, rng) if target == "onnx" else graph,
            with_an_odd_field(rng) if target == "manifest" else None,
        )
        if target == "zip":
            path.write_bytes(mutated(path.read_bytes(), rng))
        try:
            text = card(load_model(path).manifest)
        except UserError as error:
            text, n_refused = str(error), n_refused + 1
        assert text.replace("\n", "").isprintable()
    assert 100 < n_refused < 300
    assert capfd.readouterr().out == ""

"""The PyTorch recipes: their layers, their training and their graphs."""

import json
import subprocess
import sys
from dataclasses import replace
from itertools import product

import numpy as np
import onnx
import pytest
import torch
from scipy.special import softmax
from sklearn.metrics import roc_auc_score

from cogmeter.models.graph_check import check_graph
from cogmeter.models.inference import Classifier
from cogmeter.training.datasets.examples import FeatureSpec
from cogmeter.training.datasets.trials import Trials
from cogmeter.training.export import Graph
from cogmeter.training.networks import assr, erp
from cogmeter.training.networks.fit import fit_network, holdout
from cogmeter.training.networks.layers import Lstm, TensorTrain, dense, factorised
from cogmeter.training.recipes import load_recipe
from cogmeter.training.recipes.recipe import calibrate
from cogmeter.training.train import train
from support.studies import write_assr, write_oddball

pytestmark = pytest.mark.full

DESIGNS = {
    "tt-fc": erp.fully_connected_design(factorised),
    "tt-lstm": erp.recurrent_design(factorised),
    "dense-fc": erp.fully_connected_design(dense),
    "dense-lstm": erp.recurrent_design(dense),
    "assr-cnn": assr.design(assr.convolutional),
    "assr-ffn": assr.design(assr.feed_forward),
}


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(1)


def examples_of(shape, n=60, n_classes=2, n_blocks=1, effect=1.0, seed=0):
    """Noise, plus a pattern for each class that is the same on every electrode."""
    level = np.arange(n) % n_classes
    patterns = np.random.default_rng(99).normal(size=(n_classes, 1, *shape[1:]))
    noise = np.random.default_rng(seed).normal(size=(n, *shape))
    features = (5 + 10 * (noise + effect * patterns[level])).astype(np.float32)
    zeros, block = np.zeros(n, int), np.arange(n) * n_blocks // n
    return Trials(features, np.ones(n, bool), level, zeros, zeros, block, np.arange(n) * 0.176)


def fit(name, examples, **changes):
    spec = FeatureSpec(load_recipe(name).features(100), 1, ())
    return fit_network(replace(DESIGNS[name], **changes), examples, spec)


def fit_briefly(name, examples):
    return fit(name, examples, steps_per_round=10, fewest_rounds=1, most_rounds=1)


@pytest.mark.parametrize(
    ("inputs", "outputs"), [((3, 7), (4, 2)), ((2, 3, 5), (3, 1, 4)), ((1, 5), (2, 3))]
)
def test_a_tensor_train_layer_equals_its_dense_reconstruction(inputs, outputs):
    layer = TensorTrain(inputs, outputs, rank=4)
    torch.nn.init.normal_(layer.bias)
    cores = [core.detach().numpy() for core in layer.cores]
    matrix = np.zeros((*inputs, *outputs))
    for i, j in product(np.ndindex(inputs), np.ndindex(outputs)):
        slices = [core[:, a, b] for core, a, b in zip(cores, i, j, strict=True)]
        matrix[i + j] = np.linalg.multi_dot(slices).item()
    x = 3 * torch.randn(5, np.prod(inputs))
    expected = x.numpy() @ matrix.reshape(x.shape[1], -1) + layer.bias.detach().numpy()
    assert layer(x).detach().numpy() == pytest.approx(expected, abs=1e-5)
    graph = Graph(x.shape[1])
    exported = Classifier(graph.finish(layer.export(graph, Graph.INPUT), expected.shape[1]))
    assert exported.probabilities(x.numpy()) == pytest.approx(softmax(expected, axis=1), abs=1e-5)


def test_the_lstm_equals_pytorchs_own():
    gates = [TensorTrain(shape, (8, 3), rank=4) for shape in [(2, 5), (2, 3)]]
    ours, theirs, x = Lstm(7, *gates), torch.nn.LSTM(10, 6, batch_first=True), torch.randn(3, 7, 10)
    weights = {}
    for side, layer in zip(("ih", "hh"), gates, strict=True):
        weights |= {f"weight_{side}_l0": layer.matrix().T, f"bias_{side}_l0": layer.bias}
    theirs.load_state_dict(weights)
    torch.testing.assert_close(ours(x), theirs(x)[0].mean(dim=1))


@pytest.mark.parametrize(
    ("name", "shape", "n_classes"),
    [
        (name, shape, n_classes)
        for name in DESIGNS
        for shape, n_classes in zip(
            [(2, 21, 7), (1, 3, 1)] if "assr" in name else [(5, 29), (1, 6)], (2, 3), strict=True
        )
    ],
)
def test_the_graph_passes_the_check_and_equals_pytorch(name, shape, n_classes):
    fitted = fit_briefly(name, examples_of(shape, n_classes=n_classes))
    check_graph(fitted.graph, shape)
    assert fitted.classifier().probabilities(np.zeros((1, *shape))).sum() == pytest.approx(1)
    unseen = examples_of(shape, n_classes=n_classes, seed=1).features
    expected = fitted.predict(unseen)
    assert np.ptp(expected[:, 0]) > 1e-3
    for rows in (slice(None), slice(1)):
        scored = fitted.classifier().probabilities(unseen[rows])
        assert scored == pytest.approx(expected[rows], abs=1e-5)


@pytest.mark.parametrize("kind", ["fc", "lstm"])
def test_the_graph_holds_cores_and_no_dense_matrix(kind):
    def sizes(name):
        graph = onnx.load_from_string(fit_briefly(name, examples_of((8, 26))).graph).graph
        stored = {x.name for x in graph.initializer}
        assert not any(set(node.input) <= stored for node in graph.node), "weights are rebuilt"
        return [np.prod(x.dims) for x in graph.initializer]

    factorised, dense = sizes(f"tt-{kind}"), sizes(f"dense-{kind}")
    assert max(factorised) < 64 * 64 <= max(dense)
    assert sum(factorised) < sum(dense) / 5


@pytest.mark.parametrize(("name", "shape"), [("tt-lstm", (4, 16)), ("assr-cnn", (2, 8, 4))])
def test_a_fit_neither_depends_on_nor_changes_global_state(name, shape):
    first = fit_briefly(name, examples_of(shape)).graph
    torch.manual_seed(2)
    before = torch.get_rng_state(), torch.get_num_threads()
    assert fit_briefly(name, examples_of(shape)).graph == first
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1] == torch.get_num_threads()


@pytest.mark.parametrize("name", ["tt-fc", "tt-lstm", "assr-cnn", "assr-ffn"])
def test_a_network_learns_a_rare_class_without_favouring_the_common_one(name):
    shape = (2, 8, 4) if "assr" in name else (4, 16)
    examples = examples_of(shape, 600, effect=0.4)
    examples = examples[(examples.level == 0) | (np.arange(600) % 12 == 1)]
    unseen = examples_of(shape, 300, effect=0.4, seed=1)
    rare = fit(name, examples, fewest_rounds=4, most_rounds=6).predict(unseen.features)[:, 1]
    assert roc_auc_score(unseen.level, rare) > 0.75
    assert 0.35 < rare.mean() < 0.65


def test_training_on_noise_stops_early_and_stays_unsure():
    fitted = fit("dense-fc", examples_of((4, 16), 300, effect=0), most_rounds=100)
    assert int(fitted.notes[0].split(" steps")[0].split()[-1]) < 1000
    assert abs(fitted.predict(examples_of((4, 16), effect=0, seed=1).features) - 0.5).mean() < 0.15


def test_a_few_easy_examples_do_not_make_a_model_certain():
    examples = examples_of((1, 4), 4)
    gain = calibrate(5 * np.eye(2)[examples.level], examples).gain
    assert softmax([5 * gain, 0])[0] == pytest.approx(3 / 4, abs=0.02)


@pytest.mark.parametrize("n_blocks", [1, 2, 5])
def test_no_epoch_overlaps_both_training_and_validation(n_blocks):
    examples = examples_of((1, 4), 400, n_blocks=n_blocks)
    kept, held_out = (examples[rows] for rows in holdout(examples, 1.5))
    assert len(kept) > 2 * len(held_out) > 100
    in_one_block = kept.block[:, None] == held_out.block
    assert in_one_block.any() == (n_blocks < 3)
    assert np.all(abs(kept.elapsed_s[:, None] - held_out.elapsed_s)[in_one_block] >= 1.5)


def test_the_card_says_when_nothing_could_be_left_out():
    assert "too few trials" in fit_briefly("assr-ffn", examples_of((2, 8, 4), 4)).notes[0]


def cogmeter_without_torch(*arguments):
    script = """if True:
        import sys
        class Absent:
            def find_spec(self, name, *_):
                if name == "torch":
                    print("asked for torch", file=sys.stderr)
                    raise ModuleNotFoundError(name=name)
        sys.meta_path.insert(0, Absent())
        from cogmeter.cli.main import main
        main()
    """
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_saved_networks_score_without_pytorch(tmp_path):
    channels = ("Fz", "Cz", "Pz", "Oz")
    studies = {
        "tt-fc": (write_oddball, {"trials": 60}, {"stop_s": 1.5}),
        "assr-cnn": (write_assr, {"trials": 30, "tasks": ("count", "read")}, {"stop_s": 0.5}),
    }
    for name, (write, options, settings) in studies.items():
        (folder := tmp_path / name).mkdir()
        study = write(folder, sessions=1, channels=channels, **options)
        train(study, name, settings=settings, validate=False, n_jobs=1).save(folder / "a.cogmodel")
        done = cogmeter_without_torch(
            "score", folder / "p0-0.edf", "--model", folder / "a.cogmodel"
        )
        assert done.returncode == 0, done.stderr
        assert "asked for torch" not in done.stderr
        messages = [json.loads(line) for line in done.stdout.splitlines()]
        scored = [x["probabilities"] for x in messages if x["model"] == name and x["state"] == "ok"]
        assert len({json.dumps(x) for x in scored}) >= 4


def test_training_without_pytorch_says_how_to_install_it(tmp_path):
    (study := tmp_path / "manifest.csv").touch()
    done = cogmeter_without_torch(
        "train", study, "--recipe", "tt-fc", "-o", tmp_path / "a.cogmodel"
    )
    assert done.returncode == 2
    assert 'pip install ".[all]"' in done.stderr
    assert "Traceback" not in done.stderr

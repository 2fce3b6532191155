import json
from importlib.resources import files

import jsonschema
import numpy as np
import pytest
from scipy.linalg import logm
from sklearn.metrics import roc_auc_score

import cogmeter
from cogmeter.models.graph_check import check_graph
from cogmeter.models.inference import Classifier
from cogmeter.training.datasets.examples import FeatureSpec
from cogmeter.training.datasets.sessions import ReadOptions
from cogmeter.training.datasets.trials import Trials
from cogmeter.training.export import Graph, logarithm
from cogmeter.training.recipes import RECIPES, load_recipe
from cogmeter.training.recipes.erp import block_toeplitz_covariance
from cogmeter.training.studies import feature_spec, open_study
from support.recipes import by_tier
from support.signals import of_kind, shipped
from support.studies import write_oddball, write_oddball_load

SHALLOW = [name for name, place in RECIPES.items() if place.startswith("erp:")]


def score(model, path, *others):
    recording = cogmeter.open_recording(path)
    pipeline = cogmeter.Pipeline([model, *others])
    pipeline.begin(recording.info)
    return recording, list(pipeline.play(recording.chunks(), recording.markers))


def target_auc(messages):
    answers = of_kind(messages, "erp")
    scores = [x["probabilities"]["target"] if x["state"] == "ok" else 0.5 for x in answers]
    return roc_auc_score([x["event"] == "target" for x in answers], scores)


def manifest_of(folder, paths):
    (folder / "own.csv").write_text(
        "path,subject,session,label,start,stop\n" + "".join(f"{x},ann,1,,,\n" for x in paths)
    )
    return folder / "own.csv"


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("name", by_tier(SHALLOW))
def test_the_exported_graph_equals_the_fitted_estimators(name, n_classes):
    rng, level = np.random.default_rng(0), np.arange(90) % n_classes
    epochs = 10 * rng.normal(size=(90, 4, 52)) + 5 * rng.normal(size=(n_classes, 4, 52))[level]
    zeros = np.zeros(90, int)
    trials = Trials(epochs, zeros == 0, level, zeros, zeros, zeros, np.arange(90.0))
    recipe = load_recipe(name)
    fitted = recipe.fit(
        trials[np.arange(60)], FeatureSpec(recipe.features(100), 0, ("Fz", "Cz", "Pz", "Oz"))
    )
    check_graph(fitted.graph, (4, 52))
    assert fitted.classifier().probabilities(0 * epochs[:1]).sum() == pytest.approx(1)  # as on load
    unseen = np.concatenate([epochs[60:], 20 * epochs[:3], 0 * epochs[:1] + 1e-3 * epochs[1:2]])
    probabilities = fitted.classifier().probabilities(unseen)
    assert probabilities == pytest.approx(fitted.predict(unseen), abs=2e-3)
    assert np.mean(probabilities[:30].argmax(axis=1) == level[60:]) > 0.75


def test_the_graphs_matrix_logarithm_equals_scipys():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    matrix = rotation * np.geomspace(0.01, 100, 6) @ rotation.T
    graph = Graph(6, 6)
    flat = graph.apply("Flatten", logarithm(graph, Graph.INPUT, 6))
    result = np.log(Classifier(graph.finish(flat, 36)).probabilities(matrix[None])[0])
    expected = logm(matrix).ravel()
    assert result - result.mean() == pytest.approx(expected - expected.mean(), abs=2e-3)


def test_the_toeplitz_covariance_recovers_a_lagged_coupling():
    white = np.random.default_rng(0).normal(size=(4000, 11))
    noise = np.stack([white[:, 1:], white[:, :-1]], axis=1)  # the second channel lags by one
    covariance = block_toeplitz_covariance(noise)
    lagged = 0.9 * np.eye(10, k=1)  # tapered
    assert covariance == pytest.approx(
        np.block([[np.eye(10), lagged], [lagged.T, np.eye(10)]]), abs=0.05
    )


@pytest.mark.full
def test_erp_reaches_its_auc_from_the_first_half_to_the_second(shared_data, tmp_path):
    schema = json.loads((files("cogmeter.scoring") / "message.schema.json").read_text())
    aucs = []
    for person in ("s1", "s3", "s4"):
        first, second = (shared_data / "p300-8ch" / f"{person}-{x}.edf" for x in "ab")
        model = cogmeter.train(manifest_of(tmp_path, [first]), "erp", validate=False, n_jobs=1)
        recording, messages = score(model, second)
        answered = [(x["t"], x["event"]) for x in of_kind(messages, "erp")]
        assert answered == [(round(x.time_s, 6), x.text) for x in recording.markers]
        jsonschema.validate(of_kind(messages, "erp")[100], schema)
        aucs.append(target_auc(messages))
    assert np.mean(aucs) >= 0.95


def test_erp_is_no_worse_than_the_mean_at_pz_after_a_minute_of_simulated_trials(tmp_path):
    manifest = write_oddball(tmp_path, trials=150, interval_s=1.0, gain=2.5)
    recipe = load_recipe("erp")
    dataset = open_study(manifest, [recipe], ReadOptions(), None)
    spec = feature_spec(recipe, dataset, {})
    [trials] = dataset.examples([spec], 1)
    first, later = trials[trials.session == 0][np.arange(60)], trials[trials.session == 1]
    scores = recipe.fit(first, spec).classifier().probabilities(later.features)[:, 1]
    is_p300 = (spec.settings.times_s >= 0.25) & (spec.settings.times_s <= 0.4)
    at_pz = later.features[:, spec.channels.index("Pz"), is_p300].mean(axis=1)
    assert roc_auc_score(later.level, scores) >= roc_auc_score(later.level, at_pz) > 0.8


def test_simulated_load_shows_in_the_responses_to_targets_beside_workload(tmp_path):
    manifest = write_oddball_load(tmp_path)
    model = cogmeter.train(manifest, "erp", validate=False)
    assert (model.manifest.classes, model.manifest.events) == (("low", "high"), ("target",))
    result = cogmeter.evaluate(manifest, "erp", "session").results["erp"]
    assert result.figures.auc > 0.65
    _, messages = score(model, sorted(tmp_path.glob("*.edf"))[0], shipped())
    assert {x["event"] for x in of_kind(messages, "erp")} == {"target"}
    assert of_kind(messages, "workload")


@pytest.mark.full
def test_the_running_estimate_finds_a_simulated_p300_with_the_papers_settings(tmp_path):
    settings = {"stop_s": 1.5, "filter": "wsst"}
    model = cogmeter.train(
        write_oddball(tmp_path), "erp-vectorised", settings=settings, validate=False
    )
    assert model.manifest.features.stop_s == 1.5
    _, messages = score(model, sorted(tmp_path.glob("*.edf"))[0])
    last = {x["event"]: x["running"] for x in of_kind(messages, "erp") if x["state"] == "ok"}
    assert last["target"]["trials"] == 20
    assert 0.28 < last["target"]["p300_latency_s"] < 0.45
    assert last["target"]["p300_amplitude_uv"] > last["standard"]["p300_amplitude_uv"] + 2
    assert last["target"]["probabilities"]["target"] > last["standard"]["probabilities"]["target"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"settings": {"stop": 1}}, "no setting 'stop'. Try stop_s"),
        ({"settings": {"stop_s": "long"}}, "--set stop_s"),
        ({"classes": ["standard", "novel"]}, "'standard' \\("),
        ({"sensitivity": 0.9}, "only a workload model"),
    ],
)
def test_mistakes_are_named(tmp_path, options, cause):
    with pytest.raises(cogmeter.UserError, match=cause):
        cogmeter.train(write_oddball(tmp_path), "erp", **options)

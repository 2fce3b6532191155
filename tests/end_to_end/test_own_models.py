"""A user's network and classifiers, trained on real EEG and run by the daemon over LSL."""

import csv
import warnings

import numpy as np
import pytest
import torch
from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from torch import nn

import cogmeter
from support import processes

pytestmark = pytest.mark.full

SPEC = cogmeter.WindowSpec(["Fz", "F3", "F4", "Cz", "Pz", "P3", "O1", "O2"], 128, 2, (1, 40))


def trained_network(windows):
    torch.manual_seed(0)
    network = nn.Sequential(
        *(nn.BatchNorm1d(8), nn.Conv1d(8, 8, 17, 2), nn.BatchNorm1d(8), nn.ELU()),
        *(nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(8, 2)),
    )
    samples, levels = torch.tensor(windows.samples), torch.tensor(windows.levels)
    optimiser = torch.optim.Adam(network.parameters(), 0.02)
    for rows in torch.randint(len(levels), (150, 32)):
        optimiser.zero_grad()
        nn.functional.cross_entropy(network(samples[rows]), levels[rows]).backward()
        optimiser.step()
    return network.eval()


def test_they_run_live(shared_data, tmp_path, name, broker, subscriber, start_daemon):
    folder, manifest = shared_data / "arithmetic", tmp_path / "manifest.csv"
    header, *rows = csv.reader((folder / "manifest.csv").read_text().splitlines())
    with manifest.open("w", newline="") as file:
        csv.writer(file).writerows([header, *([folder / x[0], *x[1:]] for x in rows[:6])])
    network = trained_network(cogmeter.read_windows(manifest, SPEC, n_jobs=1))
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(network, (torch.zeros(1, 8, 256),), tmp_path / "net.onnx", dynamo=False)
    models = [cogmeter.import_model(tmp_path / "net.onnx", SPEC, ["low", "high"])]
    forest, svm = RandomForestClassifier(20, random_state=0), make_pipeline(StandardScaler(), SVC())
    for called, estimator in ("forest", forest), ("svm", svm):
        options = {"classifier": estimator, "name": called, "validate": False, "n_jobs": 1}
        models.append(cogmeter.train(manifest, "plain", **options))
    for model in models:
        model.save(tmp_path / f"{model.name}.cogmodel")

    path = folder / rows[8][0]  # A third person's task.
    recording, pipeline = (
        cogmeter.open_recording(path),
        cogmeter.Pipeline(models, baseline_seconds=20),
    )
    pipeline.begin(recording.info)
    offline = [x for x in pipeline.play(recording.chunks()) if x["kind"] == "workload"]

    def scored(messages, model):
        return [x["load"] for x in messages if (x["model"], x["state"]) == (model.name, "ok")]

    def has_all():
        heard = subscriber.messages()
        return all(len(scored(heard, x)) >= len(scored(offline, x)) for x in models)

    files = [word for x in models for word in ("--model", tmp_path / f"{x.name}.cogmodel")]
    start_daemon("--baseline-seconds", 20, *files, mqtt=broker.url).until_logged("Publishing")
    with processes.cogmeter("replay", path, "--name", name, "--wait", "--speed", 12):
        subscriber.until(has_all)

    _, windows = cogmeter.model_inputs(models[0], recording, baseline_seconds=20)
    expected = network(torch.tensor(windows)).softmax(1)[:, 1].detach().numpy()
    live = scored(subscriber.messages(), models[0])
    print(f"{len(live)} windows, off by {abs(live - expected).max():.1g} at most")
    assert len(live) > 150
    assert np.ptp(expected) > 0.2
    assert live == pytest.approx(expected, abs=0.02)
    for model in models[1:]:
        live = scored(subscriber.messages(), model)
        assert np.mean(np.abs(np.subtract(live, scored(offline, model)))) < 0.01

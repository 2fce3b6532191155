"""Networks that PyTorch exports become bundles that give PyTorch's answers."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from scipy import signal
from torch import nn
from typer.testing import CliRunner

import cogmeter
from cogmeter import Marker, Pipeline, SignalInfo, UserError, WindowSpec
from cogmeter.cli.main import app
from cogmeter.dsp.filters import HOP_SAMPLES
from cogmeter.dsp.preprocessing import Preprocessor
from cogmeter.features.raw import RawWindow
from cogmeter.sources.simulator import SimulatedWearer
from cogmeter.training import import_model as importing
from support.signals import write_edf
from support.studies import write_oddball

CHANNELS = ("Fz", "Cz", "Pz", "Oz")
SPEC = WindowSpec(CHANNELS, 100, 2, (1, 40))
LEVELS = ("low", "high")


class Apply(nn.Module):
    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


def plain(*head, n_outputs=2):
    body = nn.Conv1d(4, 4, 9), nn.ReLU(), nn.AdaptiveAvgPool1d(1), nn.Flatten()
    return nn.Sequential(*body, nn.Linear(4, n_outputs), *head)


def eegnet():
    return nn.Sequential(
        Apply(lambda x: x.reshape(x.shape[0], 1, 4, -1)),
        *(nn.Conv2d(1, 4, (1, 16), padding="same"), nn.BatchNorm2d(4)),
        *(nn.Conv2d(4, 8, (4, 1), groups=4), nn.ELU(), nn.AvgPool2d((1, 4)), nn.Dropout()),
        *(nn.ZeroPad2d((3, 4, 0, 0)), nn.Conv2d(8, 2, (1, 57)), nn.LogSoftmax(1)),
        Apply(lambda x: x.squeeze(3).squeeze(2)),
    )


def shallow():
    return nn.Sequential(
        Apply(lambda x: x.unsqueeze(3).permute(0, 3, 2, 1)),
        *(nn.Conv2d(1, 4, (9, 1)), nn.Conv2d(4, 4, (1, 4)), Apply(lambda x: x * x)),
        *(nn.AvgPool2d((75, 1), (15, 1)), Apply(lambda x: x.clamp(min=1e-6).log())),
        nn.Conv2d(4, 2, (8, 1)),
    )


def recurrent(layer):
    cell, head = layer(4, 6, batch_first=True, bidirectional=True), nn.Linear(12, 2)
    return Apply(lambda x, cell, head: head(cell(x.transpose(1, 2))[0][:, -1]), cell, head)


def attention():
    encoder = nn.TransformerEncoderLayer(8, 2, 16, activation="gelu", batch_first=True)
    return nn.Sequential(
        *(nn.Conv1d(4, 8, 20, 20), nn.GroupNorm(2, 8), Apply(lambda x: x.transpose(1, 2)), encoder),
        *(Apply(lambda x: torch.einsum("btc,btd->bc", x, x[..., :2]) / 9), nn.Linear(8, 2)),
    )


def standardising():
    return nn.Sequential(Apply(lambda x: x / x.std(2, keepdim=True)), plain())


def export(network, path, shape=(1, 4, 200), **options):
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(network.eval(), (torch.randn(shape),), path, dynamo=False, **options)
    return path


def answers(network, windows, head=lambda x: x.softmax(1)):
    with warnings.catch_warnings(action="ignore"):
        return head(network(torch.tensor(windows)).flatten(1)).detach().numpy()


def of_second(p):
    return torch.hstack([1 - p, p])


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def model(tmp_path):
    return cogmeter.import_model(export(plain(), tmp_path / "net.onnx"), SPEC, LEVELS)


def play(model, samples_uv, channels=CHANNELS, markers=(), **options):
    pipeline = Pipeline([model], baseline_seconds=5, **options)
    pipeline.begin(SignalInfo(channels, 250))
    for marker in markers:
        pipeline.mark(marker)
    messages = pipeline.push(samples_uv, np.arange(len(samples_uv)) / 250)
    return pipeline, [x for x in messages if x["kind"] == model.kind]


def simulated(seconds, channels=CHANNELS, **options):
    return SimulatedWearer(channels, 250, 1, **options).read(seconds * 250)


DYNAMIC = {"input_names": ["eeg"], "dynamic_axes": {"eeg": {0: "batch", 2: "time"}}}


@pytest.mark.parametrize(
    ("build", "options", "head"),
    [
        (plain, {"opset_version": 11, "keep_initializers_as_inputs": True}, None),
        (plain, {"input_names": ["probabilities"], "output_names": ["features"]}, None),
        (plain, {"shape": (8, 4, 200)}, None),
        (lambda: plain(nn.Softmax(1)), {}, lambda x: x),
        (lambda: plain(nn.LogSoftmax(1), Apply(torch.exp)), {}, lambda x: x),
        (lambda: plain(n_outputs=1), {}, lambda x: of_second(x.sigmoid())),
        (lambda: plain(nn.Sigmoid(), n_outputs=1), {}, of_second),
        (eegnet, DYNAMIC, None),
        (eegnet, {"shape": (1, 4, 200, 1)}, None),
        (shallow, DYNAMIC, None),
        (lambda: recurrent(nn.LSTM), DYNAMIC, None),
        (lambda: recurrent(nn.GRU), {}, None),
        (attention, {"input_names": ["x"], "dynamic_axes": {"x": {0: "batch"}}}, None),
        (standardising, DYNAMIC, None),
    ],
)
def test_it_gives_pytorchs_probabilities(tmp_path, build, options, head):
    path = export(network := build(), tmp_path / "net.onnx", **options)
    cogmeter.import_model(path, SPEC, LEVELS).save(tmp_path / "net.cogmodel")
    model = cogmeter.load_model(tmp_path / "net.cogmodel")
    windows = np.random.default_rng(1).normal(0, 3, (3, 4, 200)).astype(np.float32)
    found = model.classifier(model.manifest.layouts[0]).probabilities(windows)
    assert found == pytest.approx(answers(network, windows, *filter(None, [head])), abs=1e-4)


@pytest.mark.parametrize("rate_hz", [100, 128, 160, 250, 256, 500])
def test_a_window_is_the_stated_filter_at_the_stated_rate(rate_hz):
    settings = WindowSpec(CHANNELS, rate_hz, 1.5, (4, 30), "volts").feature_spec().settings
    window = RawWindow(settings, CHANNELS, range(4))
    preprocessor = Preprocessor(SignalInfo(CHANNELS, 250), 5, None)
    hop = list(preprocessor.push(simulated(2), np.arange(500) / 250))[-1]
    assert hop.quality.usable.all()
    times_s = np.arange(24 * HOP_SAMPLES) / 256
    for part in np.split(10 * np.sin(2 * np.pi * 27 * times_s), 24):
        window.push(replace(hop, samples_uv=np.tile(part[:, None], 4)))
    sections = signal.butter(4, (4, 30), "band", fs=256, output="sos")
    [gain] = signal.sosfreqz(sections, [27], fs=256)[1]
    end_s = times_s[-1] - settings.margin_samples / 256
    wanted_s = end_s - np.arange(round(1.5 * rate_hz))[::-1] / rate_hz
    expected = 1e-5 * np.imag(gain * np.exp(2j * np.pi * 27 * wanted_s))
    assert window.features()[0] == pytest.approx(expected, abs=3e-8)


def test_score_gives_the_network_the_windows_that_the_user_can_get(tmp_path):
    path = export(network := plain(), tmp_path / "net.onnx")
    options = "--channels Oz,fz,Cz,Pz --rate 100 --window-seconds 2 --band 0,40 --classes low,high"
    bundle = tmp_path / "net.cogmodel"
    result = CliRunner().invoke(
        app, f"import-model {path.as_posix()} {options} -o {bundle.as_posix()}"
    )
    assert "read as logits of low, high" in result.stdout, result.exception
    write_edf(tmp_path / "a.edf", simulated(12), CHANNELS, 250)
    model, recording = cogmeter.load_model(bundle), cogmeter.open_recording(tmp_path / "a.edf")
    times_s, windows = cogmeter.model_inputs(bundle, recording, baseline_seconds=5)
    _, messages = play(model, np.vstack([x[0] for x in recording.chunks()]))
    scored = [x for x in messages if x["state"] == "ok"]
    assert len(scored) > 30
    assert [x["t"] for x in scored] == pytest.approx(times_s, abs=1e-3)
    assert [x["load"] for x in scored] == pytest.approx(answers(network, windows)[:, 1], abs=1e-4)


def test_an_epoch_network_is_scored_and_evaluated(tmp_path):
    manifest = write_oddball(tmp_path, sessions=1, trials=50, channels=CHANNELS)
    spec = WindowSpec(CHANNELS, 250, 0.8, (0, 20), "standardised", start_seconds=-0.1)
    found = cogmeter.read_windows(manifest, spec, n_jobs=1)
    assert found.samples.shape == (50, 4, 200)
    difference = np.subtract(*(found.samples[found.levels == x, 2].mean(0) for x in (1, 0)))
    assert 0.25 < difference.argmax() / 250 - 0.1 < 0.45
    model = cogmeter.import_model(export(net := plain(), tmp_path / "n.onnx"), spec, found.classes)
    assert cogmeter.model_inputs(model, tmp_path / "p0-0.edf")[1] == pytest.approx(found.samples)
    _, [message] = play(model, simulated(6), markers=[Marker(3, "target")])
    assert (message["state"], message["running"]["trials"]) == ("ok", 1)
    table = cogmeter.evaluate(manifest, models=model, n_jobs=1).results["n"].predictions
    assert table.probabilities == pytest.approx(answers(net, found.samples), abs=1e-4)


def test_bad_and_absent_electrodes_are_not_passed_on(model):
    samples_uv = simulated(10)
    _, absent = play(model, simulated(10, ("F3", "Cz", "Pz", "Oz")), ("F3", "Cz", "Pz", "Oz"))
    assert (absent[-1]["state"], absent[-1]["quality"]) == ("ok", 0.75)
    samples_uv[:, 0] = 0
    _, flat = play(model, samples_uv)
    samples_uv[:, 0] = 5000
    _, railed = play(model, samples_uv)
    assert (flat[-1]["load"], flat[-1]["quality"]) == (pytest.approx(railed[-1]["load"]), 0.75)
    many = (*CHANNELS, "C3", "C4", "P3", "P4")
    _, two_flat = play(model, simulated(10, many) * [0, 0, *[1] * 6], many)
    assert "(not Fz, Cz)" in two_flat[-1]["reason"]
    with pytest.raises(UserError, match="needs Fz, Cz"):
        play(model, samples_uv, ("F3", "C3", "Pz", "Oz"))


def test_its_window_cannot_be_changed(model):
    assert play(model, simulated(4), window_seconds=2)[1]
    with pytest.raises(UserError, match="windows of 2 s"):
        play(model, simulated(4), window_seconds=4)


def test_learning_moves_only_the_gain_and_the_offset(model, tmp_path):
    labels = [Marker(5 + 8 * n, f"label/{x}") for n, x in enumerate([*LEVELS, "none"])]
    pipeline, learnt = play(model, simulated(24), markers=labels, learn=True)
    _, fixed = play(model, simulated(24), markers=labels)
    assert learnt[-1]["load"] != fixed[-1]["load"]
    [stored] = pipeline.learnt_models()
    stored.save(tmp_path / "learnt.cogmodel")
    stored = cogmeter.load_model(tmp_path / "learnt.cogmodel")
    adaptation, _ = cogmeter.models.bundle.read_learnt(stored, stored.manifest.layouts[0])
    assert not adaptation.weights.any()
    assert stored.classifier(stored.manifest.layouts[0]).probabilities(np.ones((2, 4, 200))).any()


def test_what_cannot_run_is_refused_with_its_cause(tmp_path, monkeypatch):
    def refused(cause, path, spec=SPEC, classes=LEVELS):
        with pytest.raises(UserError, match=cause):
            cogmeter.import_model(path, spec, classes)

    path = export(plain(), tmp_path / "net.onnx")
    refused(r"\(batch, 4, 200\).*\(batch, 4, 256\)", path, replace(SPEC, rate_hz=128))
    refused(r"shape \(1, 2\).*names 3", path, classes=("low", "medium", "high"))
    refused("upside down", path, classes=LEVELS[::-1])
    refused("0 to 50 Hz", path, replace(SPEC, band_hz=(1, 60)))
    refused("'EOG' is no standard", path, replace(SPEC, channels=("EOG",)))
    refused("not an ONNX network", Path(__file__))
    with pytest.raises(UserError, match="cogmeter import-model"):
        cogmeter.load_model(path)
    outside = {"save_as_external_data": True, "size_threshold": 0}
    onnx.save(onnx.load(path), tmp_path / "outside.onnx", **outside)
    refused("external_data=False", tmp_path / "outside.onnx")
    fixed = nn.Sequential(Apply(lambda x: x.reshape(2, 4, 200)), plain(n_outputs=1))
    refused("only batches of 2", export(fixed, tmp_path / "fixed.onnx", (2, 4, 200)))
    sorting = nn.Sequential(Apply(lambda x: x.sort(2)[0]), plain())
    refused("'TopK' is not allowed", export(sorting, tmp_path / "sorts.onnx"))
    dynamic = export(eegnet(), tmp_path / "dynamic.onnx", **DYNAMIC)
    refused("--window-seconds", dynamic, replace(SPEC, window_seconds=1))
    refused("--window-seconds", dynamic, replace(SPEC, window_seconds=3))
    wide = nn.Sequential(
        nn.Conv1d(4, 600, 1), nn.Conv1d(600, 600, 5), nn.Conv1d(600, 4, 1), plain()
    )
    refused("too slow for real time", export(wide, tmp_path / "wide.onnx"))
    vast = onnx.load(path)
    vast.graph.initializer.append(onnx.numpy_helper.from_array(np.array([2**40]), "size"))
    vast.graph.node.append(onnx.helper.make_node("ConstantOfShape", ["size"], ["vast"]))
    onnx.save(vast, tmp_path / "vast.onnx")
    refused("needs memory", tmp_path / "vast.onnx")
    monkeypatch.setattr(importing, "LONGEST_RUN_S", -1)
    refused("one window takes", path)


def test_a_network_for_targets_without_a_start_gets_a_warning(tmp_path, caplog):
    cogmeter.import_model(export(plain(), tmp_path / "net.onnx"), SPEC, ("standard", "target"))
    assert "--start-seconds" in caplog.text

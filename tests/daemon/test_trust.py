"""Which `trust` an estimate carries, and which model a named person gets."""

import contextlib
import json
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cogmeter
from cogmeter.daemon.config import load_settings
from cogmeter.daemon.headset import build_pipeline
from cogmeter.models.manifest import PersonRef
from cogmeter.people import person as people
from cogmeter.people.calibrations import CalibrationPlan, CalibrationResult, StoredCalibration
from cogmeter.people.person import person_id
from cogmeter.sources.simulator import SimulatedWearer
from support.console import ask, running_console, sending
from support.lsl import unique_name
from support.processes import cogmeter as command
from support.rig import ELECTRODES, Amplifier
from support.signals import of_kind, shipped, simulate, write_study

STORED = Path(__file__).parents[1] / "stored" / "format-1"
SQUARE = ("F3", "F4", "P3", "P4")
CHECK = [(8, "label/low"), (21, "label/high"), (36, "label/none")]


@pytest.fixture(autouse=True)
def _data(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "data"))
    caplog.set_level("INFO")


def format_1_bundle(path, outcome, subject="Ann", split="block"):
    """The stored bundle, with what format 1 wrote of a personal model's validation."""
    with zipfile.ZipFile(STORED / "workload.cogmodel") as old, zipfile.ZipFile(path, "w") as new:
        manifest = json.loads(old.read("manifest.json"))
        said = "is weak" if outcome == "weak" else outcome
        manifest["name"] = path.stem
        manifest["evaluation"] = {
            "square-4": {"split": split, "verdict": {"outcome": outcome}},
            "conclusion": f"This model {said} for {subject} (balanced accuracy 0.90, AUC 0.95).",
        }
        new.writestr("manifest.json", json.dumps(manifest))
        new.writestr("square-4.onnx", old.read("square-4.onnx"))
    return path


def calibrate(name, outcome):
    sitting = StoredCalibration.begin(
        people.enrol(name), CalibrationPlan(), list(SQUARE), is_simulated=True
    )
    format_1_bundle(sitting.model, outcome, "its wearer")
    sitting.conclude(CalibrationResult(outcome=outcome, reason="", advice=""))
    return sitting.model


def trusts(pipeline, channels=SQUARE):
    """Of scored, withheld and `no_signal` estimates."""
    samples = simulate(7, channels)
    samples[5 * 250 :] = np.nan
    pipeline.begin(cogmeter.SignalInfo(channels, 250))
    messages = pipeline.push(samples, np.arange(len(samples)) / 250) + pipeline.no_signal(9, "off")
    assert {x["state"] for x in of_kind(messages)} == {"ok", "poor_signal", "no_signal"}
    return {x["trust"] for x in of_kind(messages)}


def unchecked(verdict):
    return "weak" if verdict == "works" else verdict


def checked(pipeline, channels=SQUARE):
    """The trust before and after a session's check: one low and one high block."""
    samples = simulate(38, channels, load=lambda t: float(t > 21))
    pipeline.begin(cogmeter.SignalInfo(channels, 250))
    chunk = cogmeter.Chunk(samples, 100 + np.arange(len(samples)) / 250)
    markers = [cogmeter.Marker(100 + time_s, text) for time_s, text in CHECK]
    estimates = of_kind(list(pipeline.play([chunk], markers)))
    return estimates[-20]["trust"], estimates[-1]["trust"]


@pytest.fixture
def anns(tmp_path):
    return cogmeter.load_model(format_1_bundle(tmp_path / "m.cogmodel", "works"))


def test_models_of_many_people_are_untested(tmp_path):
    one_left_out = format_1_bundle(tmp_path / "m.cogmodel", "works", split="subject")
    for model in ("workload", STORED / "workload.cogmodel", one_left_out):
        assert trusts(cogmeter.Pipeline([cogmeter.load_model(model)])) == {"untested"}


@pytest.mark.parametrize(
    ("outcome", "trust"),
    [("works", "works"), ("weak", "weak"), ("does not work", "fails"), ([], "untested")],
)
def test_a_verdict_holds_for_its_person_alone(tmp_path, outcome, trust):
    model = cogmeter.load_model(format_1_bundle(tmp_path / "m.cogmodel", outcome, "Ann (2)"))
    own, other = (cogmeter.Pipeline([model], person=name) for name in ("ANN  (2)", "Ann"))
    assert (trusts(own), trusts(other)) == ({unchecked(trust)}, {"untested"})
    assert checked(own) == (unchecked(trust), trust)
    assert checked(other) == ("untested", "untested")


@pytest.mark.parametrize(
    ("options", "channels", "trust", "logged"),
    [
        ({}, SQUARE, "weak", "tested on Ann, and that holds for nobody else"),
        ({"person": "Bob"}, SQUARE, "untested", "made for Ann, and the wearer is Bob"),
        ({}, ("M1", "TP9", "P9", "PO9"), "untested", "electrodes in other places"),
        ({"window_seconds": 4}, SQUARE, "untested", "window of 9.5 s, and runs with 4 s"),
        (
            {"window_seconds": 9.5, "person": "Ann"},
            SQUARE,
            "weak",
            "tested on Ann. It has not been checked",
        ),
    ],
)
def test_the_log_says_why(anns, caplog, options, channels, trust, logged):
    assert trusts(cogmeter.Pipeline([anns], **options), channels) == {trust}
    assert caplog.text.count(logged) == 1


def test_trust_follows_the_wearer_and_the_model_even_without_signal(anns):
    pipeline = cogmeter.Pipeline([anns])

    def trust():
        return pipeline.no_signal(0, "off")[0]["trust"]

    assert trust() == "weak"
    pipeline.set_person("Bob")
    assert trust() == "untested"
    pipeline.begin(cogmeter.SignalInfo(SQUARE, 250))
    pipeline.set_person("Ann")
    assert trust() == "weak"
    checked(pipeline)
    assert trust() == "works"
    namesake = shipped().manifest.model_copy(update={"name": anns.name})
    pipeline.set_models([replace(shipped(), manifest=namesake)])
    assert trust() == "untested"


def test_a_bundle_of_format_1_is_saved_as_it_was(anns, tmp_path):
    anns.save(tmp_path / "copy.cogmodel")
    before, after = (
        json.loads(zipfile.Path(tmp_path / name, "manifest.json").read_bytes())
        for name in ("m.cogmodel", "copy.cogmodel")
    )
    assert after == before


def test_training_records_the_person_and_only_validation_gives_trust(tmp_path):
    study = write_study(tmp_path, sessions=1, levels=("low", "high", "high", "low", "low", "high"))
    cogmeter.train(study, n_jobs=1).save(tmp_path / "m.cogmodel")
    model = cogmeter.load_model(tmp_path / "m.cogmodel")
    assert (model.manifest.format, model.manifest.person.name) == (3, "p0")
    channels = model.manifest.layouts[0].channels
    outcome = model.manifest.evaluation["all"]["verdict"]["outcome"]
    own = cogmeter.Pipeline([model], person="p0")
    assert trusts(own, channels) == {unchecked(outcome)}
    assert checked(own, channels)[1] == outcome
    assert trusts(cogmeter.Pipeline([model], person="p1"), channels) == {"untested"}
    unvalidated = cogmeter.train(study, validate=False, n_jobs=1)
    assert trusts(cogmeter.Pipeline([unvalidated], person="p0"), channels) == {"untested"}


@pytest.mark.parametrize("name", ["Ann", " zoe\u0308  B ", "STRAßE"])
def test_a_bundle_and_the_data_folder_digest_a_name_alike(name):
    assert PersonRef.digest(name) == person_id(name)


def pipeline_for(config=None, **options):
    [headset] = load_settings(config, **options).headsets
    return build_pipeline(headset)


def test_a_person_gets_their_working_model_unless_one_is_named(caplog, monkeypatch):
    working = calibrate("Ann", "works")
    calibrate("Ann", "does not work")
    monkeypatch.setenv("COGMETER_PERSON", "ann")
    pipeline = pipeline_for()
    assert ([x.name for x in pipeline.models], trusts(pipeline)) == ([working.stem], {"weak"})
    assert checked(pipeline) == ("weak", "works")
    assert str(working) in caplog.text
    assert [x.name for x in pipeline_for(models=["workload"]).models] == ["workload"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("Ann", "does not work"),
        ("Bob", "nobody of that name"),
        ("Cy", "not a usable model bundle"),
        ("Di", "is missing"),
    ],
)
def test_without_one_the_shipped_model_runs_and_the_log_says_why(caplog, name, cause):
    calibrate("Ann", "does not work")
    calibrate("Cy", "works").write_text("damaged")
    calibrate("Di", "works").unlink()
    assert [x.name for x in pipeline_for(person=name).models] == ["workload"]
    warning = " ".join(x.getMessage() for x in caplog.records if x.levelname == "WARNING")
    assert f"shipped model 'workload' for {name}" in warning
    assert cause in warning


def test_each_headset_gets_its_own_persons_model(tmp_path):
    ann, bob = calibrate("Ann", "works"), calibrate("Bob", "weak")
    config = tmp_path / "fleet.toml"
    config.write_text(
        '[[headsets]]\nstream = "a"\nperson = "Ann"\n'
        '[[headsets]]\nstream = "b"\nperson = "Bob"\nwindow_seconds = 4\n'
        '[[headsets]]\nstream = "c"\nperson = "Ann"\nmodels = ["workload"]\n'
        '[[headsets]]\nstream = "d"\n'
    )
    pipelines = [build_pipeline(x) for x in load_settings(config).headsets]
    assert [x.models[0].name for x in pipelines] == [ann.stem, bob.stem, "workload", "workload"]
    assert [checked(x) for x in pipelines[:2]] == [("weak", "works"), ("untested", "untested")]


def test_a_copy_of_a_calibration_that_names_nobody_is_traced_to_its_person(tmp_path, caplog):
    copy = str(shutil.copy(calibrate("Ann", "weak"), tmp_path / "copy.cogmodel"))
    assert trusts(pipeline_for(models=[copy], person="Bob")) == {"untested"}
    assert trusts(pipeline_for(models=[copy])) == {"weak"}
    assert "tested on Ann" in caplog.text


@pytest.mark.parametrize(
    ("options", "trust"), [((), "weak"), (("--window-seconds", "2"), "untested")]
)
def test_score_takes_the_person_and_the_window(options, trust):
    model = calibrate("Ann", "works")
    with command("score", STORED / "simulated.xdf", "--person", "Ann", *options) as run:
        assert run.finish() == 0
    estimates = map(json.loads, run.out)
    assert {(x["model"], x["trust"]) for x in estimates} == {(model.stem, trust)}
    assert ("tested on Ann. It has not been checked" in run.log) == (trust == "weak")


def test_a_daemons_trust_follows_whoever_the_console_names():
    ann, bob, stream = calibrate("Ann", "works"), calibrate("Bob", "weak"), unique_name()
    amplifier = Amplifier(stream)
    amplifier._wearer = SimulatedWearer(ELECTRODES, 250, load=lambda t: float(t > 21))
    with running_console(stream, person="Ann") as console, contextlib.ExitStack() as stack:
        start_s = amplifier.send(6)[0]
        console.until_estimate(model=ann.stem, state="ok", trust="weak")
        for time_s, text in CHECK:
            console.control.mark(cogmeter.Marker(start_s + time_s, text))
        amplifier.send(32)
        stack.enter_context(sending(amplifier))
        console.until_estimate(model=ann.stem, state="ok", trust="works")
        assert 'trust="works"} 1.0' in ask(console.daemon.http, "GET", "/metrics").text
        assert console.post("/sitting", {"person": "Guest"}).json["wearer"] == "Guest"
        console.until_estimate(trust="untested")
        console.run(console.control.cancel_sitting())
        console.until_estimate(trust="weak")
        assert console.control.label_status()[ann.stem]["needs_check"]

        [choice] = [x for x in console.get("/models").json["models"] if bob.name in x]
        described = console.post("/model", {"model": choice}).json["trust"][bob.stem]
        assert described["reason"] == "It was made for Bob, and the wearer is Ann."
        console.until_estimate(model=bob.stem, trust="untested")
        console.post("/calibration/returning", {"name": "Bob"})
        assert console.post("/calibration/next", {"page": "p", "turn": 0}).status == 200
        console.until_estimate(model=bob.stem, trust="weak")

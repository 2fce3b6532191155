"""Recordings of format 1 hold no settings, and their `workload` is another model than today's."""

import json
import logging
from pathlib import Path

import numpy as np
import pytest

from cogmeter import Pipeline, load_model
from cogmeter.daemon.outputs import describe_signal
from cogmeter.eeg import Chunk, SignalInfo
from cogmeter.review.playback import Playback, PlaybackOptions
from cogmeter.sinks import recorder
from support.signals import simulate

SAMPLE = Path(__file__).parents[1] / "stored" / "format-1" / "simulated.xdf"
INFO = SignalInfo(("Fz", "Cz", "Pz", "Oz", "C3", "C4", "P3", "P4"), 250)


@pytest.fixture
def record(tmp_path, monkeypatch):
    """Writes 30 s as the daemon did then. Returns the file and the estimates in it."""
    monkeypatch.setattr(recorder, "FORMAT_VERSION", 1)

    def record(name="workload", retake_s=None, **settings):
        files = recorder.RecordingFiles(tmp_path, "a", describe_signal)
        pipeline = Pipeline([load_model("workload-eyes-closed")], **settings)
        files.begin("eeg", INFO)
        pipeline.begin(INFO)
        samples_uv, published = simulate(30, load=lambda t: float(t > 15)), []
        samples_uv[1100:1200] = 0  # The baseline waits here.
        for second, part_uv in enumerate(np.split(samples_uv, 30)):
            if second == retake_s:
                pipeline.retake_baseline()
            files.chunk(chunk := Chunk(part_uv, 100 + second + np.arange(250) / 250))
            for message in (x for x in pipeline.push(*chunk) if x["kind"] == "workload"):
                published.append(message)
                files.estimate(json.dumps(message | {"model": name}), message["t"])
        files.estimate("{damaged", 130)
        files.close()
        return files.paths[0], published

    return record


def scored(path, **options):
    messages = Playback(path, PlaybackOptions(**options)).messages()
    return [x for x in messages if x["kind"] == "workload"]


def warnings_in(caplog):
    return [x.message for x in caplog.records if x.levelno >= logging.WARNING]


@pytest.mark.parametrize(("baseline_seconds", "per_second"), [(10, 4), (12.5, 1), (60, 4)])
def test_it_gives_the_estimates_that_are_stored_in_it(record, caplog, baseline_seconds, per_second):
    path, published = record(baseline_seconds=baseline_seconds, estimates_per_second=per_second)
    again = scored(path)
    for field in ("load", "baseline"):
        assert [x[field] for x in again] == pytest.approx([x[field] for x in published], abs=1e-4)
    assert [x["level"] for x in again] == [x["level"] for x in published]
    assert "published" not in " ".join(warnings_in(caplog))


def test_the_sample_gives_the_loads_of_its_release_and_names_the_guess(caplog):
    loads = [x["load"] for x in scored(SAMPLE, baseline_seconds=4)]
    assert loads[::6] == pytest.approx([0.300334, 0.199259, 0.201335, 0.256246, 0.271383], abs=1e-4)
    assert "does not say which model ran" in warnings_in(caplog)[0]


def test_it_says_what_it_cannot_reproduce(record, caplog):
    scored(record(baseline_seconds=10, retake_s=16)[0])
    assert "loads differ from those that were published" in warnings_in(caplog)[-1]
    scored(record("anns", baseline_seconds=10)[0])
    assert "The model that ran, 'anns', is not in the recording" in warnings_in(caplog)[-1]


def test_options_win(record):
    path, _ = record(baseline_seconds=10)
    assert {x["model"] for x in scored(path, models=["workload"])} == {"workload"}
    assert {x["model"] for x in scored(path, ignore_events=True)} == {"workload"}
    assert scored(path, baseline_seconds=100)[-1]["baseline"] < 0.3

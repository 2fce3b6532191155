import json
from functools import cache
from importlib.resources import files

import jsonschema
import numpy as np
import oddball as benchmark
import pytest
from typer.testing import CliRunner

from cogmeter import Pipeline, load_model
from cogmeter.cli.main import app
from cogmeter.eeg import Chunk, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.features.oddball import TIMES_S, measure
from cogmeter.models.card import card
from support.signals import of_kind, simulate
from support.studies import write_oddball

FOUR = ("Fz", "Cz", "Pz", "Oz")
SCHEMA = json.loads((files("cogmeter.scoring") / "message.schema.json").read_text())


def stimuli(start_s=2.0, count=100, texts=("target", "standard")):
    rng = np.random.default_rng(1)
    order = rng.permutation(count)
    return [
        Marker(start_s + 0.6 * i + rng.uniform(0, 0.1), texts[int(order[i] >= count // 4)])
        for i in range(count)
    ]


@cache
def background_uv():
    return simulate(125, FOUR)


def listen(markers, response_uv=20.0, model="oddball", sittings="once", seconds=70):
    """Each target is followed by a bump at Pz, which peaks at 0.4 s."""
    samples_uv = background_uv()[: seconds * 250].copy()
    times_s = np.arange(len(samples_uv)) / 250
    for marker in markers:
        if marker.text in ("target", "2"):
            samples_uv[:, 2] += response_uv * np.exp(
                -(((times_s - marker.time_s - 0.4) / 0.07) ** 2)
            )
    pipeline = Pipeline([load_model(model)], sittings=sittings)
    pipeline.begin(SignalInfo(FOUR, 250))
    chunks = [
        Chunk(samples_uv[i : i + 250], times_s[i : i + 250]) for i in range(0, len(times_s), 250)
    ]
    messages = of_kind(pipeline.play(chunks, sorted(markers)), "oddball")
    for message in messages:
        jsonschema.validate(json.loads(json.dumps(message, allow_nan=False)), SCHEMA)
    return messages


def test_a_response_is_measured_where_and_when_it_is():
    (run,) = listen(stimuli())
    assert (run["electrode"], run["p"]) == ("Pz", 0.0002)
    assert run["latency_s"] == pytest.approx(0.4, abs=0.03)
    assert run["amplitude_uv"] == pytest.approx(20, rel=0.3)
    assert run["targets"] + run["standards"] > 90
    assert len(run["difference"]["uv"]["Pz"]) == len(run["difference"]["times_s"])


def test_no_response_is_found_where_there_is_none():
    (run,) = listen(stimuli(), response_uv=0)
    assert run["state"] == "ok"
    assert run["p"] > 0.05


def test_p_allows_for_the_choice_of_time_and_electrode():
    rng, is_target = np.random.default_rng(0), np.arange(40) < 10
    p_values = [
        measure(
            rng.standard_t(3, (40, 2, 4, len(TIMES_S))), np.ones((40, 4), bool), is_target, FOUR
        ).p
        for _ in range(100)
    ]
    assert np.mean(np.array(p_values) < 0.05) <= 0.1
    assert 0.35 < np.median(p_values) < 0.65


@pytest.mark.full
@pytest.mark.parametrize("pattern", ["p300-8ch/*.edf", "p300-muse/s1-*.edf"])
def test_most_real_runs_show_a_response_and_few_with_shuffled_markers(
    shared_data, pattern, monkeypatch
):
    monkeypatch.setattr(benchmark, "SHUFFLES", 10)
    rng = np.random.default_rng(0)
    measured = [benchmark.measure_run(path, rng) for path in sorted(shared_data.glob(pattern))]
    assert np.mean([run["p"] < 0.01 for run, _ in measured]) > 0.7
    assert np.mean([x["p"] < 0.01 for _, shuffled in measured for x in shuffled]) < 0.04


def test_other_markers_can_be_named():
    (run,) = listen(stimuli(texts=("2", "1")), model="oddball:2,1")
    assert run["p"] < 0.01
    assert "`2` and `1`" in card(load_model("oddball:2,1").manifest)


@pytest.mark.parametrize(
    "name", ["oddball:", "oddball:1", "oddball:1,1", "oddball:1,2,3", "oddball@1"]
)
def test_a_name_that_cannot_be_read_is_explained(name):
    with pytest.raises(UserError, match="oddball:2,1"):
        load_model(name)


def test_too_few_targets_are_said():
    (run,) = listen(stimuli(count=20), seconds=20)
    assert (run["state"], run["p"]) == ("poor_signal", None)
    assert "5 clean targets" in run["reason"]


@pytest.mark.parametrize(
    ("between", "second_s", "trials"),
    [
        ([Marker(39.0, "oddball/finish")], 40.0, [60, 60]),
        ([Marker(39.0, "oddball/cancel")], 40.0, [60]),
        ([], 40.0, [120]),
        ([], 80.0, [60, 60]),
    ],
)
def test_a_live_run_ends_at_its_marker_or_after_a_pause(between, second_s, trials):
    markers = [*stimuli(count=60), *between, *stimuli(second_s, 60)]
    runs = listen(markers, sittings="request", seconds=125)
    assert [x["targets"] + x["standards"] for x in runs] == pytest.approx(trials, abs=6)


def test_a_recording_is_one_run():
    markers = [*stimuli(count=60), Marker(39.0, "oddball/finish"), *stimuli(80.0, 60)]
    assert len(listen(markers, seconds=125)) == 1


def test_evaluate_says_that_it_does_not_classify(tmp_path):
    manifest = write_oddball(tmp_path, sessions=1, trials=10)
    result = CliRunner().invoke(app, ["evaluate", str(manifest), "--model", "oddball"])
    assert "cogmeter score FILE --model oddball" in str(result.exception) + result.output

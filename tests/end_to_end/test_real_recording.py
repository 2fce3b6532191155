"""Real EEG through the real daemon, between clients that we did not write."""

import json
import math
import sys
from pathlib import Path
from statistics import mean

import jsonschema
import pytest

import cogmeter.scoring
from support import processes
from support.lsl import open_inlet
from support.processes import PATIENCE_S, Child

BASELINE_S, REST_S, TASK_S = 15, 25, 20
MEMORY_S = 10
"""The load depends on at most this much signal."""


def pull_until(inlet, last_s):
    """The first channel's values by timestamp, up to the one stamped `last_s`."""
    values = {}
    while last_s not in values:
        sample, stamp_s = inlet.pull_sample(PATIENCE_S)
        assert sample is not None
        values[stamp_s] = sample[0]
    return values


def until_scored(subscriber, time_s):
    subscriber.until(
        lambda: any(m["t"] > time_s and m["state"] != "no_signal" for m in subscriber.messages())
    )


def test_load_is_higher_in_the_task_than_at_rest(
    shared_data, name, broker, subscriber, start_daemon
):
    """The shipped model was trained on this person, so this shows the path and not accuracy."""
    start_daemon("--baseline-seconds", BASELINE_S, mqtt=broker.url)
    markers, numbers = (open_inlet(f"cogmeter-{name}-{kind}") for kind in ("markers", "load"))
    assert markers.info().type() == "Markers"
    assert numbers.info().source_id() == f"cogmeter-{name}-load"
    recording = shared_data / "screen-tasks" / "p01.edf"
    script = Path(__file__).with_name("play_with_mne_lsl.py")
    with Child(sys.executable, script, name, recording, REST_S + TASK_S) as player:
        start_s = float(player.until(lambda: player.out)[0])
        for played_s in range(1, REST_S + TASK_S + 1):  # In step, so that nothing goes stale.
            print(file=player.process.stdin, flush=True)
            if played_s > 4:
                until_scored(subscriber, start_s + played_s - 0.6)
    task_s = start_s + REST_S

    estimates = subscriber.messages()
    scored = [m for m in estimates if m["state"] == "ok" and m["baseline"] == 1]
    rest = [m["load"] for m in scored if m["t"] <= task_s]
    task = [m["load"] for m in scored if m["t"] >= task_s + MEMORY_S]
    assert min(len(rest), len(task)) >= 8
    assert mean(task) > mean(rest) + 0.1
    assert {m["trust"] for m in estimates} == {"untested"}
    assert [m["seq"] - estimates[0]["seq"] for m in estimates] == list(range(len(estimates)))

    schema_file = Path(cogmeter.scoring.__file__).with_name("message.schema.json")
    validator = jsonschema.Draft202012Validator(json.loads(schema_file.read_text("utf-8")))
    assert subscriber.messages("quality")
    for message in estimates + subscriber.messages("quality"):
        validator.validate(message)

    on_lsl = {t: json.loads(text) for t, text in pull_until(markers, scored[-1]["t"]).items()}
    assert {message["kind"] for message in on_lsl.values()} == {"workload"}
    assert [on_lsl[m["t"]] for m in scored] == scored
    loads = pull_until(numbers, scored[-1]["t"])
    assert [loads[m["t"]] for m in scored] == pytest.approx([m["load"] for m in scored])
    withheld = [loads[m["t"]] for m in estimates if m["state"] != "ok" and m["t"] in loads]
    assert withheld
    assert all(map(math.isnan, withheld))


@pytest.mark.full
def test_live_and_score_agree(shared_data, name, broker, subscriber, start_daemon):
    recording = shared_data / "arithmetic" / "s01-task.edf"
    with processes.cogmeter("score", recording, "--baseline-seconds", 20) as score:
        assert score.finish() == 0, score.log
    offline = [m for m in map(json.loads, score.out) if m["kind"] == "workload"]
    assert len(offline) > 200

    def live():
        return [m for m in subscriber.messages() if m["state"] != "no_signal"]

    start_daemon("--baseline-seconds", 20, mqtt=broker.url).until_logged("Publishing")
    with processes.cogmeter("replay", recording, "--name", name, "--wait", "--speed", 12):
        subscriber.until(lambda: len(live()) >= len(offline))

    shift_s = live()[0]["t"] - offline[0]["t"]
    for heard, expected in zip(live(), offline, strict=True):
        assert heard["t"] - shift_s == pytest.approx(expected["t"], abs=0.004)
        for field in ("state", "level", "load", "quality", "baseline"):
            assert heard[field] == pytest.approx(expected[field], abs=1e-4), (field, expected["t"])

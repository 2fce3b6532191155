"""Labels over real LSL and MQTT, and what a daemon learns from them."""

import json

import numpy as np
import pytest

import cogmeter
from cogmeter.people.catalogue import learnt_of
from cogmeter.sources.lsl.player import Player
from support.console import running_console
from support.mosquitto import Subscriber, _program
from support.processes import PATIENCE_S, Child
from support.processes import cogmeter as command
from support.rig import Amplifier, Rig, marker_outlet, wait_for
from support.signals import EIGHT, of_kind, simulate


@pytest.fixture(autouse=True)
def _data(tmp_path, monkeypatch):
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "data"))


def publish(port, topic, text):
    with Child(
        _program("mosquitto_pub"), "-h", "127.0.0.1", "-p", port, "-t", topic, "-m", text
    ) as run:
        assert run.finish() == 0


def evidence(pipeline):
    [status] = pipeline.label_status().values()
    return status


@pytest.mark.full
def test_a_fast_replay_learns_as_score_does_and_kill_9_loses_nothing(tmp_path, name, start_daemon):
    samples = simulate(70, load=lambda t: float(t // 10 % 2 == 0 and t > 10))
    chunks = [cogmeter.Chunk(samples, np.arange(len(samples)) / 250)]
    markers = [cogmeter.Marker(10 * n + 0.1, "11" if n % 2 else "12") for n in range(1, 7)]
    options = ["--learn", "--label", "11=low", "--label", "12=high", "--baseline-seconds", "5"]
    folder = tmp_path / "recording"

    def recorded():
        import pyxdf

        streams = [x for path in folder.glob("*.xdf") for x in pyxdf.load_xdf(path)[0]]
        rows = [x["time_series"] for x in streams if x["info"]["type"] == ["Estimates"]]
        return [x for x in (json.loads(row[0]) for each in rows for row in each) if x["load"]]

    daemon = start_daemon(*options, "--person", "Ann", "--record", folder, "--no-lsl-out")
    with Player(name, cogmeter.SignalInfo(EIGHT, 250), speed=100) as player:
        player.wait_for_consumer(PATIENCE_S)
        player.play(lambda: chunks, markers, linger_s=0)
        daemon.until_logged(", of 10 s,", times=5)
        daemon.until_logged("sending no samples")
        wait_for(lambda: [x.blocks for x in learnt_of("Ann")] == [5])
        daemon.process.kill()
        daemon.finish()
    live, [path] = recorded(), folder.glob("*.xdf")

    with command("score", path, *options) as run:
        assert run.finish() == 0
    offline = [x for x in map(json.loads, run.out) if x["load"]]
    assert len(live) == len(offline) > 250
    assert [x["load"] for x in live] == pytest.approx([x["load"] for x in offline], abs=1e-4)
    assert [x["trust"] for x in live] == [x["trust"] for x in offline]
    plain = cogmeter.Pipeline([cogmeter.load_model("workload")], baseline_seconds=5)
    plain.begin(cogmeter.SignalInfo(EIGHT, 250))
    unlearnt = [x["load"] for x in of_kind(list(plain.play(chunks))) if x["load"]]
    assert max(abs(x["load"] - y) for x, y in zip(live, unlearnt, strict=True)) > 0.02

    with command("score", path, *options, "--person", "Ann") as run:
        assert run.finish() == 0
    assert "Using the model of Ann, learnt" in run.log
    assert "already learnt from this recording" in run.log
    assert [x.blocks for x in learnt_of("Ann")] == [5]


def test_a_late_stream_of_labels_is_read_beside_the_amplifiers_own(name, caplog):
    caplog.set_level("INFO")
    amplifier, own = Amplifier(name), marker_outlet(f"{name}-markers")
    with Rig(name, labels=("hard=high",)) as rig:
        start_s = amplifier.send(5)[0]
        rig.until_ok()
        task = marker_outlet(f"labels-{name}")
        wait_for(lambda: f"Ready for labels from 'labels-{name}'" in caplog.text)
        assert own.wait_for_consumers(PATIENCE_S)
        own.push_sample(["cue"], start_s + 1)
        rig.until_markers(1)
        task.push_chunk([["other"], ["hard"]], [start_s + 5, start_s + 6])
        assert rig.until_markers(2) == ["cue", "hard"]
        assert f"Only labels are read from 'labels-{name}'" in caplog.text
        amplifier.send(3)
        wait_for(lambda: evidence(rig.headset.pipeline)["label"] == "high")


def test_a_trigger_channel_and_mqtt_label_and_a_reset_forgets(tmp_path, name, broker):
    amplifier, codes = Amplifier(name, extra_labels=["TRIGGER"]), np.zeros(4000)
    codes[1500] = 4
    settings = {
        "markers": "absent",
        "labels": ("4=low",),
        "learn": True,
        "person": "Ann",
        "mqtt": f"mqtt://127.0.0.1:{broker.port}",
        "mqtt_commands": True,
        "record": tmp_path / "recording",
    }
    with running_console(name, **settings) as console:
        control = console.control
        end_s = amplifier.send(16, extra=codes)[-1]
        wait_for(lambda: evidence(control)["label"] == "low")
        console.until_estimate(state="no_signal")
        with Subscriber(broker.port) as subscriber:
            subscriber.until(lambda: subscriber.messages("quality"))
            publish(broker.port, "cogmeter/default/command", "label/high")
            subscriber.until(lambda: subscriber.messages("reply", command="label/high", ok=True))
        wait_for(
            lambda: amplifier.send(0.25, extra=codes[:62]).size and evidence(control)["blocks"]
        )
        assert evidence(control)["label_since"] > end_s - 0.01
        wait_for(lambda: learnt_of("Ann"))
        console.run(control.reset_learning())
        assert (learnt_of("Ann"), evidence(control)["blocks"]) == ([], 0)
    [path] = (tmp_path / "recording").glob("*.xdf")
    assert [x.text for x in cogmeter.open_recording(path).markers] == ["4", "label/high"]

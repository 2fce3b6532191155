"""Sittings through the real daemon and Mosquitto, to a hub and to Home Assistant's topics."""

import json
import sys
from pathlib import Path

import jinja2
import jsonschema
import pytest

import cogmeter.scoring
from cogmeter.people.history import History
from cogmeter.people.trend_text import describe_trend
from support import processes
from support.console import sending
from support.home import send
from support.mosquitto import Mosquitto, Subscriber
from support.processes import Child, free_port
from support.rig import Amplifier, wait_for

HUB = Path(__file__).parents[2] / "examples" / "home_hub.py"
SITTING_S = 195
"""Enough simulated signal for 180 clean seconds."""


@pytest.fixture(autouse=True)
def history(tmp_path, monkeypatch):
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "data"))
    return History()


def rendered(device, state):
    """Each entity's state, as text, the way Home Assistant works it out."""
    environment = jinja2.Environment(undefined=jinja2.StrictUndefined)
    return {
        key: environment.from_string(entity["value_template"]).render(value_json=state)
        for key, entity in device["components"].items()
        if "value_template" in entity
    }


@pytest.mark.full
def test_a_replay_gives_the_sitting_that_score_gives(
    shared_data, name, broker, subscriber, start_daemon, history
):
    recording = shared_data / "dementia" / "sub-001.edf"
    options = ["--model", "rest", "--screening"]
    daemon = start_daemon(*options, mqtt=broker.url)
    subscriber.until(subscriber.statuses)
    send(broker.port, f"cogmeter/{name}/command", "cancel_sitting")
    assert not history.path.exists()
    with (
        processes.cogmeter("replay", recording, "--name", name, "--wait", "--speed", 60),
        processes.cogmeter("score", recording, *options) as score,
    ):
        assert score.finish() == 0, score.log
        (heard,) = subscriber.until(lambda: subscriber.messages("rest"))

    (expected,) = map(json.loads, score.out)
    assert expected["state"] == "ok"
    assert set(heard) - set(expected) == {
        *("sitting_id", "person", "source", "history_status", "history_reason")
    }
    assert (heard["source"], heard["history_status"]) == ("replay", "left_out")
    assert describe_trend(history, name)["state"] == "empty"
    assert heard["person"] == name
    assert heard["probabilities"] == pytest.approx(expected["probabilities"], abs=1e-3)
    for field in set(expected) - {"id", "t", "time", "probabilities"}:
        assert heard[field] == expected[field], field
    schema = Path(cogmeter.scoring.__file__).with_name("message.schema.json")
    jsonschema.validate(heard, json.loads(schema.read_text("utf-8")))
    assert history.last_sitting(name) == heard

    # Commands and Home Assistant are off unless asked for, and nothing of a sitting is retained.
    assert "cancelled" not in daemon.log
    assert not subscriber.received("reply") + subscriber.received("state")
    with Subscriber(broker.port, "#") as late:
        send(broker.port, "tests/end", "end")
        late.until(lambda: late.received("end"))
        assert not late.received("rest") + late.received("config")


@pytest.mark.full
def test_a_kill_during_an_outage_loses_no_sitting(tmp_path, name, start_daemon, history):
    port = free_port()
    options = ["--model", "rest", "--person", "Ann"]
    hub = (sys.executable, HUB, tmp_path / "hub.sqlite3", "127.0.0.1", port)
    amplifier = Amplifier(name)
    daemon = start_daemon(*options, mqtt=f"mqtt://127.0.0.1:{port}")
    amplifier.send(SITTING_S)
    daemon.until_logged("has ended: ok")
    amplifier.send(65, lost_as=float("nan"))  # Taken off, and put on again.
    amplifier.send(SITTING_S)
    daemon.until_logged("has ended: ok", times=2)
    daemon.process.kill()
    daemon.finish()
    finished = history.undelivered(name)
    assert len({message["sitting_id"] for message in finished}) == 2

    with Mosquitto(tmp_path, port) as broker, Subscriber(port) as subscriber:
        with Child(*hub) as first_visit:
            first_visit.until_logged("Waiting for sittings")
        daemon = start_daemon(*options, mqtt=broker.url)
        subscriber.until(lambda: len(subscriber.messages("rest")) >= 2)
        assert subscriber.messages("rest") == finished
        wait_for(lambda: not history.undelivered(name))

        # The hub was away for all that. Then come a redelivery, rubbish, and something new.
        later = {**finished[0], "sitting_id": "later", "person": "Bob"}
        for payload in (json.dumps(finished[0]), "[", json.dumps(later)):
            send(port, f"cogmeter/{name}/rest", payload)
        with Child(*hub) as second_visit:
            second_visit.until(lambda: any("Bob" in line for line in second_visit.out))
    kept = [line.partition(": theta to alpha")[0] for line in second_visit.out]
    assert kept == [f"{x['time']} {x['person']}" for x in (*finished, later)]


def test_home_assistant_finds_the_headset_and_starts_a_sitting(name, broker, start_daemon, history):
    command = f"cogmeter/{name}/command"
    send(broker.port, command, "start_sitting", "-r")
    with Subscriber(broker.port, "#") as hub:

        def ask(payload):
            n_before = len(hub.messages("reply"))
            send(broker.port, command, payload)
            return hub.until(lambda: hub.messages("reply")[n_before:])[0]

        options = ["--home-assistant", "--no-auto-sittings", "--person", "Ann", "--screening"]
        daemon = start_daemon(*options, "--baseline-seconds", 5, mqtt=broker.url)
        (announcement,) = hub.until(lambda: hub.received("config"))
        assert announcement.topic == f"homeassistant/device/cogmeter-{name}/config"
        device = json.loads(announcement.payload)
        assert device["availability_topic"] == hub.received("status")[0].topic
        first = hub.until(lambda: hub.messages("state"))[0]
        assert device["components"]["load_percent"]["state_topic"] == hub.received("state")[0].topic
        hub.until(lambda: rendered(device, hub.messages("state")[-1])["trust"] == "untested")
        live = {"quality_percent", "trust", "trust_reason"}
        known = {key: x for key, x in rendered(device, first).items() if x != "None"}
        assert known.keys() - live == {"trend", "held_sittings"}

        daemon.until_logged("It is retained")
        misspelt = ask('{"command": "start_sitting", "persn": "Bob"}')
        assert "a field that start_sitting does not take" in misspelt["reason"]
        button = device["components"]["start_sitting"]
        assert button["command_topic"] == command
        assert "no EEG stream" in ask(button["payload_press"])["reason"]
        assert len(hub.messages("reply")) == 2

        amplifier = Amplifier(name)
        daemon.until_logged("Reading")
        assert ask('{"command": "start_sitting", "person": "Bob"}')["ok"]
        assert ask(device["components"]["cancel_sitting"]["payload_press"])["ok"]
        assert ask(button["payload_press"])["ok"]
        amplifier.send(SITTING_S)
        (sitting,) = hub.until(lambda: hub.messages("rest"))
        assert [known.name for known in history.people()] == [sitting["person"]] == ["Ann"]
        state = hub.until(lambda: hub.messages("state", last_result="ok"))[0]
        (event,) = hub.until(lambda: hub.messages("sitting"))
        assert (event["event_type"], event["sitting_id"]) == ("ok", sitting["sitting_id"])
        shown, features = rendered(device, state), sitting["features"]
        assert (shown["trend"], shown["days_since_sitting"]) == ("learning", "0")
        assert shown["last_sitting"] == sitting["time"]
        assert float(shown["theta_alpha_ratio"]) == features["theta_alpha_ratio"]
        theta = features["relative_power"]["all"]["theta"]
        assert float(shown["theta_percent"]) == pytest.approx(100 * theta, abs=0.051)
        # The load is a mean since the last state, which may have come just before the sitting's.
        with sending(amplifier):
            live = hub.until(
                lambda: [x for x in hub.messages("state") if x["load_percent"] is not None]
            )
        assert 0 <= int(rendered(device, live[0])["load_percent"]) <= 100
        assert set(state) == set(shown)
        assert len(hub.messages("state")) < len(hub.messages("workload")) / 20
        assert [rendered(device, {**state, "changed": x})["changed"] for x in (True, False)] == [
            "ON",
            "OFF",
        ]

        send(broker.port, "homeassistant/status", "online")
        hub.until(lambda: len(hub.received("config")) == 2)
        with Subscriber(broker.port, "homeassistant/#") as late:
            assert late.until(lambda: late.received("config"))[0].retained
        remover = start_daemon("--remove-from-home-assistant", mqtt=broker.url)
        assert remover.finish() == 0, remover.log
        assert hub.until(lambda: hub.received("config")[2:])[0].payload == ""


def test_removal_without_a_broker_says_so(start_daemon):
    remover = start_daemon("--remove-from-home-assistant", mqtt=f"mqtt://127.0.0.1:{free_port()}")
    assert remover.finish() == 2
    assert "was not removed" in remover.log


def test_removal_does_not_guess_the_ids_of_all_streams(broker, start_daemon):
    remover = start_daemon("--remove-from-home-assistant", "--all-streams", mqtt=broker.url)
    assert remover.finish() == 2
    assert "no device was removed" in remover.log

"""A task's demand labels the session, over real LSL and MQTT. The wearer is simulated."""

import contextlib
import math
import re

import paho.mqtt.client as mqtt
import pytest

import cogmeter
from cogmeter.calibration.procedure import BASELINE, END
from cogmeter.review.page import write_report
from cogmeter.review.playback import PlaybackOptions
from cogmeter.sources.lsl.discovery import choose_eeg_stream
from cogmeter.sources.lsl.marker_choice import choose_marker_stream
from support.console import ask, running_console, task  # noqa: F401
from support.lsl import outlet, until
from support.mosquitto import Subscriber
from support.processes import PATIENCE_S
from support.rig import marker_outlet, wait_for

# ruff: noqa: F811


def work(task, console, seconds, vehicles=1):
    """The signal moves only here, so the machine's speed cannot change a block."""
    task.load = (vehicles - 1) / 4
    end_s = task.amplifier.send(seconds)[-1]
    wait_for(lambda: any(x.t > end_s - 0.3 for x in console.control.load_history()[-20:]))


def until_demand(console, **fields):
    return wait_for(lambda: fields.items() <= console.control.status().demand.items())


def until_reason(console, cause):
    wait_for(lambda: cause in (console.control.status().demand["reason"] or ""))


def ratings(console):
    """Each label's level, and the seconds that it covers."""
    found = (re.fullmatch(r"label/(.+)/last/(.+)", x) for _, x in console.control.marker_history())
    return [(x[1], round(float(x[2]))) for x in found if x]


@pytest.mark.full
def test_trust_and_grade_arrive_with_no_label_sent_by_hand(task, broker, tmp_path):
    sender = marker_outlet(f"{task.name}-vehicles", "int32")
    settings = {"demand": f"{task.name}-vehicles", "demand_range": "1,5", "mqtt": broker.url}
    settings |= {"learn": True, "record": tmp_path / "recording"}
    with running_console(task.name, **settings) as console, Subscriber(broker.port) as subscriber:
        work(task, console, 10)
        assert sender.wait_for_consumers(PATIENCE_S)
        for vehicles in [1, 5, 3, 1, 3, 5] * 3 + [3]:
            sender.push_sample([vehicles], task.amplifier.next_stamp_s)
            until_demand(console, value=vehicles)
            work(task, console, 25, vehicles)
        subscriber.until(lambda: subscriber.messages(trust="works", grade="medium"))
        assert ratings(console)[:3] == [("low", 25), ("high", 25), ("medium", 25)]
        metrics = ask(console.daemon.http, "GET", "/metrics").text
        assert 'cogmeter_grade{grade="medium",id="default"} 1.0' in metrics
        assert 'cogmeter_demand_level{id="default"} 0.5' in metrics
        live = [x.load for x in console.control.load_history() if x.load is not None]
    [path] = (tmp_path / "recording").glob("*.xdf")
    again = cogmeter.score(path).to_data_frame().query("kind == 'workload' and state == 'ok'")
    assert list(again["load"])[-1000:] == pytest.approx(live[-1000:], abs=1e-3)
    assert (again["trust"].iloc[-1], again["grade"].iloc[-1]) == ("works", "medium")


@pytest.mark.full
def test_a_rating_by_hand_takes_no_time_from_the_demand_and_is_a_measure(task, tmp_path):
    sender = marker_outlet(f"{task.name}-vehicles", "int32")
    settings = {"demand": f"{task.name}-vehicles", "demand_range": "1,5", "record": tmp_path / "r"}
    with running_console(task.name, **settings) as console:
        work(task, console, 10)
        assert sender.wait_for_consumers(PATIENCE_S)
        for vehicles, rating in (5, None), (1, "0.75/last/30"), (5, "0.25/last/30"), (1, None):
            sender.push_sample([vehicles], task.amplifier.next_stamp_s)
            until_demand(console, value=vehicles)
            work(task, console, 15, vehicles)
            if rating:
                console.control.label(rating)
                wait_for(
                    lambda x=rating: f"label/{x}" in dict(console.control.marker_history()).values()
                )
        [evidence] = console.control.label_status().values()
        assert [x["label"] for x in evidence["recent"]] == ["high", "low", "high"]
        assert "has a label already" in evidence["last_block"]["reason"]
    figures = write_report([*tmp_path.glob("r/*.xdf")], PlaybackOptions(), tmp_path / "r.html")
    assert (figures["labels"]["low_blocks"], figures["labels"]["high_blocks"]) == (1, 2)
    assert {name: x["blocks"] for name, x in figures["measures"].items()} == {"rating": 2}


def test_a_stream_that_comes_late_goes_wrong_and_returns(task, caplog):
    def send(vehicles, seconds):
        for second in range(seconds):
            sender.push_sample([0, vehicles], task.amplifier.next_stamp_s + second)
        wait_for(lambda: console.control._headset.demand._newest.time_s > end_s(seconds) - 1.5)
        work(task, console, seconds)

    def end_s(seconds):
        return task.amplifier.next_stamp_s + seconds

    def connect():
        made = outlet(name, ["t", "Vehicles"], rate_hz=1, stream_type="Markers")
        assert made.wait_for_consumers(PATIENCE_S)
        return made

    name = f"{task.name}-markers"
    settings = {"demand": name, "demand_range": "1,5", "demand_field": "vehicles"}
    with running_console(task.name, **settings) as console:
        work(task, console, 10)
        until_reason(console, "Waiting for a value from the LSL stream")
        sender = connect()
        for vehicles, seconds in (5, 12), (math.nan, 12), (9, 2), (8, 2), (2, 12):
            send(vehicles, seconds)
        work(task, console, 12)
        until_reason(console, "No value has come for 13 s")

        choice = until(lambda: (x := choose_eeg_stream(task.name)).stream and name in str(x) and x)
        assert choose_marker_stream(choice.visible, None, choice.stream).stream is None
        sender = None
        until_reason(console, "has gone")
        work(task, console, 12)
        sender = connect()
        send(3, 12)
        send(1, 2)
        wait_for(lambda: len(ratings(console)) == 2)
        assert ratings(console) == [("high", 12), ("medium", 12)]
    assert (caplog.text.count("is outside --demand"), caplog.text.count("not a number")) == (1, 1)


def test_a_topic_labels_except_when_something_else_does(task, broker, caplog):
    def send(vehicles, seconds):
        client.publish("sim/default/fleet", f'{{"t": 0, "n": {vehicles}}}', retain=True)
        until_demand(console, value=vehicles)
        work(task, console, seconds, vehicles)

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", broker.port)
    client.loop_start()
    settings = {"demand": "sim/{id}/fleet", "demand_range": "1,5", "demand_field": "n"}
    with contextlib.ExitStack() as stack:
        stack.callback(client.loop_stop)
        stack.callback(client.disconnect)
        client.publish("sim/default/fleet", "5", qos=1, retain=True).wait_for_publish(PATIENCE_S)
        console = stack.enter_context(running_console(task.name, mqtt=broker.url, **settings))
        wait_for(lambda: "The retained demand" in caplog.text)
        until_demand(console, value=None)
        send(1, 4)
        until_reason(console, "baseline")
        work(task, console, 4)
        send(5, 12)
        send(3, 2)
        console.control.label("low")
        work(task, console, 2)
        until_reason(console, "Another label")
        send(1, 12)
        console.control.mark_now(BASELINE)
        console.control.label("none")
        send(5, 12)
        until_reason(console, "calibration")
        console.control.mark_now(END)
        send(2, 12)
        send(4, 2)
        wait_for(lambda: len(ratings(console)) == 2)
        assert ratings(console) == [("high", 12), ("0.25", 12)]
        status = console.get().json
        assert [x["label"] for x in status["labels"]["workload"]["recent"]] == [
            "high",
            "low",
            "0.25",
        ]
        assert (status["demand"]["is_labelling"], status["demand"]["blocks"]) == (True, 2)

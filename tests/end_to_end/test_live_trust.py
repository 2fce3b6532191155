"""`trust` over real LSL and MQTT, through a change of the signal. The wearer is simulated."""

import itertools

import numpy as np
import pytest

from cogmeter.scoring.trust import CAUSES
from support.console import running_console, task  # noqa: F401
from support.mosquitto import Subscriber
from support.processes import PATIENCE_S
from support.rig import marker_outlet, wait_for

# ruff: noqa: F811
OTHER_HEAD = np.array([0.5, 1.6, 0.8, 1.0, 1.7, 0.6, 1.2, 0.7])
"""Each electrode's gain."""


@pytest.mark.full
def test_works_falls_when_the_signal_changes_and_a_check_restores_it(task, broker):
    markers = marker_outlet(f"{task.name}-markers")

    def work(level, seconds, gain):
        """Ten seconds at a time, as a slow reader of MQTT may lose estimates."""
        task.load = float(level == "high")
        for _ in range(seconds // 10):
            end_s = task.amplifier.send(10, gain=gain)[-1]
            wait_for(lambda s=end_s: console.control.load_history()[-1][0] > s - 0.6)

    def label(levels, gain):
        for level in [*levels, "none"]:
            markers.push_sample([f"label/{level}"], task.amplifier.next_stamp_s)
            subscriber.until(lambda x=level: last_marker() == f"label/{x}")
            work(level, 10 if level == "none" else 20, gain)

    def last_marker():
        return next((x["text"] for x in subscriber.messages("marker")[::-1]), None)

    def until_trust(level):
        subscriber.until(lambda: subscriber.messages()[-1]["trust"] == level)
        return subscriber.messages()[-1]

    settings = {"mqtt": broker.url, "markers": f"{task.name}-markers", "learn": True}
    with running_console(task.name, **settings) as console, Subscriber(broker.port) as subscriber:
        task.work(console, "low", 10)
        assert markers.wait_for_consumers(PATIENCE_S)
        subscriber.until(subscriber.messages)
        label(["low", "high"] * 5, 1.0)
        until_trust("works")
        work("low", 220, OTHER_HEAD)
        assert until_trust("weak")["trust_reason"] == CAUSES["signal_changed"]
        label(["low", "high"], OTHER_HEAD)
        until_trust("works")
        estimates = subscriber.messages(state="ok")
    levels = [level for level, _ in itertools.groupby(x["trust"] for x in estimates)]
    assert levels == ["untested", "works", "weak", "works"]
    drifts = [x["drift"] for x in estimates]
    assert (drifts[0], max(map(abs, drifts)) > 0.2) == (0, True)

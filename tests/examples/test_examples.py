"""The examples, run as an integrator would, against a real broker."""

import contextlib
import json
import re
import sys
import threading
from itertools import islice
from pathlib import Path
from urllib.request import urlopen

import paho.mqtt.client as mqtt
import pytest
import yaml
from playwright.sync_api import expect

from support.browser import chromium, open_page  # noqa: F401
from support.console import running_console, sending
from support.lsl import unique_name
from support.mosquitto import Mosquitto
from support.processes import Child, free_port
from support.rig import Amplifier, wait_for

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
TOPIC = "cogmeter/default/workload"


def estimate(level=None, **fields):
    load = {"low": 0.2, "high": 0.8, None: None}[level]
    usual = {"model": "workload", "state": "ok", "baseline": 1.0, "reason": None, "trust": "works"}
    usual |= {"trust_reason": "Look at the cap.", "drift": -0.25}
    return json.dumps({**usual, "level": level, "load": load, **fields})


@contextlib.contextmanager
def publisher(broker):
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", broker.port)
    client.loop_start()
    try:
        yield lambda topic, text, **options: client.publish(topic, text, qos=1, **options)
    finally:
        client.disconnect()
        client.loop_stop()


@contextlib.contextmanager
def repeating(publish, payload):
    """As a daemon would, so that the panel does not take a slow test for silence."""
    stop = threading.Event()

    def repeat():
        while not stop.wait(0.02):
            publish(TOPIC, payload)

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def panel(*arguments):
    return Child(sys.executable, EXAMPLES / "drone_panel" / "panel.py", *arguments)


def test_the_subscriber_waits_for_the_broker_and_prints_what_comes(tmp_path):
    port = free_port()
    with Child(sys.executable, EXAMPLES / "subscriber.py", "127.0.0.1", port) as subscriber:
        subscriber.until_logged("Is cogmeter running?")
        with Mosquitto(tmp_path, port) as broker, publisher(broker) as publish:
            publish("cogmeter/default/status", "online", retain=True)
            subscriber.until(lambda: subscriber.out)
            publish(TOPIC, estimate("low", baseline=0.5, trust="untested"))
            publish(TOPIC, estimate("high"))
            publish(TOPIC, estimate(state="poor_signal", reason="Pz is flat"))
            subscriber.until(lambda: len(subscriber.out) == 4)
    assert subscriber.out == [
        "default: online",
        "default: load 0.20, low, provisional, drift -0.25 (trust: untested) Look at the cap.",
        "default: load 0.80, high, drift -0.25 (trust: works)",
        "default: poor_signal (Pz is flat)",
    ]


@pytest.fixture
def policy(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "drone_panel")
    from policy import Policy

    return Policy("workload")


def test_one_bad_estimate_makes_the_policy_start_counting_again(policy):
    high, poor = estimate("high"), estimate(state="poor_signal")
    modes = []
    for payload in [high] * 4 + [poor] + [high] * 4:
        policy.on_estimate(payload, 0.0)
        modes.append(policy.decision.mode)
    assert modes == [*["full"] * 3, "reduced", "fallback", *["full"] * 3, "reduced"]


@pytest.mark.parametrize("trust", ["untested", "weak", "fails", "something new", None])
def test_a_model_that_is_not_known_to_work_only_advises(policy, trust):
    for _ in range(5):
        policy.on_estimate(estimate("high"), 0.0)
    for _ in range(10):
        policy.on_estimate(estimate("high", trust=trust), 0.0)
        assert policy.decision.mode == "advice"
    assert "reads high" in policy.decision.reason
    assert policy.decision.reason.endswith("Look at the cap.") == (trust == "weak")
    policy.on_estimate(estimate("high"), 0.0)
    assert policy.decision.mode == "full"


def test_another_model_neither_steers_the_policy_nor_hides_silence(policy):
    policy.on_estimate(estimate("low"), 0.0)
    for _ in range(5):
        policy.on_estimate(estimate("high", model="other"), 2.0)
    policy.check_silence(2.9)
    assert policy.decision.mode == "full"
    policy.check_silence(3.1)
    assert policy.decision.mode == "fallback"


def test_with_a_grade_the_policy_has_three_steps(policy):
    modes = []
    for grade in ["medium"] * 4 + ["high"] * 4 + ["medium", "low"]:
        policy.on_estimate(estimate("high", grade=grade), 0.0)
        modes.append(policy.decision.mode)
    assert modes == [*["full"] * 3, *["lean"] * 4, "reduced", "lean", "full"]


def test_the_panel_sends_its_vehicles_while_a_page_is_open(open_page):  # noqa: F811
    def until_demand(value):
        wait_for(lambda: console.control.status().demand["value"] == value)

    name = unique_name()
    amplifier = Amplifier(name)
    with running_console(
        name, id=name, demand="drones/{id}/vehicles", demand_range="1,6"
    ) as console:
        options = ("--id", name, "--console", console.url, "--phase-seconds", 1, "--port", 0)
        amplifier.send(8)
        with sending(amplifier), panel(*options, "--mqtt-port", console.daemon.broker.port) as run:
            page = open_page(run.until_logged("Panel at").split()[-1])
            until_demand(6)
            until_demand(3)
            expect(page.locator("#flight")).to_contain_text(re.compile("in the air.*Still needed"))
            expect(page.get_by_role("status")).to_contain_text("Advice only")
            page.close()
            until_demand(None)


def test_the_panel_follows_the_prefix(tmp_path, monkeypatch):
    monkeypatch.setenv("MQTT_PREFIX", "site/eeg")
    with (
        Mosquitto(tmp_path) as broker,
        publisher(broker) as publish,
        panel("--mqtt-port", broker.port, "--port", 0) as server,
        repeating(lambda _, text: publish("site/eeg/default/workload", text), estimate("high")),
        urlopen(server.until_logged("Panel at").split()[-1] + "decisions") as decisions,
    ):
        assert any(b'"reduced"' in line for line in islice(decisions, 1000))


def test_the_ros_recipe_subscribes_before_the_first_label():
    """mqtt_client waits for a publisher unless the type and both of these policies are given."""
    (recipe,) = re.findall(r"```yaml\n(.*?)```", (EXAMPLES / "README.md").read_text("utf-8"), re.S)
    labels = yaml.safe_load(recipe)["/**/*"]["ros__parameters"]["bridge"]["ros2mqtt"]
    settings = labels["/workload_label"]
    assert settings["ros_type"] == "std_msgs/msg/String"
    assert settings["advanced"]["ros"]["qos"] == {
        "reliability": "reliable",
        "durability": "volatile",
    }
    assert settings["advanced"]["mqtt"] == {"qos": 1}


@pytest.mark.full
def test_the_panel_sheds_restores_and_falls_back(open_page, tmp_path):  # noqa: F811
    def shows(text, detail):
        expect(page.get_by_role("status")).to_contain_text(text)
        expect(page.locator(".detail:visible")).to_have_count(6 if detail else 0)
        assert page.get_by_text("Battery low").is_visible()

    def shed():
        with repeating(publish, estimate("high")):
            page.wait_for_function("() => document.body.dataset.mode === 'reduced'")
            shows("Essentials only", detail=False)

    port = free_port()
    with panel("--mqtt-port", port, "--port", 0) as server:
        page = open_page(server.until_logged("Panel at").split()[-1])
        shows("No broker", detail=True)
        with Mosquitto(tmp_path, port) as broker, publisher(broker) as publish:
            shows("Waiting for estimates", detail=True)
            for payload, text in [
                (estimate("low"), "Load is low"),
                (estimate("high", grade="medium"), "Less detail Load is medium"),
                (estimate("high", trust="untested"), "Advice only Load reads high"),
            ]:
                shed()
                with repeating(publish, payload):
                    shows(text, detail=True)
            for topic, payload, text in [
                (TOPIC, estimate(state="poor_signal", reason="<b>Pz</b>"), "signal: <b>Pz</b>"),
                (TOPIC, estimate(state="no_signal", reason="no stream"), "No signal"),
                (TOPIC, estimate("high", baseline=0.5), "baseline: 50%"),
                (TOPIC, "[]", "not an estimate"),
                ("cogmeter/default/status", "offline", "cogmeter is offline"),
                ("cogmeter/someone-else/workload", estimate("low"), "have stopped coming"),
            ]:
                shed()
                publish(topic, payload)
                shows(text, detail=True)
            shed()
            page.get_by_label("Always show everything").check()
            shows("By your choice", detail=True)
            page.get_by_label("Hide the detail").check()
            shows("By your choice", detail=False)
            page.get_by_label("Hide the detail").uncheck()
            shed()
        shows("No broker", detail=True)
        with Mosquitto(tmp_path, port) as broker, publisher(broker) as publish:
            shed()
            assert page.request.get(page.url, headers={"Host": "other.invalid"}).status == 403
            server.process.kill()
            shows("server is not answering", detail=True)

import json
import socket
from dataclasses import replace
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from cogmeter.console.address import HttpAddress
from cogmeter.console.server import serve_console
from cogmeter.control import HeadsetStatus, StreamStatus
from cogmeter.errors import UserError
from support.console import ask, in_background

ANY_PORT = HttpAddress("127.0.0.1", 0)
SCORING = HeadsetStatus(
    id="ann",
    stream="amplifier",
    broker="mqtt://hub:1883",
    broker_connected=False,
    latest={
        "workload": {"state": "ok", "load": 0.75, "baseline": 1.0, "trust": "weak", "drift": -0.4}
    },
    silent_s=0.1,
    estimates={("workload", "ok"): 12},
    mqtt_dropped=3,
    sink_failures={"lsl": 0},
    input=StreamStatus(measured_rate_hz=250.01, dropped_samples=40),
)


def get(path, headset=SCORING, address=ANY_PORT, label_status=dict):
    control = SimpleNamespace(id=headset.id, label_status=label_status, status=lambda: headset)
    headsets = {headset.id: control}
    with in_background(serve_console(address, headsets)) as (in_use, _):
        return ask(in_use, "GET", path)


def test_only_a_stalled_worker_is_unhealthy():
    assert get("/healthz", replace(SCORING, stream=None)).status == 200
    assert get("/healthz", replace(SCORING, silent_s=60)).status == 503


def test_health_says_why_the_broker_is_not_connected():
    failure = {"cause": "no_login", "text": "Add --mqtt-user."}
    health = json.loads(get("/healthz", replace(SCORING, broker_failure=failure)).text)
    assert (health["status"], health["headsets"]["ann"]["mqtt_failure"]) == ("ok", failure)


def test_metrics_parse():
    families = text_string_to_metric_families(get("/metrics").text)
    values = {sample.name: sample.value for family in families for sample in family.samples}
    assert values["cogmeter_estimates_total"] == 12
    assert (values["cogmeter_load"], values["cogmeter_drift"]) == (0.75, -0.4)
    assert values["cogmeter_measured_rate_hz"] == 250.01
    assert values["cogmeter_dropped_samples_total"] == 40
    assert values["cogmeter_mqtt_connected"] == 0
    assert values["cogmeter_log_lines_dropped_total"] == 0
    assert "cogmeter_quality" not in values


def test_metrics_give_every_trust_and_mark_the_newest():
    families = text_string_to_metric_families(get("/metrics").text)
    [samples] = [family.samples for family in families if family.name == "cogmeter_trust"]
    values = {sample.labels["trust"]: sample.value for sample in samples}
    assert values == {"untested": 0, "works": 0, "weak": 1, "fails": 0}


def test_metrics_say_why_works_fell_and_what_to_do():
    evidence = {"blocks": 9, "right": 9, "unsaved_blocks": 0, "cause": "signal_changed"}
    text = get("/metrics", label_status=lambda: {"own": evidence}).text
    (fallen,) = [x for x in text_string_to_metric_families(text) if x.name.endswith("_fallen")]
    assert [x.labels["cause"] for x in fallen.samples if x.value] == ["signal_changed"]
    assert "Look at the cap" in fallen.documentation


def test_a_taken_port_is_an_error_only_if_the_user_chose_it():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        taken = HttpAddress(*listener.getsockname())
        assert get("/healthz", address=replace(taken, movable=True)).status == 200
        with pytest.raises(UserError, match="--http"):
            get("/healthz", address=taken)

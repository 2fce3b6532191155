"""Commands, and the discovery payload against the rules in Home Assistant's MQTT integration."""

import asyncio
import contextlib
import json
import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from cogmeter.errors import UserError
from cogmeter.scoring.trust import CAUSES
from cogmeter.sinks.home_assistant import (
    HomeAssistant,
    TrendSummary,
    announcements,
    discovery_topic,
    sitting_state,
)
from cogmeter.sinks.mqtt.hub import Command, parse_command
from support.home import rest_message

COMMON = {"platform", "unique_id", "name"}
READING = COMMON | {"state_topic", "value_template", "expire_after", "device_class"}
OPTIONS = {
    "sensor": READING
    | {"state_class", "unit_of_measurement", "suggested_display_precision", "options"},
    "binary_sensor": READING,
    "button": COMMON | {"command_topic", "payload_press"},
    "event": COMMON | {"state_topic", "event_types"},
}


def test_discovery_uses_only_options_that_home_assistant_knows():
    (device,) = announcements("den", has_commands=True)
    assert set(device) == {"device", "origin", "components", "availability_topic"}
    entities = device["components"]
    assert len({entity["unique_id"] for entity in entities.values()}) == len(entities)
    for entity in entities.values():
        assert COMMON <= set(entity) <= OPTIONS[entity["platform"]]
    expiring = {key for key, entity in entities.items() if "expire_after" in entity}
    assert expiring == {
        *("load_percent", "trust", "trust_reason", "drift", "quality_percent", "sitting_percent"),
        "grade",
    }


def test_without_commands_the_buttons_are_withdrawn():
    first, retained = (x["components"] for x in announcements("den", has_commands=False))
    buttons = {key: {"platform": "button"} for key in ("start_sitting", "cancel_sitting")}
    assert first == retained | buttons
    assert not retained.keys() & buttons


def test_every_id_has_a_topic_of_its_own_that_home_assistant_reads():
    topics = {discovery_topic(x) for x in ("a.b", "a_b", "a-b", "a._b", "a_.b")}
    assert len(topics) == 5
    assert all(re.fullmatch(r"homeassistant/device/[a-zA-Z0-9_-]+/config", x) for x in topics)


def test_a_failed_sitting_keeps_the_indicators_and_no_probability_or_name_gets_out():
    measured = {**rest_message("den"), "probabilities": {"control": 0.123456}, "person": "Ann"}
    failed = {**rest_message("den", seconds=10), "person": "Ann"}
    state = sitting_state(TrendSummary(failed, measured))
    assert "30 s are needed" in state["last_result"]
    assert state["theta_alpha_ratio"] == measured["features"]["theta_alpha_ratio"]
    assert not re.search("control|0.123456|Ann", json.dumps(state))


def test_the_load_comes_with_its_trust_and_is_no_mean_over_two():
    assistant = HomeAssistant("den", SimpleNamespace(progress=None), has_commands=False)
    for trust, load in [("untested", 0.9), ("works", 0.2), ("works", 0.4)]:
        estimate = {"kind": "workload", "model": "m", "baseline": 1, "load": load, "trust": trust}
        estimate["grade"] = "medium" if load == 0.4 else None
        assistant.publish(estimate | {"trust_reason": f"Why {trust}.", "drift": -load / 3})
    state = assistant._take_live_state()
    assert (state["load_percent"], state["trust"], state["grade"]) == (30, "works", "medium")
    assert (state["trust_reason"], state["drift"]) == ("Why works.", -0.13)
    assert set(assistant._take_live_state().values()) == {None}


def test_every_reason_for_a_fall_fits_a_sensor():
    assert max(map(len, CAUSES.values())) <= 255


def test_every_topic_in_the_announcement_follows_the_prefix():
    (device,) = announcements("den", has_commands=True, prefix="site/eeg")
    topics = re.findall(r'_topic": "([^"]*)', json.dumps(device))
    assert len(topics) == len(device["components"]) + 1
    assert all(topic.startswith("site/eeg/den/") for topic in topics)


def test_one_event_follows_each_sitting_of_the_usual_wearer_and_none_is_repeated():
    sent = []

    async def publish(topic, payload, **options):
        if topic == "cogmeter/den/home-assistant/sitting":
            sent.append((json.loads(payload), options))

    async def trend_summary():
        return TrendSummary()

    async def connect_briefly():
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(assistant.serve(SimpleNamespace(publish=publish)), 0.05)

    wearer = SimpleNamespace(progress=None, trend_summary=trend_summary, is_named="Ann".__eq__)
    assistant = HomeAssistant("den", wearer, has_commands=False)
    # The second is another model's result for the first sitting.
    for t, person, seconds in [(1, "Ann", 40), (1, "Ann", 40), (2, "Bob", 40), (3, "Ann", 10)]:
        result = rest_message("den", seconds)
        assistant.publish({**result, "t": t, "person": person, "sitting_id": str(t)})
    for t, status in [(4, "left_out"), (5, "held")]:
        filed = {"history_status": status, "history_reason": "why", "person": "Ann"}
        assistant.publish({**rest_message("den"), **filed, "t": t, "sitting_id": str(t)})
    for _ in range(2):
        asyncio.run(connect_briefly())
    types = [(x["sitting_id"], x["event_type"]) for x, _ in sent]
    assert types == [("1", "ok"), ("3", "failed"), ("5", "held")]
    for event, options in sent:
        assert set(event) == {"event_type", "sitting_id", "time", "reason"}
        assert not options, "a broker could repeat it"


def test_the_manual_shows_the_example_automation():
    root = Path(__file__).parents[2]
    automation = (root / "examples" / "home_assistant_automation.yaml").read_text("utf-8")
    assert automation in (root / "docs" / "home.md").read_text("utf-8")


def test_commands_are_text_or_json():
    assert parse_command(b"cancel_sitting\n") == Command("cancel_sitting")
    payload = b'{"command": "start_sitting", "person": "Ann"}'
    assert parse_command(payload) == Command("start_sitting", "Ann")


@pytest.mark.parametrize(
    "payload",
    [
        b"start",
        b"\xff",
        b"{",
        b'["start_sitting"]',
        b'{"command": ["start_sitting"]}',
        b'{"command": "start_sitting", "person": 7}',
        b'{"command": "cancel_sitting", "person": "Ann"}',
        pytest.param(b"start_sitting" + b" " * 2000, id="long"),
    ],
)
def test_a_malformed_command_is_refused_with_the_remedy(payload):
    with pytest.raises(UserError, match="Send start_sitting"):
        parse_command(payload)

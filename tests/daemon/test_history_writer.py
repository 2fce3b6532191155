"""Sittings and summaries on their way to the history and the broker, with either one failing."""

import asyncio
import contextlib
import json
import logging
import uuid
from types import SimpleNamespace

import psutil
import pytest
import trend as simulation

from cogmeter.daemon import home as run_summaries
from cogmeter.daemon.config import HeadsetSettings, Settings
from cogmeter.daemon.headset import Headset
from cogmeter.daemon.home import HistoryWriter, Home
from cogmeter.daemon.outputs import DaemonContext, Outputs
from cogmeter.daemon.service import Daemon
from cogmeter.errors import UserError
from cogmeter.limits import MAX_MARKERS_PER_SECOND
from cogmeter.people.history import History
from cogmeter.sinks.mqtt import client as mqtt_client
from cogmeter.sinks.mqtt import hub
from cogmeter.sinks.mqtt.address import parse_broker
from support.disks import fill_disk
from support.home import fill, rest_message
from support.mosquitto import Mosquitto, Subscriber
from support.processes import eventually
from support.rig import Amplifier


@pytest.fixture
def history(tmp_path, monkeypatch):
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "data"))
    return History()


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


def run(coroutine):
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(coroutine)


@contextlib.asynccontextmanager
async def connected(broker, history):
    headset = Headset(HeadsetSettings(id="den", person="Ann"))
    context = DaemonContext(Settings(lsl_out=False), parse_broker(broker.url), None, None, {})
    async with Outputs(headset, context, Home(headset, history)) as outputs:
        status = outputs.status
        await eventually(lambda: status().broker_connected)
        yield outputs, status


def test_a_sitting_is_delivered_only_once_the_broker_acknowledges(broker, history, monkeypatch):
    monkeypatch.setattr(mqtt_client, "REPLY_TIMEOUT_S", 1.0)
    frozen = psutil.Process(broker.process.pid)

    async def scenario():
        async with connected(broker, history) as (outputs, status):
            frozen.suspend()
            outputs.publish([rest_message("den")])
            await eventually(lambda: not status().broker_connected)
            (waiting,) = history.undelivered("den")
            frozen.resume()
            await eventually(lambda: not history.undelivered("den"))
            return waiting

    with Subscriber(broker.port) as subscriber:
        waiting = run(scenario())
        assert subscriber.until(lambda: subscriber.messages("rest"))[-1] == waiting


def test_a_damaged_database_is_loud_and_the_sitting_still_arrives(broker, history, caplog):
    history.path.parent.mkdir()
    history.path.write_bytes(b"no database" * 100)

    async def scenario():
        async with connected(broker, history) as (outputs, status):
            outputs.publish([rest_message("den")])
        return status()

    with Subscriber(broker.port) as subscriber:
        status = run(scenario())
        (received,) = subscriber.until(lambda: subscriber.messages("rest"))
    assert received["person"] == "Ann"
    assert uuid.UUID(received["sitting_id"])
    assert "damaged" in status.history_failure
    assert status.sink_failures["history"] > 0
    assert f"{received['sitting_id']} is NOT in the history. That was the last" in caplog.text


def test_the_outbox_keeps_order_across_a_failure_and_forgets_the_erased(history):
    writer = HistoryWriter(history, "den")
    earlier = history.add_sitting("Ann", rest_message("den"))
    aside = history.path.with_name("aside")

    async def scenario():
        history.path.rename(aside)
        history.path.mkdir()
        unstored = await writer.add_sitting("Ann", rest_message("den"))
        history.path.rmdir()
        aside.rename(history.path)
        await writer.add_sitting("Bob", rest_message("den"))
        failed = await writer.add_sitting("Ann", rest_message("den", seconds=10))
        history.erase("Bob")
        assert unstored.pop("stored") is False
        assert await writer.undelivered() == [earlier, unstored, failed]
        assert writer.failure is None

    run(scenario())


def stand_in(**settings):
    """As much of a headset as `Home` uses, with a source and a progress that a test can set."""
    headset = Headset(HeadsetSettings(id="den", person="Ann", **settings))

    class Pipeline(contextlib.nullcontext):
        sitting_progress = 0.5

    status = SimpleNamespace(source="amplifier")
    return SimpleNamespace(
        id="den", settings=headset.settings, pipeline=Pipeline(), stream_status=status
    )


async def sit(home, headset, *sources):
    """A sitting whose signal comes from each source in turn. The last is attached as it ends."""
    for source in sources[:-1]:
        headset.stream_status.source = source
        home.publish({"kind": "quality"})
    headset.stream_status.source, sent = sources[-1], []
    home.store_sitting([rest_message("den")], sent.append)
    await home.stop()
    return sent[0]


def test_a_replay_is_delivered_but_left_out_even_if_the_headset_follows_it(history, caplog):
    caplog.set_level("INFO")

    async def scenario():
        home = Home(headset := stand_in(), history)
        sent = [
            await sit(home, headset, "replay", "amplifier"),
            await sit(home, headset, "amplifier", "simulated", "amplifier", "amplifier"),
        ]
        assert (await home.wearer.trend_summary())[:2] == (None, None)
        sent.append(await sit(home, headset, "amplifier", "replay"))
        home.summaries.publish({"kind": "erp", "model": "m"})  # Of the replay: it is not read.
        await home.summaries.stop()
        home = Home(headset := stand_in(count_replays=True), history)
        return [*sent, await sit(home, headset, "replay", "replay")]

    sent = run(scenario())
    assert [(x["source"], x["history_status"]) for x in sent] == [
        ("replay", "left_out"),
        ("simulated", "left_out"),
        ("amplifier", "counted"),
        ("replay", "counted"),
    ]
    assert history.undelivered("den") == sent
    assert "started, for Ann. It is a replay, so it will not count" in caplog.text


def test_an_unlike_sitting_is_held_and_gives_home_assistant_no_indicator(history):
    device = rest_message("den")["device"]
    shares = [0.1, 0.05, 0.4, 0.3, 0.15]
    own = fill(history, "Ann", [simulation.sitting(x, shares, 9, device) for x in range(30)], 1)

    async def scenario():
        home = Home(headset := stand_in(), history)
        return await sit(home, headset, "amplifier"), await home.wearer.trend_summary()

    sent, told = run(scenario())
    assert (sent["history_status"], told.last_measured) == ("held", own[-1])
    assert (told.trend, told.held_sittings, told.changed) == ("held", 1, None)


@pytest.mark.parametrize("is_delivered", [True, False])
def test_a_sitting_on_a_full_disk_says_so_and_is_stored_once_there_is_room(
    history, monkeypatch, is_delivered
):
    monkeypatch.setattr(run_summaries, "RETRY_S", 0.01)
    shares, device = [0.1, 0.05, 0.4, 0.3, 0.15], rest_message("den")["device"]
    fill(history, "Ann", [simulation.sitting(x, shares, 9, device) for x in range(30)], 1)
    history.add_past_sittings("Bob", [rest_message("den")])
    writer, large = HistoryWriter(history, "den"), rest_message("den") | {"advice": "x" * 50_000}

    async def scenario():
        with monkeypatch.context() as patch:
            fill_disk(patch, lambda _: 0)
            sent = await writer.add_sitting("Ann", large)
            await writer.add_sitting("Bob", large)
            assert (sent["history_status"], sent["stored"]) == ("held", False)
            assert "disk is full" in writer.failure
            if is_delivered:
                await writer.mark_delivered(sent["sitting_id"])
            history.erase("Bob")
        await eventually(lambda: writer.failure is None)
        stored = {key: value for key, value in sent.items() if key != "stored"}
        assert history.last_sitting("Ann") == stored
        assert await writer.undelivered() == ([] if is_delivered else [stored])
        assert history.find("Bob") is None

    run(scenario())


def test_every_command_of_a_burst_gets_its_reply_in_order_and_few_are_logged(monkeypatch, caplog):
    monkeypatch.setattr(hub, "time", clock := SimpleNamespace(monotonic=lambda: 0.0))
    sent = ["cancel_sitting"] * 10 + ["label/low", "label/high"] * 1500
    labels, replies = [], []
    client = SimpleNamespace(publish_now=lambda _, payload: replies.append(json.loads(payload)))

    async def scenario():
        sittings = SimpleNamespace(cancel=lambda: asyncio.sleep(0))
        commands = hub.Commands("cogmeter/den", sittings, labels.append)
        serving = asyncio.create_task(commands.serve(client))
        for text in sent:
            commands.receive(SimpleNamespace(payload=text.encode(), retain=False))
        await eventually(lambda: len(replies) == len(sent))
        clock.monotonic = lambda: 1.0  # Both remedies: after the replies, and a second later.
        for text in (b"cancel_sitting", b"label/none"):
            commands.receive(SimpleNamespace(payload=text, retain=False))
        await eventually(lambda: len(replies) == len(sent) + 2)
        serving.cancel()

    run(scenario())
    assert [x["command"] for x in replies[:-2]] == sent
    taken = [True] * 8 + [False] * 2 + [True] * MAX_MARKERS_PER_SECOND + [False] * 2000
    assert [x["ok"] for x in replies] == [*taken, True, True]
    assert len(labels) == MAX_MARKERS_PER_SECOND + 1
    assert "at most 1000 a second" in replies[-3]["reason"]
    assert sum(x.levelno >= logging.WARNING for x in caplog.records) == 15


def test_each_run_of_erps_leaves_one_summary(broker, history, monkeypatch):
    running = {"trials": 1, "electrode": "Pz", "p300_amplitude_uv": 5.0, "p300_latency_s": 0.3}
    erp = {"kind": "erp", "id": "den", "model": "m", "time": None, "state": "ok"}
    erp |= {"event": "target", "running": running}

    async def scenario():
        async with connected(broker, history) as (outputs, _):
            with monkeypatch.context() as patch:
                patch.setattr(run_summaries, "RUN_ENDS_AFTER_S", 0.01)
                outputs.publish([erp] * 3)
            await eventually(lambda: history.summaries("Ann"))
            outputs.publish([erp] * 2)  # This run ends with the daemon.

    run(scenario())
    assert [x.fields["responses"][0]["trials"] for x in history.summaries("Ann")] == [3, 2]


def test_a_visitor_is_named_for_one_sitting_and_the_model_is_loaded_for_it(broker, history):
    name = f"test-{uuid.uuid4().hex[:10]}"
    settings = Settings(
        id=name, stream=name, markers="off", mqtt=broker.url, http="off", lsl_out=False
    )
    amplifier = Amplifier(name)

    async def scenario():
        async with Daemon(settings) as daemon:
            control = daemon.controls[name]
            await eventually(lambda: control.status().input.source)
            with pytest.raises(UserError, match="cannot be a name"):
                await control.start_sitting("\x1b")
            assert control.sitting_progress is None
            await control.start_sitting(" Bob ")
            assert (control.sitting_person, control.sitting_progress) == ("Bob", 0)
            assert [model.kind for model in control.models] == ["workload", "rest"]
            await asyncio.to_thread(amplifier.send, 195)
            result = await eventually(lambda: control.status().latest.get("rest"))
            assert control.history.last_sitting("Bob") == result
            assert (control.sitting_person, control.sitting_progress) == (name, None)

    run(scenario())

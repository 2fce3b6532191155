"""With real Mosquitto, the hub's copy ends equal to each home's history, whoever was away."""

import asyncio
import contextlib
import csv
import io
import json
import re
import sqlite3
import sys
from datetime import UTC, date, datetime
from pathlib import Path

import pytest
from typer.testing import CliRunner

from cogmeter.cli.main import app
from cogmeter.daemon.settings import Settings
from cogmeter.errors import UserError
from cogmeter.hub import home as hub_home
from cogmeter.hub.copies import Copy, export_everybody
from cogmeter.people import backup, corrections, notes
from cogmeter.people.history import History
from cogmeter.people.sharing import PART_BYTES, snapshot_of
from cogmeter.review.importing import import_recording
from cogmeter.review.playback import PlaybackOptions
from cogmeter.sinks.mqtt.address import parse_broker
from cogmeter.sinks.mqtt.publisher import MqttSink
from cogmeter.sinks.mqtt.sharing import ASK_FOR_INDEX, HistorySharing
from support.console import ask, in_background, running_console
from support.home import rest_message, send
from support.hub import contents, entry, history_of, hub_at, sharing, until_equal
from support.lsl import simulated_recording
from support.mosquitto import Mosquitto, Subscriber
from support.processes import Child, cogmeter, eventually
from support.rig import wait_for
from support.runs import DEVICE, assr_message, oddball_message

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


def ids_of(history, person="Ann"):
    return [each.fields["sitting_id"] for each in history.sittings(person)]


def exported(*arguments):
    result = CliRunner().invoke(app, ["history", "export", *arguments])
    assert result.exit_code == 0, result.exception
    return list(csv.DictReader(io.StringIO(result.stdout_bytes.decode("utf-8-sig"))))


def test_a_late_hub_gets_all_of_two_homes_with_people_of_one_name(tmp_path, broker):
    homes = {name: history_of(tmp_path, name) for name in ("elm", "oak")}
    elm, now = homes["elm"], datetime.now(UTC).isoformat()
    elm.add_sitting("Bo", rest_message("elm"))
    elm.add_run("Ann", [oddball_message(now)], DEVICE)
    elm.add_run("Ann", [assr_message(now)], DEVICE)
    notes.add_note(elm, "Ann", "=new medication")
    elm.set_stale_after_days(3)

    async def scenario():
        async with (
            sharing(broker.url, "elm", elm),
            sharing(broker.url, "oak", homes["oak"]),
            hub_at(broker.url) as hub,
        ):
            for name, history in homes.items():
                await until_equal(name, history)
            await eventually(lambda: entry(hub, "elm")["people"])
            assert [x["name"] for x in entry(hub, "elm")["people"]] == ["Ann", "Bo"]

    asyncio.run(scenario())
    rows = exported("--all")
    for name, history in homes.items():
        own = [x for x in rows if (x["home"], x["person"], x["kind"]) == (name, "Ann", "rest")]
        assert [x["sitting_id"] for x in own] == ids_of(history)
    assert {x["kind"] for x in rows if x["home"] == "elm"} == {"rest", "oddball", "assr", "note"}
    assert [(x["home"], x["note"]) for x in rows if x["note"]] == [("elm", "'=new medication")]


def test_a_home_that_is_back_from_a_long_break_needs_attention(tmp_path, broker):
    history = history_of(tmp_path, "elm", days=60, ends_days_ago=200)
    history_of(tmp_path, "elm", days=5)

    async def scenario():
        async with sharing(broker.url, "elm", history), hub_at(broker.url) as hub:
            await eventually(lambda: entry(hub, "elm").get("attention") == ["unclear"])

    asyncio.run(scenario())


def test_a_broker_that_restarts_loses_nothing(tmp_path):
    history = history_of(tmp_path, "elm")

    async def scenario():
        with Mosquitto(tmp_path) as broker:
            async with sharing(broker.url, "elm", history), hub_at(broker.url) as hub:
                await until_equal("elm", history)
                broker.process.kill()
                await eventually(lambda: not hub.has_broker)
                assert entry(hub, "elm")["online"] is None
                history.add_sitting("Ann", rest_message("elm"))
                corrections.leave_out(history, ids_of(history)[0], "asleep")
                with Mosquitto(tmp_path, broker.port):
                    await until_equal("elm", history)
                    assert entry(hub, "elm")["online"]

    asyncio.run(scenario())


def test_a_home_that_was_offline_brings_every_kind_of_change(tmp_path, broker):
    history, saved = history_of(tmp_path, "elm", days=100), tmp_path / "saved.sqlite3"
    old_note = notes.add_note(history, "Ann", "A cold")
    backup.back_up(history, saved)

    async def scenario():
        async with hub_at(broker.url) as hub:
            async with sharing(broker.url, "elm", history):
                await until_equal("elm", history)
            await eventually(lambda: "offline" in entry(hub, "elm")["attention"])
            first, second, third, *_ = ids_of(history)
            corrections.move(history, first, "Bo")
            corrections.delete(history, second)
            corrections.confirm(history, third)
            corrections.store_dismissal(history, "Ann", "0123abcd", datetime.now().date())
            notes.remove_note(history, old_note["id"])
            history.add_past_sittings("Ann", [rest_message("elm") | {"time": "1999-05-06T10:00Z"}])
            with Subscriber(broker.port) as listener:
                async with sharing(broker.url, "elm", history):
                    await until_equal("elm", history)
                    await eventually(lambda: listener.received("part"))
                    assert len(listener.received("part")) < len(snapshot_of(history).parts)
                    backup.restore(history, saved)
                    await until_equal("elm", history)
            assert [x.name for x in Copy("elm").history.people()] == ["Ann"]

    asyncio.run(scenario())


def test_a_transfer_that_is_cut_leaves_no_half_and_is_finished_later(tmp_path, broker, monkeypatch):
    history, requests = history_of(tmp_path, "elm", days=200), []
    receive = HistorySharing.receive

    def answer_only_three(self, message):
        if message.payload != ASK_FOR_INDEX:
            requests.append(message.payload)
        if len(requests) <= 3:
            receive(self, message)

    async def scenario():
        async with hub_at(broker.url) as hub:
            with monkeypatch.context() as patch:
                patch.setattr(HistorySharing, "receive", answer_only_three)
                async with sharing(broker.url, "elm", history):
                    await eventually(lambda: len(requests) > 3)
            await eventually(lambda: not entry(hub, "elm")["copying"])
            assert contents(Copy("elm").history) is None
            corrections.delete(history, ids_of(history)[0])
            async with sharing(broker.url, "elm", history):
                await until_equal("elm", history)

    asyncio.run(scenario())


def test_erasure_leaves_nothing_at_the_hub_or_in_the_broker(tmp_path, broker, hub_folder):
    history = history_of(tmp_path, "elm")
    history.add_sitting("Zebedee", rest_message("elm"))
    notes.add_note(history, "Zebedee", "donepezil")

    def stored():
        return b"".join(x.read_bytes() for x in hub_folder.rglob("*") if x.is_file())

    async def scenario(change):
        async with sharing(broker.url, "elm", history), hub_at(broker.url) as hub:
            await until_equal("elm", history)
            await eventually(lambda: entry(hub, "elm")["people"])
            change()

    asyncio.run(scenario(lambda: history.erase("Zebedee")))
    asyncio.run(scenario(lambda: None))
    assert b"Ann" in stored()
    assert b"Zebedee" not in stored()
    assert b"donepezil" not in stored()
    with Subscriber(broker.port) as late:
        retained = [x for x in late.out if x.startswith("cogmeter/")]
    assert retained == ["cogmeter/elm/status 1 offline"]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_history_of_each_format_is_copied_whole(tmp_path, broker, version):
    history = History(tmp_path / "history.sqlite3")
    with contextlib.closing(sqlite3.connect(history.path)) as db:
        db.executescript((STORED / f"format-{version}" / "history.sql").read_text("utf-8"))
    history.check()

    async def scenario():
        async with sharing(broker.url, "elm", history), hub_at(broker.url):
            await until_equal("elm", history)

    asyncio.run(scenario())


def test_a_full_month_is_cut_into_small_parts(tmp_path):
    history = History(tmp_path / "history.sqlite3")
    history.add_past_sittings("Ann", [rest_message("elm")] * 200)
    parts = snapshot_of(history).parts.values()
    assert max(map(len, parts)) < 1.01 * PART_BYTES
    assert sum(len(json.loads(x)["rows"]) for x in parts) == 201


def test_another_history_under_the_id_replaces_nothing_until_the_copy_is_removed(tmp_path, broker):
    first, second = history_of(tmp_path, "elm"), history_of(tmp_path, "new", person="Bo")

    async def scenario():
        async with hub_at(broker.url) as hub:
            async with sharing(broker.url, "elm", first):
                await until_equal("elm", first)
            async with sharing(broker.url, "elm", second):
                assert "Another history" in await eventually(lambda: entry(hub, "elm")["problem"])
                assert contents(Copy("elm").history) == contents(first)
                await hub.remove(hub.homes["elm"])
                await until_equal("elm", second)

    asyncio.run(scenario())


def test_nothing_is_taken_while_two_daemons_use_one_id(tmp_path, broker):
    history, clashes = history_of(tmp_path, "elm"), []

    async def scenario():
        home = sharing(broker.url, "elm", history, has_clash=lambda: bool(clashes))
        async with hub_at(broker.url) as hub, home:
            await until_equal("elm", history)
            clashes.append(True)
            history.erase("Ann")
            assert "Two daemons" in await eventually(lambda: entry(hub, "elm")["problem"])
            assert Copy("elm").history.find("Ann")
            clashes.clear()
            await until_equal("elm", history)
            await eventually(lambda: not entry(hub, "elm")["problem"])

    asyncio.run(scenario())


def test_a_home_that_stops_sharing_keeps_its_copy_and_is_marked(tmp_path, broker, monkeypatch):
    history = history_of(tmp_path, "elm")

    async def scenario():
        async with hub_at(broker.url), sharing(broker.url, "elm", history):
            await until_equal("elm", history)
        monkeypatch.setattr(hub_home, "ANSWER_S", 0.0)
        silent = [MqttSink(parse_broker(broker.url), name) for name in ("elm", "never")]
        async with silent[0], silent[1], hub_at(broker.url) as hub:
            await eventually(lambda: entry(hub, "elm")["attention"] == ["not_sharing"])
            await eventually(lambda: entry(hub, "elm")["people"])
            assert list(hub.homes) == ["elm"]

    asyncio.run(scenario())


def test_sharing_is_off_unless_asked_for_and_needs_one_id():
    assert not Settings().share_history
    with pytest.raises(UserError, match="needs one fixed id"):
        Settings(share_history=True, all_streams=True)


def test_a_machine_that_never_shared_exports_under_the_id_that_was_sat_with():
    History().add_sitting("Ann", rest_message("den"))
    notes.add_note(History(), "Ann", "A cold")
    assert [x["home"] for x in exported("--all")] == ["den", "den"]
    assert "home" not in exported("Ann")[0]


def test_a_home_that_is_its_own_hub_is_exported_once(broker):
    History().add_sitting("Ann", rest_message("den"))

    async def scenario():
        async with sharing(broker.url, "den", History()), hub_at(broker.url):
            await until_equal("den", History())

    asyncio.run(scenario())
    assert [x["home"] for x in exported("--all")] == ["den"]


def test_a_daemon_shares_its_choice_of_routine_and_can_be_asked_for_it(broker):
    settings = {"id": "den", "mqtt": broker.url, "share_history": True, "mqtt_commands": True}
    with (
        running_console("absent", lsl_out=False, **settings) as console,
        in_background(hub_at(broker.url)) as (hub, run),
    ):
        parts = {"parts": ["rest", "oddball", "assr"]}
        assert ask(console.daemon.http, "PUT", f"{console.path}/routine/parts", parts).json == parts
        run(until_equal("den", History()))
        assert contents(Copy("den").history)["settings"]
        run(hub.homes["den"].command("start_routine"))
        with pytest.raises(UserError, match="den refused"):
            run(hub.homes["den"].command("start_routine"))


def test_a_damaged_copy_is_named_and_comes_back_once_removed(tmp_path, broker):
    history = history_of(tmp_path, "elm")
    Copy("elm").folder.mkdir(parents=True)
    Copy("elm").history.path.write_bytes(b"no database" * 100)
    with pytest.raises(UserError, match="copy of elm is damaged"):
        list(export_everybody())

    async def scenario():
        async with sharing(broker.url, "elm", history), hub_at(broker.url) as hub:
            assert "damaged" in await eventually(lambda: entry(hub, "elm")["problem"])
            await hub.remove(hub.homes["elm"])
            await until_equal("elm", history)

    asyncio.run(scenario())


def test_an_imported_recording_reaches_the_hub_without_its_signal_or_name(tmp_path, broker):
    history, path = History(tmp_path / "history.sqlite3"), tmp_path / "private_raw.fif"
    simulated_recording(path, 60)
    import_recording(history, "Ann", path, PlaybackOptions(), date(2020, 2, 3))

    async def scenario():
        async with sharing(broker.url, "elm", history), hub_at(broker.url):
            await until_equal("elm", history)

    with Subscriber(broker.port) as listener:
        asyncio.run(scenario())
        listener.until(lambda: "offline" in listener.statuses())
    sent = "".join(x.payload for x in listener.received("part"))
    assert "theta_alpha_ratio" in sent
    assert "private" not in sent
    assert len(sent) < 60 * 250, "under one byte for each sample of one electrode"


@pytest.mark.full
def test_a_daemon_that_does_not_share_loads_none_of_this(broker):
    options = f"--stream absent --http 127.0.0.1:0 --no-lsl-out --mqtt {broker.url}".split()
    with Child(sys.executable, "-X", "importtime", "-m", "cogmeter", "run", *options) as daemon:
        daemon.until_logged("Publishing")
        daemon.process.terminate()
        assert daemon.finish() == 0, daemon.log
    loaded = re.findall(r"\| +(cogmeter\S+)", daemon.log)
    assert "cogmeter.daemon.outputs" in loaded
    assert not [x for x in loaded if x.startswith("cogmeter.hub") or x.endswith(".sharing")]


@pytest.mark.full
def test_the_commands_share_what_another_command_changes(tmp_path, broker, monkeypatch):
    histories = {name: history_of(tmp_path, name) for name in ("elm", "oak")}
    history = histories["elm"]
    options = f"--stream absent --http off --no-lsl-out --mqtt {broker.url}".split()

    def at(home, *arguments):
        with monkeypatch.context() as patch:
            patch.setenv("COGMETER_DATA_DIR", str(tmp_path / home))
            return cogmeter(*arguments)

    with (
        cogmeter("hub", "--mqtt", broker.url, "--http", "off") as hub,
        at("elm", "run", "--id", "elm", "--share-history", *options) as home,
    ):
        wait_for(lambda: contents(Copy("elm").history) == contents(history))
        send(broker.port, "cogmeter/elm/history/request", "nonsense")
        with at("oak", "run", "--id", "elm", "--share-history", *options):
            hub.until_logged("Two daemons use this id")
        assert contents(Copy("elm").history) == contents(history)
        with at("elm", "history", "erase", "Ann", "--yes") as erase:
            assert erase.finish() == 0, erase.log
        assert any("a hub's copy, until" in line for line in erase.out)
        wait_for(lambda: not Copy("elm").history.people())
        hub.process.terminate()
        assert hub.finish() == 0, hub.log
        assert "Traceback" not in hub.log + home.log

"""Whatever one home sends, its copy stays whole and the other homes go on."""

import asyncio
import json
from datetime import date

import aiomqtt
import pytest

from cogmeter.hub import home as hub_home
from cogmeter.hub import service
from cogmeter.hub.copies import Copy, export_everybody
from cogmeter.hub.messages import Refused, read_index
from cogmeter.people import notes
from cogmeter.people.history import MIGRATIONS
from cogmeter.people.person import person_id
from cogmeter.people.sharing import digest_of
from support.home import rest_message, send
from support.hub import contents, entry, history_of, hub_at, sharing, until_equal
from support.mosquitto import Mosquitto
from support.processes import eventually

ANN = person_id("Ann")


def part(table, *rows):
    return json.dumps({"table": table, "rows": rows}).encode()


def sitting(key="s1", unix_s=1.7e9, day="2023-11-14", kind="rest", **changes):
    message = rest_message("elm") | {"sitting_id": key, "person": "Ann"} | changes
    return part("sittings", [key, ANN, unix_s, json.dumps(message), kind, day])


def features(**changes):
    return sitting(features=rest_message("elm")["features"] | changes)


def index_of(parts, **changes):
    fields = {"format": len(MIGRATIONS), "history_id": "a" * 24, "trouble": None}
    fields |= {"takes_commands": False, "people": [ANN], "parts": list(map(digest_of, parts))}
    return json.dumps(fields | changes).encode()


def offer(copy, *parts, **changes):
    parts = [part("people", [ANN, "Ann"]), *parts]
    index = read_index(index_of(parts, **changes))
    copy.prepare(index)
    return copy.replace(index, {digest_of(x): x for x in parts})


BAD_PARTS = {
    "no JSON": lambda: b"\xff{",
    "no object": lambda: b"[]",
    "deep": lambda: b"[" * 100_000,
    "another table": lambda: part("outbox", [1, "s0", "elm"]),
    "a person who is not listed": lambda: part("people", [person_id("Bo"), "Bo"]),
    "nobody's note": lambda: part("notes", ["n1", "0" * 16, "2023-01-01", "text"]),
    "a setting of text": lambda: part("settings", ["stale_after_days", "soon"]),
    "one id twice": lambda: sitting("s0", quality=0.5),
    "no bands": lambda: features(relative_power={}),
    "ok without features": lambda: sitting(features=None),
}
BAD_ROWS = {
    "too few columns": lambda: part("notes", ["n1", ANN]),
    "a name with codes": lambda: part("people", [ANN, "Ann\u202e"]),
    "a name under another id": lambda: part("people", ["0" * 16, "Bo"]),
    "a long note": lambda: part("notes", ["n1", ANN, "2023-01-01", "x" * 201]),
    "a note with codes": lambda: part("notes", ["n1", ANN, "2023-01-01", "\x1b[2J"]),
    "a path as an id": lambda: sitting("../x"),
    "a far time": lambda: sitting(unix_s=1e18),
    "no day": lambda: sitting(day="9999-12-31"),
    "another kind": lambda: sitting(kind="raw"),
    "another's message": lambda: sitting(person="Bo"),
    "long text": lambda: sitting(reason="x" * 5000),
    "half a character": lambda: sitting(reason="\ud800"),
    "not a number": lambda: features(peak_alpha_hz=float("nan")),
    "text as a number": lambda: features(theta_alpha_ratio="1"),
}


@pytest.mark.parametrize("fault", BAD_PARTS)
def test_a_bad_part_is_refused_and_changes_nothing(fault):
    copy = Copy("elm")
    assert offer(copy, sitting("s0"))[0][0]["name"] == "Ann"
    before = contents(copy.history)
    with pytest.raises(Refused):
        offer(copy, sitting("s0"), BAD_PARTS[fault]())
    assert contents(copy.history) == before
    assert {x.name for x in copy.folder.iterdir()} == {"history.sqlite3", "compared"}


@pytest.mark.parametrize("fault", BAD_ROWS)
def test_a_bad_row_is_left_out_and_holds_back_no_other(fault):
    copy, clean = Copy("elm"), Copy("oak")
    assert not offer(clean, sitting("s0"), sitting("s2"))[1]
    _, words = offer(copy, sitting("s0"), BAD_ROWS[fault](), sitting("s2"))
    assert ": 1), and all else is copied" in words
    assert contents(copy.history) == contents(clean.history)


def test_a_home_with_a_bad_row_stays_followed_and_marked_until_it_is_mended(tmp_path):
    history = history_of(tmp_path, "elm")
    bad = notes.add_note(history, "Ann", "Mistyped", date(1025, 1, 1))

    async def scenario(url):
        async with hub_at(url) as hub, sharing(url, "elm", history):
            assert "notes: 1" in await eventually(lambda: entry(hub, "elm").get("problem"))
            notes.add_note(history, "Ann", "Later")
            await eventually(lambda: notes.notes_of(Copy("elm").history, "Ann"))
            assert entry(hub, "elm")["attention"] == ["not_copied"]
            notes.remove_note(history, bad["id"])
            await eventually(lambda: not entry(hub, "elm")["attention"])
            await until_equal("elm", history)

    with Mosquitto(tmp_path) as broker:
        asyncio.run(scenario(broker.url))


def test_a_note_may_have_an_emoji_that_is_newer_than_python(tmp_path):
    note = notes.add_note(history_of(tmp_path, "elm", 1), "Ann", "Tired \U0001faff")
    assert not offer(Copy("elm"), part("notes", ["n1", ANN, note["date"], note["text"]]))[1]


def test_erasure_does_not_wait_for_parts_that_are_refused():
    copy, bo = Copy("elm"), person_id("Bo")
    offer(copy, part("people", [bo, "Bo"]), people=[ANN, bo])
    with pytest.raises(Refused):
        offer(copy, b"{}")
    assert [x.name for x in copy.history.people()] == ["Ann"]


def test_a_home_cannot_name_itself_or_run_a_formula_in_the_export():
    offer(Copy("elm"), sitting(home="oak", id="oak", model=["x;=1+1"]))
    row = b"".join(export_everybody()).decode().splitlines()[1]
    assert row.endswith(",elm")
    assert ";'=1+1" in row


def test_ids_that_differ_in_letter_case_have_folders_apart():
    assert Copy("Elm").folder.name.lower() != Copy("elm").folder.name


def test_faulty_homes_do_not_hold_up_a_good_one(tmp_path, hub_folder, monkeypatch):
    monkeypatch.setattr(service, "MOST_HOMES", 5)
    history = history_of(tmp_path, "good")
    indexes = {
        "..": index_of([]),
        "noise": b"\x00" * 2_000_000,
        "future": index_of([], format=99),
        "crowd": index_of([], people=[ANN] * 101),
        "silent": index_of([b"never sent"]),
    }

    async def scenario(broker):
        send(broker.port, "cogmeter/old/history/index", index_of([]).decode(), "-r")
        async with hub_at(broker.url) as hub, aiomqtt.Client("127.0.0.1", broker.port) as client:
            await eventually(lambda: hub.has_broker)
            for home, index in indexes.items():
                await client.publish(f"cogmeter/{home}/history/index", index, qos=1)
                await client.publish(f"cogmeter/{home}/history/part", b"another", qos=1)
            async with sharing(broker.url, "good", history):
                await until_equal("good", history)
            assert "Upgrade cogmeter on the hub" in entry(hub, "future")["problem"]
            assert "not valid" in entry(hub, "noise")["problem"]
            assert "100 people" in entry(hub, "crowd")["problem"]
            monkeypatch.setattr(hub_home, "ANSWER_S", 0.0)
            await client.publish("cogmeter/silent/history/index", indexes["silent"])
            assert "in time" in await eventually(lambda: entry(hub, "silent")["problem"])
            await client.publish("cogmeter/sixth/history/index", index_of([]))
            await eventually(lambda: hub.describe()["is_full"])
            assert set(hub.homes) == {"noise", "future", "crowd", "silent", "good"}

    with Mosquitto(tmp_path) as broker:
        asyncio.run(scenario(broker))
    assert list(hub_folder.glob("*/*")) == [Copy("good").folder]


def test_a_history_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(hub_home, "LARGEST_HISTORY_BYTES", 5000)

    async def scenario(url):
        async with hub_at(url) as hub, sharing(url, "elm", history_of(tmp_path, "elm")):
            assert "is over" in await eventually(lambda: entry(hub, "elm").get("problem"))

    with Mosquitto(tmp_path) as broker:
        asyncio.run(scenario(broker.url))
    assert not Copy("elm").history.path.exists()

"""Looking after a history, by command and by route: corrections, notes, imports and backups."""

import asyncio
import csv
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from datetime import UTC, date, datetime, timedelta
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import numpy as np
import pytest
import trend as simulation
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer
from typer.testing import CliRunner

from cogmeter.cli.history import history as commands
from cogmeter.cli.main import app
from cogmeter.console.home import add_home_routes
from cogmeter.control import NotFound
from cogmeter.daemon.outputs import describe_signal
from cogmeter.eeg import Chunk, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.people import backup
from cogmeter.people.filing import left_out
from cogmeter.people.history import History
from cogmeter.people.notes import add_note, notes_of
from cogmeter.people.scratch import scratch_folder
from cogmeter.people.trend_text import describe_trend
from cogmeter.sinks.recorder import Context, RecordingFiles
from cogmeter.sources.simulator import SimulatedWearer
from support.disks import fill_disk
from support.home import fill, rest_message

STORED = Path(__file__).parents[1] / "stored"
ELECTRODES = ("F3", "F4", "O1", "O2")


def command(*words, answer=None):
    result = CliRunner().invoke(commands, list(map(str, words)), answer, catch_exceptions=False)
    return " ".join(result.output.split())


def month_of_sittings(history, person="Ann"):
    entries = simulation.simulate(np.random.default_rng(0), 40)
    return [x["sitting_id"] for x in fill(history, person, entries) if x["state"] == "ok"]


def dump(path):
    with closing(sqlite3.connect(path)) as db:
        return [line for line in db.iterdump() if line.startswith("INSERT")]


def test_a_sitting_is_left_out_brought_back_moved_and_deleted(history):
    ids = month_of_sittings(history)
    short = ids[3][:8]

    def n_counted():
        return int(describe_trend(history, "Ann")["extent"].split()[0])

    assert "Left out: dozed off" in command("leave-out", short.upper(), "--reason", "dozed off")
    assert n_counted() == len(ids) - 1
    assert re.search(f"{short} [^L]*Left out: dozed off", command("sittings"))
    command("bring-back", short)
    assert n_counted() == len(ids)

    before = dump(history.path)
    for wrong, words in [("zzzz", "no sitting"), ("%", "no sitting"), (short[:2], "too short")]:
        with pytest.raises(UserError, match=words):
            command("leave-out", short, wrong)
    with pytest.raises(UserError, match="add --yes"):
        command("delete", short)
    assert "Nothing was deleted" in command("delete", short, answer="n\n")
    assert dump(history.path) == before

    assert "Bbo is new" in command("move", short, "Bbo")
    command("move", short, "Bob")
    assert [(x.name, x.sittings) for x in history.people()][1:] == [("Bob", 1)]
    assert (history.last_sitting("Bob")["person"], n_counted()) == ("Bob", len(ids) - 1)
    command("delete", short, "--yes")
    assert ids[3].encode() not in history.path.read_bytes()

    replay = history.add_sitting(
        "Ann", left_out(rest_message("den"), "a replay") | {"source": "replay"}
    )
    command("leave-out", replay["sitting_id"])
    for verb in ("bring-back", "confirm"):
        with pytest.raises(UserError, match="cannot count"):
            command(verb, replay["sitting_id"])


def test_a_note_reaches_the_charts_the_report_and_the_export_as_text(history, tmp_path):
    month_of_sittings(history)
    day, text = date.today() - timedelta(9), "=new <b>medication</b>"
    command("note", "add", text, "--date", day)
    description = describe_trend(history, "Ann")
    chart = description["indicators"][0]["chart"]
    points = [x for x in history.sittings("Ann") if x.is_usable]
    first, last = (x.time.astimezone().date() for x in (points[0], points[-1]))
    (mark,) = chart["notes"]
    assert mark["x"] == pytest.approx(1.5 + 97 * ((day - first) / (last - first)), abs=0.01)
    command("report", "-o", tmp_path / "page.html")
    assert "=new &lt;b&gt;medication" in (tmp_path / "page.html").read_text("utf-8")
    command("export", "-o", tmp_path / "all.csv")
    rows = csv.DictReader((tmp_path / "all.csv").read_text("utf-8-sig").splitlines())
    assert [(x["time"][:10], x["note"]) for x in rows if x["note"]] == [(str(day), f"'{text}")]
    assert text in command("show")

    for words, cause in [
        (["flu", "--date", "03/04/2026"], "not a date"),
        (["flu", "--date", date.today() + timedelta(1)], "in the future"),
        (["\x1b[2J"], "cannot be a note"),
        (["flu", "--person", "Bbo"], "Nothing is stored"),
    ]:
        with pytest.raises(UserError, match=cause):
            command("note", "add", *words)
    note_id = command("note", "list").split()[3]
    command("note", "remove", note_id, "--yes")
    assert notes_of(history, "Ann") == []


def write_rest(path, seed, start=None, seconds=40):
    """A text export, which has a date only if its timestamps are Unix times."""
    wearer = SimulatedWearer(ELECTRODES, 128.0, load=lambda _: 0.0, seed=seed)
    samples_uv = wearer.read(128 * seconds)
    times_s = np.arange(len(samples_uv)) / 128 + (start.timestamp() if start else 0)
    header = ",".join(("timestamp", *ELECTRODES))
    np.savetxt(
        path, np.column_stack([times_s, samples_uv]), "%.5f", ",", header=header, comments=""
    )
    return path


def test_recordings_become_dated_sittings_once_and_are_not_published(history, tmp_path):
    start = datetime(2024, 3, 5, 9, tzinfo=UTC)
    dated, undated = write_rest(tmp_path / "a.csv", 1, start), write_rest(tmp_path / "b.csv", 2)
    short = write_rest(tmp_path / "short.csv", 3, start, seconds=8)
    with pytest.raises(UserError, match="--person NAME"):
        command("import", dated)
    with pytest.raises(UserError, match=r"(?s)b\.csv .* no date.*short\.csv .*30 s are needed"):
        command("import", undated, short, dated, "--person", "Ann")
    renamed = shutil.copy(dated, tmp_path / "copy.csv")
    said = command("import", renamed, undated, "--date", "2024-03-01")
    assert "copy.csv was skipped" in said
    by_hand, by_file = history.sittings("Ann")
    assert by_hand.time.astimezone().date() == date(2024, 3, 1)
    assert (by_file.time - start).total_seconds() == pytest.approx(40, abs=1)
    scored = CliRunner().invoke(app, ["score", str(dated), "--model", "rest"]).stdout
    assert f'"theta_alpha_ratio": {by_file.fields["features"]["theta_alpha_ratio"]},' in scored
    assert history.rows("SELECT * FROM outbox") == []

    # What a daemon stored while it recorded: another span of the signal, so other numbers.
    later = start + timedelta(1)
    history.add_sitting("Ann", {**rest_message("den"), "time": str(later + timedelta(seconds=35))})
    live = write_rest(tmp_path / "live.csv", 4, later)
    assert "skipped" in command("import", live)
    assert "is now Bob's" in command("import", live, "--person", "Bob")
    assert "already Ann's" in command("import", dated, "--person", "Bob")


@pytest.fixture
def in_zone(monkeypatch):
    if not hasattr(time, "tzset"):
        pytest.skip("Windows cannot change a process's time zone")

    def set_zone(name):
        monkeypatch.setenv("TZ", name)
        time.tzset()

    yield set_zone
    monkeypatch.undo()
    time.tzset()


def write_edf(path, start, span_s=(0, 50), seed=1):
    import mne

    samples_uv = SimulatedWearer(ELECTRODES, 128.0, load=lambda _: 0.0, seed=seed).read(128 * 50)
    kept_uv = samples_uv[round(128 * span_s[0]) : round(128 * span_s[1])]
    info = mne.create_info(list(ELECTRODES), 128.0, "eeg")
    raw = mne.io.RawArray(kept_uv.T * 1e-6, info, verbose="error")
    raw.set_meas_date(start.replace(tzinfo=UTC))
    raw.export(path, overwrite=True, verbose="error")
    return path


def test_an_edf_keeps_the_day_on_its_clock_wherever_the_history_goes(history, tmp_path, in_zone):
    in_zone("AEST-10")
    evening = write_edf(tmp_path / "a.edf", datetime(2024, 3, 5, 21, 30))
    assert "of 5 Mar 2024, 21:30" in command("import", evening, "--person", "Ann")
    stamped = write_rest(tmp_path / "b.csv", 2, datetime(2024, 3, 6, 21, 30, tzinfo=UTC))
    assert "of 7 Mar 2024, 07:30" in command("import", stamped)
    in_zone("PST8")
    assert describe_trend(history, "Ann")["extent"].endswith("5 Mar 2024 to 7 Mar 2024.")


def test_a_shortened_copy_counts_once_and_a_corrected_date_is_taken(history, tmp_path):
    def days():
        return [str(x.day) for x in history.sittings("Ann")]

    start = datetime(2024, 3, 5, 12)
    command("import", whole := write_edf(tmp_path / "a.edf", start), "--person", "Ann")
    for span_s in [(0, 36), (7.3, 47.3)]:
        assert "skipped" in command("import", write_edf(tmp_path / "b.edf", start, span_s))
    assert "skipped" in command("import", write_rest(tmp_path / "undated.csv", 1))
    assert days() == ["2024-03-05"]

    assert "on another day" in command("import", whole, "--date", "2024-02-01")
    assert "skipped" in command("import", whole)  # Its header does not undo that.
    assert "skipped" in command("import", whole, "--person", "Bob", "--date", "2024-02-02")
    assert days() == ["2024-02-01"]
    command("import", write_edf(whole, datetime(2024, 4, 9, 12)))
    command("import", write_edf(tmp_path / "other.edf", datetime(2024, 4, 9, 12), seed=2))
    assert days() == ["2024-04-09"] * 2


def test_recordings_of_sounds_become_runs_and_no_resting_sitting(history, tmp_path, caplog):
    def record(name, texts, apart_s):
        files = RecordingFiles(tmp_path, name, describe_signal)
        files.begin("eeg", SignalInfo(ELECTRODES, 128.0))
        samples_uv = SimulatedWearer(ELECTRODES, 128.0, seed=len(texts)).read(128 * 60)
        for n, text in enumerate(texts):
            files.marker(Marker(102 + apart_s * n, text))
        context = Context("run", None, Marker(0, "task"), origin="amplifier")
        files.chunk(Chunk(samples_uv, 100 + np.arange(128 * 60) / 128), (), context)
        files.close()
        return files.paths[0]

    paths = record("a", ["target", "standard", "standard"] * 22, 0.8), record("b", ["40Hz"] * 16, 3)
    said = command("import", *paths, "--person", "Ann", "--date", "2024-03-01")
    assert re.search("is now Ann's P300 run .* is now Ann's 40 Hz run", said)
    assert command("import", *paths).count("skipped") == 2
    assert sorted(x.kind for x in history.sittings("Ann", None)) == ["assr", "oddball"]
    assert [x["response"] for x in describe_trend(history, "Ann")["evoked"]] == [False, False]
    assert "not the time without sounds" not in caplog.text
    command("import", record("c", ["target", "standard"] * 15, 0.8), "--date", "2024-03-02")
    assert ("not the time without sounds" in caplog.text, history.sittings("Ann")) == (True, [])


def test_a_recording_of_a_replay_or_the_simulator_is_no_persons_sitting(history, tmp_path):
    def record(origin, seed):
        files = RecordingFiles(tmp_path, origin, describe_signal)
        files.begin("eeg", SignalInfo(ELECTRODES, 128.0))
        samples_uv = SimulatedWearer(ELECTRODES, 128.0, seed=seed).read(128 * 40)
        context = Context("run", None, Marker(0, "task"), origin=origin)
        files.chunk(Chunk(samples_uv, 100 + np.arange(128 * 40) / 128), (), context)
        files.close()
        return files.paths[0], "--person", "Ann", "--date", "2024-03-01"

    with pytest.raises(UserError, match=r"of a replay.*Import the file that was replayed"):
        command("import", *record("replay", 1))
    command("import", *record("amplifier", 1))
    command("import", *record("simulated", 2))
    reasons = {x.status: x.fields.get("history_reason") for x in history.sittings("Ann")}
    assert reasons == {"counted": None, "left_out": "simulated signal"}


def test_a_backup_taken_while_sittings_arrive_restores_whole(history, tmp_path):
    month_of_sittings(history)
    add_note(history, "Ann", "had flu")
    message, confirmed, stop = rest_message("den"), [], threading.Event()
    has_begun = threading.Event()

    def sit():
        while not stop.wait(0.002):
            confirmed.append(History(history.path).add_sitting("Bob", message)["sitting_id"])
            has_begun.set()

    def ids(store):
        return [x.fields["sitting_id"] for x in store.sittings("Bob")]

    daemon = threading.Thread(target=sit)
    daemon.start()
    try:
        assert has_begun.wait(30)
        earlier = list(confirmed)
        command("backup", path := tmp_path / "ann.sqlite3")
        for _ in range(2):
            has_begun.clear()
            assert has_begun.wait(30)
        said = command("restore", path, "--yes")
    finally:
        stop.set()
        daemon.join()

    elsewhere = History(tmp_path / "other" / "history.sqlite3")
    assert backup.restore(elsewhere, path).copy is None
    assert dump(elsewhere.path) == dump(path)
    assert describe_trend(elsewhere, "Ann") == describe_trend(history, "Ann")
    saved = ids(elsewhere)
    assert (
        saved == confirmed[: len(saved)] == [x["sitting_id"] for x in elsewhere.undelivered("den")]
    )
    assert len(earlier) <= len(saved) < len(confirmed)
    # Whatever came after the backup is in the kept copy, or came after the restore too.
    (copy,) = backup.replaced_copies(history)
    assert ids(History(copy)) + ids(history)[len(saved) :] == confirmed
    assert f"Bob: {len(ids(History(copy))) - len(saved)} sitting" in said
    assert str(copy) in command("erase", "Bob", "--yes")


def test_a_backup_replaces_nothing_and_a_restore_checks_first(history, tmp_path):
    (first, *_), sitting = (
        month_of_sittings(history),
        history.add_sitting("Ann", rest_message("den")),
    )
    command("backup", tmp_path)
    (good,) = tmp_path.glob("cogmeter-history-*.sqlite3")
    recording = shutil.copy(STORED / "format-1" / "simulated.xdf", tmp_path / "rest.sqlite3")
    for path in (history.path, recording, good):
        before = path.read_bytes()
        with pytest.raises(UserError, match="never replaces"):
            command("backup", path)
        assert path.read_bytes() == before

    (cut := tmp_path / "cut").write_bytes(good.read_bytes()[:-5000])
    (empty := tmp_path / "empty").touch()
    newer = shutil.copy(good, tmp_path / "newer")
    with closing(sqlite3.connect(newer)) as db:
        db.execute("PRAGMA user_version = 99")
    history.mark_delivered(sitting["sitting_id"])
    command("leave-out", first)
    command("stale-after", 3)
    add_note(history, "Ann", "had flu")
    before = dump(history.path)
    for path in (cut, empty, recording, newer, history.path, tmp_path / "absent"):
        with pytest.raises(UserError, match=r"not a complete backup|newer|itself|no file"):
            command("restore", path, "--yes")
    said = command("restore", good, answer="n\n")
    for loss in ("Ann: 1 correction", "Ann: 1 note", "stale_after_days = 3", "Nothing was"):
        assert loss in said
    assert dump(history.path) == before
    command("restore", good, "--yes")
    assert history.undelivered("den") == []  # It was delivered after the backup.

    # A damaged history, and a backup of version 1.
    with closing(sqlite3.connect(old := tmp_path / "old")) as db:
        db.executescript((STORED / "format-1" / "history.sql").read_text("utf-8"))
    as_written = old.read_bytes()
    history.path.write_bytes(b"no database" * 100)
    with pytest.raises(UserError, match="history restore FILE"):
        command("list")
    assert "which is damaged" in command("restore", old, "--yes")
    assert backup.replaced_copies(history)[-1].read_bytes() == b"no database" * 100
    assert (len(history.undelivered("ann")), old.read_bytes()) == (1, as_written)
    days_ago = (date.today() - history.sittings("Ann")[0].time.astimezone().date()).days
    for verb in ("show", "list"):
        assert f"{days_ago} days ago" in command(verb)
        assert "no recent sittings" in command(verb).lower()


KILLED = """
import os, sys
from pathlib import Path
from cogmeter.people import backup, history
backup._check_pages = lambda db: os._exit(9)  # The copy is written, and nothing is cleaned up.
getattr(backup, sys.argv[1])(history.History(), Path(sys.argv[2]))
"""


def test_what_a_kill_leaves_is_no_backup_and_is_erased(history, tmp_path):
    history.add_sitting("Wilhelmina", rest_message("den"))
    data, good = history.path.parent, tmp_path / "good.sqlite3"

    def kill(work):
        assert subprocess.run([sys.executable, "-c", KILLED, work, good]).returncode == 9

    kill("back_up")
    assert not good.exists()
    (left,) = tmp_path.glob("cogmeter-unfinished-*")
    command("backup", good)
    assert not left.exists()

    with scratch_folder(data) as in_use:
        (in_use / "upload").mkdir()
        kill("restore")
        (left,) = set(data.glob("cogmeter-unfinished-*")) - {in_use}
        assert b"Wilhelmina" in (left / "backup").read_bytes()
        (foreign := data / "tmpanyother").mkdir()
        listed, _, kept = command("erase", "Wilhelmina", "--yes").partition("cannot erase")
        assert (str(left) in listed, str(in_use) in kept) == (True, True)
        assert set(data.iterdir()) == {history.path, in_use, foreign}

    # An earlier release was killed during somebody's first import.
    (upload := data / "tmpa1b2_3d4" / "upload").mkdir(parents=True)
    (upload / "rest.edf").touch()
    assert "Nothing was erased" in command("erase", "Eve", answer="n\n")
    assert str(upload.parent) in command("erase", "Eve", "--yes")
    assert set(data.iterdir()) == {history.path, foreign}


@pytest.mark.parametrize("full_at", ["backup", "partial", "history.sqlite3"])
def test_a_restore_without_room_blames_the_disk_and_works_once_there_is(
    history, tmp_path, monkeypatch, full_at
):
    history.add_sitting("Ann", rest_message("den") | {"advice": "x" * 50_000})
    command("backup", good := tmp_path / "good.sqlite3")
    history.erase("Ann")
    with monkeypatch.context() as patch:
        fill_disk(patch, lambda path: 0 if path.name == full_at else None)
        with pytest.raises(UserError, match=r"disk is full.* Free some space"):
            command("restore", good, "--yes")
    assert (list(history.path.parent.iterdir()), history.people()) == ([history.path], [])
    command("restore", good, "--yes")
    assert dump(history.path) == dump(good)


@pytest.mark.skipif(sys.platform == "win32", reason="Elsewhere, //tmp/x stands in for a share.")
def test_a_backup_is_read_from_a_share_and_written_to_a_disk_without_links(
    history, tmp_path, monkeypatch
):
    def no_links(*_):
        raise PermissionError

    history.add_sitting("Ann", rest_message("den"))
    monkeypatch.setattr(os, "link", no_links)
    command("backup", good := tmp_path / "Łucja #1 100%?.sqlite3")
    assert good.stat().st_mode & 0o777 == 0o600
    share = PureWindowsPath(f"/{good}")
    assert share.drive.startswith("\\\\")
    with closing(backup.open_read_only(share)) as db:
        assert db.execute("SELECT name FROM people").fetchall() == [("Ann",)]


def test_the_routes_do_what_the_commands_do(history, tmp_path):
    ids = month_of_sittings(history)
    recording = write_rest(tmp_path / "rest.csv", 1).read_bytes()

    @web.middleware
    async def refusals(request, handler):
        try:
            return await handler(request)
        except UserError as error:
            return web.json_response(str(error), status=404 if type(error) is NotFound else 400)

    async def scenario():
        server = web.Application(middlewares=[refusals])
        add_home_routes(server, {"den": SimpleNamespace(sitting_person="Ann", history=history)})
        async with TestClient(TestServer(server, host="127.0.0.1")) as client:

            async def call(method, tail, status=200, **body):
                answer = await client.request(method, f"/api/headsets/den/{tail}", **body)
                assert answer.status == status, await answer.text()
                return await (answer.read() if tail == "backup" else answer.json())

            saved, before = await call("GET", "backup"), dump(history.path)
            one = f"sittings/{ids[0]}"
            assert "bring-back" in (await call("POST", f"{one}/leave-out"))["actions"]
            assert (await call("POST", f"{one}/bring-back"))["status"] == "confirmed"
            await call("POST", f"{one}/move", json={"person": "Bob"})
            (moved,) = (await call("GET", "sittings?person=bob"))["sittings"]
            assert (moved["id"], moved["person"]) == (ids[0], "Bob")
            await call("DELETE", one)
            await call("POST", f"{one}/confirm", 404)
            await call("POST", "notes", 400, json={"text": "flu", "day": "2024-01-01"})
            note = await call("POST", "notes", json={"text": "flu"})
            description = await call("POST", "trend/stale-after", json={"days": 30})
            assert (description["notes"], description["stale_after_days"]) == ([note], 30)
            await call("DELETE", f"notes/{note['id']}")
            assert await call("GET", "notes") == {"notes": []}
            await call("POST", "trend/dismiss", 404, json={"id": "none"})
            upload = "sittings/import?person=-Eve&name=../rest.csv&date=2024-03-01"
            assert (await call("POST", upload, data=recording))["imported"]
            for tail in "sittings/import", "restore":
                said = await call("POST", f"{tail}?name=day (1).edf", 400, data=b"damaged" * 99)
                assert "day (1).edf" in said
                assert "day _1_" not in said
                assert str(history.path.parent) not in said
            assert "-Eve: 1 sitting" in (await call("POST", "restore", data=saved))["text"]
            assert (await call("GET", "sitters"))["sitters"][0]["stale"]
            await call("POST", "restore?confirm=yes", 400, data=recording)
            await call("POST", "restore?confirm=yes", data=saved)
            assert dump(history.path) == before

    asyncio.run(scenario())
    assert set(history.path.parent.iterdir()) == {history.path, *backup.replaced_copies(history)}

"""Files as each format wrote them, from simulated signal. They must open: never remake them."""

import contextlib
import sqlite3
from datetime import date
from pathlib import Path

import numpy as np
import pytest

import cogmeter
from cogmeter.daemon.config import load_settings
from cogmeter.people.backup import restore
from cogmeter.people.corrections import dismissals_of
from cogmeter.people.history import History
from cogmeter.people.trend import Device
from cogmeter.people.trend_text import describe_trend
from cogmeter.sources.profiles import load_profile
from support.signals import simulate

STORED = Path(__file__).parent / "stored" / "format-1"


def test_a_bundle_gives_the_same_load_on_a_recording():
    recording = cogmeter.open_recording(STORED / "simulated.xdf")
    assert [(x.time_s, x.text) for x in recording.markers] == [(2.5, "target")]
    model = cogmeter.load_model(STORED / "workload.cogmodel")
    pipeline = cogmeter.Pipeline([model], baseline_seconds=4)
    pipeline.begin(recording.info)
    loads = [x["load"] for x in pipeline.play(recording.chunks()) if x["kind"] == "workload"]
    assert loads[-1] == pytest.approx(0.2797, abs=1e-3)


def test_an_imported_network_gives_the_same_load():
    recording = cogmeter.open_recording(STORED / "simulated.xdf")
    model = cogmeter.load_model(STORED.with_name("format-3") / "imported.cogmodel")
    pipeline = cogmeter.Pipeline([model], baseline_seconds=4)
    pipeline.begin(recording.info)
    loads = [x["load"] for x in pipeline.play(recording.chunks()) if x["kind"] == "workload"]
    assert loads[-1] == pytest.approx(0.0085, abs=2e-4)


def test_a_configuration_and_a_profile():
    settings = load_settings(STORED / "cogmeter.toml")
    (ann,) = settings.headsets
    assert (settings.broker().port, ann.id, ann.person, ann.mains_hz) == (1884, "ann", "Ann", 60)
    assert Path(ann.models[0]).is_file()
    profile = load_profile(str(STORED / "profile.toml"))
    assert (profile.signal.uv_per_unit, profile.caps[0].electrodes) == (0.25, "Fz Cz Pz Oz")


def test_a_history(tmp_path):
    history = History(tmp_path / "history.sqlite3")
    with contextlib.closing(sqlite3.connect(history.path)) as db:
        db.executescript((STORED / "history.sql").read_text(encoding="utf-8"))
    sitting = history.last_sitting("ann")
    assert (sitting["person"], sitting["features"]["theta_alpha_ratio"]) == ("Ann", 1.6966)
    assert history.undelivered("ann") == [sitting]
    description = describe_trend(history, "Ann")
    assert description["extent"].startswith("1 sitting on 1 day")
    assert description["recency"].endswith("days ago.")


def test_a_history_of_format_2(tmp_path):
    history = History(tmp_path / "history.sqlite3")
    with contextlib.closing(sqlite3.connect(history.path)) as db:
        db.executescript((STORED.with_name("format-2") / "history.sql").read_text(encoding="utf-8"))
    sittings, description = history.sittings("Ann"), describe_trend(history, "Ann")
    assert [x.status for x in sittings] == ["counted", "confirmed", "held", "left_out"]
    assert history.undelivered("ann") == [sittings[-1].fields]
    assert (description["notes"][0]["text"], description["stale_after_days"]) == ("had flu", 10)
    assert dismissals_of(history, "Ann") == {Device.of(sittings[0].fields).id: date(2026, 9, 1)}


@pytest.mark.parametrize("is_backup", [False, True])
@pytest.mark.parametrize(("version", "runs"), [(1, []), (2, []), (3, ["oddball", "assr"])])
def test_a_history_or_backup_keeps_every_row_with_its_kind_and_day(
    tmp_path, version, runs, is_backup
):
    history, old = History(tmp_path / "history.sqlite3"), tmp_path / "old.sqlite3"
    script = (STORED.with_name(f"format-{version}") / "history.sql").read_text(encoding="utf-8")
    with contextlib.closing(sqlite3.connect(old)) as db:
        db.executescript(script)
        tables = [x for (x,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        before = {x: db.execute(f"SELECT * FROM {x} ORDER BY rowid").fetchall() for x in tables}
    if is_backup:
        restore(history, old)
    else:
        old.rename(history.path)
    for table, rows in before.items():
        after = history.rows(f"SELECT * FROM {table} ORDER BY rowid")
        assert [new[: len(row)] for new, row in zip(after, rows, strict=True)] == rows
    sittings = history.sittings("Ann", None)
    assert [x.kind for x in sittings if x.kind != "rest"] == runs
    assert sittings[0].day == (date(2026, 9, 1) if runs else sittings[0].time.astimezone().date())


@pytest.mark.parametrize(
    ("version", "load", "evidence"),
    [(2, 0.5281, ("weak", 14, 14)), (3, 0.8176, ("untested", 3, 4))],
)
def test_a_learnt_bundle_gives_the_same_load_and_evidence(version, load, evidence):
    recording = cogmeter.open_recording(STORED / "simulated.xdf")
    model = cogmeter.load_model(STORED.with_name(f"format-{version}") / "workload-learnt.cogmodel")
    pipeline = cogmeter.Pipeline([model], baseline_seconds=4, person="Ann")
    pipeline.begin(recording.info)
    loads = [x["load"] for x in pipeline.play(recording.chunks()) if x["kind"] == "workload"]
    assert loads[-1] == pytest.approx(load, abs=1e-3)
    status = pipeline.label_status()[model.name]
    assert (status["trust"], status["right"], status["learnt_blocks"]) == evidence


def test_a_bundle_with_graded_labels():
    model = cogmeter.load_model(STORED.with_name("format-3") / "graded-learnt.cogmodel")
    [learnt] = [x.learnt for x in model.manifest.layouts if x.learnt]
    assert [x.level for x in learnt.blocks[:6]] == [0, 1, 0.5, 0, 0.5, 1]


def test_a_learnt_bundle_of_format_2_goes_on_learning_from_graded_labels(tmp_path):
    model = cogmeter.load_model(STORED.with_name("format-2") / "workload-learnt.cogmodel")
    [layout] = [x for x in model.manifest.layouts if x.learnt]
    pipeline = cogmeter.Pipeline([model], baseline_seconds=4, person="Ann", learn=True)
    pipeline.begin(cogmeter.SignalInfo(layout.channels, 128))
    samples = simulate(32, layout.channels, 128, load=lambda t: 0.5 * (t > 16))
    labels = [cogmeter.Marker(16, "label/low/last/12"), cogmeter.Marker(30, "label/0.5/last/60")]
    list(pipeline.play([(samples, np.arange(len(samples)) / 128)], labels))
    assert pipeline.label_status()[model.name]["learnt_blocks"] == 16
    pipeline.learnt_models()[0].save(tmp_path / "again.cogmodel")
    manifest = cogmeter.load_model(tmp_path / "again.cogmodel").manifest
    [(*earlier, low, medium)] = [x.learnt.blocks for x in manifest.layouts if x.learnt]
    assert (manifest.format, low.level, medium.level) == (3, 0, 0.5)
    assert tuple(earlier) == layout.learnt.blocks

"""What is learnt from a person: where it is stored, which model they get, and what is kept."""

import errno
import json
import os
import shutil
import sys
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from cogmeter import Chunk, Marker, Pipeline, SignalInfo, UserError, load_model
from cogmeter.cli.main import app
from cogmeter.daemon.config import load_settings
from cogmeter.people import person as people
from cogmeter.people.catalogue import before_learning, choose_models, learnt_of, model_choices
from cogmeter.people.learnt import learnt_files, learnt_path, write_bundle
from cogmeter.people.saving import LearntSaver
from cogmeter.scoring.learning import LabelHistory
from cogmeter.sinks.mqtt.hub import Command, parse_command
from support.rig import wait_for
from support.signals import shipped, simulate, write_edf

SQUARE = ("F3", "F4", "P3", "P4")
STORED_PERSON = Path(__file__).parents[1] / "stored" / "format-2" / "person"
CALIBRATED_CAP = ("Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8")
LABELS = [(5, "label/low"), (14, "label/high"), (23, "label/none")]


@pytest.fixture(autouse=True)
def _data(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "data"))
    caplog.set_level("INFO")


@cache
def signal(seed=0, cap=SQUARE):
    return simulate(25, cap, seed=seed, load=lambda t: float(t > 14))


def started(person="Ann", named=(), learn=True, window_s=None, cap=SQUARE):
    models = choose_models(named, person, learn=learn, window_s=window_s)
    pipeline = Pipeline(
        models, person=person, learn=learn, baseline_seconds=4, window_seconds=window_s
    )
    pipeline.saver = LearntSaver(pipeline)
    pipeline.begin(SignalInfo(cap, 250))
    return pipeline


def two_blocks(pipeline, start_s=0, seed=0, cap=SQUARE):
    chunk = Chunk(signal(seed, cap), start_s + np.arange(len(signal())) / 250)
    messages = list(pipeline.play([chunk], [Marker(start_s + t, text) for t, text in LABELS]))
    pipeline.saver.wait_until_saved()
    return messages


def chosen(named=(), learn=False, window_s=None):
    return [x.name for x in choose_models(named, "Ann", learn=learn, window_s=window_s)]


def blocks(person="Ann"):
    return [x.blocks for x in learnt_of(person)]


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_it_is_stored_privately_found_again_and_continued(caplog):
    two_blocks(started())
    [stored] = learnt_of("ann")
    assert (stored.name, stored.blocks) == ("workload-learnt", 2)
    if sys.platform != "win32":
        assert [x.stat().st_mode & 0o777 for x in (stored.path, stored.path.parent)] == [384, 448]
    assert stored.path in model_choices([]).values()
    caplog.clear()
    assert chosen() == ["workload-learnt"]
    assert str(stored.path) in caplog.text
    assert chosen(["workload"]) == ["workload"]
    two_blocks(started(named=["workload"]))
    assert (blocks(), learnt_files("Ann")) == ([4], [stored.path])
    assert before_learning(load_model(stored.path), []) == shipped()


def test_each_window_learns_apart():
    two_blocks(started())
    two_blocks(started(window_s=4))
    assert blocks() == [2, 2]
    assert (chosen(), chosen(window_s=4.1)) == (["workload-learnt"], ["workload-4s-learnt"])


def calibrated():
    """Gives Ann a calibration that works, and returns its model's file."""
    shutil.copytree(STORED_PERSON, people.folder_of("Ann"), dirs_exist_ok=True)
    return next(people.folder_of("Ann").glob("calibrations/*/*.cogmodel"))


def rewrite_blocks(path, n_pairs, *, right):
    model = load_model(path)
    [layout] = [x for x in model.manifest.layouts if x.learnt]
    history = LabelHistory(model, layout, is_own=True)
    history.blocks = [
        replace(
            x, score=x.score.model_copy(update={"load": 0.2 + 0.6 * (x.score.is_high == right)})
        )
        for x in history.blocks[-2:] * n_pairs
    ]
    changed, table = history.as_layout(len(history.blocks[0].row) - 1)
    layouts = tuple(changed if x is layout else x for x in model.manifest.layouts)
    manifest = model.manifest.model_copy(update={"layouts": layouts})
    write_bundle(replace(model, manifest=manifest, members={**model.members, **table}), path)


@pytest.mark.parametrize("cap", [CALIBRATED_CAP, SQUARE])
def test_evidence_decides_which_model_runs_and_file_times_do_not(cap):
    def whatever_the_times():
        found = set()
        for times in ((0, 10**9), (10**9, 0)):
            for path, time_s in zip((calibration, learnt), times, strict=True):
                os.utime(path, (time_s, time_s))
            found.update(chosen())
        return found

    calibration, learnt = calibrated(), learnt_path("Ann", "workload-learnt")
    two_blocks(started(named=["workload"], cap=cap), cap=cap)
    assert [x.level for x in learnt_of("Ann")] == ["untested"]
    assert whatever_the_times() == {calibration.stem}
    rewrite_blocks(learnt, 8, right=True)
    assert [x.level for x in learnt_of("Ann")] == ["works"]
    assert whatever_the_times() == {
        "workload-learnt" if cap == CALIBRATED_CAP else calibration.stem
    }


def test_a_model_that_fails_runs_only_to_learn():
    two_blocks(started())
    rewrite_blocks(learnt_of("Ann")[0].path, 6, right=False)
    assert [x.level for x in learnt_of("Ann")] == ["fails"]
    assert (chosen(), chosen(learn=True)) == (["workload"], ["workload-learnt"])


@pytest.mark.parametrize("kind", ["damaged", "newer", "another model's"])
def test_a_file_that_this_model_cannot_go_on_from_stays_as_it_is(kind):
    path = learnt_path(people.enrol("Ann").name, "workload-learnt")
    path.parent.mkdir()
    if kind == "damaged":
        path.write_text("damaged")
    elif kind == "newer":
        with zipfile.ZipFile(path, "w") as bundle:
            bundle.writestr("manifest.json", '{"format": 99}')
    else:
        other = load_model("workload-eyes-closed")
        replace(other, manifest=other.manifest.model_copy(update={"name": path.stem})).save(path)
    before = path.read_bytes()
    two_blocks(started())
    two_blocks(started(named=["workload"]), seed=1)
    best = learnt_of("Ann")[0]
    assert (path.read_bytes(), best.blocks, chosen()) == (before, 4, [best.name])
    assert before_learning(load_model(best.path), []) == shipped()
    assert (path in model_choices([]).values()) == (kind == "another model's")


def test_runs_that_did_not_start_from_each_other_lose_no_block():
    short, long = started(), started()
    two_blocks(long)
    two_blocks(long, 25, seed=1)
    two_blocks(short, seed=2)
    assert blocks() == [6]
    two_blocks(long, 50, seed=3)
    short.mark(Marker(26, "label/undo"))
    short.finish()
    short.saver.wait_until_saved()
    [layout] = [x for x in load_model(learnt_of("Ann")[0].path).manifest.layouts if x.learnt]
    assert [x.session for x in layout.learnt.blocks] == [0, 0, 0, 0, 1, 0, 0]


def test_blocks_from_before_learning_was_on_join_the_stored_ones():
    two_blocks(started())
    pipeline = started(named=["workload"], learn=False)
    two_blocks(pipeline, seed=1)
    assert (blocks(), pipeline.saver.status("workload")["unsaved_blocks"]) == ([2], 2)
    pipeline.set_learning(True)
    two_blocks(pipeline, 25, seed=2)
    assert (blocks(), pipeline.saver.status("workload")["unsaved_blocks"]) == ([6], 0)


def test_a_full_disk_stops_nothing_is_named_and_is_tried_again(caplog, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("cogmeter.people.saving.RETRY_S", 0.05)
    pipeline = started()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert two_blocks(pipeline)[-1]["t"] > 24
        status = pipeline.saver.status("workload")
        assert (status["unsaved_blocks"], blocks()) == (2, [])
        assert "Free some space" in status["save_failure"]
        assert caplog.text.count(f"from Ann is not stored: {status['save_failure']}") == 1
    wait_for(lambda: pipeline.saver.failure is None)
    assert pipeline.saver.status("workload") == {"unsaved_blocks": 0, "save_failure": None}
    assert blocks() == [2]


def test_a_block_that_ends_as_the_wearer_changes_is_stored_for_who_did_it():
    pipeline = started()
    for time_s, text in LABELS:
        pipeline.mark(Marker(time_s, text))
    pipeline.push(signal()[:5875], np.arange(5875) / 250)
    assert pipeline.label_status()["workload"]["blocks"] == 1
    pipeline.set_person("Bob")
    pipeline.saver.wait_until_saved()
    assert (blocks("Ann"), people.find("Bob")) == ([2], None)
    anns = learnt_of("Ann")
    two_blocks(pipeline, start_s=30)
    assert (learnt_of("Ann"), blocks("Bob")) == (anns, [2])


def test_an_erased_person_is_not_brought_back_by_a_running_pipeline():
    pipeline = started()
    two_blocks(pipeline)
    assert command("history", "erase", "Ann", "--yes").exit_code == 0
    two_blocks(pipeline, start_s=30)
    assert not people.folder_of("Ann").exists()
    assert "was erased" in pipeline.saver.status("workload")["save_failure"]


def test_without_a_person_it_says_once_that_nothing_is_stored(caplog):
    two_blocks(started(person=None))
    assert (caplog.text.count("will not be stored"), people.everyone()) == (1, [])


def test_a_file_counts_once_under_any_name_and_score_says_what_it_found(tmp_path, caplog):
    notes = [(5, None, "11"), (14, None, "12"), (23, None, "label/none")]
    first = write_edf(tmp_path / "a.edf", signal(), SQUARE, annotations=notes)
    second = write_edf(tmp_path / "b.edf", signal(1), SQUARE, annotations=notes)
    options = ["--person", "Ann", "--learn", "--baseline-seconds", 4]
    rules = ["--label", "11=low", "--label", "12=high"]
    command("score", first, *options, *rules)
    assert "of 2 labelled blocks" in caplog.messages[-1]
    again = command("score", shutil.copy(first, tmp_path / "copy.edf"), *options, *rules)
    assert "already learnt from this recording" in caplog.text
    assert (blocks(), json.loads(again.stdout.splitlines()[-1])["model"]) == (
        [2],
        "workload-learnt",
    )
    command("score", second, *options, "--label", "13=low")
    assert "'13' of --label never occurs" in caplog.text
    assert "--learn had no labelled block" in caplog.text
    command("score", second, *options, *rules)
    assert blocks() == [4]


def test_score_fails_if_what_it_learnt_cannot_be_stored(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    notes = [(time_s, None, text) for time_s, text in LABELS]
    path = write_edf(tmp_path / "a.edf", signal(), SQUARE, annotations=notes)
    arguments = ["score", path, "--person", "Ann", "--learn", "--baseline-seconds", 4]
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(UserError, match=r"blocks of Ann are lost.*Free some space.*again"):
            command(*arguments)
    command(*arguments)
    assert blocks() == [2]


def test_a_burst_of_labels_is_counted_whole_and_logged_once(caplog):
    pipeline = started()
    burst = [Marker(6 + i / 1000, ("label/low", "label/high")[i % 2]) for i in range(300)]
    list(pipeline.play([Chunk(signal()[:2500], np.arange(2500) / 250)], burst))
    assert pipeline.label_status()["workload"]["not_counted"] == 299
    assert caplog.text.count("does not count") == 1


def test_list_export_and_erase(tmp_path):
    two_blocks(started())
    assert "of 2 blocks" in command("learnt", "list").stdout
    target = tmp_path / "ann.cogmodel"
    target.write_text("my notes")
    with pytest.raises(UserError, match="left as it is"):
        command("learnt", "export", "Ann", "-o", target)
    assert target.read_text() == "my notes"
    shipped().save(target)
    command("learnt", "export", "Ann", "-o", target)
    assert target.read_bytes() == learnt_of("Ann")[0].path.read_bytes()
    with pytest.raises(UserError, match="add --yes"):
        command("learnt", "erase", "Ann")
    command("learnt", "erase", "Ann", "workload", "--yes")
    assert (blocks(), chosen()) == ([], ["workload"])


def test_a_models_name_is_never_a_path():
    folder = learnt_path("Ann", "workload-learnt").parent
    paths = {learnt_path("Ann", f"{x}-learnt") for x in ("../../x", "a/b", "a\\b", "A", "a")}
    assert [path.parent for path in paths] == [folder] * 5


def test_labels_and_learning_in_each_layer(tmp_path, monkeypatch):
    config = tmp_path / "c.toml"
    config.write_text(
        'learn = true\nlabels = { 11 = "high" }\n[[headsets]]\nstream = "a"\n'
        '[[headsets]]\nstream = "b"\nlearn = false\nlabels = ["a=b=low"]\n'
    )
    found = [(x.learn, x.label_levels) for x in load_settings(config).headsets]
    assert found == [(True, {"11": "high"}), (False, {"a=b": "low"})]
    monkeypatch.setenv("COGMETER_LABELS", "11=high, S  2=none")
    assert load_settings().label_levels == {"11": "high", "S  2": "none"}
    with pytest.raises(
        UserError, match=r"'labels' on the command line.*low, medium, high, a number"
    ):
        load_settings(labels=["11=hard"])


def test_a_label_is_a_command_as_text_or_json():
    for payload in (
        b"label/high\n",
        b'{"command": "label/high"}',
        b'{"command": "label", "label": "high"}',
    ):
        assert parse_command(payload) == Command("label/high")


@pytest.mark.parametrize(
    ("payload", "label"),
    [
        (b"label/medium", "medium"),
        (b"label/0.60", "0.6"),
        (b'{"label": 1}', "high"),
        (b"label/0.75/last/60", "0.75/last/60"),
        (b'{"command": "label", "label": 0.75, "last_s": 60}', "0.75/last/60"),
    ],
)
def test_a_number_or_a_rating_is_a_command(payload, label):
    assert parse_command(payload) == Command(f"label/{label}")


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"label/hard", "'hard' is not a label. Give low, medium, high, a number"),
        (b"label/1.5", "1.5 is not from 0 to 1"),
        (b'{"label": []}', "is not a label"),
        (b'{"label": true}', "'True' is not a label"),
        (b'{"label": NaN}', "'nan' is not a label"),
        (b'{"label": 0.5, "last_s": 0}', "a number from 1 to 600"),
        (b'{"label": "none", "last_s": 60}', "is no rating"),
        (b'{"command": "label/low", "person": "A"}', "a field that label/low does not take"),
    ],
)
def test_a_wrong_label_command_is_refused_with_its_cause(payload, cause):
    with pytest.raises(UserError, match=cause):
        parse_command(payload)

import asyncio
import json
import sys

import pytest

from cogmeter.calibration.training_process import train
from cogmeter.errors import UserError
from cogmeter.people import person as people
from cogmeter.people.calibrations import (
    CalibrationPlan,
    CalibrationResult,
    RecordedSpan,
    StoredCalibration,
    calibrations_of,
)
from cogmeter.people.catalogue import best_model
from cogmeter.training.datasets.manifest import read_manifest
from support.signals import shipped


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "data"))
    return tmp_path / "data"


def stored(labels=(), outcome=None):
    made = StoredCalibration.begin(
        people.enrol("Ann"), CalibrationPlan(), ["Fz"], is_simulated=True
    )
    for n, label in enumerate(labels):
        made.add(RecordedSpan(label=label, file="a.xdf", start_s=10 * n, stop_s=10 * n + 9))
    if outcome:
        shipped().save(made.model)
        made.conclude(CalibrationResult(outcome=outcome, reason="", advice=""))
    return made


@pytest.mark.parametrize("name", ["../../x", "C:\\x", "NUL", "<b>Zoë</b>", "李"])
def test_a_name_is_never_a_path(name, data):
    person = people.enrol(name)
    assert person.folder.parent == data / "people" / "v1"
    assert person.id.isalnum()
    assert people.everyone() == [person] == [people.enrol(f" {name.upper()} ")]
    assert person.name == name


@pytest.mark.parametrize("name", ["", " . ", "a\x00", "a\u202eb", "a\ud800", "a" * 61])
def test_a_bad_name_is_refused(name):
    with pytest.raises(UserError, match="cannot be a name"):
        people.enrol(name)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_everything_is_for_its_owner_alone(data):
    stored(["baseline"])
    assert {path.stat().st_mode & 0o77 for path in (data, *data.rglob("*"))} == {0}


def test_an_interrupted_calibration_is_found_again_and_says_if_it_can_be_trained():
    begun = stored(["baseline", *["low", "high"] * 3, "low"])
    (stored().folder / "calibration.json").write_text("{")
    [found] = calibrations_of(people.find("ann"))
    assert "4 easy and 3 hard" in found.why_not_trainable()
    begun.add(RecordedSpan(label="high", file="a.xdf", start_s=90, stop_s=99))
    assert calibrations_of(people.find("ann"))[0].why_not_trainable() is None
    assert [row.stop_s for row in read_manifest(begun.manifest)][-2:] == [79, 99]


@pytest.mark.parametrize(
    ("newest_first", "kept"),
    [
        (["does not work", "weak", None, "works", "works"], 3),
        (["does not work", "weak", "weak"], 1),
        (["does not work"], None),
    ],
)
def test_a_failure_never_replaces_a_working_model(newest_first, kept):
    calibrations = [stored(outcome=outcome) for outcome in newest_first[::-1]][::-1]
    best = best_model("Ann")
    assert (best and best.calibration) == (None if kept is None else calibrations[kept])


@pytest.mark.slow
def test_a_failed_training_gives_its_cause():
    with pytest.raises(UserError, match=r"Training failed: .*a\.xdf"):
        asyncio.run(train(stored(["baseline", "low", "high"])))


FORMAT_1_RECORD = """{"format": 1, "began": "2026-01-05T09:00:00Z", "channels": ["Fz"],
 "plan": {"task": "nback", "blocks": 8, "block_s": 25.0, "prepare_s": 7.0, "baseline_s": 60.0,
  "span": 5, "seed": 3}, "is_simulated": false,
 "stretches": [{"label": "low", "file": "a.xdf", "start_s": 70.0, "stop_s": 95.0,
  "events": {"hit": 2}}],
 "result": {"outcome": "works", "reason": "r", "advice": "", "balanced_accuracy": 0.9, "auc": 0.95,
  "p_value": 0.001, "withheld": 0.02, "notes": ["n"]}}"""


def test_a_record_of_format_1_opens_whole():
    made = stored(outcome="weak")
    (made.folder / "calibration.json").write_text(FORMAT_1_RECORD)
    found = best_model("Ann").calibration
    assert found.record.model_dump(mode="json", exclude_unset=True) == json.loads(FORMAT_1_RECORD)
    assert found.summary()["result"]["evidence"] is None

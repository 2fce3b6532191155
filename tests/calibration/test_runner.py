"""Calibrations on a real pipeline, faster than real time. The wearer is simulated."""

import asyncio
import contextlib
import csv
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from cogmeter.calibration import runner
from cogmeter.calibration.runner import CalibrationRunner
from cogmeter.calibration.verdict import outcome_of
from cogmeter.control import StreamStatus
from cogmeter.demo.wearer import INFO, DemoWearer
from cogmeter.errors import UserError
from cogmeter.models.bundle import load_model
from cogmeter.models.card import card
from cogmeter.people import person as people
from cogmeter.people.calibrations import (
    BlockEvidence,
    CalibrationPlan,
    CalibrationResult,
)
from cogmeter.people.catalogue import best_model
from cogmeter.scoring.pipeline import Pipeline
from cogmeter.sinks.broadcast import Broadcast
from support.clocks import SteppedClock
from support.processes import eventually

PLAN = CalibrationPlan(block_s=12, prepare_s=2, baseline_s=6, seed=1)


class Headset:
    """The daemon's part, with a clock that is the signal's."""

    info = INFO

    def __init__(self, *, responds=True):
        self.pipeline = Pipeline([load_model("workload")], baseline_seconds=5, learn=True)
        self.pipeline.begin(INFO)
        self.wearer, self.clock, self.estimates = DemoWearer(responds=responds), SteppedClock(), []
        self.chunks = self.wearer.chunks()
        self.broadcast = Broadcast()
        self.subscribe = self.broadcast.subscribe

    def play(self, seconds):
        until_s = self.clock.time_s + seconds
        while self.clock.time_s < until_s - 0.01:
            samples_uv, times_s = next(self.chunks)
            messages, self.clock.time_s = (
                self.pipeline.push(samples_uv, times_s),
                float(times_s[-1]),
            )
            self.estimates += [x for x in messages if x["kind"] == "workload"]
            for message in messages:
                self.broadcast.publish(message)

    def latest(self):
        self.play(0.5)
        return self.estimates[-1]["model"], self.estimates[-1]["trust"]

    def status(self):
        return SimpleNamespace(input=StreamStatus(source="simulated"), latest={})

    def mark(self, marker):
        self.wearer.on_marker(marker.time_s, marker.text)
        self.pipeline.mark(marker)

    async def retake_baseline(self):
        self.pipeline.retake_baseline()

    async def set_wearer(self, name):
        self.pipeline.set_person(name)

    async def set_candidate(self, model):
        self.pipeline.set_candidate(model)
        self.has_candidate = model is not None

    async def with_candidate(self, action):
        return action(self.pipeline.wearer.require_candidate().tracker)

    async def wait_until_saved(self):
        pass

    async def promote_candidate(self, model):
        self.pipeline.promote_candidate(model)

    @contextlib.asynccontextmanager
    async def record(self, folder):
        yield SimpleNamespace(paths=(folder / "a.xdf",), failure=None)


@pytest.fixture
def wear(tmp_path, monkeypatch):
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path))
    monkeypatch.setattr("cogmeter.demo.wearer._CHUNK_SAMPLES", 125)
    monkeypatch.setattr(runner, "_last_time_s", lambda *_: 0.0)
    monkeypatch.setattr(runner, "train", None)
    return Headset


async def take_part(headset, calibration, until=lambda state: False):
    """Goes on until the calibration is over, or its state is as asked."""
    while True:
        await asyncio.sleep(0)  # Most ticks take one turn of the event loop.
        await eventually(lambda: headset.clock.is_awaited or calibration.is_over)
        if until(state := calibration.state()) or calibration.is_over:
            return state
        if state["step"] in ("fit", "briefing", "paused"):
            calibration.proceed("p", state["turn"])
        else:
            headset.play(0.5)
            calibration.heartbeat("p", state["turn"], [])
        headset.clock.step()


@pytest.mark.parametrize(
    ("trust", "right", "blocks", "e_value", "outcome"),
    [
        ("untested", 8, 8, 2.3, "weak"),
        ("untested", 6, 8, 2.3, "does not work"),
        ("weak", 10, 16, 5, "weak"),
        ("weak", 11, 16, 1, "does not work"),
        ("fails", 9, 16, 5, "does not work"),
        ("untested", 0, 0, 0, "does not work"),
    ],
)
def test_what_is_not_clear_is_weak_only_if_it_beats_luck(trust, right, blocks, e_value, outcome):
    evidence = BlockEvidence(blocks=blocks, right=right, not_counted=0, e_value=e_value)
    assert outcome_of(trust, evidence) == outcome


def test_it_stops_once_the_model_works_and_that_holds_live(wear):
    async def scene():
        headset = wear()
        calibration = CalibrationRunner(headset, "Ann", PLAN, clock=headset.clock)
        await take_part(
            headset, calibration, lambda x: x["blocks_done"] == 2 and x["elapsed_s"] > 9
        )
        calibration.pause("p")
        state = await take_part(headset, calibration)
        result, stored = state["calibration"]["result"], calibration.stored
        assert result["outcome"] == "works"
        assert result["evidence"]["e_value"] >= 100
        assert result["evidence"]["not_counted"] == 1
        assert result["evidence"]["blocks"] == state["calibration"]["blocks_done"] < PLAN.blocks
        assert {(x["model"], x["trust"]) for x in headset.estimates} == {("workload", "untested")}
        assert headset.pipeline.label_status()["workload"]["blocks"] == 0
        assert "verdict of its calibration is 'works'" in card(load_model(stored.model).manifest)
        await calibration.go_live()
        assert headset.latest() == (stored.model.stem, "works")
        assert headset.pipeline.learnt_models(only_changed=True) == []
        headset.pipeline.retake_baseline()
        assert headset.latest() == (stored.model.stem, "weak")

    asyncio.run(scene())


def test_a_lost_baseline_is_taken_again_before_any_block_and_the_finished_ones_stay(wear):
    async def scene():
        headset = wear()
        calibration = CalibrationRunner(headset, "Ann", PLAN, clock=headset.clock)
        await take_part(headset, calibration, lambda x: x["blocks_done"] == 3)
        headset.pipeline.retake_baseline()  # As the daemon does after five minutes without signal.
        state = await take_part(headset, calibration, lambda x: x["step"] in ("paused", "block"))
        assert (state["step"], state["has_baseline"]) == ("paused", False)
        state = await take_part(headset, calibration)
        result = state["calibration"]["result"]
        assert result["outcome"] == "works"
        assert result["evidence"]["blocks"] == state["blocks_done"]
        return list(csv.DictReader(calibration.stored.manifest.read_text().splitlines()))

    rows = asyncio.run(scene())
    assert [n for n, row in enumerate(rows) if row["label"] == "baseline"] == [0, 4]
    assert [len({row["session"] for row in x}) for x in (rows[:4], rows[4:], rows)] == [1, 1, 2]


def test_a_wearer_who_does_not_respond_changes_no_model(wear):
    async def scene():
        headset = wear(responds=False)
        calibration = CalibrationRunner(headset, "Ann", PLAN, clock=headset.clock)
        state = await take_part(headset, calibration)
        assert state["calibration"]["result"]["outcome"] == "does not work"
        assert best_model("Ann") is None
        with pytest.raises(UserError, match="cannot go live"):
            await calibration.go_live()
        assert headset.latest() == ("workload", "untested")
        assert not headset.has_candidate

    asyncio.run(scene())


@pytest.mark.parametrize(
    ("responds", "skips", "is_doubtful", "trust"),
    [
        (True, False, False, "works"),
        (True, False, True, "works"),
        (True, True, False, "weak"),
        (False, False, False, "weak"),
    ],
)
def test_a_returning_person_goes_live_and_only_a_passed_check_gives_works(
    wear, monkeypatch, responds, skips, is_doubtful, trust
):
    if is_doubtful:  # More than one pair can give.
        monkeypatch.setattr("cogmeter.scoring.check._SUM_NEEDED", 2.6)
    sample = Path(__file__).parents[1] / "stored" / "format-2" / "person"
    shutil.copytree(sample, people.folder_of("Ann"))
    stored = best_model("Ann").calibration
    assert (stored.record.format, stored.record.result.outcome) == (2, "works")
    assert stored.record.result.evidence.blocks == len(stored.record.stretches) - 1
    saved = stored.model.read_bytes()

    async def scene():
        headset = wear(responds=responds)
        calibration = CalibrationRunner(
            headset,
            "Ann",
            PLAN,
            "returning",
            stored,
            model=stored.model,
            with_check=True,
            clock=headset.clock,
        )
        with pytest.raises(UserError, match="no check to skip"):
            calibration.skip_check()
        await take_part(headset, calibration, lambda state: state["step"] == "briefing")
        if skips:
            calibration.skip_check()
        state = await take_part(headset, calibration)
        assert (state["step"], state["evidence"]["trust"]) == ("live", trust)
        assert headset.latest() == (stored.model.stem, trust)
        if trust == "works":
            assert state["blocks_done"] == (4 if is_doubtful else 2)

    asyncio.run(scene())
    assert stored.model.read_bytes() == saved


def test_blocks_too_short_to_learn_from_are_trained_on_at_the_end(wear, monkeypatch):
    async def train(stored):
        labels = [span.label for span in stored.record.stretches]
        return CalibrationResult(outcome="does not work", reason=" ".join(labels), advice="")

    async def scene():
        headset, plan = wear(), PLAN.model_copy(update={"blocks": 8, "block_s": 5.5})
        state = await take_part(
            headset, CalibrationRunner(headset, "Ann", plan, clock=headset.clock)
        )
        assert (state["step"], state["evidence"]) == ("verdict", None)
        return state["calibration"]["result"]["reason"]

    monkeypatch.setattr(runner, "train", train)
    assert asyncio.run(scene()) == "baseline low high high low high low low high"

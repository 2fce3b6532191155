"""When `works` falls, and what a check has to show. All signal is simulated."""

import json
from functools import cache

import numpy as np
import pytest

from cogmeter import Marker, Pipeline, SignalInfo
from cogmeter.scoring.check import Check
from cogmeter.scoring.events import Numbers, State
from cogmeter.scoring.trust import CAUSES
from support.signals import of_kind, shipped, simulate

CAP = ("F3", "Fz", "F4", "P3", "Pz", "P4")
RATE, BLOCK_S = 128, 16
IN_TURN = ["low", "high"] * 5
OTHER_HEAD = np.array([0.5, 1.6, 0.8, 1.7, 0.6, 1.2])
"""Each electrode's gain."""


@cache
def signal(level):
    return simulate(600, CAP, RATE, int(level == "high"), lambda _: float(level == "high"))


class Session:
    """A wearer who has earned `works`, unless `blocks` are too few for that."""

    def __init__(self, blocks=IN_TURN, chunk_s=1000, **options):
        self.pipeline = Pipeline([shipped()], baseline_seconds=8, estimates_per_second=1, **options)
        self.pipeline.begin(SignalInfo(CAP, RATE))
        self.now_s, self._chunk, self._used = 0, round(chunk_s * RATE), {"low": 0, "high": 0}
        self.play("low", 8)
        self.label(blocks)

    def play(self, level, seconds, change=lambda x: x):
        start, self._used[level] = self._used[level], self._used[level] + seconds * RATE
        samples = change(signal(level)[start : self._used[level]].copy())
        times_s = self.now_s + np.arange(len(samples)) / RATE
        self.now_s += seconds
        parts = (slice(n, n + self._chunk) for n in range(0, len(samples), self._chunk))
        return of_kind([x for n in parts for x in self.pipeline.push(samples[n], times_s[n])])

    def label(self, blocks, change=lambda x: x, truth=None):
        for level, true_level in zip(blocks, truth or blocks, strict=True):
            self.pipeline.mark(Marker(self.now_s, f"label/{level}"))
            self.play(true_level, BLOCK_S, change)
        self.pipeline.mark(Marker(self.now_s, "label/none"))
        return self.play("low", 2, change)[-1]

    @property
    def status(self):
        return self.pipeline.label_status()["workload"]


def other_head(samples):
    return samples * OTHER_HEAD


def levels(messages):
    return list(dict.fromkeys(x["trust"] for x in messages))


@pytest.mark.full
def test_works_falls_on_another_head_and_only_a_passed_check_restores_it():
    session = Session(person="Ann", learn=True)
    messages = session.play("low", 230, other_head)
    assert levels(messages) == ["works", "weak"]
    assert messages[-1]["trust_reason"] == CAUSES["signal_changed"]
    assert (session.status["cause"], session.status["check"]) == ("signal_changed", "due")
    assert "Ann" not in json.dumps(messages)
    assert levels(session.play("high", 30)) == ["weak"], "the old signal alone restores nothing"

    assert session.label(["low", "high"], other_head)["trust"] == "works"
    assert (session.status["cause"], session.status["check"]) == (None, None)
    assert levels(session.play("high", 230, other_head)) == ["works"]
    assert levels(session.play("low", 230)) == ["works", "weak"], "the check's is the reference"


def with_electrode(values):
    def change(samples):
        samples[:, 1] = values[: len(samples)]
        return samples

    return change


def with_artefacts(samples):
    samples[40 * RATE : 70 * RATE] = np.nan
    samples[100 * RATE : 130 * RATE] += np.random.default_rng(0).normal(0, 80, (30 * RATE, 6))
    return samples


@pytest.mark.parametrize(
    ("level", "change"),
    [
        ("low", with_artefacts),
        ("high", with_electrode(np.zeros(300 * RATE))),
        ("low", with_electrode(np.random.default_rng(0).normal(0, 2, 300 * RATE))),
    ],
)
def test_works_stands_through_one_level_artefacts_and_a_dead_electrode(level, change):
    session = Session()
    session.now_s += 7200
    assert levels(session.play(level, 300, change)) == ["works"]


def test_minutes_of_artefact_are_a_change_and_minutes_of_lost_samples_are_not():
    session, rng = Session(), np.random.default_rng(0)
    assert levels(session.play("low", 260, lambda x: x * np.nan)) == ["works"]
    assert levels(session.play("high", 200, lambda x: rng.normal(x, 80))) == ["works"]
    assert levels(session.play("high", 60, lambda x: rng.normal(x, 80))) == ["works", "weak"]


def test_the_fall_does_not_depend_on_chunks():
    first, second = (Session(chunk_s=x).play("high", 230, other_head) for x in (1000, 0.37))
    assert first == second
    assert first[-1]["trust"] == "weak"


def test_a_failed_check_says_what_to_do():
    session = Session()
    session.pipeline.wearer.trackers["workload"].doubt("zero_point_lost")
    assert session.play("low", 2)[-1]["trust_reason"] == CAUSES["zero_point_lost"]
    last = session.label(["low", "high"], truth=["low", "low"])
    assert (last["trust"], session.status["check"]) == ("weak", "failed")
    assert "new baseline" in last["trust_reason"]


def test_a_state_carries_the_comparison_and_is_checked():
    first = Session()
    first.play("high", 90, other_head)
    stored = json.loads(first.pipeline.states()[0].model_dump_json())
    second = Session(blocks=[])
    second.now_s = first.now_s - 12
    second._used = {**first._used, "high": first._used["high"] - 12 * RATE}
    second.play("high", 12, other_head)
    second.pipeline.restore(State.model_validate(stored), 0.0)
    expected, found = (
        [x["trust"] for x in s.play("high", 140, other_head)] for s in (first, second)
    )
    assert found == expected
    assert set(found) == {"works", "weak"}

    second.pipeline.restore(State.model_validate({**stored, "trust": None}), 0.0)
    assert second.status["trust"] == "works", "a recording of format 2"
    for pattern in (np.zeros(7), np.full((5, 21), np.inf)):
        stored["trust"]["signal"]["reference"][0] = Numbers.of(pattern).model_dump()
        with pytest.raises(ValueError, match=r"reshape|impossible"):
            second.pipeline.restore(State.model_validate(stored), 0.0)


def do_pair(check, gap):
    """Two blocks whose log odds vary so much that the separation is `gap`."""
    for is_high in (False, True):
        start_s = 1000.0 * check.n_blocks
        for n in range(20):
            check.observe(start_s + n, gap * is_high + (-1) ** n * np.sqrt(0.9))
        check.add_block(is_high, start_s, start_s + 20)
    return check.result


@pytest.mark.parametrize(
    ("gaps", "results"),
    [
        ([3], ["passed"]),
        ([2, 2.2], ["doubtful", "passed"]),
        ([-3], ["failed"]),
        ([0, 3, 3], ["failed", "doubtful", "passed"]),
    ],
)
def test_a_clear_pair_passes_and_a_fair_or_a_late_one_needs_another(gaps, results):
    check = Check()
    assert [do_pair(check, x) for x in gaps] == results


def test_neither_undo_nor_a_new_baseline_gives_a_free_try():
    check = Check()
    do_pair(check, 0)
    check.undo()
    check.undo()
    assert (check.result, do_pair(check, 3)) == ("due", "doubtful")
    session = Session(blocks=[])
    session.label(["low", "high"], truth=["low", "low"])
    session.pipeline.retake_baseline()
    assert session.pipeline.wearer.trackers["workload"].check.n_tries == 1


def test_noise_seldom_passes_however_often_it_is_tried():
    rng = np.random.default_rng(0)
    checks = ((Check(), rng.normal(0, 1.2, 15)) for _ in range(150))
    assert np.mean(["passed" in [do_pair(x, gap) for gap in gaps] for x, gaps in checks]) <= 0.05

import math
from importlib.resources import files

import numpy as np
import pytest

from cogmeter.calibration.procedure import ABANDONED_S, PAGE_TIMEOUT_S, WAITING, Procedure, Step
from cogmeter.demo.wearer import DemoWearer
from cogmeter.errors import UserError
from cogmeter.people.calibrations import FEWEST_BLOCKS_TO_WORK, CalibrationPlan, lay_out
from cogmeter.scoring.labels import SHORTEST_BLOCK_S
from cogmeter.training.evaluation.metrics import Figures
from cogmeter.training.evaluation.verdict import FLATTERED, Chance, decide_verdict


class Bench:
    """Stands for the clock, the page and the headset."""

    def __init__(self, is_returning=False, with_check=False, **plan):
        self.now_s, self.markers, self.kept, self.retakes = 0.0, [], [], 0
        self.labels = []
        self.procedure = Procedure(
            CalibrationPlan(**plan), self, 0.0, is_returning=is_returning, with_check=with_check
        )

    def label(self, label, time_s):
        self.labels.append(label)

    def mark(self, text, time_s):
        self.markers.append((time_s, text))

    def retake_baseline(self):
        self.retakes += 1

    def keep(self, block, start_s, stop_s, events):
        self.kept.append((block.level if block else "baseline", start_s, stop_s, dict(events)))

    def wait(self, seconds, *, page=True, gathered=True):
        for _ in range(round(seconds * 4)):
            self.now_s += 0.25
            if page:
                self.procedure.page_seen_s = self.now_s
            self.procedure.tick(self.now_s, baseline_is_complete=gathered)

    def run_to(self, step):
        while self.procedure.step is not step:
            assert self.now_s < 3600
            if self.procedure.step in WAITING:
                self.procedure.proceed(self.now_s)
            else:
                self.wait(0.25)
        return self


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("block_s", "n_changes"), [(8, 13), (7.5, 10)])
def test_the_order_cancels_drift_and_distractors_come_half_the_time(block_s, n_changes, seed):
    blocks = lay_out(CalibrationPlan(block_s=block_s, seed=seed))
    sign = np.array([1 if block.level == "high" else -1 for block in blocks])
    assert [sign @ np.arange(16) ** power for power in range(3)] == [0, 0, 0]
    assert np.count_nonzero(np.diff(sign)) == n_changes
    cells = {(block.figure_set, block.level, block.has_distractor) for block in blocks}
    assert len(cells) == 16
    assert {(block.level, block.items) for block in blocks} == {("low", 2), ("high", 5)}


def test_the_page_knows_which_plans_are_too_short_to_work():
    enough = [n for n in range(8, 65, 4) if 1 / math.comb(n, n // 2) <= FLATTERED.p_value]
    assert enough[0] == FEWEST_BLOCKS_TO_WORK <= CalibrationPlan().blocks
    page = files("cogmeter.console") / "static" / "views" / "calibrate-people.js"
    assert f"FEWEST_BLOCKS_TO_WORK = {enough[0]};" in page.read_text("utf-8")
    assert f"SHORTEST_BLOCK_S = {SHORTEST_BLOCK_S:g};" in page.read_text("utf-8")


def test_a_check_starts_again_with_a_new_baseline():
    bench = Bench(is_returning=True, with_check=True).run_to(Step.BLOCK).run_to(Step.PREPARE)
    bench.run_to(Step.BLOCK).procedure.lose_baseline(bench.now_s)
    assert (bench.labels[-1], bench.procedure.blocks_done) == ("undo", 0)
    assert bench.run_to(Step.BASELINE).retakes == 2


def test_either_level_may_come_first():
    assert {lay_out(CalibrationPlan(seed=seed))[0].level for seed in range(20)} == {"low", "high"}


def test_the_default_takes_ten_minutes_at_most():
    bench = Bench().run_to(Step.TRAINING)
    assert 8 * 60 < bench.now_s < 10 * 60
    assert [x[0] for x in bench.kept] == ["baseline", *(x.level for x in bench.procedure.blocks)]
    assert [stop - start for _, start, stop, _ in bench.kept] == [60] + [25] * 16
    assert bench.markers[-1][1] == "calibration/end"


def test_a_block_whose_page_closes_is_void_and_taken_again():
    bench = Bench().run_to(Step.BLOCK)
    bench.procedure.note("miss", bench.now_s)
    bench.wait(22)
    bench.wait(PAGE_TIMEOUT_S + 1, page=False)  # past the block's end
    assert (bench.procedure.step, len(bench.kept)) == (Step.PAUSED, 1)
    assert bench.markers[-1][1] == "calibration/void"
    bench.run_to(Step.BLOCK).procedure.note("hit", bench.now_s)
    bench.run_to(Step.PREPARE)
    assert bench.kept[1][::3] == (bench.procedure.blocks[0].level, {"hit": 1})
    assert bench.retakes == 1
    assert bench.labels == [bench.kept[1][0], "undo", bench.kept[1][0], "none"]


def test_a_void_baseline_undoes_no_block():
    bench = Bench(is_returning=True, with_check=True).run_to(Step.BASELINE)
    bench.procedure.pause("", bench.now_s)
    assert bench.run_to(Step.SWITCHING).labels == ["low", "none", "high", "none"] * 3


def test_the_task_waits_for_the_live_baseline():
    bench = Bench().run_to(Step.BASELINE)
    bench.wait(90, gathered=False)
    assert bench.procedure.step is Step.BASELINE
    with pytest.raises(UserError, match="needs no answer"):
        bench.procedure.proceed(bench.now_s)


def test_a_returning_person_takes_only_a_baseline():
    assert len(Bench(is_returning=True).run_to(Step.SWITCHING).kept) == 1


def test_an_abandoned_calibration_stops():
    bench = Bench().run_to(Step.BRIEFING)
    bench.wait(ABANDONED_S + 1, page=False)
    assert bench.procedure.step is Step.STOPPED


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("responds", "agreements"), [(True, 16), (False, 8)])
@pytest.mark.parametrize("block_s", [6, 25])
def test_the_demo_wearer_follows_the_blocks_only_if_responsive(block_s, responds, agreements, seed):
    bench = Bench(block_s=block_s, seed=seed).run_to(Step.TRAINING)
    wearer, agreed = DemoWearer(responds=responds), 0
    for time_s, text in bench.markers:
        wearer.on_marker(time_s, text)
        if "/block/" in text:
            agreed += wearer.load(time_s + 1) == text.endswith("high")
    assert agreed == agreements
    times_s = bench.now_s + np.arange(30)
    assert list(map(wearer.load, times_s)) == list(map(DemoWearer().load, times_s))


@pytest.mark.parametrize("responds", [True, False])
def test_the_demo_wearer_responds_whole_to_a_sound_that_is_marked_once_it_has_begun(responds):
    def second_of_signal(told_at_s):
        wearer, parts = DemoWearer(responds=responds), []
        for samples_uv, times_s in wearer.chunks():
            parts.append(samples_uv)
            if times_s[-1] >= told_at_s:
                wearer.on_marker(0.2, "target")
                told_at_s = np.inf
            if times_s[-1] > 1:
                break
        return np.concatenate(parts)

    never, beforehand, late = map(second_of_signal, (np.inf, 0.0, 0.23))
    assert (abs(beforehand - never).max() > 3) == responds
    assert abs(late - beforehand).max() < 0.5


@pytest.mark.parametrize(
    ("auc", "p_value", "smallest_p_value", "outcome"),
    [
        (0.7, 0.2, 0.001, "does not work"),
        (0.85, 0.03, 0.001, "does not work"),
        (0.85, 0.1, 1 / 70, "does not work"),
        (0.7, 0.005, 0.001, "weak"),
        (0.85, 0.03, 1 / 70, "weak"),
        (1.0, 1 / 70, 1 / 70, "weak"),
        (0.85, 0.005, 1 / 12870, "weak"),
        (0.85, 0.0009, 1 / 12870, "weak"),
        (0.85, 0.0002, 1 / 12870, "works"),
    ],
)
def test_a_figure_that_luck_could_give_is_no_evidence(auc, p_value, smallest_p_value, outcome):
    figures = Figures(*[0.0] * len(Figures._fields))._replace(auc=auc, balanced_accuracy=auc)
    chance = Chance(0.5, 0.7, 0.7, p_value, smallest_p_value)
    assert (
        decide_verdict(figures, chance, 2, follows_time=False, is_personal=True).outcome == outcome
    )

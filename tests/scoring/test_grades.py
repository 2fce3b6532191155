"""Labels between low and high, ratings, and `grade`. All signal is simulated."""

import json
import logging
from functools import cache

import numpy as np
import pytest

from cogmeter import Marker, Pipeline, SignalInfo, UserError, load_model
from cogmeter.models.manifest import BlockScore
from cogmeter.scoring.events import CollectorState
from cogmeter.scoring.evidence import grade_borders, weigh
from cogmeter.scoring.labels import BlockCollector, EndedBlock, LabelRules, ScoredWindow
from cogmeter.scoring.levels import read_label
from cogmeter.scoring.workload import next_grade
from support.signals import of_kind, shipped, simulate

SQUARE, RATE, BLOCK_S = ("F3", "F4", "P3", "P4"), 128, 20
ORDER = (0, 1, 0.5, 0, 0.5, 1) * 4


@pytest.mark.parametrize(
    ("given", "label"),
    [
        *[("Medium", "medium"), (0.5, "medium"), ("1.0", "high"), (0, "low"), ("-0", "low")],
        *[(" 0,6 ", "0.6"), (1 / 3, "0.3333"), (1e-9, "low"), ("none", "none")],
        ("0.75/last/60.0", "0.75/last/60"),
    ],
)
def test_equal_labels_have_equal_text(given, label):
    assert read_label(given) == read_label(label) == label


@pytest.mark.parametrize(
    ("given", "last_s", "cause"),
    [
        *[(x, None, "not a label") for x in ("hard", True, float("nan"), "1_0", [1])],
        *[(x, None, "An empty value is not a label") for x in ("", None)],
        *[(x, None, "Scale it") for x in (1.5, -0.1, 70)],
        *[("high", x, "from 1 to 600") for x in (0, 601, True, "soon")],
        ("high/last/20", 30, "from 1 to 600"),
        ("none", 30, "no rating"),
    ],
)
def test_what_is_no_label_is_refused(given, last_s, cause):
    with pytest.raises(UserError, match=cause):
        read_label(given, last_s)


def test_a_marker_that_only_looks_like_a_label_is_named_once(caplog):
    pipeline = Pipeline([shipped()], labels={"2-back": 0.5})
    with caplog.at_level(logging.WARNING):
        for time_s in (1, 2):
            pipeline.mark(Marker(time_s, "label/70"))
    assert caplog.text.count("'label/70' is left out: the label 70 is not from 0 to 1") == 1
    assert LabelRules({"2-back": 0.5}).label_of("2-back") == "medium"


def collect(labels, seconds=400, restart_at=None):
    """The blocks that end, where an estimate's load is its time over 1000."""
    collector, ended = BlockCollector(9.5, 1), []
    for label in labels:
        collector.label(*label)
    for time_s in range(seconds):
        if time_s == restart_at:
            state = CollectorState.model_validate_json(collector.state().model_dump_json())
            (collector := BlockCollector(9.5, 1)).restore(state, 0.0, 1)
        ended += [x for x in collector.advance(time_s) if isinstance(x, EndedBlock)]
        collector.add(time_s, ScoredWindow(time_s / 1000, 0.0, np.array([float(time_s)])))
    return ended


def test_a_rating_is_the_block_that_labels_before_and_after_would_give():
    [rated], [labelled] = collect([(300, "0.75/last/200")]), collect([(100, "0.75"), (300, "none")])
    assert rated[:3] == labelled[:3] == (0.75, 100, 200)
    assert rated.mean.load == labelled.mean.load == pytest.approx(np.mean(range(110, 300)) / 1000)
    assert rated.mean.features == labelled.mean.features
    assert collect([(300, "0.75/last/200")], restart_at=250)[0].mean.load == rated.mean.load


def test_no_time_is_labelled_twice():
    first, second, _, during, block, after, again = collect(
        [
            *[(50, "low/last/600"), (90, "high/last/600"), (95, "high/last/60")],
            *[(100, "medium"), (120, "high/last/15"), (150, "none")],
            *[(200, "low/last/120"), (200.1, "low/last/120")],
        ]
    )
    spans = [(x.start_s, x.seconds) for x in (first, second, block, after)]
    assert spans == [(0, 50), (50, 40), (100, 50), (150, 50)]
    assert all(isinstance(x.mean, ScoredWindow) for x in (first, second, block, after))
    assert "has a label already" in during.mean
    assert "lasted 0.1 s" in again.mean


def scores(levels, loads):
    return [BlockScore(level=x, load=y, session=0) for x, y in zip(levels, loads, strict=True)]


def test_a_block_of_two_levels_is_stored_as_in_format_2():
    stored = [x.model_dump_json() for x in scores([1, 0.5], [0.75, 0.75])]
    assert stored[0] == '{"is_high":true,"load":0.75,"session":0}'
    assert stored[1] == '{"level":0.5,"load":0.75,"session":0}'


def noisy(means, seed=0):
    return np.clip(np.array(means) + np.random.default_rng(seed).normal(0, 0.05, len(means)), 0, 1)


@pytest.mark.parametrize(
    ("loads", "has_grades"),
    [({0: 0.2, 0.5: 0.5, 1: 0.8}, True), ({0: 0.3, 0.5: 0.65, 1: 0.9}, True)]
    + [({0: 0.2, 0.5: x, 1: 0.8}, False) for x in (0.2, 0.8)],
)
def test_grades_need_all_three_levels_apart(loads, has_grades):
    blocks = scores(ORDER, noisy([loads[x] for x in ORDER]))
    assert weigh(blocks).level == "works"
    assert (grade_borders(blocks) is not None) == has_grades
    assert grade_borders(blocks[:6]) is None


def test_labels_on_one_side_of_the_middle_cannot_earn_works():
    evidence = weigh(scores([0, 0.4] * 10, noisy([0.1, 0.4] * 10)))
    assert evidence.e_value > 100
    assert (evidence.level, evidence.is_against) == ("weak", False)
    assert "labels over it" in evidence.needed


def test_a_load_that_drifts_with_a_rising_demand_does_not_work():
    ramp = np.linspace(0, 1, 24)
    assert weigh(scores(ramp, noisy(0.1 + 0.8 * ramp))).level != "works"


def test_a_grade_holds_near_its_border():
    grade, seen = None, []
    for load in (0.29, 0.33, 0.36, 0.27, 0.24, 0.9, 0.68, 0.6):
        seen.append(grade := next_grade(grade, load, (0.3, 0.7)))
    assert seen == ["low", "low", "medium", "medium", "low", "high", "high", "medium"]


@cache
def signal():
    return simulate(BLOCK_S * len(ORDER), SQUARE, RATE, 0, lambda t: ORDER[int(t // BLOCK_S) % 24])


def play(model, n_labelled, seconds=None, **options):
    samples = signal()[: seconds and seconds * RATE]
    labels = [Marker(BLOCK_S * n, f"label/{x}") for n, x in enumerate(ORDER[:n_labelled])]
    pipeline = Pipeline([model], baseline_seconds=10, estimates_per_second=1, learn=True, **options)
    pipeline.begin(SignalInfo(SQUARE, RATE))
    chunks = [(samples, np.arange(len(samples)) / RATE)]
    end = Marker(BLOCK_S * n_labelled, "label/none")
    return pipeline, of_kind(list(pipeline.play(chunks, [*labels, end])))


def test_grade_comes_after_trust_and_follows_blocks_that_have_no_label(tmp_path):
    pipeline, messages = play(shipped(), 21)
    graded = [x for x in messages if x["grade"]]
    assert graded[0]["t"] > 9 * BLOCK_S
    assert {x["trust"] for x in graded} == {"works"}
    assert {x["level"] for x in graded} == {"low", "high"}
    ends = [of_kind(messages, stop_s=BLOCK_S * (n + 1))[-1]["grade"] for n in (21, 22, 23)]
    assert ends == ["low", "medium", "high"]
    pipeline.learnt_models()[0].save(tmp_path / "learnt.cogmodel")
    [learnt] = [
        x.learnt for x in load_model(tmp_path / "learnt.cogmodel").manifest.layouts if x.learnt
    ]
    assert tuple(x.level for x in learnt.blocks) == ORDER[:21]
    json.dumps(pipeline.label_status(), allow_nan=False)

"""Labelled blocks: what counts, what they prove, and what is learnt. All signal is simulated."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from cogmeter import Marker, Pipeline, SignalInfo, UserError, load_model
from cogmeter.models.inference import Adaptation, as_npy, level_logit
from cogmeter.models.manifest import MOST_LABELLED_BLOCKS, BlockScore
from cogmeter.scoring.evidence import weigh
from cogmeter.scoring.labels import BlockCollector, ScoredWindow, parse_label_rules
from cogmeter.scoring.learning import LabelHistory
from support.signals import loads, of_kind, shipped, simulate

SQUARE = ("F3", "F4", "P3", "P4")
RATE, BLOCK_S = 128, 13


@cache
def signal(n_blocks=14, seed=0, inverted=False):
    """A low block that holds the baseline, and then high and low in turn."""

    def load(time_s):
        return float((time_s // BLOCK_S + inverted) % 2)

    return simulate(BLOCK_S * n_blocks + 3, SQUARE, RATE, seed, load)


def in_turn(n_blocks):
    levels = [*(("low", "high")[n % 2] for n in range(n_blocks)), "none"]
    return [Marker(BLOCK_S * n, f"label/{level}") for n, level in enumerate(levels)]


def play(samples, markers, model=None, size=RATE, **options):
    pipeline = Pipeline([model or shipped()], baseline_seconds=6, estimates_per_second=1, **options)
    pipeline.begin(SignalInfo(SQUARE, RATE))
    times_s = np.arange(len(samples)) / RATE
    chunks = [(samples[n : n + size], times_s[n : n + size]) for n in range(0, len(samples), size)]
    return pipeline, of_kind(list(pipeline.play(chunks, markers)))


def status(pipeline):
    [found] = pipeline.label_status().values()
    return found


def block_means(messages, blocks):
    return [np.mean(loads(messages, BLOCK_S * n + 10, BLOCK_S * (n + 1))) for n in blocks]


@pytest.mark.parametrize("is_fixed", [True, False])
def test_labels_move_trust_and_without_learning_no_load(is_fixed):
    pipeline, labelled = play(signal(), in_turn(14), fixed_baseline=is_fixed)
    _, plain = play(signal(), [], fixed_baseline=is_fixed)
    assert list(loads(labelled)) == list(loads(plain))
    assert {x["trust"] for x in plain} == {"untested"}
    first, *between, last = dict.fromkeys(x["trust"] for x in labelled)
    assert (first, last) == ("untested", "works")
    assert not (is_fixed and between)
    found = status(pipeline)
    assert (found["blocks"], found["learnt_blocks"], found["needed"]) == (14, 0, "")
    published = block_means(labelled, range(2, 14))
    assert [x["load"] for x in found["recent"]] == pytest.approx(published, abs=1e-5)
    json.dumps(found, allow_nan=False)


def test_a_task_that_the_model_has_backwards_fails_and_is_learnt():
    assert play(signal(inverted=True), in_turn(14))[1][-1]["trust"] == "fails"
    _, messages = play(signal(inverted=True), in_turn(8), learn=True)
    assert np.max(block_means(messages, (8, 10, 12))) < 0.3
    assert np.min(block_means(messages, (9, 11, 13))) > 0.7


@settings(max_examples=10)
@given(
    st.lists(st.sampled_from(["low", "high", "none"]), min_size=6, max_size=6),
    st.integers(0, 5),
    st.sampled_from(["low", "high", "none"]),
)
def test_a_blocks_label_changes_no_estimate_inside_it_or_before_it(levels, index, other):
    def estimates(levels):
        markers = [Marker(BLOCK_S * n, f"label/{level}") for n, level in enumerate(levels)]
        messages = play(signal(6), markers, learn=True)[1]
        return of_kind(messages, stop_s=BLOCK_S * (index + 1))

    assert estimates([*levels[:index], other, *levels[index + 1 :]]) == estimates(levels)


def test_a_label_changes_later_estimates_whatever_the_chunks_and_if_it_comes_late():
    _, expected = play(signal(6), in_turn(5), learn=True)
    assert loads(expected)[-1] != loads(play(signal(6), in_turn(4), learn=True)[1])[-1]
    assert play(signal(6), in_turn(5), size=10**6, learn=True)[1] == expected
    for late_s in (0.75, 20):
        pipeline, waiting, messages = play(signal(6)[:0], [], learn=True)[0], in_turn(5), []
        for n in range(0, len(signal(6)), 32):
            if waiting and waiting[0].time_s + late_s <= n / RATE:
                pipeline.mark(waiting.pop(0))
            messages += pipeline.push(signal(6)[n : n + 32], np.arange(n, n + 32) / RATE)
        assert (of_kind(messages) == expected) == (late_s < 1)
        first = status(pipeline)["recent"][1]["load"]
        assert first == pytest.approx(block_means(of_kind(messages), [1])[0], abs=1e-5)


def test_the_users_own_markers_are_labels_and_others_are_not():
    rules = parse_label_rules(["a=b=low", " 7 = HIGH", "end=none"])
    markers = [Marker(0, "a=b"), Marker(5, "beep"), Marker(13, "7"), Marker(26, "end")]
    found = status(play(signal(6), markers, labels=rules)[0])
    assert [x["label"] for x in found["recent"]] == ["low", "high"]


@pytest.mark.parametrize(
    ("rules", "cause"),
    [(["high"], "cannot read"), (["1=hard"], "from 0 to 1 or none"), (["1=low", "1=high"], "two")],
)
def test_a_wrong_rule_is_refused(rules, cause):
    with pytest.raises(UserError, match=cause):
        parse_label_rules(rules)


@pytest.mark.parametrize(
    ("stop_s", "ending", "reason"),
    [(17, "none", "lasted 4.0 s"), (45, "none", "withheld"), (26, "undo", "undone")],
)
def test_a_block_that_counts_for_nothing_says_why(stop_s, ending, reason):
    samples = signal(6).copy()
    samples[27 * RATE : 44 * RATE] = np.nan
    markers = [Marker(13, "label/high"), Marker(stop_s, f"label/{ending}")]
    found = status(play(samples, markers)[0])
    assert (found["blocks"], found["not_counted"]) == (0, 1)
    assert reason in found["last_block"]["reason"]


def test_a_new_baseline_spoils_the_block_in_progress():
    pipeline, _ = play(signal(6)[: 20 * RATE], [Marker(5, "label/high")])
    pipeline.retake_baseline()
    pipeline.mark(Marker(19, "label/none"))
    pipeline.finish()
    assert "new baseline" in status(pipeline)["last_block"]["reason"]


@pytest.mark.parametrize("is_fixed", [True, False])
def test_undo_takes_back_what_a_block_taught(is_fixed):
    wrong = [*in_turn(4)[:-1], Marker(52, "label/high"), Marker(65, "label/none")]
    right, kept, undone = (
        loads(
            play(signal(6), markers, learn=True, fixed_baseline=is_fixed)[1], 70 if is_fixed else 77
        )
        for markers in (in_turn(4), wrong, [*wrong, Marker(67, "label/undo")])
    )
    if is_fixed:
        assert list(undone) == list(right) != list(kept)
    else:  # The evidence of the last seconds stays.
        assert 3 * np.mean(abs(undone - right)) < np.mean(abs(kept - right))


def test_one_wrong_label_does_not_wreck_the_model():
    markers = in_turn(8)
    markers[5] = Marker(markers[5].time_s, "label/low")
    _, messages = play(signal(), markers, learn=True)
    assert np.max(block_means(messages, (8, 10, 12))) < 0.3
    assert np.min(block_means(messages, (9, 11, 13))) > 0.7


@pytest.fixture(scope="module")
def anns(tmp_path_factory):
    pipeline, messages = play(signal(), in_turn(14), learn=True, person="Ann")
    assert messages[-1]["trust"] == "works"
    [model] = pipeline.learnt_models(only_changed=True)
    assert pipeline.learnt_models(only_changed=True) == []
    path = tmp_path_factory.mktemp("learnt") / "ann.cogmodel"
    model.save(path)
    assert b"Ann" not in model.manifest.model_dump_json().encode()
    return load_model(path)


def test_a_new_session_is_weak_until_it_is_checked(anns):
    pipeline, messages = play(signal(6, seed=1), in_turn(2), anns, learn=True, person="ann")
    assert {x["trust"] for x in of_kind(messages, stop_s=26)} == {"weak"}
    assert {x["trust"] for x in of_kind(messages, start_s=28)} == {"works"}
    assert status(pipeline)["learnt_blocks"] == 16
    assert pipeline.learnt_models()[0].name == anns.name == "workload-learnt"
    pipeline.retake_baseline()
    assert (status(pipeline)["trust"], status(pipeline)["needs_check"]) == ("weak", True)


def test_a_failed_check_confirms_nothing(anns):
    _, messages = play(signal(6, seed=1, inverted=True), in_turn(2), anns, learn=True)
    assert {x["trust"] for x in messages} == {"weak"}


def test_blocks_belong_to_their_wearer(anns):
    pipeline, _ = play(signal(6, seed=1), in_turn(2), anns, person="Bob")
    assert (status(pipeline)["trust"], status(pipeline)["blocks"]) == ("untested", 2)
    pipeline.set_person("Ann")
    assert (status(pipeline)["trust"], status(pipeline)["blocks"]) == ("weak", 14)


def test_a_learnt_bundle_with_a_wrong_table_is_refused(anns, tmp_path):
    [entry] = [x.learnt for x in anns.manifest.layouts if x.learnt]
    n_features = anns.manifest.features.shape(SQUARE)[0]
    for table in (np.zeros((2, 3), "f4"), np.full((15, n_features + 2), np.nan, "f4")):
        replace(anns, members={**anns.members, entry.npy: as_npy(table)}).save(tmp_path / "m")
        with pytest.raises(UserError, match=r"learnt\.npy"):
            load_model(tmp_path / "m")


def test_a_correction_reaches_its_log_odds_with_any_number_of_levels():
    rng = np.random.default_rng(0)
    for n_classes in (2, 4):
        before, features = rng.dirichlet(np.ones(n_classes), 20), rng.normal(size=(20, 3))
        after = Adaptation(np.ones(3), 0.5, -0.2).apply(before, features)
        assert after.min() >= 0
        assert after.sum(axis=1) == pytest.approx(1)
        old, new = (np.array([level_logit(row) for row in x]) for x in (before, after))
        assert new == pytest.approx(old / 2 + features.sum(1) - 0.2)


def test_memory_is_bounded_however_long_it_goes_on():
    collector, window = BlockCollector(9.5, 4), ScoredWindow(0.75, 1.0, np.ones(3))
    collector.label(0, "high")
    for time_s in np.arange(0, 3600, 0.25):
        list(collector.advance(time_s))
        collector.add(time_s, window)
    assert len(collector._recent) < 130
    collector.label(3600, "none")
    [block] = collector.advance(3602)
    assert (block.seconds, block.mean.load) == (3600, 0.75)
    layout, rng = shipped().manifest.layouts[-1], np.random.default_rng(0)
    history = LabelHistory(shipped(), layout, is_own=True)
    for n in range(60):
        history.add(n % 2 == 1, ScoredWindow(0.5, 0.0, rng.normal(size=9)))
    assert (len(history.blocks), history.n_earlier) == (MOST_LABELLED_BLOCKS, 12)


def levels_after_each(labels, logits):
    scores = [
        BlockScore(level=float(x), load=y, session=0)
        for x, y in zip(labels, expit(logits), strict=True)
    ]
    kept = MOST_LABELLED_BLOCKS
    for n in range(1, len(scores) + 1):
        yield weigh(scores[max(n - kept, 0) : n], max(n - kept, 0)).level


@pytest.mark.parametrize(
    ("labels", "logits"),
    [
        ([0] * 10 + [1] * 10, np.repeat([-3.0, 3.0], 10)),
        ([0, 1] * 10, np.linspace(-3, 3, 20)),
        ([0, 0, 0, 1, 0, 0, 0, 0, 1, 1, 1, 0, 1, 1, 1, 1], np.repeat([-3.0, 3.0], 8)),
    ],
)
def test_drift_proves_nothing(labels, logits):
    noise = 0.1 * np.random.default_rng(0).normal(size=len(labels))
    assert "works" not in levels_after_each(labels, logits + noise)


@pytest.mark.parametrize("wander", [0, 1])
def test_luck_seldom_works_though_the_rule_is_looked_at_after_every_block(wander):
    rng, n_works = np.random.default_rng(wander), 0
    for _ in range(60):
        own, steps = rng.normal(size=(2, 16))
        logits = own + wander * steps.cumsum()
        n_works += "works" in levels_after_each(rng.integers(2, size=16), logits)
    assert n_works <= 1


def test_trust_falls_when_a_model_stops_working_and_can_be_earned_again():
    labels = np.arange(80) % 2
    logits = 0.4 * np.random.default_rng(0).normal(size=80)
    logits += np.where((np.arange(80) < 30) | (np.arange(80) >= 50), 3 * labels - 1.5, -2)
    levels = list(levels_after_each(labels, logits))
    assert set(levels[12:30]) == {"works"}
    assert "works" not in levels[38:50]
    assert "fails" in levels[38:50]
    assert levels[-1] == "works"


def test_a_label_is_no_trial_for_a_model_that_takes_any_marker():
    def n_estimates(text):
        pipeline = Pipeline([load_model("assr")])
        pipeline.begin(SignalInfo(SQUARE, 250))
        chunks = [(simulate(40, SQUARE), np.arange(10_000) / 250)]
        markers = [Marker(2 + 3 * n, text) for n in range(11)]
        return len(of_kind(list(pipeline.play(chunks, markers)), "assr"))

    assert n_estimates("tone") > n_estimates("label/high") == 0


def test_undo_takes_no_good_block_for_one_that_did_not_count_nor_from_an_earlier_session(anns):
    markers = [*in_turn(2), Marker(30, "label/high"), Marker(33, "label/none")]
    for n_undos, n_blocks in ((1, 16), (2, 15), (6, 14)):
        undos = [Marker(35 + n, "label/undo") for n in range(n_undos)]
        pipeline, _ = play(signal(6, seed=1), [*markers, *undos], anns, learn=True)
        assert status(pipeline)["blocks"] == n_blocks

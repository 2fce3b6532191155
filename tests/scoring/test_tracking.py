"""The tracked zero point, on simulated scores and simulated signal."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cogmeter import Chunk, Marker, Pipeline, SignalInfo, UserError, load_model
from cogmeter.scoring.events import Numbers
from cogmeter.scoring.tracking import TrackedLoad
from support.signals import EIGHT, of_kind, shipped, simulate, untracked

GAP = 2.0
HOPS_A_MINUTE = 240
STORED = Path(__file__).parents[1] / "stored"


def follow(levels, seed=0, tracked=None, spectra=None, noise=1.1):
    """Log odds and drift at each hop. `levels` are in gaps, and the noise is like real EEG's."""
    rng, tracked = np.random.default_rng(seed), tracked or TrackedLoad(GAP)
    white = np.convolve(rng.normal(size=len(levels) + 1), [0.707, 0.707], "valid")
    newest = GAP * (levels + noise * white)
    windows = np.convolve(newest, np.ones(36) / 36)[: len(levels)]
    found = []
    for hop, (window, observed) in enumerate(zip(windows, newest, strict=True)):
        tracked.push(window, observed, has_baseline=True)
        if spectra is not None and hop % 4 == 0:
            tracked.follow_spectrum(np.full(5, spectra[hop]))
        found.append((tracked.logit, tracked.drift(0)))
    return np.array(found).T


def alternating(minutes):
    return np.arange(minutes * HOPS_A_MINUTE) // 180 % 2 - 0.5


def share_right(logits, levels):
    settled = np.arange(len(levels)) % 180 >= 40
    return np.mean(((logits > 0) == (levels > 0))[settled][-1000:])


@pytest.mark.parametrize("offset", [-0.7, 0.7])
def test_an_offset_of_the_session_is_found_and_published(offset):
    logits, drift = follow(alternating(10) + offset)
    assert drift[-1] == pytest.approx(offset, abs=0.15)
    assert share_right(logits, alternating(10)) > 0.9


@pytest.mark.parametrize("level", [-0.5, 0.5, 3, -3])
def test_an_hour_of_one_level_is_neither_drift_nor_split(level):
    logits, drift = follow(np.full(60 * HOPS_A_MINUTE, level))
    assert np.mean((logits[-2000:] > 0) == (level > 0)) > 0.9
    assert abs(drift[-1]) < 0.3


def test_a_changing_spectrum_lets_the_zero_point_follow_a_drift_that_time_alone_would_not():
    share = np.linspace(0, 1, 40 * HOPS_A_MINUTE)
    changing, same = (follow(alternating(40) - 1.5 * share, spectra=x * share) for x in (0.6, 0))
    assert share_right(changing[0], alternating(40)) > 0.9
    assert -1.7 < changing[1][-1] < min(same[1][-1], -1.2)


def test_a_zero_point_is_lost_when_it_goes_far_while_the_model_is_trusted():
    tracked, share = TrackedLoad(GAP), np.linspace(0, 1, 15 * HOPS_A_MINUTE)
    follow(alternating(15) + share, tracked=tracked, spectra=share / 2)
    assert not tracked.is_lost(is_trusted=True)
    follow(alternating(15) + 1 + share, tracked=tracked, spectra=0.5 + share / 2)
    assert [tracked.is_lost(is_trusted=x) for x in (True, False, True)] == [True, False, False]


def test_a_clear_change_shows_sooner_than_a_doubtful_one():
    def median_delay_s(size):
        delays = []
        for seed in range(30):
            logits, _ = follow(np.repeat([-0.5, size], 120), seed)
            delays.append(np.argmax(np.append(logits[120:] > 0.405, True)) / 4)
        return np.median(delays)

    assert median_delay_s(1.5) < 3 < median_delay_s(0.3)


def test_a_label_places_a_zero_point_that_steady_signal_cannot():
    tracked = TrackedLoad(GAP)
    assert np.mean(follow(np.full(1200, -0.4), tracked=tracked)[0] > 0) < 0.3
    for _ in range(2):
        tracked.pin(1.0, {1.0: -0.4 * GAP}, 0.0, GAP)
    assert np.mean(follow(np.full(4800, -0.4), 1, tracked)[0] > 0) > 0.8


def test_a_late_undo_takes_back_the_pin_and_keeps_the_drift_since():
    tracked = TrackedLoad(GAP)
    before = tracked.state()
    tracked.pin(1.0, {1.0: 1.5 * GAP}, 0.0, GAP)
    assert tracked.drift(0) == pytest.approx(0.5)
    follow(alternating(10) + 1.1, tracked=tracked)
    since = tracked.drift(0) - 0.5
    tracked.unpin(before, 5)
    assert tracked.drift(0) == pytest.approx(since)
    assert since > 0.2


def test_its_state_goes_on_exactly_and_a_damaged_one_is_refused():
    first, second, spectra = TrackedLoad(GAP), TrackedLoad(1.0), np.linspace(0, 1, 500)
    follow(alternating(3)[:500], tracked=first, spectra=spectra)
    second.restore(first.state(), 5)
    later = [follow(alternating(2), 1, x, spectra) for x in (first, second)]
    assert later[0] == pytest.approx(later[1], abs=1e-9)
    with pytest.raises(ValueError, match="damaged"):
        second.restore(
            first.state().model_copy(update={"probabilities": Numbers.of(np.zeros(820))}), 5
        )


def estimates(model, cut=10**9, markers=(), **options):
    samples = simulate(70, EIGHT, load=lambda t: float(t // 15 % 2))
    times_s = np.arange(len(samples)) / 250
    pipeline = Pipeline([model], baseline_seconds=10, **options)
    pipeline.begin(SignalInfo(EIGHT, 250))
    chunks = (
        Chunk(samples[n : n + cut], times_s[n : n + cut]) for n in range(0, len(samples), cut)
    )
    return of_kind(pipeline.play(chunks, markers), "workload")


def loads(*arguments, **options):
    return {x["t"]: x["load"] for x in estimates(*arguments, **options)}


def test_a_fixed_baseline_is_the_model_without_tracking():
    fixed = estimates(shipped(), fixed_baseline=True)
    assert fixed == estimates(untracked())
    assert {x["drift"] for x in fixed} == {0}
    assert loads(shipped()) != loads(untracked())


def test_chunks_the_rate_of_estimates_and_labels_without_learning_change_no_load():
    whole = loads(shipped())
    labels = [Marker(15, "label/low"), Marker(30, "label/high"), Marker(45, "label/none")]
    assert loads(shipped(), 77, labels) == whole
    assert loads(shipped(), estimates_per_second=1).items() <= whole.items()


def test_bundles_of_earlier_formats_stay_at_the_baseline():
    models = [load_model(x) for x in STORED.rglob("*.cogmodel")]
    earlier = [x for x in models if x.manifest.format < 3 and x.kind == "workload"]
    assert {x.manifest.format for x in earlier} == {1, 2}
    assert not any(x.manifest.tracking for x in earlier)


def test_a_bundle_that_lacks_a_layouts_gap_is_refused(tmp_path):
    tracking = shipped().manifest.tracking.model_copy(update={"gaps": {"all": 1.0}})
    manifest = shipped().manifest.model_copy(update={"tracking": tracking})
    replace(shipped(), manifest=manifest).save(tmp_path / "a.cogmodel")
    with pytest.raises(UserError, match="lacks the gap"):
        load_model(tmp_path / "a.cogmodel")

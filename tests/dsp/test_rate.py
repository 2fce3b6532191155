"""A wrong rate against lost samples, on simulated timestamps."""

import numpy as np
import pytest

from cogmeter.dsp.rate import corrected_rate_hz, is_unusable, overruling_rate_hz, respaced
from cogmeter.sources.rate_watch import RateWatch


def chunks(declared_hz, true_hz, size, stamping, jitter_s=0.0, loss=0.0, seconds=12, start_s=1e3):
    """Each chunk's stamps: its samples' own times, counted back by LSL, or all at its arrival."""
    random, end_s, back = np.random.default_rng(1), 0.0, np.arange(size)[::-1]
    for number in range(1, int(seconds * true_hz / size)):
        true_s = start_s + number * size / true_hz
        end_s = max(end_s + 1e-5, true_s + random.exponential(jitter_s))
        if random.random() >= loss:
            counted_s = end_s - back / (declared_hz or np.inf)
            bunched_s = end_s - back * 2e-5
            yield {"own": true_s - back / true_hz, "counted": counted_s, "bunched": bunched_s}[
                stamping
            ]


@pytest.mark.parametrize(
    "sender",
    [
        (256, 200, 1, "counted", 0.0005),
        (256, 200, 20, "bunched", 0.03),
        (256, 200, 2, "own", 0, 0.05),
        (256, 250, 10, "counted", 0.002),
        (256, 250, 20, "bunched", 0.002),
        (256, 250, 25, "bunched", 0.005),
        (250, 125, 10, "counted"),
        (250, 125, 125, "counted", 0.002),
        (250, 500, 25, "counted", 0.003),
        (250, 180, 18, "counted", 0.002),
        (0, 250, 10, "counted", 0.005),
    ],
    ids=str,
)
def test_a_steady_wrong_rate_is_found_before_any_window_is_scored(sender):
    declared_hz, true_hz = sender[:2]
    watch, passed_s = RateWatch(declared_hz, declared_hz), 0.0
    for stamps_s in chunks(*sender):
        watch.push(stamps_s, stamps_s[-1])
        if not watch.is_holding and watch.rate_hz != true_hz:
            passed_s = stamps_s[-1] - 1e3
    assert (watch.rate_hz, passed_s < 2) == (true_hz, True)
    whole_s = np.concatenate(list(chunks(*sender, seconds=40)))
    assert corrected_rate_hz(whole_s, declared_hz) == true_hz


@pytest.mark.parametrize(
    "sender",
    [
        (250, 250, 10, "counted", 0.02),
        (250, 250.3, 1, "own"),
        (250, 250, 1, "own", 0, 0.2),
        (250, 250, 1, "counted", 0.0005, 0.1),
        (256, 256, 12, "own", 0, 0.3),
        (256, 256, 12, "counted", 0.005, 0.1),
        (250, 250, 2, "bunched", 0.002, 0.05),
    ],
    ids=str,
)
def test_jitter_and_losses_are_no_wrong_rate_and_do_not_delay_the_first_window(sender):
    watch = RateWatch(sender[0], sender[0])
    for stamps_s in chunks(*sender, seconds=40):
        watch.push(stamps_s, stamps_s[-1])
        assert watch.rate_hz == sender[0]
        assert stamps_s[-1] < 1e3 + 3.5 or not watch.is_holding
    assert corrected_rate_hz(np.concatenate(list(chunks(*sender, seconds=40))), sender[0]) is None


def test_rounded_stamps_and_a_backlog_stamped_as_it_is_sent_are_no_wrong_rate():
    rounded_s = np.delete(np.round(np.arange(5000) / 256, 3), np.s_[900:1200])
    assert corrected_rate_hz(rounded_s, 256) is None
    assert corrected_rate_hz(np.arange(20_000) / 2500, 250) is None


def test_a_rate_that_changes_later_is_followed():
    watch = RateWatch(250, 250)
    for true_hz, start_s in ((250, 0), (125, 60)):
        for stamps_s in chunks(250, true_hz, 5, "own", seconds=60, start_s=start_s):
            watch.push(stamps_s, stamps_s[-1])
        assert watch.rate_hz == true_hz


def test_stamps_that_were_counted_back_at_the_wrong_rate_are_put_right():
    sent_s, true_s = (np.concatenate(list(chunks(250, 125, 25, x))) for x in ("counted", "own"))
    np.testing.assert_allclose(respaced(sent_s, 250, 125), true_s, atol=1e-9, rtol=0)


@pytest.mark.parametrize("is_rough", [False, True])
@pytest.mark.parametrize(
    ("measured_hz", "declared_hz", "expected_hz"),
    [(251.0, 250, None), (255.8, 250, 256), (298.8, 250, 300), (219.2, 256, 220), (173.4, 0, 173)],
)
def test_streams_and_text_exports_share_a_decision(measured_hz, declared_hz, expected_hz, is_rough):
    assert overruling_rate_hz(measured_hz, declared_hz, is_rough=is_rough) == expected_hz


def test_a_rough_measurement_of_an_unusual_rate_must_be_further_off():
    assert overruling_rate_hz(240, 250) == 240
    assert overruling_rate_hz(240, 250, is_rough=True) is None
    assert overruling_rate_hz(235, 250, is_rough=True) == 235


def test_a_rate_that_is_far_too_low_is_refused_sooner_than_one_that_may_be_a_backlog():
    assert [is_unusable(125, 250, x) for x in (2, 3)] == [False, True]
    assert [is_unusable(500, 250, x) for x in (9, 10)] == [False, True]
    assert not is_unusable(200, 250, 60)

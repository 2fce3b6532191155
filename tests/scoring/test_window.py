"""The length of the workload window, on simulated signal."""

import numpy as np
import pytest
from scipy.special import logit

from cogmeter import open_recording
from cogmeter.eeg import SignalInfo
from cogmeter.errors import UserError
from cogmeter.scoring.pipeline import Pipeline
from support.signals import EIGHT, loads, of_kind, shipped, simulate


def score(samples_uv, window_seconds, **options):
    pipeline = Pipeline([shipped()], baseline_seconds=5, window_seconds=window_seconds, **options)
    pipeline.begin(SignalInfo(EIGHT, 250))
    return pipeline.push(samples_uv, np.arange(len(samples_uv)) / 250)


@pytest.mark.parametrize("window_s", [2, 4, 10])
def test_load_forgets_what_is_older_than_the_window(window_s):
    samples = simulate(26)
    changed = samples.copy()
    changed[8 * 250 : 14 * 250] = simulate(6, seed=1, load=lambda t: 1)
    before, after = (score(x, window_s, fixed_baseline=True) for x in (samples, changed))
    within, past = (12.5 + window_s, 13 + window_s), 15 + window_s
    assert loads(after, *within) != pytest.approx(loads(before, *within), abs=1e-3)
    assert loads(after, past) == pytest.approx(loads(before, past), abs=1e-3)


@pytest.mark.parametrize("window_s", [2, 3, 4])
def test_a_short_window_starts_when_full_and_outlasts_brief_disturbances(window_s):
    samples = simulate(24, blinks_per_minute=15)
    for start in (8 * 250, 14 * 250, 20 * 250):
        samples[start + 10 : start + 70] = np.nan
    estimates = of_kind(score(samples, window_s))
    assert estimates[0]["t"] < window_s + 0.3
    assert {x["state"] for x in estimates} == {"ok"}


def test_the_default_is_the_models_own_window():
    samples = simulate(12)
    own, given = (
        score(samples, x, fixed_baseline=True) for x in (None, shipped().manifest.window_s)
    )
    assert own == given


def test_a_window_that_is_asked_for_is_flat_and_measured_from_the_tracked_zero_point():
    samples = simulate(30, load=lambda t: t > 15)
    tracked, fixed = (of_kind(score(samples, 4, fixed_baseline=x)) for x in (False, True))
    shifts = logit(loads(fixed)) - logit(loads(tracked))
    drifts = np.array([x["drift"] for x in tracked])
    assert drifts.any()
    assert shifts == pytest.approx(drifts * shipped().manifest.tracking.gaps["spread-8"], abs=0.01)


@pytest.mark.parametrize("window_s", [0, 1.9, 10.1, float("nan")])
def test_other_lengths_are_refused(window_s):
    with pytest.raises(UserError, match="from 2 to 10"):
        Pipeline([shipped()], window_seconds=window_s)


def test_someone_at_rest_does_not_read_high_with_a_short_window(shared_data):
    recording = open_recording(shared_data / "formats" / "unicorn-eyes-open.xdf")
    pipeline = Pipeline([shipped()], baseline_seconds=20, window_seconds=2)
    pipeline.begin(recording.info)
    levels = [x["level"] for x in of_kind(list(pipeline.play(recording.chunks()))) if x["level"]]
    assert len(levels) > 400
    assert levels.count("high") < 0.15 * len(levels)

import json
from dataclasses import replace
from functools import cache
from importlib.resources import files

import jsonschema
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from cogmeter.eeg import SignalInfo
from cogmeter.errors import UserError
from cogmeter.features.covariance import logarithm
from cogmeter.features.matrix_logarithm import MatrixLogarithm
from cogmeter.models import inference
from cogmeter.models.layouts import best_layout
from cogmeter.scoring.pipeline import Pipeline
from support.bridges import bridge
from support.signals import (
    EIGHT,
    eyes_closed,
    loads,
    messages_for,
    of_kind,
    shipped,
    simulate,
    started,
    untracked,
)


@cache
def eventful(rate_hz):
    """Blinks, lost values, a short gap and a long one."""
    samples = simulate(14, rate_hz=rate_hz, load=lambda t: t > 6, blinks_per_minute=30)
    times_s = np.arange(len(samples)) / rate_hz
    samples[5 * rate_hz : 5 * rate_hz + 20, 3] = np.nan
    times_s[7 * rate_hz :] += 0.2
    times_s[9 * rate_hz :] += 3
    return samples, times_s, messages_for(samples, EIGHT, rate_hz, times_s, baseline_seconds=4)


@settings(max_examples=25)
@given(st.sampled_from([128, 250, 1000]), st.lists(st.integers(0, 700), min_size=1).filter(any))
@example(128, [0, 1])
def test_chunk_sizes_change_nothing(rate_hz, sizes):
    samples, times_s, whole = eventful(rate_hz)
    pipeline, messages, start = started(EIGHT, rate_hz, 4), [], 0
    while start < len(samples):
        for size in sizes:
            messages += pipeline.push(samples[start : start + size], times_s[start : start + size])
            start += size
    assert {message["state"] for message in whole} == {"ok", "poor_signal", "no_signal"}
    assert messages == whole


@pytest.mark.parametrize("fault", ["flat", "bridged", "huge", "growing"])
def test_loads_are_those_of_eigh_and_onnx_runtime_whatever_an_electrode_does(fault, monkeypatch):
    samples = simulate(16, load=lambda t: t > 6)
    late = samples[len(samples) // 2 :]
    gains = {"flat": 0, "huge": 1e4, "growing": np.linspace(1, 5, len(late))}
    late[:, 2] = late[:, 3] if fault == "bridged" else late[:, 2] * gains[fault]
    found = loads(messages_for(samples, baseline_seconds=4))
    monkeypatch.setattr(MatrixLogarithm, "apply", staticmethod(logarithm))
    monkeypatch.setattr(inference, "read_linear", lambda _: None)
    assert len(found) > 40
    assert found == pytest.approx(loads(messages_for(samples, baseline_seconds=4)), abs=1e-5)


def test_messages_are_strict_json_under_the_shipped_schema():
    schema = json.loads((files("cogmeter.scoring") / "message.schema.json").read_text())
    validator = jsonschema.Draft202012Validator(schema)
    messages = eventful(250)[2]
    for message in messages:
        validator.validate(json.loads(json.dumps(message, allow_nan=False)))
    assert not validator.is_valid({**of_kind(messages)[0], "state": "poor_signal"})
    for kind in ("workload", "quality"):
        numbers = [message["seq"] for message in of_kind(messages, kind)]
        assert numbers == list(range(len(numbers)))


def test_estimates_start_early_provisional_and_come_four_a_second():
    estimates = of_kind(messages_for(simulate(15)))
    assert estimates[0]["t"] < 4
    assert estimates[0]["state"] == "ok"
    assert 0 < estimates[0]["baseline"] < estimates[8]["baseline"] < estimates[-1]["baseline"] == 1
    assert np.diff([m["t"] for m in estimates]) == pytest.approx(0.25, abs=0.005)


def test_time_is_the_same_instant_in_utc():
    pipeline = started()
    pipeline.unix_offset_s = 1_800_000_000.0
    assert pipeline.no_signal(1.5, "why")[0]["time"] == "2027-01-15T08:00:01.500Z"


@pytest.mark.parametrize("device", ["muse", "unicorn", "openbci", "emotiv", "vamp", "eego"])
def test_simulated_load_shows_on_every_devices_electrodes(device):
    channels = bridge(device).electrodes
    samples = simulate(45, channels, load=lambda t: t > 25)
    messages = messages_for(samples, channels)
    assert np.mean(loads(messages, 35)) > np.mean(loads(messages, 15, 25)) + 0.1
    messages = messages_for(samples, channels, model=eyes_closed())
    assert np.mean(loads(messages, 15, 25)) < 0.5 < np.mean(loads(messages, 35))
    assert [m["level"] for m in of_kind(messages, "workload", 24)][::80] == ["low", "high"]


def test_a_fixed_load_depends_on_the_baseline_and_the_last_ten_seconds_only():
    samples = simulate(45, load=lambda t: 0.3 * (t > 12))
    changed = samples.copy()
    changed[15 * 250 : 30 * 250] = simulate(15, seed=1, load=lambda t: 1)
    before, after = (messages_for(x, model=untracked()) for x in (samples, changed))
    assert of_kind(before, stop_s=15) == of_kind(after, stop_s=15)
    assert np.nanmax(np.abs(loads(before, 25, 30) - loads(after, 25, 30))) > 0.1
    assert loads(after, 40) == pytest.approx(loads(before, 40), abs=1e-3)


def test_level_follows_load_with_hysteresis():
    messages = messages_for(simulate(120, load=lambda t: (t > 10) * (0.5 + 0.35 * np.sin(t / 15))))
    estimates = [m for m in of_kind(messages) if m["state"] == "ok"]
    load = np.array([m["load"] for m in estimates])
    high = np.array([m["level"] == "high" for m in estimates])
    assert high[load > 0.6].all()
    assert not high[load < 0.4].any()
    assert high[(load > 0.4) & (load < 0.5)].any()
    assert not high[(load > 0.5) & (load < 0.6)].all()


@pytest.mark.parametrize(
    ("info", "kept"), [(SignalInfo(EIGHT, 500), True), (SignalInfo(EIGHT[::-1], 250), False)]
)
def test_the_baseline_outlasts_a_new_rate_but_not_a_new_montage(info, kept):
    pipeline = started()
    pipeline.push(simulate(12), np.arange(3000) / 250)
    pipeline.begin(info)
    samples = simulate(5, rate_hz=info.rate_hz)
    last = of_kind(pipeline.push(samples, 20 + np.arange(len(samples)) / info.rate_hz))[-1]
    assert last["state"] == "ok"
    assert (last["baseline"] == 1) == kept


def test_a_retaken_baseline_makes_the_present_low():
    samples, times_s = simulate(50, load=lambda t: t > 12), np.arange(12500) / 250
    pipeline = started(model=eyes_closed())
    assert loads(pipeline.push(samples[:7500], times_s[:7500]))[-1] > 0.5
    pipeline.retake_baseline()
    assert loads(pipeline.push(samples[7500:], times_s[7500:]))[-1] < 0.5


@pytest.mark.parametrize(
    ("device", "layout"),
    [
        ("muse", "headband-4"),
        ("unicorn", "midline-8"),
        ("openbci", "spread-8"),
        ("emotiv", "rim-14"),
        ("eego", "standard-19"),
    ],
)
def test_each_device_gets_the_layout_that_resembles_it(device, layout):
    layouts = shipped().manifest.layouts
    index, placement = best_layout([x.channels for x in layouts], bridge(device).electrodes)
    assert layouts[index].name == layout
    assert placement.is_close


def test_electrodes_far_from_every_layout_score_with_a_warning(caplog):
    channels = ("M1", "TP9", "P9", "PO9")
    with caplog.at_level("INFO"):
        assert np.isfinite(loads(messages_for(simulate(6, channels), channels))).all()
    assert "accuracy does not hold" in caplog.text


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: started(("Cz", "Pz")), "at least 4 electrodes"),
        (lambda: started(rate_hz=50), "up to 30 Hz"),
        (lambda: started(baseline_seconds=0), "baseline cannot last"),
        (lambda: started().push(np.ones((8, 20)), np.arange(20)), r"\(20, 8\), got \(8, 20\)"),
        (lambda: Pipeline([shipped(), shipped()]), "two models are called"),
        (lambda: Pipeline([shipped()]).push([], []), "begin"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(UserError, match=cause):
        mistake()


@pytest.mark.parametrize(
    ("model", "switch_s"),
    [(shipped, 6), (shipped, 14), (untracked, 6), (untracked, 14), (untracked, 40)],
)
def test_a_model_that_joins_later_scores_as_if_it_had_always_been_there(model, switch_s):
    """A tracked one knows only the baseline and the last 11 s."""
    samples, times_s = simulate(50, load=lambda t: t > 25), np.arange(12500) / 250
    samples[1000:1200] = np.nan
    other = replace(model(), manifest=model().manifest.model_copy(update={"name": "other"}))
    pipeline, cut = started(model=model()), switch_s * 250
    before = pipeline.push(samples[:cut], times_s[:cut])
    pipeline.set_models([other])
    after = pipeline.push(samples[cut:], times_s[cut:])
    assert {message["model"] for message in of_kind(after)} == {"other"}
    expected = loads(messages_for(samples, model=model()))
    assert loads(before + after) == pytest.approx(expected, abs=1e-6, nan_ok=True)

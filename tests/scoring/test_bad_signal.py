"""Faults added to simulated signal, and real recordings with real ones."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from artefacts import MONTAGES, blinks, read
from artefacts import loads as loads_in_file
from scipy import signal

from cogmeter.dsp.preprocessing import Preprocessor
from cogmeter.eeg import SignalInfo
from cogmeter.models.inference import Classifier
from cogmeter.scoring.pipeline import Pipeline
from support.signals import (
    EIGHT,
    eyes_closed,
    loads,
    messages_for,
    of_kind,
    shipped,
    simulate,
    untracked,
)

RATE = 250
TIMES_S = np.arange(40 * RATE) / RATE
NOISE = np.random.default_rng(0).normal(size=(len(TIMES_S), 8))
EMG = signal.sosfilt(signal.butter(2, 25, "highpass", fs=RATE, output="sos"), NOISE, axis=0)
FAULTS = {
    "missing": lambda x: x * np.nan,
    "flat": lambda x: x * 0 + 312.5,
    "railing": lambda x: np.clip(x + 3000 * np.sin(2 * np.pi * 3 * TIMES_S)[:, None], -999, 999),
    "mains": lambda x: x + 5000 * np.sin(2 * np.pi * 50 * TIMES_S)[:, None],
    "muscle": lambda x: x + 40 * EMG,
    "movement": lambda x: x + 400 * np.sin(2 * np.pi * 2.5 * TIMES_S[:, None] + np.arange(8)),
}


@cache
def clean():
    return simulate(40)


@cache
def clean_messages():
    return messages_for(clean(), model=untracked())


def spoilt(fault, columns, start_s, stop_s):
    samples, rows = clean().copy(), slice(start_s * RATE, stop_s * RATE)
    samples[rows, columns] = FAULTS[fault](clean())[rows, columns]
    return samples


def states(messages, start_s, stop_s=np.inf):
    return {message["state"] for message in of_kind(messages, "workload", start_s, stop_s)}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_everywhere_is_named_within_two_seconds_and_scoring_resumes(fault):
    messages = messages_for(spoilt(fault, slice(None), 15, 25))
    assert states(messages, 0, 15) == states(messages, 33) == {"ok"}
    assert states(messages, 17, 25) == {"poor_signal"}
    assert fault in of_kind(messages, "workload", 20)[0]["reason"]
    assert of_kind(messages, "quality", 20)[0]["state"] == "poor_signal"
    assert np.nanmax(abs(loads(messages) - loads(messages_for(clean())))) < 0.2
    flat = messages_for(spoilt(fault, slice(None), 15, 25), model=untracked())
    assert np.nanmax(abs(loads(flat) - loads(clean_messages()))) < 0.1
    decisive = messages_for(spoilt(fault, slice(None), 15, 25), model=eyes_closed())
    assert np.nanmax(loads(decisive)) < 0.5


@pytest.mark.parametrize("start_s", [0, 15])
@pytest.mark.parametrize("fault", FAULTS)
def test_two_bad_electrodes_are_named_and_left_out(fault, start_s):
    messages = messages_for(spoilt(fault, [1, 4], start_s, 40))
    assert np.isfinite(loads(messages, start_s + 10)).all()
    assert np.isfinite(loads(messages)).mean() > 0.9
    assert np.mean(loads(messages, 28)) < 0.5
    flat = messages_for(spoilt(fault, [1, 4], start_s, 40), model=untracked())
    assert abs(np.mean(loads(flat, 28) - loads(clean_messages(), 28))) < 0.1
    channels = of_kind(messages, "quality")[-1]["channels"]
    assert {name for name, x in channels.items() if x["reasons"]} == {"Fp2", "P7"}
    assert fault in channels["P7"]["reasons"]
    assert (channels["P7"]["quality"], channels["O1"]["quality"]) == (0, 1)


def test_hum_that_the_notch_can_take_is_scored_and_never_blamed_on_the_wearer():
    hum_uv = 2000 * np.sin(2 * np.pi * 50 * TIMES_S) * (TIMES_S > 15)
    messages = messages_for(clean() + hum_uv[:, None])
    reports = of_kind(messages, "quality", 15, 16.5)
    assert "mains" in {reason for x in reports for reason in x["channels"]["C3"]["reasons"]}
    assert not any("muscle" in (message["reason"] or "") for message in messages)
    assert states(messages, 20) == {"ok"}


def test_a_known_rail_is_railing_and_a_dead_zero_is_flat():
    samples = clean().copy()
    samples[:, 0], samples[:, 1] = 1000, 0
    channels = of_kind(messages_for(samples, rail_uv=1000), "quality")[-1]["channels"]
    assert (channels["Fp1"]["reasons"], channels["Fp2"]["reasons"]) == (["railing"], ["flat"])


@pytest.mark.parametrize("lost", [np.nan, 0.0])
def test_radio_loss_beside_a_large_offset_leaves_the_filters_whole(lost):
    samples = clean() + 150e3
    samples[15 * RATE : 17 * RATE] = lost
    messages = messages_for(samples, model=untracked())
    assert "missing" in of_kind(messages, "workload", 16.5)[0]["reason"]
    assert loads(messages, 28) == pytest.approx(loads(clean_messages(), 28), abs=0.01)


def test_an_average_reference_scores():
    samples = simulate(40, load=lambda t: t > 25)
    messages = messages_for(samples - samples.mean(axis=1, keepdims=True))
    assert loads(messages, 35).mean() > loads(messages, 15, 25).mean() + 0.1


def test_bad_signal_never_enters_the_baseline_which_says_why_it_waits():
    messages = messages_for(spoilt("muscle", slice(None), 0, 20))
    waiting = of_kind(messages, "workload", 2, 20)
    assert {message["baseline"] for message in waiting} == {0}
    assert all("jaw" in x["reason"] and "baseline waits" in x["reason"] for x in waiting)
    assert of_kind(messages, "workload", 31)[0]["baseline"] == 1


@pytest.mark.parametrize(("model", "lowest"), [(untracked, -0.05), (shipped, -0.1)])
def test_holes_in_the_window_do_not_raise_the_load(model, lowest):
    channels = MONTAGES["19 electrodes"].split()
    whole = simulate(80, channels)
    holed = whole.copy()
    for start_s in range(30, 80, 5):
        holed[start_s * RATE : start_s * RATE + 300] = np.nan
    before, after = (
        messages_for(x, channels, baseline_seconds=30, model=model()) for x in (whole, holed)
    )
    assert lowest < np.nanmean(loads(after, 40) - loads(before, 40)) < 0.05


@pytest.mark.parametrize("first_blink_s", [0, 30])
def test_blinks_are_removed_whether_or_not_the_baseline_had_any(first_blink_s):
    info = SignalInfo(EIGHT, RATE)
    eeg_uv = simulate(60)
    blinks_uv = blinks(len(eeg_uv), info, 0)
    blinks_uv[: first_blink_s * RATE] = 0

    def conditioned(samples_uv):
        hops = list(Preprocessor(info, 25, None).push(samples_uv, np.arange(len(eeg_uv)) / RATE))
        assert np.mean([hop.quality.usable.all() for hop in hops]) > 0.98
        return np.vstack([hop.samples_uv for hop in hops[130:]])

    left_uv = conditioned(eeg_uv + blinks_uv) - conditioned(eeg_uv)
    assert left_uv[:, 0].std() < 0.25 * blinks_uv[33 * RATE :, 0].std()


@pytest.mark.full
@pytest.mark.parametrize("montage", MONTAGES)
def test_blinks_added_to_a_real_recording_barely_move_the_load(shared_data, montage):
    clean_uv, info = read(shared_data / "arithmetic" / "s01-rest.edf", MONTAGES[montage].split())
    clean_uv = clean_uv[: 100 * RATE]
    before = loads_in_file(clean_uv, info)[-160:]
    after = loads_in_file(clean_uv + blinks(len(clean_uv), info, 1), info)[-160:]
    assert np.isfinite(after).mean() > 0.95
    assert abs(np.nanmean(after) - np.nanmean(before)) < 0.05


def test_real_clenches_and_movements_are_withheld_and_the_clean_span_is_not(shared_data):
    samples, info = read(shared_data / "formats" / "openbci-blinks-jaw-alpha.txt")
    messages = messages_for(samples, info.channels, baseline_seconds=60)
    assert np.isfinite(loads(messages, 27, 75)).mean() >= 0.95
    for start_s, stop_s in ((8, 15), (82, 90)):
        assert states(messages, start_s + 1.5, stop_s) == {"poor_signal"}
        before = loads(messages, start_s - 1, start_s + 0.5).max()
        assert np.nanmax(loads(messages, start_s, stop_s)) < before + 0.05


@pytest.mark.full
@pytest.mark.parametrize(("pattern", "share"), [("arithmetic/*-task", 0.9), ("nback-runs/*", 0.8)])
def test_most_real_signal_is_scored(shared_data, pattern, share):
    files = sorted(shared_data.glob(f"{pattern}.edf"))[::3]
    assert np.isfinite(np.concatenate([loads_in_file(*read(x)) for x in files])).mean() >= share


def test_a_failing_or_unsuited_model_does_not_stop_the_others(monkeypatch, caplog):
    def variant(name, **fields):
        manifest = shipped().manifest.model_copy(update={"name": name, **fields})
        return replace(shipped(), manifest=manifest)

    too_fast = shipped().manifest.features.model_copy(update={"bands_hz": ((4, 120),)})
    pipeline = Pipeline([variant("fails"), variant("unsuited", features=too_fast), shipped()])
    pipeline.begin(SignalInfo(EIGHT, RATE))
    working, seen = Classifier.probabilities, []

    def first_one_fails(classifier, features):
        seen.append(classifier)
        if classifier is seen[0]:
            raise ValueError("no")
        return working(classifier, features)

    monkeypatch.setattr(Classifier, "probabilities", first_one_fails)
    fails, unsuited, fine = of_kind(pipeline.push(clean(), TIMES_S))[-3:]
    assert "the model failed" in fails["reason"]
    assert "up to 120 Hz" in unsuited["reason"]
    assert fine["state"] == "ok"
    assert caplog.text.count("'fails' failed") == 1

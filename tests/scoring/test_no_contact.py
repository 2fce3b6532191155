"""Electrodes that are off the head, and the channels that go with the EEG, on simulated signal."""

from functools import cache

import edfio
import numpy as np
import pytest
from scipy import signal

import cogmeter
from cogmeter.dsp.contact import NoiseDetector
from cogmeter.eeg import AuxiliaryChannel
from cogmeter.process.liblsl import local_clock
from cogmeter.review.playback import Playback, PlaybackOptions
from cogmeter.sources.channel_plan import contact_channel, plan_channels
from cogmeter.sources.lsl.player import Player
from cogmeter.sources.profiles import StreamDescription, load_profile
from cogmeter.training.datasets.sessions import preprocess
from support.lsl import open_reader, outlet, read_samples, unique_name
from support.processes import PATIENCE_S
from support.signals import EIGHT, loads, messages_for, of_kind, simulate, started

RATE = 250
TIMES_S = np.arange(16 * RATE) / RATE
WHITE = np.random.default_rng(0).normal(size=(len(TIMES_S), 14))
EPOC = ("AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4")
MUSE = ("TP9", "AF7", "AF8", "TP10")
NOISES = {
    "quiet": 0.5 * WHITE,
    "loud": 15 * WHITE,
    "filtered": 8
    * signal.sosfilt(signal.butter(4, (2, 30), "band", fs=RATE, output="sos"), WHITE.T).T,
    "drifting": 3 * WHITE + signal.lfilter([0.3], [1, -0.95], WHITE[::-1], axis=0),
    "of the reference": 5 * WHITE[:, :1] + WHITE,
}


@cache
def clean(channels=EIGHT):
    return simulate(16, channels)


def states(messages, start_s=0):
    return {x["state"] for x in of_kind(messages, start_s=start_s)}


def named(messages, reason):
    channels = of_kind(messages, "quality")[-1]["channels"]
    return [name for name, x in channels.items() if reason in x["reasons"]]


@pytest.mark.parametrize("channels", [MUSE, EIGHT])
@pytest.mark.parametrize("noise", NOISES)
def test_noise_is_never_scored(noise, channels):
    messages = messages_for(4200 + NOISES[noise][:, : len(channels)], channels)
    assert states(messages) == {"poor_signal"}
    assert of_kind(messages)[-1]["reason"].startswith("noise on")


def test_low_voltage_eeg_is_scored():
    messages = messages_for(0.15 * clean())
    assert {x["quality"] for x in messages} == {1}


@pytest.mark.parametrize("channels", [MUSE, EIGHT])
def test_one_electrode_of_noise_is_left_out(channels):
    samples_uv = clean(channels).copy()
    samples_uv[:, 2] = 3 * WHITE[:, 0]
    messages = messages_for(samples_uv, channels)
    assert states(messages) == {"ok"}
    assert named(messages, "noise") == [channels[2]]


def test_scoring_stops_when_the_cap_comes_off_whatever_the_chunks():
    samples_uv = np.where(TIMES_S[:, None] < 8, clean(), 2 * WHITE[:, :8])
    messages, pipeline = messages_for(samples_uv), started()
    assert np.isfinite(loads(messages, 0, 8)).all()
    assert states(messages, 12) == {"poor_signal"}
    pieces = zip(np.array_split(samples_uv, 109), np.array_split(TIMES_S, 109), strict=True)
    assert [x for piece in pieces for x in pipeline.push(*piece)] == messages


def test_scoring_begins_when_the_cap_is_put_on():
    eeg_uv = clean() + 10 * WHITE[:, :8]  # It has far more fast activity than the noise.
    messages = messages_for(np.where(TIMES_S[:, None] < 6, WHITE[:, :8], eeg_uv))
    assert states(messages, 14) == {"ok"}


def test_a_flat_stretch_is_not_taken_for_quiet_noise_afterwards():
    detector, hops = NoiseDetector(8), simulate(10, rate_hz=256).reshape(40, 64, 8)
    for index, hop in enumerate(hops - hops.mean(axis=(0, 1))):
        is_flat = 8 <= index < 28
        assert not detector.push(hop * (not is_flat), np.full(8, is_flat)).any()


def write_epoc(path, samples_uv, grades=None):
    columns = dict(zip(EPOC, 4200 + samples_uv.T, strict=True))
    for name, grade in (grades or {}).items():
        columns[f"CQ_{name}"] = np.full(len(samples_uv), float(grade))
    options = {"physical_dimension": "uV", "physical_range": (0, 8192)}
    edfio.Edf([edfio.EdfSignal(x, RATE, label=k, **options) for k, x in columns.items()]).write(
        path
    )
    return path


@pytest.mark.parametrize("reason", ["no contact", "noise"])
def test_twelve_electrodes_off_the_head_are_named_and_withheld(tmp_path, reason):
    off = [name for name in EPOC if name not in ("O1", "O2")]
    samples_uv = np.where(np.isin(EPOC, off), 2 * WHITE, clean(EPOC))
    grades = {x: 4 * (x not in off) for x in EPOC} if reason == "no contact" else None
    path = write_epoc(tmp_path / "a.edf", samples_uv, grades)
    messages = list(Playback(path, PlaybackOptions()).messages())
    assert states(messages) == {"poor_signal"}
    assert of_kind(messages)[-1]["reason"].startswith(f"{reason} on {', '.join(off)}:")


def test_a_report_of_contact_holds_in_training_and_in_a_replay_unless_ignored(tmp_path):
    path = write_epoc(tmp_path / "a.edf", clean(EPOC), {"F3": 0, "F4": 1})
    recording = cogmeter.open_recording(path)
    assert next(recording.chunks()).samples_uv.shape[1] == 14
    *_, hop = preprocess(recording, ("F4", "F3", "O1"))
    assert hop.quality.usable.tolist() == [True, False, True]
    with Player(name := unique_name(), recording.info), open_reader(name) as reader:
        assert reader.info == recording.info

    (profile := tmp_path / "own.toml").write_text("format = 1\nsignal.ignore_contact = true\n")
    assert cogmeter.open_recording(path, str(profile)).info.auxiliary == ()


def test_mind_monitors_horseshoe_is_read(tmp_path):
    names = [f"{kind}_{x}" for kind in ("RAW", "HSI") for x in MUSE]
    rows = np.column_stack([1.7e9 + TIMES_S, 840 + clean(MUSE), np.tile([1, 4, 2, 1], (4000, 1))])
    header = ",".join(["TimeStamp", *names])
    np.savetxt(tmp_path / "a.csv", rows[:1500], "%.4f", ",", header=header, comments="")
    *_, hop = preprocess(cogmeter.open_recording(tmp_path / "a.csv"), MUSE)
    assert hop.quality.usable.tolist() == [True, False, True, True]


def test_a_report_holds_until_the_next_one():
    grades = np.full(len(TIMES_S), np.nan)
    grades[[0, 10 * RATE]] = 0, 4
    pipeline = started(auxiliary=(contact_channel("CQ", "C3"),))
    messages = pipeline.push(np.column_stack([clean(), grades]), TIMES_S)
    assert named(of_kind(messages, "quality", stop_s=10), "contact") == ["C3"]
    assert named(messages, "contact") == []


def test_impedance_needs_a_unit_and_follows_its_channel_through_a_montage():
    description = StreamDescription(
        "amplifier",
        rate_hz=RATE,
        channel_count=7,
        labels=("Fz", "Cz", "Pz", "Oz", "Fz", "Imp_Cz", "Imp_Pz"),
        units=("uV", "uV", "uV", "mV", "Ohms", "MΩ", ""),
        channel_types=("EEG",) * 4 + ("Impedance",),
    )
    plan = plan_channels(description, load_profile("generic"), "F3,C3,P3,EKG")
    assert plan.info.auxiliary == (
        contact_channel("Impedance", "F3"),
        contact_channel("Impedance", "C3"),
        AuxiliaryChannel("EKG", "ECG", "mV"),
    )
    converted = plan.convert_all(np.array([[1.0, 2, 3, 4, 5000, 2, 9]]))
    assert converted.tolist() == [[1, 2, 3, 5, 2000, 4]]


def test_a_live_stream_brings_its_contact_and_its_other_sensors():
    labels = ["ECG", *MUSE, "Counter", "CQ_AF7"]
    sender = outlet(name := unique_name(), labels)
    sent = np.column_stack([900 * WHITE[:, 0], clean(MUSE), TIMES_S, 0 * TIMES_S])[:1500]
    with open_reader(name) as reader:
        assert sender.wait_for_consumers(PATIENCE_S)
        sender.push_chunk(sent.astype(np.float32), (local_clock() + TIMES_S[:1500]).tolist())
        chunk = read_samples(reader, 1500)
    assert [x.label for x in reader.info.auxiliary] == ["CQ_AF7", "ECG"]
    np.testing.assert_allclose(chunk.samples_uv, sent[:, [1, 2, 3, 4, 6, 0]], rtol=1e-6)
    pipeline = started(MUSE, auxiliary=reader.info.auxiliary)
    assert named(pipeline.push(*chunk), "contact") == ["AF7"]

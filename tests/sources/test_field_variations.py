"""Variations of the shapes that users bring: stored codes, untidy sidecars, bursts and losses."""

import re
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import edfio
import mne
import numpy as np
import pytest

from cogmeter.cli import streams
from cogmeter.dsp.preprocessing import Preprocessor
from cogmeter.dsp.rate import corrected_rate_hz
from cogmeter.eeg import SignalInfo
from cogmeter.errors import UserError
from cogmeter.process.liblsl import local_clock
from cogmeter.sources.channel_plan import plan_channels
from cogmeter.sources.lsl.discovery import choose_eeg_stream
from cogmeter.sources.profiles import StreamDescription, load_profile
from cogmeter.sources.rate_watch import RateWatch
from cogmeter.sources.recordings import open_recording
from sources.test_field_files import write_edf
from sources.test_field_text import marked_rows, noted, read  # noqa: F401 (a fixture)
from sources.test_pauses import NAMES, RATE_HZ, SIGNAL_UV, events, pauses
from support.exports import UNIX_S, eeg, table
from support.lsl import outlet, unique_name, until
from support.processes import PATIENCE_S

CODES = np.zeros(len(SIGNAL_UV))
CODES[2 * RATE_HZ] = 11


def stored(label, unit, values=CODES):
    return edfio.EdfSignal(
        values, RATE_HZ, label=label, physical_dimension=unit, physical_range=(-32768, 32767)
    )


# Markers.


@pytest.mark.parametrize(
    ("label", "unit"), [("TRIG", "uV"), ("STIM", "mV"), ("Marker", ""), ("MarkerValueInt", "uV")]
)
def test_codes_are_read_whatever_unit_their_channel_has(tmp_path, label, unit):
    path = write_edf(tmp_path / "a.edf", more=[stored(label, unit)])
    assert events(open_recording(path)) == [(2, "11")]


@pytest.mark.parametrize(("name", "volts"), [("a.vhdr", 1e-6), ("a.fif", 1e-6), ("a.fif", 1)])
def test_codes_that_were_converted_as_eeg(tmp_path, name, volts):
    info = mne.create_info([*NAMES, "Trigger"], RATE_HZ, "eeg")
    raw = mne.io.RawArray(
        np.column_stack([SIGNAL_UV * 1e-6, CODES * volts]).T, info, verbose="error"
    )
    (raw.save if name.endswith(".fif") else raw.export)(tmp_path / name, verbose="error")
    assert events(open_recording(tmp_path / name)) == [(2, "11")]


def test_a_signal_that_is_named_like_a_trigger_channel_is_left_out(tmp_path):
    path = write_edf(tmp_path / "a.edf", more=[stored("TRIG", "uV", SIGNAL_UV[:, 0] + 100)])
    recording = open_recording(path)
    assert not recording.markers
    assert noted(recording, "not event codes: TRIG")


def test_a_trigger_channel_with_a_type_and_no_label():
    about = StreamDescription(
        name="LiveAmp",
        rate_hz=500,
        channel_count=3,
        labels=("Fz", "Cz", ""),
        channel_types=("EEG", "EEG", "STETriggerIn"),
    )
    assert plan_channels(about, load_profile("generic")).triggers == ((2, "channel 3"),)


def test_an_annotation_after_the_end_is_named(tmp_path, capsys):
    recording = open_recording(write_edf(tmp_path / "a.edf", annotations=[(2, "a"), (999, "b")]))
    assert events(recording) == [(2, "a")]
    assert noted(recording, "after the end of the signal.*: 1")
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "names", "note"),
    [
        ("\ufeffonset\tduration\ttrial_type\r\n1\t\ta\r\n2\t0\tb\t\r\n\r\n", "ab", r"tsv \(2\)"),
        ('Events\nOnset;Trial Type\n1,0;"a"\n2,0;"b"\n', "ab", r"tsv \(2\)"),
        ("onset\ttrial_type\tvalue\n1\ta\t3\n2\tn/a\t7\n999\ta\t3\n", "a7", "after the end"),
        ("onset\tduration\tevent_type\n1\tn/a\ta\n2\tn/a\tb\n", "ab", "column event_type"),
        ("onset\tduration\n1\t0\n2.0\t0\n1,250\t0\n", ["event"] * 2, "1 of the 3 rows"),
    ],
)
def test_untidy_bids_sidecars(tmp_path, text, names, note):
    path = write_edf(tmp_path / "sub-01_task-a_eeg.edf")
    path.with_name("sub-01_task-a_events.tsv").write_bytes(text.encode())
    rows = (f'"{name}","{"bad" if name == "Cz" else "good"}"\n' for name in NAMES)
    path.with_name("sub-01_task-a_channels.tsv").write_text("name,status\n" + "".join(rows))
    recording = open_recording(path)
    assert events(recording) == [(1, names[0]), (2, names[1])]
    assert noted(recording, note)
    assert noted(recording, "marked bad: Cz")


def test_bids_sidecars_are_inherited_from_every_level(tmp_path):
    (folder := tmp_path / "sub-01/ses-1/eeg").mkdir(parents=True)
    path = write_edf(folder / "sub-01_ses-1_task-a_eeg.edf")
    steps = [
        ("sub-01/ses-1/eeg/sub-01_ses-1_task-a_eeg.json", '{"TaskName": "a"}', None),
        ("task-a_eeg.json", '{"PowerLineFrequency": 60}', 60),
        ("sub-01/sub-01_task-b_eeg.json", '{"PowerLineFrequency": 50}', 60),
        ("sub-01/sub-01_task-a_eeg.json", '{"PowerLineFrequency": 50}', 50),
        ("sub-01/ses-1/sub-01_ses-1_eeg.json", '{"PowerLineFrequency": "n/a"}', None),
        ("sub-01/ses-1/sub-01_ses-1_eeg.json", "{", 50),
    ]
    for name, text, mains_hz in steps:
        (tmp_path / name).write_text(text)
        assert open_recording(path).mains_hz == mains_hz
    (tmp_path / "task-a_events.tsv").write_text("onset\ttrial_type\n1\tfar\n")
    (folder.parent / "sub-01_ses-1_events.tsv").write_text("onset\ttrial_type\n2\tnear\n")
    assert events(recording := open_recording(path)) == [(2, "near")]
    assert noted(recording, "sub-01_ses-1_eeg.json is not used")


# Text.


def test_neurositys_header_and_a_column_that_starts_empty(read):  # noqa: F811
    rows = (
        [n % 32, *(eeg(n) if n else [1, ""]), "go" * (n == 99), UNIX_S * 1000 + 4 * n]
        for n in range(600)
    )
    recording = read(table("Sample Count,a,b,Marker Column,Timestamp", rows), montage="C3,C4")
    assert (recording.info.channels, marked_rows(recording)) == (("C3", "C4"), [(99, "go")])


def test_an_early_openbci_file_shows_its_pause_by_the_time_of_day(read):  # noqa: F811
    rows = (
        [n % 256, *eeg(n, 8), 0, 0, 0, f"10:00:{n / 250 + 5 * (n >= 500):06.3f}"]
        for n in range(1000)
    )
    recording = read("%OpenBCI Raw EEG Data\n%Sample Rate = 250.0 Hz\n" + table("", rows))
    assert pauses(recording.path) == [pytest.approx((2, 5), abs=0.01)]


def test_a_row_for_each_channel_is_called_that_and_can_be_transposed(read):  # noqa: F811
    rows = [["time", "Fz", "Cz"], *([n / 250, *eeg(n)] for n in range(600))]
    with pytest.raises(UserError, match=r"a row for each channel\. Transpose"):
        read(table("", zip(*rows, strict=True)))
    assert read(table("", rows)).info.rate_hz == 250


# Rates.


def arrivals_s(rate_hz, packet, jitter_s, burst=1, loss=0.0, duration_s=24):
    """The stamps of a sender that stamps each sample as its packet arrives."""
    rng = np.random.default_rng(1)
    numbers = np.arange(int(duration_s * rate_hz / packet))
    numbers = numbers[rng.random(len(numbers)) >= loss]
    due_s = (numbers // burst + 1) * burst * packet / rate_hz + rng.random(len(numbers)) * jitter_s
    stamps_s = np.repeat(np.maximum.accumulate(due_s), packet)
    return stamps_s + np.tile(np.arange(packet) * 2e-5, len(numbers))


@pytest.mark.parametrize(
    ("declared_hz", "true_hz", "stamps_s"),
    [
        (250, 125, arrivals_s(125, 1, 0.02, burst=62)),  # A USB serial port's half seconds.
        (125, 250, arrivals_s(250, 1, 0.01, burst=124)),
        (256, 200, arrivals_s(200, 2, 0.015, burst=3, loss=0.03)),
        (250, 250, arrivals_s(250, 250, 0.05)),
        (250, 250, arrivals_s(250, 1, 0.002, loss=0.2)),
        (256, 256, arrivals_s(256, 12, 0.02, loss=0.22)),
    ],
)
def test_bursts_and_losses_neither_hide_a_rate_nor_make_one(declared_hz, true_hz, stamps_s):
    assert (corrected_rate_hz(stamps_s, declared_hz) or declared_hz) == true_hz
    watch, held_until_s = RateWatch(declared_hz, declared_hz), 0
    for now_s in np.arange(0.25, 24, 0.25):
        watch.push(stamps_s[(now_s - 0.25 <= stamps_s) & (stamps_s < now_s)], now_s)
        held_until_s = now_s if watch.is_holding else held_until_s
        assert watch.is_starting or watch.rate_hz == true_hz
    assert held_until_s < (3.5 if true_hz == declared_hz else 7)


@pytest.mark.parametrize(("rate_hz", "loss"), [(220, 0), (256, 0.14)])
def test_a_muse_that_loses_packets_is_not_taken_for_the_first_muse(read, rate_hz, loss):  # noqa: F811
    stamps_s = arrivals_s(rate_hz, 12, 0.04, loss=loss)
    text = table("timestamps,TP9,AF7,AF8,TP10", ([x, *eeg(n, 4)] for n, x in enumerate(stamps_s)))
    recording = read(text)
    assert recording.info.rate_hz == rate_hz
    other_hz = int(re.search(r"--rate (\d+)", " ".join(recording.notes))[1])
    assert other_hz != rate_hz
    assert read(text, rate_hz=other_hz).info.rate_hz == other_hz


def test_a_short_export_that_came_in_bursts_keeps_its_rate(read):  # noqa: F811
    stamps_s = UNIX_S + arrivals_s(200, 100, 0.01)[:850]
    rows = ([n % 201, *eeg(n, 4), *[0] * 8, x, 0] for n, x in enumerate(stamps_s))
    assert read(table("", rows), profile="ganglion", montage="muse").info.rate_hz == 200


def test_streams_does_not_take_the_wait_for_a_rate_for_silence(monkeypatch):
    now_s = [0.0]
    monkeypatch.setattr(streams, "time", SimpleNamespace(monotonic=lambda: now_s[0]))
    sender = outlet(name := unique_name(), rate_hz=0)
    stream = until(lambda: choose_eeg_stream(name, 0.3).stream)

    def send():
        assert sender.wait_for_consumers(PATIENCE_S)
        now_s[0] += 2 * streams._SILENT_S  # The reader cannot open before it has samples.
        sender.push_chunk(SIGNAL_UV[:1000], (local_clock() + np.arange(-1000, 0) / 250).tolist())

    with ThreadPoolExecutor() as pool:
        pool.submit(send)
        _, state, remarks = streams._assess(stream, [stream], None, None, None)
    assert (state, "250.0 Hz measured" in " ".join(remarks)) == ("ready", True)


# Quality.


@pytest.mark.parametrize(("step_uv", "is_usable"), [(0.005, False), (2, True)])
def test_hum_with_nothing_under_it_is_not_signal(step_uv, is_usable):
    times_s = np.arange(8 * 250) / 250
    samples_uv = np.random.default_rng(0).normal(0, step_uv, (len(times_s), 4)).cumsum(axis=0)
    samples_uv += 500 * np.sin(2 * np.pi * 50 * times_s)[:, None]
    preprocessor = Preprocessor(SignalInfo(("Fz", "Cz", "Pz", "Oz"), 250), 60, None)
    *_, hop = preprocessor.push(samples_uv, times_s)
    assert hop.quality.problem is None if is_usable else "mains on" in hop.quality.problem

"""Streams in the shapes that real senders give them, over real LSL. Each test runs several."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from cogmeter.process.liblsl import load_pylsl, local_clock
from cogmeter.sources.lsl.discovery import choose_eeg_stream
from support.lsl import outlet, unique_name, until
from support.processes import PATIENCE_S
from support.rig import ELECTRODES, Amplifier, Rig, marker_outlet, wait_for
from support.signals import simulate

CODES = ["3", "17", "3", "200"]
ONSETS = [250, 500, 750, 1000]


def side_by_side(*cases):
    with ThreadPoolExecutor(len(cases)) as pool:
        for running in [pool.submit(case, unique_name()) for case in cases]:
            running.result()


def described(name, channels, stream_type="EEG", channel_format="float32", is_nested=True):
    """An outlet at 250 Hz, with a dictionary of tags for each channel."""
    pylsl = load_pylsl()
    info = pylsl.StreamInfo(name, stream_type, len(channels), 250, channel_format, name)
    parent = info.desc().append_child("channels") if is_nested else info.desc()
    for tags in channels:
        entry = parent.append_child("channel")
        for tag, text in tags.items():
            entry.append_child_value(tag, text)
    return pylsl.StreamOutlet(info)


def electrodes(key="label", **tags):
    return [{key: name, **tags} for name in ELECTRODES]


def eeg_uv(seconds=8, rate_hz=250):
    return simulate(seconds, ELECTRODES, rate_hz)


def pulses(idle=0, n_samples=5):
    column = np.zeros(2000)
    for onset, code in zip(ONSETS, CODES, strict=True):
        column[onset : onset + n_samples] = int(code)
    return np.where(column > 0, column, -1) if idle == -1 else column + idle


def send(sender, columns, dtype="float32"):
    assert sender.wait_for_consumers(PATIENCE_S)
    samples = np.ascontiguousarray(np.column_stack(columns), dtype)
    stamps_s = local_clock() + np.arange(len(samples)) / 250
    sender.push_chunk(samples, stamps_s.tolist())
    return stamps_s


def assert_each_code_once(rig):
    rig.until_ok()
    wait_for(lambda: rig.n_samples == 2000)
    rig.until_markers(len(CODES))
    markers = sorted(rig.markers)
    assert [marker.text for marker in markers] == CODES
    np.testing.assert_allclose([x.time_s for x in markers], rig.times_s[ONSETS], atol=0.03)


def biosemi(name):
    labels = [f"A{n}" for n in range(1, 33)] + [f"EX{n}" for n in range(1, 9)]
    sender = described(
        name, [{"label": "Trig1", "type": "Trigger"}, *({"label": x} for x in labels)]
    )
    with Rig(name, markers=f"{name}-none", montage="biosemi32") as rig:
        send(sender, [pulses(-8_192_000), np.tile(eeg_uv(), 5)])
        assert_each_code_once(rig)


def liveamp(name, both_ways=False):
    triggers = [{"label": x, "type": "Trigger"} for x in ("DeviceTrigger", "STETriggerIn")]
    sender, cues = described(name, electrodes() + triggers), marker_outlet(f"{name}-STETriggerIn")
    with Rig(name, markers=f"{name}-STETriggerIn") as rig:
        wait_for(lambda: rig.headset.stream_status.marker_stream)
        stamps_s = send(sender, [eeg_uv(), np.full(2000, -1), pulses(-1, 1)])
        if both_ways:
            for onset, code in zip(ONSETS, CODES, strict=True):
                cues.push_sample([code], stamps_s[onset] + 0.02)
        cues.push_sample(["end"], stamps_s[-1])
        wait_for(lambda: "end" in [x.text for x in rig.markers] and rig.estimates(state="ok"))
        rig.markers[:] = [x for x in rig.markers if x.text != "end"]
        assert_each_code_once(rig)


def actichamp(name):
    sender, cues = described(name, electrodes()), marker_outlet(f"{name}Markers")
    with Rig(name, markers=f"{name}Markers") as rig:
        wait_for(lambda: rig.headset.stream_status.marker_stream)
        stamps_s = send(sender, [eeg_uv()])
        for onset, code in zip(ONSETS, CODES, strict=True):
            cues.push_sample([code], stamps_s[onset])
            cues.push_sample(["0"], stamps_s[onset + 5])
        assert_each_code_once(rig)


def emotiv(name):
    labels, sender = ["MarkerTime", "MarkerValue", "TimeSent"], described(name, electrodes())
    cues = outlet(f"{name}-m", labels, rate_hz=0, stream_type="Markers", channel_format="double64")
    with Rig(name, markers=f"{name}-m") as rig:
        wait_for(lambda: rig.headset.stream_status.marker_stream)
        stamps_s = send(sender, [eeg_uv()])
        for onset, code in zip(ONSETS, CODES, strict=True):
            cues.push_sample([time.time(), float(code), time.time()], stamps_s[onset])
        assert_each_code_once(rig)


def brainamp(name):
    channels = electrodes(unit="microvolts", scalingfactor="0.1")
    sender = described(name, [*channels, {"label": "triggerStream", "type": "AUX"}], "EEG", "int16")
    with Rig(name, markers=f"{name}-none") as rig:
        send(sender, [eeg_uv() * 10, pulses(-1, 1)], "int16")
        assert_each_code_once(rig)
    np.testing.assert_allclose(rig.chunks[0].samples_uv[:50], eeg_uv()[:50], atol=0.11)


def test_each_code_is_one_marker(caplog):
    caplog.set_level(logging.INFO)
    side_by_side(biosemi, liveamp, partial(liveamp, both_ways=True), actichamp, emotiv, brainamp)
    for note in ("Each is counted once", "taken as its release", "scaling factor that it declares"):
        assert caplog.text.count(note) == 1


def unusual_header(name, channels, units_per_uv, **options):
    sender = described(name, channels, **options)
    assert until(lambda: choose_eeg_stream(name).stream).is_eeg  # So it is found unasked.
    with Rig(name, markers="off") as rig:
        send(sender, [eeg_uv() * units_per_uv])
        rig.until_ok()
    assert rig.begun[0].channels == ELECTRODES
    np.testing.assert_allclose(rig.chunks[0].samples_uv[:50], eeg_uv()[:50], atol=0.01)


def raw_counts(name, profile=None):
    sender = described(name, electrodes(), channel_format="int32")
    with Rig(name, markers="off", profile=profile) as rig:
        send(sender, [eeg_uv() / 0.022], "int32")
        if profile:
            rig.until_ok()
        else:
            wait_for(lambda: rig.n_samples == 2000 and rig.estimates(state="poor_signal"))
            assert "signal.uv_per_unit = X" in rig.estimates(state="poor_signal")[-1]["reason"]
    assert not any("jaw" in (message["reason"] or "") for message in rig.published)


def wearers_in_turn(name, second_id, keeps_baseline):
    amplifier = Amplifier(name, source_id=f"{name}-a")
    with Rig(name, markers="off") as rig:
        amplifier.send(10)
        rig.until_ok(baseline=1)
        del amplifier
        wait_for(lambda: rig.headset.stream is None)
        rig.published.clear()
        amplifier = Amplifier(name, source_id=f"{name}-{second_id}")
        amplifier.send(10)
        rig.until_ok()
    first = next(m for m in rig.estimates() if m["state"] != "no_signal")
    assert (first["baseline"] == 1) == keeps_baseline


def test_headers_scales_and_source_ids(caplog, tmp_path):
    profile = tmp_path / "counts.toml"
    profile.write_text("format = 1\nsignal.uv_per_unit = 0.022")
    nanovolts = electrodes("name", unit="nanovolts")
    side_by_side(
        partial(unusual_header, channels=electrodes("name"), units_per_uv=1, stream_type="ExG"),
        partial(unusual_header, channels=nanovolts, units_per_uv=1000, is_nested=False),
        raw_counts,
        partial(raw_counts, profile=str(profile)),
        partial(wearers_in_turn, second_id="a", keeps_baseline=True),
        partial(wearers_in_turn, second_id="b", keeps_baseline=False),
    )
    assert caplog.text.count("the unit or the scale is the likely cause") == 1


def script(name, declared_hz, true_hz, size, **settings):
    """Stamps each chunk at its end, and so leaves the other stamps to LSL."""
    sender, samples = outlet(name, ELECTRODES, rate_hz=declared_hz), eeg_uv(12, true_hz)
    with Rig(name, markers="off", **settings) as rig:
        assert sender.wait_for_consumers(PATIENCE_S)
        start_s = local_clock()
        for stop in range(size, len(samples) + 1, size):
            sender.push_chunk(samples[stop - size : stop].astype("f4"), start_s + stop / true_hz)
        rig.until_ok(baseline=1)
        status = rig.headset.stream_status
        wait_for(lambda: rig.n_samples > 11 * true_hz)
    assert (status.declared_rate_hz, rig.begun[-1].rate_hz) == (declared_hz, true_hz)
    assert status.measured_rate_hz == pytest.approx(true_hz, rel=0.01)
    np.testing.assert_allclose(np.median(np.diff(rig.times_s)), 1 / true_hz, rtol=0.01)
    # A window of 4 s at the declared rate would have ended at another time.
    assert rig.estimates(state="ok")[0]["t"] - start_s == pytest.approx(4, abs=0.3)


def unsteady_without_a_rate(name):
    sender = outlet(name, ELECTRODES, rate_hz=0)
    with Rig(name, markers="off") as rig:
        assert sender.wait_for_consumers(PATIENCE_S)
        stamps_s = local_clock() + np.cumsum(np.random.default_rng(0).exponential(0.3, 40))
        for stamp_s, chunk in zip(stamps_s, np.split(eeg_uv().astype("f4"), 40), strict=True):
            sender.push_chunk(chunk, stamp_s)
        rig.until_no_signal("give --rate HZ")


def test_a_wrong_or_missing_rate_is_measured_or_given(caplog):
    side_by_side(
        partial(script, declared_hz=256, true_hz=200, size=1),
        partial(script, declared_hz=250, true_hz=125, size=25),
        partial(script, declared_hz=0, true_hz=250, size=10),
        partial(script, declared_hz=0, true_hz=250, size=10, rate_hz=250),
        partial(script, declared_hz=500, true_hz=250, size=50, rate_hz=250),
        unsteady_without_a_rate,
    )
    for rates in ("256 Hz, but its timestamps show a steady 200", "250 Hz, but its timestamps"):
        assert caplog.text.count(f"It declares {rates}") == 1
    assert "radio" not in caplog.text

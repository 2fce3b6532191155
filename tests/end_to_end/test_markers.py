"""Markers of every shape, from real LSL outlets to a headset's sinks."""

import logging
import threading
import time

import numpy as np
import pytest

from cogmeter.limits import MAX_MARKER_CHARACTERS
from cogmeter.process.liblsl import local_clock
from support.rig import Amplifier, Rig, marker_outlet, wait_for


def until_ready(rig, name):
    wait_for(lambda: rig.headset.stream_status.marker_stream == name)


def test_the_first_marker_is_kept_though_it_comes_before_any_eeg(name, caplog):
    caplog.set_level(logging.INFO)
    cues = marker_outlet(f"cues-{name}")
    with Rig(name, markers=f"cues-{name}") as rig:
        wait_for(lambda: "Ready for markers" in caplog.text)
        cues.push_sample(["first"])
        amplifier = Amplifier(name)
        amplifier.send(1)
        assert rig.until_markers(1) == ["first"]


def test_early_late_and_far_future_markers_and_a_sender_that_comes_and_goes(name):
    amplifier = Amplifier(name)
    with Rig(name) as rig:
        start_s = amplifier.send(8)[0]
        rig.until_ok()
        cues = marker_outlet(f"{name}-markers")
        until_ready(rig, f"{name}-markers")
        cues.push_sample(["late"], start_s + 1)
        cues.push_sample(["early"], start_s + 20)
        assert rig.until_markers(2) == ["late", "early"]

        del cues
        until_ready(rig, None)
        cues = marker_outlet(f"{name}-markers", "int32")
        until_ready(rig, f"{name}-markers")
        cues.push_sample([7], start_s + 5e6)
        assert rig.until_markers(3)[2] == "7"
    late_s, early_s, future_s = (marker.time_s - start_s for marker in rig.markers)
    assert (late_s, early_s) == pytest.approx((1, 20), abs=0.004)
    assert 8 <= future_s < local_clock() - start_s + 8.1


@pytest.mark.full
def test_a_task_that_starts_late_and_restarts_is_read_with_no_false_warning(name, caplog):
    others = set(threading.enumerate())

    def is_idle():
        return all(x.name != "markers" for x in set(threading.enumerate()) - others)

    amplifier = Amplifier(name)
    with Rig(name) as rig:
        amplifier.send(1)
        for count, text in enumerate(("first", "second"), 1):
            wait_for(is_idle)
            task = marker_outlet(f"task-{name}")
            until_ready(rig, f"task-{name}")
            task.push_sample([text])
            assert rig.until_markers(count)[-1] == text
            del task
            until_ready(rig, None)
    assert "could not be opened" not in caplog.text


def test_eeg_in_unix_time_meets_markers_on_either_clock(name):
    amplifier, cues = Amplifier(name, clock=time.time), marker_outlet(f"{name}-markers")
    with Rig(name) as rig:
        until_ready(rig, f"{name}-markers")
        stamps_s = amplifier.send(1)
        wait_for(lambda: rig.n_samples == 250)
        cues.push_sample(["unix"], stamps_s[100])
        offsets_s = [local_clock() - time.time() for _ in range(9)]
        cues.push_sample(["lsl"], stamps_s[200] + np.median(offsets_s))
        rig.until_markers(2)
    assert [m.time_s for m in rig.markers] == pytest.approx(rig.times_s[[100, 200]], abs=0.02)


def test_sampled_strings_give_one_marker_each_and_not_twice_with_the_trigger_channel(name):
    device = f"VAmp-{name}"
    amplifier = Amplifier(f"{device}-EEG", extra_labels=["triggerStream"])
    _coarse = marker_outlet(f"{device}-Markers")
    sampled = marker_outlet(f"{device}-Sampled-Markers", rate_hz=250.0)
    codes = np.zeros(500)
    codes[100:103], codes[300] = 4, 9
    with Rig(f"{device}-EEG") as rig:
        until_ready(rig, f"{device}-Sampled-Markers")
        stamps_s = amplifier.send(2, extra=codes)
        sampled.push_chunk([[f"{x:.0f}" if x else ""] for x in codes], stamps_s.tolist())
        wait_for(lambda: rig.n_samples == 500)
        assert rig.until_markers(2) == ["4", "9"]
    assert [m.time_s for m in rig.markers] == pytest.approx(rig.times_s[[100, 300]], abs=0.002)


@pytest.mark.parametrize(("setting", "expected"), [("absent", ["4", "9"]), ("off", [])])
def test_a_trigger_channel_gives_markers_unless_they_are_off(setting, expected, name):
    amplifier = Amplifier(name, extra_labels=["TRIGGER"])
    codes = np.zeros(1500)
    codes[495:505], codes[700] = 4, 9
    with Rig(name, markers=setting) as rig:
        amplifier.send(6, extra=codes)
        wait_for(lambda: rig.n_samples == 1500)
    assert [m.text for m in rig.markers] == expected
    assert [m.time_s for m in rig.markers] == list(rig.times_s[[495, 700]][: len(expected)])


def test_a_held_code_and_the_return_to_zero_are_not_events(name):
    amplifier, lines = Amplifier(f"g.USBamp-{name}"), marker_outlet(f"g.USBamp-{name}-Markers")
    with Rig(f"g.USBamp-{name}") as rig:
        until_ready(rig, f"g.USBamp-{name}-Markers")
        start_s = amplifier.send(1)[0]
        for index, code in enumerate("55550507"):
            lines.push_sample([code], start_s + index / 16)
        assert rig.until_markers(3) == ["5", "5", "7"]


def test_a_ghiamps_pulses_count_once_and_a_task_is_read_beside_them_or_named(name, caplog):
    caplog.set_level(logging.INFO)
    amplifier, lines = Amplifier(f"g.HIamp-{name}"), marker_outlet(f"gHIamp-{name}Markers")
    task = marker_outlet(f"Unity-{name}", stream_type="LSL_Marker_Strings")
    with Rig(f"g.HIamp-{name}") as rig:
        until_ready(rig, f"gHIamp-{name}Markers")
        wait_for(lambda: f"Ready for markers from 'Unity-{name}' (beside" in caplog.text)
        start_s = amplifier.send(1)[0]
        task.push_sample(["go"])
        assert rig.until_markers(1) == ["go"]
        for onset_s, code in enumerate("556"):
            lines.push_chunk([[code]] * 4, [start_s + onset_s + n * 8 / 256 for n in range(4)])
        assert rig.until_markers(4) == ["go", "5", "5", "6"]
        keys = marker_outlet(f"keys-{name}")
        wait_for(lambda: f"Markers are not read from 'keys-{name}'" in caplog.text)
    with Rig(f"g.HIamp-{name}", markers=f"keys-{name}") as rig:
        until_ready(rig, f"keys-{name}")
        amplifier.send(1)
        keys.push_sample(["space"])
        assert rig.until_markers(1) == ["space"]


def test_markers_that_are_too_long_too_many_or_not_utf8_stop_nothing(name, caplog):
    amplifier, cues = Amplifier(name), marker_outlet(f"{name}-markers")
    with Rig(name) as rig:
        until_ready(rig, f"{name}-markers")
        cues.push_sample(["x" * (MAX_MARKER_CHARACTERS + 1)])
        cues.push_sample(["début".encode("latin-1")])
        assert rig.until_markers(1) == ["début"]
        cues.push_chunk([["\x1b[2J"]] * 8000)

        def counted():
            status = rig.headset.stream_status
            return status.markers + status.dropped_markers == 8002 and status

        assert wait_for(counted).dropped_markers > 1
        amplifier.send(8)
        rig.until_ok()
    assert "longer than" in caplog.text
    assert "a second" in caplog.text
    assert "\x1b" not in caplog.text


def test_the_profiles_rules_strip_the_count_from_a_marker(name):
    _amplifier, cues = Amplifier(name), marker_outlet(f"{name}-markers")
    with Rig(name, profile="brainvision-rda") as rig:
        until_ready(rig, f"{name}-markers")
        cues.push_sample(["mk12=S  1"])
        assert rig.until_markers(1) == ["S  1"]

import json
from datetime import UTC, datetime

import numpy as np
import pytest

from cogmeter.eeg import Chunk, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.sinks.xdf import XdfWriter
from cogmeter.sources.recordings import open_recording

EEG_UV = np.random.default_rng(0).normal(0, 20, (1000, 2))
TIMES_S = np.arange(1000) / 100
BEGAN = datetime(2024, 5, 6, tzinfo=UTC)


@pytest.fixture
def xdf(tmp_path):
    writer = XdfWriter(tmp_path / "a.XDF", BEGAN)
    yield writer
    writer.close()


def add_eeg(xdf, name, stamps_s, samples=EEG_UV, labels=("Fz", "Cz"), more=""):
    channels = "".join(f"<channel><label>{label}</label></channel>" for label in labels)
    desc = f"<desc><channels>{channels}</channels>{more}</desc>"
    shape = {"channel_count": 2, "nominal_srate": 100, "channel_format": "double64"}
    stream = xdf.add_stream(0, desc, name=name, type="EEG", **shape)
    for start in range(0, len(samples), 100):
        xdf.write_numbers(stream, samples[start : start + 100], stamps_s[start : start + 100])


def add_markers(xdf, name, markers, rate_hz=0):
    shape = {"channel_count": 1, "nominal_srate": rate_hz, "channel_format": "string"}
    stream = xdf.add_stream(0, name=name, type="Markers", **shape)
    for stamp_s, text in markers:
        xdf.write_text(stream, text, stamp_s)


def joined(recording, *span_s):
    return Chunk(*map(np.concatenate, zip(*recording.chunks(*span_s), strict=True)))


def events(recording):
    return [(round(marker.time_s, 2), marker.text) for marker in recording.markers]


def test_a_trigger_that_gtecs_bridge_repeats_while_it_is_held_is_one_marker(xdf):
    add_eeg(xdf, "g.USBamp-0", TIMES_S)
    add_markers(xdf, "gHIamp-0Markers", [(s + n / 32, "5") for s in (2, 3) for n in range(4)])
    xdf.close()
    recording = open_recording(xdf.path)
    assert events(recording) == [(2, "5"), (3, "5")]
    assert any("while its trigger is held" in note for note in recording.notes)


def test_a_gap_keeps_its_length_and_a_reset_keeps_the_order(xdf):
    times_s = TIMES_S + 0.3 * (TIMES_S >= 4)
    add_eeg(xdf, "amp", times_s + np.where(TIMES_S < 8, 500, 20))
    add_markers(xdf, "task", [(505, "before"), (29.3, "after")])
    recording = open_recording(xdf.path)
    np.testing.assert_array_equal(joined(recording).samples_uv, EEG_UV)
    np.testing.assert_allclose(
        joined(recording).times_s, times_s + 1.99 * (TIMES_S >= 8), atol=1e-3
    )
    assert events(recording) == [(5, "before"), (11.29, "after")]
    np.testing.assert_array_equal(joined(recording, 4.1, 5.295).samples_uv, EEG_UV[400:500])
    assert recording.duration_s == pytest.approx(12.29, abs=1e-3)


def test_several_amplifiers_need_a_choice(xdf):
    add_eeg(xdf, "left", TIMES_S)
    add_eeg(xdf, "right", TIMES_S, labels=("O1", "O2"))
    with pytest.raises(UserError, match=r"2 EEG streams: #1 'left'.*#2 'right'.*--stream"):
        open_recording(xdf.path)
    for choice in ("right", "2"):
        assert open_recording(xdf.path, stream=choice).info.channels == ("O1", "O2")
    with pytest.raises(UserError, match=r"no stream 'centre'.*'left'"):
        open_recording(xdf.path, stream="centre")


def test_markers_follow_the_profile_and_leave_out_estimates_and_oversized_text(xdf):
    add_eeg(xdf, "VAmp-1-EEG", TIMES_S)
    add_markers(xdf, "VAmp-1-Markers", [(1.05, "7")])
    add_markers(xdf, "VAmp-1-Sampled-Markers", [(0.99, ""), (1, "7"), (1.01, "0")], rate_hz=100)
    add_markers(xdf, "task", [(2, "go"), (3, "x" * 5000), (1.7e9, "elsewhere")])
    add_markers(xdf, "cogmeter-a-markers", [(4, json.dumps({"v": 1, "id": "a", "kind": "erp"}))])
    recording = open_recording(xdf.path)
    assert events(recording) == [(1, "7"), (2, "go")]
    assert "clock is not the EEG's" in " ".join(recording.notes)
    assert recording.unix_start_s == BEGAN.timestamp()


def test_a_flood_of_markers_is_refused(xdf):
    add_eeg(xdf, "amp", TIMES_S)
    add_markers(xdf, "task", [(2 + n / 2000, "go") for n in range(1100)])
    with pytest.raises(UserError, match=r"over 1000 markers in the second after 2\.0 s"):
        events(open_recording(xdf.path))


@pytest.mark.parametrize("lost_bytes", [1, 9, 2505, 2510])
def test_a_file_cut_short_opens_as_far_as_it_is_whole(xdf, tmp_path, lost_bytes):
    add_eeg(xdf, "amp", TIMES_S)
    (tmp_path / "cut.xdf").write_bytes(xdf.path.read_bytes()[:-lost_bytes])
    recording = open_recording(tmp_path / "cut.xdf")
    np.testing.assert_array_equal(joined(recording).samples_uv, EEG_UV[:900])
    assert "cut short" in recording.notes[0]


def test_cogmeters_own_streams_are_joined_and_taken_as_they_are(xdf):
    ours = "<cogmeter><device>gusbamp</device><rail_uv>900.0</rail_uv></cogmeter>"
    times_s = TIMES_S * 1.001 + 5 * (TIMES_S >= 6)
    tiny_uv = EEG_UV * 1e-4
    add_eeg(xdf, "a", times_s[:600], tiny_uv[:600], more=ours)
    add_eeg(xdf, "b", times_s[600:], tiny_uv[600:, ::-1], ("Cz", "Fz"), ours)
    add_markers(xdf, "events", [(12, "0")])
    recording = open_recording(xdf.path)
    assert recording.info == SignalInfo(("Fz", "Cz"), 100, "gusbamp", rail_uv=900)
    np.testing.assert_array_equal(joined(recording).samples_uv, tiny_uv)
    np.testing.assert_array_equal(joined(recording).times_s, times_s)
    assert recording.markers == [Marker(12, "0")]

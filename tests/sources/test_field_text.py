"""Text exports in the shapes that users bring, and the remedies that their messages offer."""

import gzip
import re
import sys
from datetime import UTC, datetime

import numpy as np
import pytest

from cogmeter import limits
from cogmeter.errors import UserError
from cogmeter.sources.boards import catalog
from cogmeter.sources.recordings import open_recording
from cogmeter.sources.recordings.text_boards import COMMON_BOARDS
from support import exports
from support.exports import EEG_UV, MARKED_ROW, UNIX_S, dated, eeg, table

TEN_O_CLOCK_S = datetime(2024, 3, 5, 10, tzinfo=UTC).timestamp()


@pytest.fixture
def read(tmp_path):
    def read(content, name="a.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_recording(tmp_path / name, **options)

    return read


def samples_uv(recording):
    return np.concatenate([chunk.samples_uv for chunk in recording.chunks()])


def times_s(recording):
    return np.concatenate([chunk.times_s for chunk in recording.chunks()])


def marked_rows(recording):
    return [(round(m.time_s * recording.info.rate_hz), m.text) for m in recording.markers]


def noted(recording, pattern):
    return sum(bool(re.search(pattern, note)) for note in recording.notes) == 1


def stamped(stamp_of, header="time", rows=range(600)):
    return table(f"{header},Fz,Cz", ([stamp_of(n), *eeg(n)] for n in rows))


def with_markers(names, cells_of):
    return table(f"time,Fz,Cz,{names}", ([n / 250, *eeg(n), cells_of(n)] for n in range(600)))


# Markers.


def test_emotivpro_markers_from_software_and_hardware(read):
    marks = {
        100: "1.000000,1.000000,11.000000,0",
        101: "2,1,11,0",
        200: "3,2,22,0",
        328: "-3,2,22,0",
        400: ",,,5",
        401: ",,,5",
        500: "4,1,7,7",
        550: "5,1,0,0",
    }
    recording = read(exports.emotiv(marks=marks))
    expected = [(100, "11"), (101, "11"), (200, "22"), (400, "5"), (500, "7"), (550, "0")]
    assert marked_rows(recording) == expected
    assert recording.markers[2].duration_s == pytest.approx(1, abs=1e-3)
    assert (recording.info.device, recording.info.rate_hz) == ("emotiv", 128)
    np.testing.assert_array_equal(samples_uv(recording), EEG_UV[:, :5])
    assert noted(recording, r"OriginalTimestamp, EEG.Counter, MarkerType, POW.AF3")
    assert noted(recording, "reports contact in CQ.AF3, CQ.T7, CQ.Pz, CQ.T8 and 1 more")
    assert noted(recording, "gives twice.*: 1")
    assert noted(recording, "filled in.*: 1")


def test_emotivs_older_export_with_its_names_in_the_metadata(read):
    header = (
        "title:a, sampling:128, subject:b, labels:COUNTER INTERPOLATED AF3 T7 MARKER "
        "TIME_STAMP_s TIME_STAMP_ms, chan:7, units:emotiv"
    )
    rows = ([n % 128, 0, *eeg(n), 4 * (n == 9), n // 128, n % 128 * 7.8] for n in range(600))
    recording = read(table(header, rows))
    assert (recording.duration_s, marked_rows(recording)) == (600 / 128, [(9, "4")])


@pytest.mark.parametrize(
    ("names", "cells_of", "expected"),
    [
        ("Event", lambda n: {9: "go", 10: "go", 50: "go"}.get(n, ""), [(9, "go"), (50, "go")]),
        ("label", lambda n: "rest" if n < 550 else "task", [(0, "rest"), (550, "task")]),
        ("TRG", lambda n: {9: "2", 10: "2.0", 11: "3"}.get(n, 0), [(9, "2"), (11, "3")]),
        ("Trigger", lambda n: 2 if n == 9 else -1, [(9, "2")]),
        ("STI 014", lambda n: 2 if n == 9 else 255, [(9, "2")]),
        ("Marker0,Marker1", lambda n: {9: "1,2"}.get(n, "0,0"), [(9, "1"), (9, "2")]),
        ("event_id,event_name", lambda n: {9: "1,go"}.get(n, ","), [(9, "go")]),
    ],
)
def test_marker_columns_of_any_table(read, names, cells_of, expected):
    assert marked_rows(read(with_markers(names, cells_of))) == expected


def test_a_code_that_is_held_across_a_lost_sample_is_one_marker(read):
    rows = [[n / 250, *eeg(n), 4 * (9 <= n < 20)] for n in range(600)]
    rows[12][1:], rows[15][1:3] = ["", "", ""], ["", ""]
    recording = read(table("time,Fz,Cz,Marker", rows))
    assert (marked_rows(recording), len(times_s(recording))) == ([(9, "4")], 600)
    assert noted(recording, "held for several rows")
    assert noted(recording, "Rows without signal.*: 2")


def test_a_column_of_text_is_named_and_can_be_made_the_markers(read):
    text = with_markers("what", lambda n: "go" * (n == 9))
    assert noted(read(text), "left out: what. If one holds markers, name it Marker")
    assert marked_rows(read(text.replace("what", "Marker"))) == [(9, "go")]


# Mind Monitor.


def test_mind_monitor(read):
    events = {0: "/muse/event/connected MuseS-1", 512: "/Marker/1", 900: "/muse/elements/blink"}
    recording = read(exports.mind_monitor(range(2304), events | {1024: "/Marker/1"}))
    assert recording.info.channels == ("TP9", "AF7", "AF8", "TP10")
    assert (recording.info.device, recording.info.rate_hz) == ("muse", 256)
    np.testing.assert_allclose(times_s(recording), np.arange(2304) / 256, atol=0.005)
    np.testing.assert_allclose(samples_uv(recording)[:600], EEG_UV[:, :4], atol=1e-6)
    markers = [(pytest.approx(time_s, abs=0.005), "/Marker/1", 0) for time_s in (2, 4)]
    assert (recording.markers, recording.unix_start_s) == (markers, TEN_O_CLOCK_S)
    assert noted(recording, r"connected \(1\), blink \(1\)")
    assert noted(recording, "Alpha_TP9.*AUX_RIGHT, HeadBandOn, Battery")


def test_a_marker_before_the_first_sample_or_in_a_pause_is_kept(read):
    lines = exports.mind_monitor([*range(600), *range(3072, 3600)]).splitlines()
    lines.insert(601, f"{dated(1536)},,,/Marker/2")
    lines.insert(1, f"{dated(-512)}{',' * 12}/Marker/1")
    recording = read("\n".join(lines))
    assert [marker.time_s for marker in recording.markers] == pytest.approx([0, 6], abs=0.05)
    assert noted(recording, "outside the signal.*: 1")


@pytest.mark.parametrize("rate_hz", [None, 256])
def test_one_row_a_second_is_refused_whatever_rate_is_given(read, rate_hz):
    with pytest.raises(UserError, match=r"one row a second.*interval to Constant"):
        read(exports.mind_monitor(range(60), rate_hz=1), rate_hz=rate_hz)


# Timestamps.

BEFORE_MIDNIGHT = datetime(2024, 3, 12, 23, 59, 59)


@pytest.mark.parametrize(
    ("form", "start", "unix_start_s"),
    [
        ("%Y-%m-%d %H:%M:%S.%f", None, TEN_O_CLOCK_S),
        ("%Y-%m-%dT%H:%M:%S.%f000Z", None, TEN_O_CLOCK_S),
        ("%Y-%m-%dT%H:%M:%S.%f+05:30", None, TEN_O_CLOCK_S - 19800),
        ("%Y/%m/%d %H:%M:%S.%f -0800", None, TEN_O_CLOCK_S + 28800),
        ("%d-%b-%Y %I:%M:%S.%f %p", None, TEN_O_CLOCK_S),
        ("%Y-%m-%d %H:%M:%S", None, TEN_O_CLOCK_S),
        ("%d/%m/%Y %H:%M:%S.%f", None, None),
        ("%H:%M:%S.%f", BEFORE_MIDNIGHT, None),
        ("%M:%S.%f", BEFORE_MIDNIGHT, None),
        ("%m/%d/%Y %H:%M:%S.%f", datetime(2024, 3, 5, 23, 59, 59), None),
        # The thirteenth shows which part is the day.
        ("%d.%m.%Y %H:%M:%S.%f", BEFORE_MIDNIGHT, BEFORE_MIDNIGHT.replace(tzinfo=UTC).timestamp()),
    ],
)
def test_dates_as_timestamps(read, form, start, unix_start_s):
    start = start or datetime(2024, 3, 5, 10)
    recording = read(stamped(lambda n: dated(n, 256, start, form), rows=range(800)))
    assert (recording.info.rate_hz, recording.unix_start_s) == (256, unix_start_s)
    np.testing.assert_allclose(times_s(recording), np.arange(800) / 256, atol=1e-4)
    assert noted(recording, "no time of day") == (unix_start_s is None)


@pytest.mark.parametrize("packet", [12, 32, 125])
def test_packets_that_arrive_late_by_chance_give_the_true_rate(read, packet):
    late_s = np.random.default_rng(0).exponential(0.02, 400)
    arrived_s = np.maximum.accumulate(np.arange(400) * packet / 250 + late_s)
    text = stamped(lambda n: f"{UNIX_S + arrived_s[n // packet]:.3f}", rows=range(4000))
    assert read(text).info.rate_hz == 250


@pytest.mark.parametrize("delimiter", ", ")
def test_the_date_in_a_column_of_its_own(read, delimiter):
    text = stamped(lambda n: dated(n).replace(" ", ","), "Date,Time").replace(",", delimiter)
    recording = read(text)
    assert (recording.unix_start_s, recording.info.channels) == (TEN_O_CLOCK_S, ("Fz", "Cz"))


@pytest.mark.parametrize(
    ("header", "per_s", "start_s"),
    [
        *(("timestamp", 10**power, UNIX_S) for power in (3, 6, 9)),
        *(("Time (ms)", 1000, 0), ("time_us", 10**6, 0), ("Time", 1000, 0)),
    ],
)
def test_the_unit_of_timestamps(read, header, per_s, start_s):
    recording = read(stamped(lambda n: start_s * per_s + n * per_s // 250, header))
    assert recording.duration_s == pytest.approx(2.4)
    assert recording.unix_start_s == (pytest.approx(start_s, abs=1e-3) if start_s else None)


def test_a_bad_date_is_named_and_its_line_can_be_deleted(read):
    lines = stamped(dated).splitlines()
    lines[300] = lines[300].replace("03-05", "13-05")
    with pytest.raises(UserError, match=r"line 301: '2024-13-05.*delete that line"):
        read("\n".join(lines))
    assert len(times_s(read("\n".join(lines[:300] + lines[301:])))) == 599
    with pytest.raises(UserError, match=r"no timestamp.*Delete that row"):
        read("\n".join([lines[0], ",1.5,2.5", *lines[1:300]]))
    assert len(times_s(read("\n".join(lines[:300])))) == 299


@pytest.mark.parametrize(
    "text",
    [
        table("Fz,Cz", map(eeg, range(600))),
        table("# Fz,Cz", map(eeg, range(600))),
        stamped(lambda _: "1.7E+09"),
        stamped(lambda _: "3/5/2024 10:00"),
        stamped(lambda n: n),
        exports.openbci(version=2).replace("Sample Rate", ""),
    ],
    ids=["none", "numpy", "rounded", "minutes", "counted", "openbci"],
)
def test_without_usable_timestamps_it_asks_for_the_rate(read, text):
    with pytest.raises(UserError, match="--rate HZ"):
        read(text)
    recording = read(text, rate_hz=250)
    np.testing.assert_allclose(times_s(recording), np.arange(600) / 250, atol=1e-9)
    np.testing.assert_array_equal(samples_uv(recording)[:, :2], EEG_UV[:, :2])


def test_bare_numbers_are_read_with_a_rate_and_a_montage(read):
    text = table("", map(eeg, range(600)))
    with pytest.raises(UserError, match="--montage"):
        read(text, rate_hz=250)
    assert read(text, rate_hz=250, montage="Fz,Cz").duration_s == pytest.approx(2.4)
    unnamed = stamped(lambda n: n / 250).partition("\n")[2]
    assert read(unnamed, montage="Fz,Cz").duration_s == pytest.approx(2.4)


def test_a_rate_above_the_header_and_units_in_it(read):
    rows = ([float(value) / 1000 for value in eeg(n)] for n in range(600))
    recording = read(table("Sampling rate: 200 Hz\nFz [mV],Cz_mV", rows))
    assert recording.duration_s == pytest.approx(3)
    np.testing.assert_allclose(samples_uv(recording), EEG_UV[:, :2])


# A declared rate against the timestamps.


@pytest.mark.parametrize(
    ("text", "declared_hz", "true_hz"),
    [
        (exports.openvibe(rate_hz=200), 256, 200),
        (exports.openvibe(rate_hz=250), 256, 250),
        (exports.emotiv(rate_hz=256), 128, 256),
        (exports.brainflow(rate_hz=125), 250, 125),
        (exports.openbci().replace("250.0 Hz", "125 Hz"), 125, 250),
    ],
    ids=lambda value: str(value)[:8],
)
def test_steady_timestamps_overrule_a_declared_rate_and_the_user_both(
    read, text, declared_hz, true_hz
):
    recording = read(text)
    assert recording.info.rate_hz == true_hz
    assert noted(recording, f"{declared_hz} Hz.*{true_hz} Hz.*--rate {declared_hz}")
    np.testing.assert_allclose(times_s(recording), np.arange(600) / true_hz, atol=1e-3)
    overruled = read(text, rate_hz=declared_hz)
    assert overruled.info.rate_hz == declared_hz
    assert noted(overruled, f"gives {true_hz} Hz, and is read at {declared_hz} Hz")
    np.testing.assert_allclose(times_s(overruled), np.arange(600) / declared_hz, atol=1e-3)
    assert marked_rows(overruled) == marked_rows(recording)


def test_lost_samples_and_bursts_are_no_other_rate(read):
    kept = [n for n in range(3000) if n % 10 != 5]
    for stamp_of in (lambda n: n, lambda n: n - n % 125 + n % 125 / 50):
        rows = ([n % 256, *eeg(n, 8), *[0] * 13, UNIX_S + stamp_of(n) / 250, 0] for n in kept)
        recording = read(table("", rows))
        np.testing.assert_allclose(times_s(recording), np.array(kept) / 250)


def test_a_muse_keeps_its_rate_when_its_stamps_were_evened_out_over_lost_packets(read):
    def muse(rate_hz):
        return table("timestamps,TP9,AF7,AF8,TP10", ([n / rate_hz, *eeg(n, 4)] for n in range(600)))

    recording = read(muse(231))
    assert recording.info.rate_hz == 256
    assert noted(recording, "may have been lost.*--rate 231")
    assert read(muse(231), rate_hz=231).duration_s == pytest.approx(600 / 231)
    assert read(muse(250)).info.rate_hz == 250


# OpenViBE and epochs.


def test_openvibe_events_have_their_own_times(read):
    events = {256: "33285,1.0,0.0", 300: "769:32775,1.172:1.174,0.5:0"}
    recording = read(exports.openvibe(events=events))
    assert (recording.info.rate_hz, recording.info.channels) == (256, ("Fz", "Cz"))
    expected = [(1, "33285", 0), (1.172, "769", 0.5), (1.174, "32775", 0)]
    assert recording.markers == [(pytest.approx(t), text, s) for t, text, s in expected]
    rows = (line.split(",")[::-1] for line in exports.openvibe(events=events).splitlines())
    assert read(table("", rows)).markers == recording.markers


@pytest.mark.parametrize("name", ["Time:256Hz", "time"])
@pytest.mark.parametrize("length", [64, 256])
def test_pauses_between_epochs_keep_their_length(read, name, length):
    epochs = [range(start, start + length) for start in range(0, 30_000, 5632)]
    recording = read(exports.openvibe(epochs).replace("Time:256Hz", name))
    assert recording.info.rate_hz == 256
    np.testing.assert_allclose(times_s(recording), np.concatenate(epochs) / 256, atol=1e-6)


def test_overlapping_epochs_give_each_sample_and_marker_once(read):
    epochs = [range(start, start + 256) for start in range(0, 321, 32)]
    recording = read(exports.openvibe(epochs, {256: "7,1.0,0"}))
    np.testing.assert_array_equal(samples_uv(recording), EEG_UV[:576, :2])
    assert (recording.duration_s, marked_rows(recording)) == (576 / 256, [(256, "7")])
    assert noted(recording, "overlap.*: 2240")


def test_epochs_whose_time_starts_again_are_kept_apart(read):
    recording = read(exports.openvibe([range(-20, 80)] * 3))
    assert list(np.flatnonzero(np.diff(times_s(recording)) > 1)) == [99, 199]


def test_openvibes_old_format_and_its_spectra(read):
    rows = ([f"{n / 512:e}", *eeg(n), "" if n else 512] for n in range(600))
    recording = read(table("Time (s);Fz;Cz;Sampling Rate", rows, ";"))
    assert (recording.info.rate_hz, recording.info.channels) == (512, ("Fz", "Cz"))
    with pytest.raises(UserError, match="spectra or features"):
        read(exports.openvibe().replace("256Hz,Epoch", "2x64:256,End Time"))


# Files without a header.


@pytest.mark.parametrize("rate_hz", [250, 256])
def test_neurosity(read, rate_hz):
    recording = read(exports.neurosity(rate_hz=rate_hz))
    assert (recording.info.rate_hz, recording.info.channels[:2]) == (rate_hz, ("CP3", "C3"))
    np.testing.assert_array_equal(samples_uv(recording), EEG_UV)
    assert recording.markers == [(times_s(recording)[MARKED_ROW], "go", 0)]
    for profile, first in (("neurosity", "CP3"), ("crown", "CP3"), ("notion-2", "CP5")):
        assert read(exports.neurosity(), profile=profile).info.channels[0] == first
    notion = "CP5,F5,C3,CP3,CP6,F6,C4,CP4"
    assert noted(recording, "Crown's are assumed.*--montage")
    assert ",".join(read(exports.neurosity(), montage=notion).info.channels) == notion


@pytest.mark.parametrize(
    ("profile", "width", "count", "rate_hz", "first"),
    [
        *((name, 24, 8, 250, "Fp1") for name in (None, "openbci", "cyton", "CYTON_BOARD", "0")),
        *((name, 32, 16, 125, "Fp1") for name in ("openbci", "cyton-daisy")),
        ("muse", 8, 4, 256, "TP9"),
        ("crown", 12, 8, 256, "CP3"),
    ],
)
def test_brainflows_own_files_without_brainflow(
    read, monkeypatch, profile, width, count, rate_hz, first
):
    monkeypatch.setitem(sys.modules, "brainflow", None)
    monkeypatch.setattr(catalog, "load_brainflow", catalog.load_brainflow.__wrapped__)
    recording = read(exports.brainflow(range(600), width, count, rate_hz), profile=profile)
    info = recording.info
    assert (info.rate_hz, len(info.channels), info.channels[0]) == (rate_hz, count, first)
    np.testing.assert_array_equal(samples_uv(recording)[:, :4], EEG_UV[:, :4])
    assert (marked_rows(recording), recording.unix_start_s) == ([(MARKED_ROW, "3")], UNIX_S)
    assert noted(recording, "taken for BrainFlow's") == (profile is None)


def test_the_common_boards_are_as_brainflow_describes_them():
    for board in COMMON_BOARDS:
        theirs = vars(catalog.find_board(board.name))
        assert vars(board) == theirs | ({} if board.eeg_names else {"eeg_names": ()})


@pytest.mark.parametrize(("width", "profile"), [(32, None), (12, None), (12, "cyton"), (7, None)])
def test_the_board_that_a_refusal_suggests_reads_the_file(read, width, profile):
    text = exports.brainflow(width=width, count={32: 16, 12: 8, 7: 4}[width])
    with pytest.raises(UserError, match="Name the board") as refusal:
        read(text, profile=profile)
    suggested = re.search(r"--profile ([\w-]+)", str(refusal.value))[1]
    assert read(text, profile=suggested).duration_s == pytest.approx(2.4, abs=0.01)


def test_other_boards_and_other_tables_of_that_shape(read):
    assert read(exports.brainflow(width=12), profile="notion-2").info.channels[0] == "CP5"
    with pytest.raises(UserError, match="Did you mean cyton"):
        read(exports.brainflow(), profile="cytonn")
    assert read(exports.brainflow(width=15, count=4, rate_hz=200), montage="Fz,Cz,C3,C4").markers
    eeg_alone = table(",".join("01234567"), EEG_UV)  # As pandas saves it.
    np.testing.assert_array_equal(samples_uv(read(eeg_alone, profile="cyton")), EEG_UV)
    indexed = table(",0,1,2,3,4,5,6,7", ([n, *row] for n, row in enumerate(EEG_UV)))
    np.testing.assert_array_equal(samples_uv(read(indexed, profile="cyton")), EEG_UV)
    assert read(table("Fz,Cz", map(eeg, range(600))), profile="ganglion").info.rate_hz == 200
    text = exports.brainflow(width=5, count=2)
    with pytest.raises(UserError, match="names each of its columns"):
        read(text)
    assert read("n\tFz\tCz\ttime\tmarker\n" + text).duration_s == pytest.approx(2.4)


# gzip.


@pytest.mark.parametrize("name", ["a.csv.gz", "a.TSV.GZ", "a.txt.gz", "a.csv"])
def test_gzip_is_told_by_content(read, name):
    for content in (gzip.compress(exports.muse().encode("utf-16")), exports.muse()):
        np.testing.assert_array_equal(samples_uv(read(content, name)), EEG_UV[:, :4])


def test_a_cut_or_damaged_gzip_file_is_called_that(read):
    packed = gzip.compress(exports.muse().encode())
    with pytest.raises(UserError, match="is cut short"):
        read(packed[:-500], "a.csv.gz")
    with pytest.raises(UserError, match="damaged gzip"):
        read(packed[:2000] + b"\xff" * 9 + packed[2009:], "a.csv.gz")


def test_gzip_past_a_limit_is_refused_before_any_row_is_read(read, monkeypatch):
    # Were the rows read, the bad one would be the cause.
    head = gzip.compress(b"time,Fz,Cz\n0,1,2\n1,x,2\n")
    with pytest.raises(UserError, match="limit, which is 2 GiB or 200 times"):
        read(head + gzip.compress(b"0,1,2\n" * 10**6) * 8, "a.csv.gz")
    monkeypatch.setattr(limits, "MAX_UNPACKED_TEXT_BYTES", 10_000)
    with pytest.raises(UserError, match="give the unpacked file"):
        read(gzip.compress(exports.muse().encode()), "a.csv.gz")
    assert len(times_s(read(exports.muse()))) == 600


def test_lines_that_are_left_out_are_named(read):
    text = exports.muse()
    recording = read(f"{text}# restarted\n{text.splitlines()[0]}\n{UNIX_S},1.5")
    assert noted(recording, "comments or repeated headers: 2")
    assert noted(recording, "line 604, is cut short")

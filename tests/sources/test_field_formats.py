"""Files whose header, clock or marker streams do not say all that is needed to read them."""

import gzip
import struct
import sys
from collections import Counter
from datetime import UTC, datetime, timedelta
from importlib.util import find_spec

import numpy as np
import pytest

from cogmeter import limits
from cogmeter.errors import UserError
from cogmeter.sources.recordings import open_recording
from cogmeter.sources.recordings.inspection import inspect_recording
from sources.test_field_files import Xdf
from support.exports import UNIX_S, table
from support.requirements import require

NAMES = ("Fp1", "Fp2", "F3", "F4", "C3", "C4", "O1", "O2")
EEG_UV = np.random.default_rng(0).normal(0, 20, (1024, 8)).round(1)
BEGAN = datetime(2019, 12, 5, 12, 11, 12, tzinfo=UTC)


def samples_uv(recording):
    return np.concatenate([chunk.samples_uv for chunk in recording.chunks()])


def events(recording):
    return [(round(marker.time_s, 3), marker.text) for marker in recording.markers]


def said(recording):
    return " ".join(recording.notes)


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


# XDF.


def with_marker_streams(tmp_path, **streams):
    stamps_s = np.arange(6000) / 100
    xdf = Xdf(tmp_path / "a.xdf")
    xdf.add("amp", "EEG", 100, np.resize(EEG_UV, (6000, 8)), stamps_s, NAMES)
    for name, times_s in streams.items():
        xdf.add(name, "Markers", 0, np.ones((len(times_s), 1)), times_s)
    return open_recording(xdf.close())


TRIALS_S = np.arange(1, 58, 2.0)


@pytest.mark.parametrize(
    ("streams", "expected"),
    [
        (
            {"clench": [5.03, 12.06], "blink": [3.02, 12.04, 15], "contact": np.arange(199) / 10},
            {"clench/1": 2, "blink/1": 3, "contact/1": 199},
        ),
        ({"blink": [7.01], "task": TRIALS_S}, {"blink/1": 1, "task/1": 29}),
        ({"task": TRIALS_S, "port": TRIALS_S + 0.02}, {"1": 29}),
        ({"task": TRIALS_S, "late": TRIALS_S[20:] + 0.02}, {"1": 29}),
        ({"task": TRIALS_S, "lossy": TRIALS_S[::4] + 0.02}, {"1": 29}),
        ({"first": TRIALS_S[:9], "second": TRIALS_S[9:]}, {"1": 29}),
        (
            {"task": TRIALS_S, "port": TRIALS_S - 0.02, "blink": [7.01, 20]},
            {"task/1": 29, "blink/1": 2},
        ),
    ],
)
def test_only_streams_that_repeat_each_other_lose_markers(tmp_path, streams, expected):
    recording = with_marker_streams(tmp_path, **streams)
    assert Counter(marker.text for marker in recording.markers) == expected
    assert ("its stream's name" in said(recording)) == ("1" not in expected)


def test_eeg_without_a_rate_or_labels_is_measured_and_asks_for_a_montage(tmp_path):
    stamps_s = np.arange(1024) / 256
    xdf = Xdf(tmp_path / "a.xdf").add("band", "EEG", 0, EEG_UV, stamps_s)
    xdf.add("powers", "EEG", 0, EEG_UV[::32], stamps_s[::32])
    path = xdf.add("gyro", "Gyro", 0, EEG_UV, stamps_s).close()
    with pytest.raises(UserError, match=r"8 EEG channels have no labels.*--montage"):
        open_recording(path)
    for rate_hz in (None, 256):
        recording = open_recording(path, montage=NAMES, rate_hz=rate_hz)
        assert (recording.info.rate_hz, recording.duration_s) == (256, pytest.approx(4))


BOUNDARY = b"\1\x12\5\0" + bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")


@pytest.mark.parametrize(
    ("before", "tag", "count"), [(b"", 1, 1), (b"", 2, 32), (b"", 6, 1), (b"\7" + BOUNDARY, 2, 1)]
)
def test_huge_xdf_headers_are_refused_unparsed(tmp_path, monkeypatch, before, tag, count):
    monkeypatch.setattr("pyxdf.load_xdf", lambda *_, **__: pytest.fail("It was parsed."))
    content = struct.pack("<H", tag) + bytes(limits.MAX_XDF_HEADER_BYTES // count)
    chunk = struct.pack("<BI", 4, len(content)) + content
    (path := tmp_path / "a.xdf").write_bytes(b"XDF:" + before + chunk * count)
    with pytest.raises(UserError, match="over 16 MiB of headers"):
        open_recording(path)
    path.unlink()


# Neuroscan and EGI.


def neuroscan(path, width, n_declared, n_channels=8):
    step_uv, offset = (0.1, 0) if width == 2 else (0.02, 10**6)
    data = (np.rint(EEG_UV[:, :n_channels] / step_uv) + offset).astype(f"<i{width}").tobytes()
    start = 900 + 75 * n_channels
    header = bytearray(b"Version 3.0".ljust(900, b"\0"))
    struct.pack_into("<H4xH", header, 370, n_channels, 256)
    struct.pack_into("<i", header, 864, n_declared)
    struct.pack_into("<i", header, 886, start + len(data))
    for x, name in enumerate(NAMES[:n_channels], start=1):
        header += struct.pack("<10s9xff32xf8xf", name.encode(), x, x * x, 204.8, step_uv)
    event = struct.pack("<HBBi", 7, 0, 0, start + 513 * width * n_channels)
    path.write_bytes(header + data + struct.pack("<Bii", 1, len(event), 0) + event)
    return path


@pytest.mark.parametrize("width", [2, 4])
@pytest.mark.parametrize(("n_declared", "n_channels"), [(0, 8), (0, 3), (7, 8), (10**8, 8)])
def test_neuroscan_with_a_wrong_count_of_samples(tmp_path, width, n_declared, n_channels):
    recording = open_recording(neuroscan(tmp_path / "a.cnt", width, n_declared, n_channels))
    found_uv = samples_uv(recording) - (0 if width == 2 else 20_000)
    np.testing.assert_allclose(found_uv, EEG_UV[:, :n_channels], atol=0.01)
    assert events(recording) == [(2, "7")]
    assert f"{8 * width} bits, and 1024 are read" in said(recording)


def test_a_neuroscan_file_that_is_cut_short_is_refused_without_a_traceback(tmp_path):
    path = neuroscan(tmp_path / "a.cnt", 2, 0)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(UserError, match=r"\(its header does not fit its length\)"):
        open_recording(path)


@pytest.mark.filterwarnings("ignore")  # mffpy leaves its files open.
def test_an_egi_folder_with_a_pause_and_events(tmp_path, monkeypatch):
    require(find_spec("mffpy"), "mffpy is not installed")
    from mffpy.writer import BinWriter, Writer

    path = tmp_path / "a.mff"
    values_uv = np.resize(EEG_UV, (1002, 33)).astype("float32") + 500
    signal, writer = BinWriter(250), Writer(str(path))
    signal.add_block(values_uv[:501].T.copy())
    signal.add_block(values_uv[501:].T.copy(), offset_us=3_000_000)
    writer.addxml("fileInfo", recordTime=BEGAN)
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    writer.addbin(signal)
    sent = [(1, "stim"), (1.5, "sync"), (6, "stim")]
    track = [{"beginTime": BEGAN + timedelta(seconds=s), "duration": 0, "code": x} for s, x in sent]
    writer.addxml("eventTrack", "Events_a.xml", name="a", trackType="STIM", events=track)
    writer.write()

    with pytest.raises(UserError, match="give --montage") as asked:
        open_recording(path)
    cap = str(asked.value).split("--montage ")[1].split()[0]
    for given in (path, path / "signal1.bin"):
        recording = open_recording(given, montage=cap)
        assert (events(recording), recording.unix_start_s) == (sent, BEGAN.timestamp())
    assert recording.duration_s == pytest.approx(1002 / 250 + 3)
    assert (recording.info.channels[0], recording.info.channels[-1]) == ("Fp1", "Cz")
    np.testing.assert_allclose(samples_uv(recording)[:, :8], values_uv[:, :8], atol=0.01)
    assert events(open_recording(path.rename(tmp_path / "B.MFF"), montage=cap)) == sent
    monkeypatch.setitem(sys.modules, "mffpy", None)
    with pytest.raises(UserError, match=r'package mffpy.*pip install "\.\[all\]"'):
        open_recording(tmp_path / "B.MFF")


# Text.


@pytest.mark.parametrize(
    ("per_s", "unit", "first", "block", "rate_hz"),
    [
        (10**6, "microseconds", 10**10, 8, 256),
        (10**6, "microseconds", 2 * 10**9, 16, 256),  # This count could be Unix time.
        (10**6, "microseconds", 0, 8, 1000),
        (10**9, "nanoseconds", 2 * 10**12, 1, 250),
        (10**3, "milliseconds", 5000, 16, 256),
    ],
)
def test_a_devices_own_clock_and_status_columns(tmp_path, per_s, unit, first, block, rate_hz):
    names = ",".join(f"EEG-ch{n}" for n in range(1, 9))
    rows = (
        [first + n // block * block * per_s // rate_hz, n // block, -2, 0, *values]
        for n, values in enumerate(EEG_UV)
    )
    path = written(tmp_path / "a.csv", table(f"timestamp,sequence,battery,flags,{names}", rows))
    recording = open_recording(path, montage=NAMES)
    assert (recording.info.rate_hz, recording.unix_start_s) == (rate_hz, None)
    assert recording.duration_s == pytest.approx(1024 / rate_hz, abs=0.005)
    np.testing.assert_allclose(samples_uv(recording), EEG_UV)
    assert f"taken as {unit}" in said(recording)
    assert "Left out: sequence, battery, flags." in recording.notes


@pytest.mark.parametrize("step", [1, 100, 1000])
def test_a_slow_summary_is_not_taken_for_fast_eeg(tmp_path, step):
    rows = ([n * step, *values[:2]] for n, values in enumerate(EEG_UV))
    with pytest.raises(UserError, match="EEG needs at least 50 samples a second"):
        open_recording(written(tmp_path / "a.csv", table("time,Fz,Cz", rows)))


@pytest.mark.parametrize("decimals", [3, 6])
@pytest.mark.parametrize("rate_hz", [240, 260, 250.5])
def test_exact_stamps_overrule_a_declared_rate_that_is_near(tmp_path, rate_hz, decimals):
    rows = ([round(n / rate_hz, decimals), *values[:2]] for n, values in enumerate(EEG_UV))
    path = written(tmp_path / "a.csv", "# Sampling rate: 250\n" + table("time,Fz,Cz", rows))
    recording = open_recording(path)
    assert recording.info.rate_hz == int(rate_hz)
    assert (f"steady {rate_hz} Hz, which is used" in said(recording)) == (rate_hz != 250.5)
    assert open_recording(path, rate_hz=250).info.rate_hz == 250


DSI_DATE = "# Date =,12/5/2019,,\n# Time =,12:11:12,,\n"


@pytest.mark.parametrize(
    ("lines", "start"),
    [
        (DSI_DATE + "# Record_ID =,Startdate 05-DEC-2019 X X X,,\n", "2019-12-05T12:11:12+00:00"),
        ("# Date =,12/25/2019,,\n# Time =,12:11:12,,\n", "2019-12-25T12:11:12+00:00"),
        ("# Start time: 2019-12-05 13:11:12+01:00\n", "2019-12-05T12:11:12+00:00"),
        (DSI_DATE, None),
    ],
)
def test_the_rate_and_the_date_in_a_comment_header(tmp_path, lines, start):
    rows = ([round((n + 1) / 300, 4), *values[:3]] for n, values in enumerate(EEG_UV))
    head = f"# Sample_Frequency_(Hz) =,300,,\n{lines}# Channel,1,2,3\n"
    path = written(tmp_path / "a.csv", head + table("Time,P3,C3,F3", rows))
    facts = inspect_recording(path, None, None, None, None)
    assert (facts["declared_rate_hz"], facts["rate_hz"], facts["start"]) == (300, 300, start)
    assert ("more than one way" in " ".join(facts["notes"])) == (start is None)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ({1: '"a\nb"', 500: '"c, ""d""\n\n# 4"'}, [(0.004, "a\nb"), (2, 'c, "d"\n\n# 4')]),
        ({250: '"open', 252: 'shut"'}, [(1, "open"), (1.008, 'shut"')]),
    ],
)
def test_a_quoted_line_break_is_kept_and_a_stray_quote_costs_no_sample(tmp_path, cells, expected):
    rows = ([n / 250, *values[:2], cells.get(n, "")] for n, values in enumerate(EEG_UV))
    recording = open_recording(written(tmp_path / "a.csv", table("time,Fz,Cz,Marker", rows)))
    assert events(recording) == expected
    np.testing.assert_allclose(samples_uv(recording), EEG_UV[:, :2])


INFO = (
    "Number of EEG channels: 8\nEEG sampling rate: 500 Samples/second\nEEG units: nV\n"
    "EEG montage:\n" + "".join(f"\tChannel {n}: {x}\n" for n, x in enumerate(NAMES, start=1))
)


def easy(path, n_sensors=0, gain=1.0):
    rows = (
        [*np.rint(1000 * gain * values + 2e7).astype(int), *[9] * n_sensors, 3 * (n == 500)]
        for n, values in enumerate(EEG_UV)
    )
    lines = ("\t".join(map(str, [*row, 1000 * UNIX_S + 2 * n])) for n, row in enumerate(rows))
    content = "\n".join(lines).encode()
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


@pytest.mark.parametrize(("name", "n_sensors"), [("a.easy", 0), ("a.easy.gz", 3), ("a.tsv", 4)])
def test_neuroelectrics_with_its_info_file(tmp_path, name, n_sensors):
    (tmp_path / "a.info").write_bytes(f"Step name: José\n{INFO}".encode("latin-1"))
    recording = open_recording(easy(tmp_path / name, n_sensors))
    assert (recording.info.channels, recording.info.rate_hz) == (NAMES, 500)
    assert (events(recording), recording.unix_start_s) == ([(1, "3")], UNIX_S)
    np.testing.assert_allclose(samples_uv(recording), EEG_UV + 20_000)


def test_neuroelectrics_without_its_info_file_or_with_another(tmp_path):
    path = easy(tmp_path / "a.easy", 3)
    with pytest.raises(UserError, match=r"8 EEG channels have no labels.*--montage"):
        open_recording(path)
    recording = open_recording(path, montage=NAMES)
    np.testing.assert_allclose(samples_uv(recording), EEG_UV + 20_000)
    assert "a.info, which names the electrodes, is not beside it" in said(recording)
    written(tmp_path / "a.info", INFO.replace("channels: 8", "channels: 32"))
    with pytest.raises(UserError, match=r"13 columns, which do not fit the 32 channels"):
        open_recording(path)


def test_values_that_no_amplifier_gives_are_a_matter_of_scale_and_not_lost_samples(tmp_path):
    path, montage = easy(tmp_path / "a.tsv", gain=0.05), [*NAMES, "-"]
    with pytest.raises(UserError, match=r"over 10 V.*X = 0\.001.*uv_per_unit = X"):
        open_recording(path, montage=montage)
    profile = written(tmp_path / "nv.toml", "format = 1\nsignal.uv_per_unit = 0.001\n")
    found_uv = samples_uv(open_recording(path, str(profile), montage))
    np.testing.assert_allclose(found_uv, 0.05 * EEG_UV + 20_000, atol=0.001)

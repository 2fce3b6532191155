"""Pauses keep their length in every format that stores the signal around them end to end."""

from datetime import UTC, datetime

import edfio
import mne
import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import lfilter

from cogmeter.eeg import Marker
from cogmeter.errors import UserError
from cogmeter.review.playback import Playback, PlaybackOptions
from cogmeter.sources.recordings import open_recording
from cogmeter.sources.recordings.inspection import inspect_recording
from cogmeter.sources.recordings.segments import ant_stamps

RATE_HZ = 100
NAMES = ["Fz", "Cz", "Pz", "Oz"]
# Its spectrum falls as that of EEG does. White noise would be withheld.
SIGNAL_UV = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(0, 5, (20 * RATE_HZ, 4)), 0)
BEGAN = "20240305100000000000"


def pauses(path, rate_hz=None):
    facts = inspect_recording(path, None, None, None, rate_hz)
    assert facts["refused"] is None
    return [(x["start_s"], x["duration_s"]) for x in facts["pauses"]]


def events(recording):
    return [(round(marker.time_s, 3), marker.text) for marker in recording.markers]


def samples_uv(recording, *span_s):
    return np.concatenate([chunk.samples_uv for chunk in recording.chunks(*span_s)])


def write_brainvision(folder, *markers, more=""):
    channels = "".join(f"Ch{n}={name},,1\n" for n, name in enumerate(NAMES, 1))
    (folder / "a.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile=a.eeg\n"
        "MarkerFile=a.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=4\n"
        f"SamplingInterval=10000\n{more}\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n"
        f"[Channel Infos]\n{channels}"
    )
    (folder / "a.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
        + "".join(f"Mk{n}={marker}\n" for n, marker in enumerate(markers, 1))
    )
    SIGNAL_UV.astype("<f4").tofile(folder / "a.eeg")
    return folder / "a.vhdr"


def write_paused_brainvision(folder, first=BEGAN, second="20240305100022000000"):
    segments = (f"New Segment,,1,1,0,{first}", f"New Segment,,1001,1,0,{second}")
    return write_brainvision(folder, *segments, "Comment,long,901,200,0", "Stimulus,S  1,1101,1,0")


def test_a_brainvision_pause_keeps_its_length_and_no_window_spans_it(tmp_path):
    path = write_paused_brainvision(tmp_path)
    recording = open_recording(path)
    assert (recording.duration_s, pauses(path)) == (32, [(10, 12)])
    assert recording.markers == [Marker(9, "Comment/long", 14), Marker(23, "Stimulus/S  1")]
    np.testing.assert_allclose(samples_uv(recording, 15), SIGNAL_UV[1000:], atol=1e-4)
    assert recording.notes == (
        "The signal has 1 pause, at 10 s, with 12 s missing in all. Later samples and markers "
        "keep their time.",
    )

    def loads():
        options = PlaybackOptions(baseline_seconds=3, fixed_baseline=True)
        messages = Playback(path, options).messages()
        return {x["t"]: x["load"] for x in messages if x.get("load") is not None}

    before, changed_uv = loads(), SIGNAL_UV.copy()
    changed_uv[700:1000, 2] += 8 * np.sin(2 * np.pi * 10 * np.arange(300) / RATE_HZ)
    changed_uv.astype("<f4").tofile(tmp_path / "a.eeg")
    changed = [t for t, load in loads().items() if load != before.get(t)]
    assert 7 < max(changed) < 10 < 25 < max(before)


@pytest.mark.parametrize(
    ("first", "second"),
    [(BEGAN, ""), (BEGAN, "0" * 20), ("", BEGAN), (BEGAN, BEGAN), (BEGAN, "20240305090000000000")],
)
def test_a_missing_or_backward_stamp_gives_a_pause_of_unknown_length(tmp_path, first, second):
    path = write_paused_brainvision(tmp_path, first, second)
    assert pauses(path) == [(10, None)]
    assert events(open_recording(path))[-1] == (13, "Stimulus/S  1")
    assert "1 pause of unknown length, at 10 s" in open_recording(path).notes[0]


def test_brainvision_segments_that_follow_at_once_or_are_epochs(tmp_path):
    assert pauses(write_paused_brainvision(tmp_path, second="20240305100010000000")) == []
    path = write_brainvision(tmp_path, more="SegmentationType=MARKERBASED\nSegmentDataPoints=1000")
    assert pauses(path) == [(10, None)]
    (tmp_path / "a.vmrk").unlink()
    assert "a.vmrk is missing" in open_recording(path).notes[0]


def test_another_rate_moves_markers_with_their_samples_and_keeps_the_stamps(tmp_path):
    path = write_paused_brainvision(tmp_path)
    recording = open_recording(path, rate_hz=200)
    assert (recording.info.rate_hz, pauses(path, 200)) == (200, [(5, 17)])
    assert events(recording) == [(4.5, "Comment/long"), (22.5, "Stimulus/S  1")]
    assert recording.notes[0] == "It declares 100 Hz, and is read at 200 Hz (--rate)."


def write_discontinuous(path, records):
    """EDF+D or BDF+D, where each record of 1 s has the given annotation bytes."""
    is_bdf = path.suffix == ".bdf"
    signal, kind = (edfio.BdfSignal, edfio.Bdf) if is_bdf else (edfio.EdfSignal, edfio.Edf)
    signals = [
        signal(column, RATE_HZ, label=name, physical_dimension="uV")
        for name, column in zip(NAMES, SIGNAL_UV.T, strict=True)
    ]
    room = [edfio.EdfAnnotation(0, None, "x" * 60)]
    content = bytearray(kind(signals, annotations=room).to_bytes().replace(b"DF+C", b"DF+D"))
    size, signal_size = (len(content) - 1536) // 20, 4 * RATE_HZ * (2 + is_bdf)
    for number, record in enumerate(records):
        start = 1536 + number * size
        content[start + signal_size : start + size] = record.ljust(size - signal_size, b"\0")
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_discontinuous_edf_and_bdf(tmp_path, name):
    records = [b"+%d.5\x14\x14\0" % n for n in (*range(10), *range(40, 50))]
    records[1] = b"+1.5\x14\x14+1.64\x14A1+A2 OFF\x14\0"  # as Nihon Kohden writes it
    records[2] += b"+2.5\x14+1\x14caf\xe9\x14\0"
    records[15] += b"+45.5\x152\x14stim\x14\0"
    path = write_discontinuous(tmp_path / name, records)
    recording = open_recording(path)
    assert (recording.duration_s, pauses(path)) == (50, [(10, 30)])
    assert events(recording) == [(1.14, "A1+A2 OFF"), (2, "+1"), (2, "café"), (45, "stim")]
    assert recording.markers[-1].duration_s == 2
    assert events(open_recording(path, rate_hz=200))[-1] == (22.5, "stim")


def test_ant_segments_and_a_damaged_list_of_them(tmp_path):
    pyeep = pytest.importorskip("antio.libeep").pyeep
    path, channels = tmp_path / "a.cnt", pyeep.create_channel_info()
    for name in NAMES:
        pyeep.add_channel(channels, name, "ref", "uV")
    handle = pyeep.write_cnt(str(path), RATE_HZ, channels, 0)
    pyeep.add_samples(handle, SIGNAL_UV.ravel().tolist(), len(NAMES))
    pyeep.close(handle)
    with pytest.raises(UserError, match="without recording information"):
        open_recording(path)
    about = (
        b"[StartDate]\n45518.5\n[StartFraction]\n0.25\n[SubjectDateOfBirth]\n0 0 0 1 1 99 0 0 0\n"
    )
    about += b"\n" * (len(about) % 2)
    body = path.read_bytes()[8:] + b"info" + len(about).to_bytes(4, "little") + about
    path.write_bytes(b"RIFF" + len(body).to_bytes(4, "little") + body)
    listing = path.with_suffix(".seg")
    listing.write_text(
        "NumberSegments=      3\r\n45518.500231481 2.5e-001 500\r\n45518.5 0 700\r\n"
    )
    assert pauses(path) == [(8, 12), (25, None)]
    listing.write_text("NumberSegments=1\n45518.5 0 500\n")
    with pytest.raises(UserError, match=r"a\.seg.*is damaged.*move it away"):
        open_recording(path)
    listing.unlink()
    assert pauses(path) == []


def test_an_impedance_check_interrupts_an_ant_file_that_lists_no_segments():
    checks = [Marker(time_s, "impedance") for time_s in (0, 3.825, 3.828, 7.653)]
    assert ant_stamps([], None, checks, 7656, 1000) == {0: None, 3828: None}


def test_a_real_ant_file_is_timed_from_its_first_segment(shared_data, tmp_path):
    path = tmp_path / "a.cnt"
    path.write_bytes((shared_data / "formats/test_CA_208.cnt").read_bytes())
    # It began at 10:44:47.531224, and this is 10:45:00.531224.
    path.with_suffix(".seg").write_text("NumberSegments= 2\n45518.447916667 0.531224 1025\n")
    assert pauses(path) == [(3, pytest.approx(10))]


def write_eeglab(path, events, trials=1):
    data = SIGNAL_UV.T if trials == 1 else SIGNAL_UV.T.reshape(4, trials, -1).swapaxes(1, 2)
    length, start_s = data.shape[1], 0.0 if trials == 1 else -1.0

    def table(rows, *names):
        return np.array(rows, [(name, object) for name in names])

    fields = {
        "data": data,
        "nbchan": 4,
        "pnts": length,
        "trials": trials,
        "srate": float(RATE_HZ),
        "xmin": start_s,
        "xmax": start_s + (length - 1) / RATE_HZ,
        "chanlocs": table([(name,) for name in NAMES], "labels"),
        "event": table(events, "type", "latency", "duration"),
        "epoch": table([("go",)] * trials if trials > 1 else [], "eventtype"),
    }
    savemat(path, fields, appendmat=False)
    return path


@pytest.mark.parametrize(("name", "cut", "code"), [("a.set", "boundary", "1"), ("A.SET", -99, 1)])
def test_eeglab_boundaries(tmp_path, name, cut, code):
    rows = [(cut, 0.5, 50.0), (cut, 500.5, np.nan), (cut, 1500.5, 3000.0)]
    path = write_eeglab(tmp_path / name, [*rows, (code, 1601.0, 0.0)])
    assert pauses(path) == [(5, None), (17, 30)]
    assert events(open_recording(path)) == [(48, "1")]


def test_eeglab_epochs_are_never_joined_and_short_ones_give_their_cause(tmp_path, caplog):
    rows = [("go", 101.0 + 200 * n, 0.0) for n in range(10)]
    path = write_eeglab(tmp_path / "a.set", rows, trials=10)
    recording = open_recording(path)
    assert pauses(path) == [(2 + 4 * n, None) for n in range(9)]
    assert events(recording) == [(1 + 4 * n, "go") for n in range(10)]
    np.testing.assert_allclose(samples_uv(recording), SIGNAL_UV, atol=1e-4)
    assert not [x for x in Playback(path, PlaybackOptions()).messages() if x.get("load")]
    assert "10 epochs of 2 s" in caplog.text
    assert "longest part without a pause lasts 2.0 s" in caplog.messages[-1]


def make_raw():
    raw = mne.io.RawArray(SIGNAL_UV.T * 1e-6, mne.create_info(NAMES, RATE_HZ, "eeg"), verbose=False)
    return raw.set_meas_date(datetime(2024, 3, 5, 10, tzinfo=UTC))


def test_fif_epochs_keep_their_times_even_when_resampled(tmp_path):
    found = np.array([[200, 0, 1], [1000, 0, 2], [1100, 0, 1]])
    settings = {"baseline": None, "preload": True, "verbose": "error"}
    epochs = mne.Epochs(make_raw(), found, {"a": 1, "b": 2}, -1, 1.99, **settings)
    epochs.resample(200, verbose="error").save(tmp_path / "a-epo.fif", verbose="error")
    recording = open_recording(tmp_path / "a-epo.fif")
    assert pauses(recording.path) == [(3, 5), (11, None)]
    assert events(recording) == [(1, "a"), (9, "b"), (14, "a")]
    assert recording.unix_start_s == epochs.info["meas_date"].timestamp() + 1
    assert "overlap" in recording.notes[1]


def test_fif_skips_joins_and_bad_channels(tmp_path):
    first = make_raw().set_annotations(mne.Annotations([5, 12], [3, 0], ["BAD_ACQ_SKIP", "go"]))
    raw = mne.concatenate_raws([first, make_raw()], verbose="error")
    raw.info["bads"] = ["Oz"]
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    recording = open_recording(tmp_path / "a_raw.fif")
    assert (pauses(recording.path), events(recording)) == ([(5, 3), (20, None)], [(12, "go")])
    expected_uv = np.concatenate([SIGNAL_UV[:500], SIGNAL_UV[800:], SIGNAL_UV])[:, :3]
    np.testing.assert_allclose(samples_uv(recording), expected_uv, atol=1e-4)
    assert "marked bad: Oz" in recording.notes[0]

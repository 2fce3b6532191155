import time

import numpy as np
import pytest

from cogmeter.errors import UserError
from cogmeter.process.liblsl import local_clock
from cogmeter.sources.live import StreamLost
from support.bridges import bridge
from support.lsl import ELECTRODES, open_reader, outlet, read_samples, unique_name, until
from support.processes import PATIENCE_S

PERIOD_S = 1 / 250


def noise_uv(n_samples, n_channels=4):
    return np.random.default_rng(0).normal(0, 20, (n_samples, n_channels)).astype(np.float32)


def connected(*labels, montage=None, **options):
    name = unique_name()
    sender = outlet(name, *labels, **options)
    reader = open_reader(name, montage=montage)
    assert sender.wait_for_consumers(PATIENCE_S)
    return sender, reader


def test_samples_arrive_by_electrode_with_their_stamps():
    sender, reader = connected(["EEG FP1", "Cz-REF", "Counter", "T5", "Oz"])
    assert reader.info.channels == ("Fp1", "Cz", "P7", "Oz")
    assert reader.read(10, 0.05) is None

    sent_uv, stamps_s = noise_uv(1500, 5), local_clock() + np.arange(1500) * PERIOD_S
    sender.push_chunk(sent_uv, stamps_s.tolist())
    chunk = read_samples(reader, 1500)
    np.testing.assert_array_equal(chunk.samples_uv, sent_uv[:, [0, 1, 3, 4]])
    np.testing.assert_allclose(chunk.times_s, stamps_s, rtol=0, atol=0.002)


def test_a_read_waits_for_its_samples_and_settles_for_fewer_at_the_timeout():
    sender, reader = connected()
    for _ in range(10):
        sender.push_chunk(noise_uv(5), (5000 + np.arange(5) * PERIOD_S).tolist())
    assert len(reader.read(50, PATIENCE_S).times_s) == 50
    sender.push_sample(noise_uv(1)[0], 5000)
    assert len(until(lambda: reader.read(50, 0.1)).times_s) == 1


@pytest.mark.parametrize(("jitter_s", "is_taken"), [(1e6, True), (0.0, False)])
def test_only_a_steady_read_takes_its_turn_at_once(monkeypatch, jitter_s, is_taken):
    """A late one may sleep to catch up, and in its turn that would keep a full daemon behind."""
    monkeypatch.setattr("cogmeter.sources.lsl.reader._STEADY_JITTER_S", jitter_s)
    sender, reader = connected()
    sent_uv, stamps_s = noise_uv(3000), local_clock() + np.arange(3000) * PERIOD_S
    sender.push_chunk(sent_uv[:2500], stamps_s[:2500].tolist())
    read_samples(reader, 2500)
    turns = []
    reader.on_arrival = lambda: turns.append(1)
    sender.push_chunk(sent_uv[2500:], stamps_s[2500:].tolist())
    np.testing.assert_array_equal(read_samples(reader, 500).samples_uv, sent_uv[2500:])
    assert bool(turns) == is_taken


def test_bunched_stamps_are_smoothed_and_gaps_stay_with_their_samples():
    sender, reader = connected()
    index = np.arange(2400)
    # The second gap is too near the end to be confirmed by later stamps.
    stamps_s = local_clock() + index // 12 * 12 * PERIOD_S + (index >= 1200) + (index >= 2388)
    sender.push_chunk(noise_uv(2400), stamps_s.tolist())
    chunk = read_samples(reader, 2400)
    np.testing.assert_array_equal(chunk.samples_uv, noise_uv(2400))
    assert np.diff(chunk.times_s).min() > PERIOD_S / 2
    assert list(np.flatnonzero(np.diff(chunk.times_s) > 2 * PERIOD_S) + 1) == [1200, 2388]


@pytest.mark.parametrize("clock", [time.time, lambda: local_clock() + 1e6], ids=["unix", "device"])
def test_stamps_on_another_clock_are_brought_onto_ours(clock):
    sender, reader = connected()
    before_s = local_clock()
    sender.push_chunk(noise_uv(25), clock())
    assert before_s - 0.1 < read_samples(reader, 25).times_s[-1] < local_clock() + 0.1


def test_a_sender_that_goes_away_is_reported():
    sender, reader = connected()
    del sender
    with pytest.raises(StreamLost, match=reader.name):
        until(lambda: reader.read(1, 0.2))


def test_closing_disconnects():
    sender, reader = connected()
    reader.close()
    # An outlet notices that its consumer has left only when it next sends.
    until(lambda: sender.push_chunk(noise_uv(10)) or not sender.have_consumers())
    with pytest.raises(StreamLost, match="closed"):
        reader.read(1, 0.1)


def test_an_unlabelled_stream_needs_a_montage():
    with pytest.raises(UserError, match="montage"):
        connected([], channel_count=4)
    _, reader = connected([], channel_count=4, montage=",".join(ELECTRODES))
    assert reader.info.channels == ELECTRODES


def test_a_marker_stream_is_refused():
    with pytest.raises(UserError, match="is not EEG"):
        connected(["text"], stream_type="Markers", channel_format="string", rate_hz=0)


@pytest.mark.parametrize("device", ["muse", "openbci", "emotiv", "gusbamp", "gnautilus"])
def test_a_bridges_extra_channels_and_offsets_leave_its_electrodes_intact(device):
    shape, source_id = bridge(device), unique_name()
    described = shape.description
    sender = outlet(
        described.name,
        described.labels,
        channel_count=described.channel_count,
        rate_hz=described.rate_hz,
        source_id=source_id,
    )
    reader = open_reader(source_id, montage=shape.montage)
    assert sender.wait_for_consumers(PATIENCE_S)
    sent_uv = noise_uv(600, len(shape.electrodes))
    sender.push_chunk(shape.raw(sent_uv))
    assert reader.info.channels == shape.electrodes
    received_uv = read_samples(reader, 600).samples_uv[:, : len(shape.electrodes)]
    np.testing.assert_allclose(received_uv - shape.offset_uv, sent_uv, atol=0.01)


def test_of_streams_that_share_a_source_id_the_eeg_is_taken():
    serial = unique_name("UN")
    _senders = [
        outlet(f"{serial}_{kind}", [], channel_count=count, stream_type=kind, source_id=serial)
        for kind, count in (("ACC", 3), ("EEG", 8), ("BAT", 1))
    ]
    assert open_reader(serial).name == f"{serial}_EEG"


def test_a_backlog_beyond_the_bound_loses_its_oldest_samples_and_counts_them(monkeypatch):
    monkeypatch.setattr("cogmeter.sources.lsl.reader.BACKLOG_BYTES", 2000 * 8 * 12)
    sender, reader = connected()
    stamps_s = local_clock() + np.arange(8000) * PERIOD_S
    chunks = []
    for part_s in np.split(stamps_s, 4):  # Each read takes a quarter of what has come.
        sender.push_chunk(noise_uv(2000), part_s.tolist())
        until(lambda: reader._inlet.samples_available() == 2000)
        chunks.append(reader.read(1, PATIENCE_S))
    chunks += iter(lambda: reader.read(1, 0.0), None)
    assert reader.overflowed_samples > 0
    assert sum(len(chunk.times_s) for chunk in chunks) + reader.overflowed_samples == 8000
    assert chunks[-1].times_s[-1] == pytest.approx(stamps_s[-1], abs=0.002)

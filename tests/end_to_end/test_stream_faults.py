"""What amplifiers and their bridges do wrong, over real LSL."""

import logging
import threading
import time

import numpy as np
import pytest

from cogmeter.daemon import headset
from cogmeter.eeg import Chunk, Marker, SignalInfo
from cogmeter.process.liblsl import load_pylsl, local_clock
from cogmeter.sinks.sink import Sink
from cogmeter.sources.lsl import source as lsl_source
from cogmeter.sources.lsl.discovery import choose_eeg_stream, describe, from_resolved
from cogmeter.sources.lsl.player import Player
from cogmeter.sources.lsl.reader import EegReader
from cogmeter.sources.simulator import SimulatedWearer
from support.lsl import outlet
from support.processes import PATIENCE_S
from support.rig import ELECTRODES, Amplifier, Rig, wait_for
from support.signals import EIGHT, messages_for, simulate


def test_a_true_rate_that_is_slightly_off_is_reported(name):
    amplifier = Amplifier(name, rate_hz=1000.0)
    with Rig(name, markers="off") as rig:
        amplifier.send(15, restamp=lambda s: s[0] + (s - s[0]) / 1.000012)
        wait_for(lambda: rig.n_samples == 15_000)
        assert rig.headset.stream_status.measured_rate_hz == pytest.approx(1000.012, abs=0.001)


def test_a_rate_too_low_for_eeg_is_not_scored(name):
    amplifier = Amplifier(name)
    with Rig(name, markers="off") as rig:
        amplifier.send(40, restamp=lambda s: s[0] + (s - s[0]) * 6)
        rig.until_no_signal("42 samples a second")
        assert not rig.estimates(state="ok")


def test_an_unsteady_rate_far_below_the_declared_one_is_not_scored(name):
    amplifier = Amplifier(name)
    steps_s = np.repeat(np.random.default_rng(0).uniform(0.007, 0.012, 50), 100)
    with Rig(name, markers="off") as rig:
        amplifier.send(20, restamp=lambda s: s[0] + np.cumsum(steps_s))
        wait_for(lambda: rig.n_samples == 5000)
        rig.until_no_signal("much lower rate")
        assert not rig.estimates(state="ok")


def test_time_that_steps_backwards_or_changes_base_reorders_nothing_and_is_scored_again(name):
    amplifier = Amplifier(name)
    with Rig(name, markers="off") as rig:
        amplifier.send(8)
        amplifier.send(8, restamp=lambda s: s - 20)
        amplifier.send(8, restamp=lambda s: s + 1e7)
        wait_for(lambda: rig.n_samples == 6000)
        wait_for(lambda: rig.estimates(state="ok") and rig.estimates()[-1]["state"] == "no_signal")
    sent_uv = SimulatedWearer(ELECTRODES, 250.0, load=lambda _: 0.0).read(6000).astype("float32")
    np.testing.assert_array_equal(np.concatenate([c.samples_uv for c in rig.chunks]), sent_uv)
    assert np.diff(rig.times_s)[1999] == pytest.approx(-20, abs=0.1)
    assert np.abs(rig.times_s - local_clock()).max() < 600
    assert rig.estimates(state="ok")[-1]["t"] == pytest.approx(rig.times_s[-1], abs=2)


@pytest.mark.parametrize("stamp_s", [np.nan, 7.0], ids=["nan", "constant"])
def test_useless_stamps_are_replaced_by_arrival_times(stamp_s, name, caplog):
    amplifier = Amplifier(name)
    with Rig(name, markers="off") as rig:
        before_s = local_clock()
        amplifier.send(20, restamp=lambda s: np.full(len(s), stamp_s))
        wait_for(lambda: rig.n_samples == 5000)
        rig.until_ok()
    np.testing.assert_allclose(np.diff(rig.times_s)[-1000:], 1 / 250, rtol=0.15)
    assert before_s < rig.times_s[-1] < local_clock() + 21
    assert "timing it by arrival" in caplog.text


def test_samples_that_trickle_in_are_reported(name):
    amplifier = Amplifier(name)
    with Rig(name, markers="off") as rig:

        def trickle():
            sent = rig.n_samples + 1
            amplifier.send(1 / 250)
            wait_for(lambda: rig.n_samples == sent)
            return [m for m in rig.estimates(state="no_signal") if "far fewer" in m["reason"]]

        wait_for(trickle)
        amplifier.send(8)
        rig.until_ok()


def test_amplitudes_a_million_times_too_small_are_corrected(name, caplog):
    amplifier = Amplifier(name)
    with Rig(name, markers="off") as rig:
        amplifier.send(12, gain=1e-6)
        rig.until_ok(baseline=1)
    assert caplog.text.count("a million times too small") == 1
    assert 3 < rig.chunks[-1].samples_uv.std() < 100


@pytest.mark.parametrize("rate_hz", [None, 250])
def test_microvolts_that_are_declared_as_volts_are_rescaled_from_the_first_sample(rate_hz, name):
    true_uv = simulate(3) + 12_000
    true_uv[:, 2] = 0
    sender = outlet(name, EIGHT, unit="Volt")
    (handle,) = load_pylsl().resolve_byprop("name", name, 1, PATIENCE_S)
    chunks, start_s = [], local_clock()
    with EegReader(describe(from_resolved(handle)), rate_hz=rate_hz) as reader:
        for first in range(0, len(true_uv), 50):
            stamps_s = start_s + np.arange(first, first + 50) / 250
            sender.push_chunk(true_uv[first : first + 50].astype("float32"), stamps_s.tolist())
            chunks.append(reader.read(50, 0.02))

        def read_so_far():
            chunks.append(reader.read(1, 0.02))
            return sum(len(chunk.times_s) for chunk in filter(None, chunks))

        wait_for(lambda: read_so_far() == len(true_uv))
    read_uv = np.concatenate([chunk.samples_uv for chunk in filter(None, chunks)])
    np.testing.assert_allclose(read_uv, true_uv, atol=0.01)
    messages = messages_for(read_uv)
    assert not any("scale" in (message["reason"] or "") for message in messages)


def test_a_sender_that_comes_back_with_a_loose_cap_keeps_its_scale(name):
    amplifier = Amplifier(name, source_id=name)
    with Rig(name, markers="off") as rig:
        amplifier.send(4, gain=1e-6)
        wait_for(lambda: rig.n_samples == 1000)
        del amplifier
        amplifier = Amplifier(name, source_id=name)
        amplifier.send(4, gain=1e-3)
        wait_for(lambda: rig.n_samples == 2000)
    assert rig.chunks[-1].samples_uv.std() > 2000


@pytest.mark.parametrize("lost_as", [np.nan, 0.0], ids=["nan", "zeros"])
def test_radio_loss_withholds_the_score_and_spares_the_filters_and_baseline(lost_as, name):
    amplifier = Amplifier(name)
    with Rig(name, markers="off") as rig:

        def send(seconds, **options):
            """A second at a time, each once the one before has arrived, so none is stale."""
            for _ in range(seconds):
                last_s = amplifier.send(1, **options)[-1]
                wait_for(lambda: rig.chunks and rig.times_s[-1] > last_s - 0.01)  # noqa: B023
            return last_s

        lost_s = send(12)
        back_s = send(4, lost_as=lost_as)
        end_s = send(14)
        wait_for(lambda: any(m["t"] > end_s - 1 for m in rig.estimates(state="ok")))
    scored = [m for m in rig.estimates() if m["state"] != "no_signal"]
    during = [m for m in scored if lost_s + 2 <= m["t"] <= back_s]
    assert {(m["state"], m["load"]) for m in during} == {("poor_signal", None)}
    assert all("missing" in m["reason"] for m in during)
    after = [m for m in scored if m["t"] > back_s + 6]
    assert {(m["state"], m["baseline"], m["level"]) for m in after} == {("ok", 1, "low")}


def test_a_silent_stream_is_kept_while_the_daemon_looks_for_another(name, monkeypatch):
    searches = []

    def search(wanted):
        searches.append(choose_eeg_stream(wanted))
        return searches[-1]

    monkeypatch.setattr(headset, "LOOK_AGAIN_AFTER_S", 1.5)
    monkeypatch.setattr(lsl_source, "choose_eeg_stream", search)
    amplifier = Amplifier(name)
    with Rig(name, markers="off") as rig:
        rig.until_no_signal("sending no samples")
        wait_for(lambda: sum(each.stream is not None for each in searches) >= 2)
        amplifier.send(8)
        rig.until_ok()
    assert len(rig.begun) == 1


def test_silence_that_is_expected_gives_its_reason_and_no_warning(name, caplog):
    amplifier = Amplifier(name)
    with Rig(name, markers="off") as rig:
        rig.headset.expect_silence("The recording has ended.")
        amplifier.send(5)
        last = rig.until_ok()[-1]
        after = wait_for(
            lambda: [m for m in rig.estimates(state="no_signal") if m["seq"] > last["seq"]]
        )
    assert after[0]["reason"] == "The recording has ended."
    assert "sending no samples" not in caplog.text


def test_a_sender_returns_with_another_rate_clock_and_montage(name):
    amplifier = Amplifier(name, source_id="")
    with Rig(name, markers="off") as rig:
        amplifier.send(10)
        rig.until_ok(baseline=1)
        for electrodes, keeps_baseline in ((ELECTRODES, True), (ELECTRODES[:6], False)):
            del amplifier
            wait_for(lambda: rig.headset.stream is None)
            rig.published.clear()
            amplifier = Amplifier(name, electrodes, 500.0, clock=time.time, source_id="")
            amplifier.send(1)
            amplifier.send(9)
            assert abs(rig.until_ok()[0]["t"] - local_clock()) < 600
            first = next(m for m in rig.estimates() if m["state"] != "no_signal")
            assert (first["baseline"] == 1) == keeps_baseline
    assert [(len(x.channels), x.rate_hz) for x in rig.begun] == [(8, 250), (8, 500), (6, 500)]


def test_a_brief_dropout_keeps_the_baseline_and_a_long_absence_retakes_it(name):
    amplifier = Amplifier(name)
    with Rig(name, markers="off") as rig:
        amplifier.send(10)
        for absence_s, keeps_baseline in ((280, True), (310, False)):
            amplifier.next_stamp_s += absence_s
            back_s = amplifier.send(10)[0]
            after = wait_for(lambda: [m for m in rig.estimates() if m["t"] > back_s])  # noqa: B023
            assert (after[0]["baseline"] == 1) == keeps_baseline


def test_a_headset_that_is_stuck_in_its_turn_holds_up_no_other(name):
    stuck, healthy, stall = Amplifier(f"stuck-{name}"), Amplifier(name), Stall()
    with (
        Rig(f"stuck-{name}", sinks=[stall], markers="off") as stuck_rig,
        Rig(name, markers="off") as rig,
    ):
        try:
            stuck.send(0.1)
            wait_for(stall.begun.is_set)
            healthy.send(8)
            assert rig.until_ok()
            assert not stuck_rig.chunks
        finally:
            stall.until_delivered(stuck_rig, 0)


def test_a_backlog_is_dropped_and_counted_and_still_reaches_the_sinks(name):
    amplifier = Amplifier(name, clock=lambda: local_clock() - 100)
    stall = Stall()
    with Rig(name, sinks=[stall], markers="off") as rig:
        amplifier.send(0.1)
        wait_for(stall.begun.is_set)
        stamps_s = amplifier.send(100)
        stall.until_delivered(rig, 25_000)
        rig.until_ok()
        wait_for(lambda: rig.n_samples == 25_025)
        status = rig.headset.stream_status
    assert status.dropped_samples > 60 * 250
    assert status.stale_messages > 0
    assert min(m["t"] for m in rig.estimates(state="ok")) > stamps_s[-1] - 5


def test_a_fast_replay_loses_nothing_even_if_it_ends_first(name):
    samples_uv = SimulatedWearer(ELECTRODES, 250.0).read(200 * 250)
    chunk = Chunk(samples_uv, np.arange(len(samples_uv)) / 250)
    markers = [Marker(index / 10, f"m{index}") for index in range(2000)]
    with Rig(name) as rig:
        with Player(name, SignalInfo(ELECTRODES, 250.0), speed=400) as player:
            player.wait_for_consumer()
            wait_for(lambda: rig.headset.stream_status.marker_stream)
            player.play(lambda: [chunk], markers, linger_s=1.0)
        rig.until_no_signal("has gone")
        status = rig.headset.stream_status
    assert rig.n_samples == len(samples_uv)
    assert (status.dropped_samples, status.stale_messages, status.dropped_markers) == (0, 0, 0)
    assert [marker.text for marker in rig.markers] == [marker.text for marker in markers]
    offsets_s = [marker.time_s - rig.times_s[0] for marker in rig.markers]
    np.testing.assert_allclose(offsets_s, [marker.time_s for marker in markers], atol=0.004)


def test_a_failing_sink_is_logged_once_and_stops_nothing(name, caplog):
    amplifier = Amplifier(name)
    with Rig(name, sinks=[Failing()], markers="off") as rig:
        amplifier.send(8)
        rig.until_ok()
    assert rig.chunks
    assert len([each for each in caplog.records if each.levelno == logging.ERROR]) == 1


class Failing(Sink):
    def chunk(self, chunk):
        raise OSError("disk full")


class Stall(Sink):
    """A sink that holds the headset's thread at its first chunk, as a starved machine would."""

    def __init__(self):
        self.begun, self._over = threading.Event(), threading.Event()

    def chunk(self, chunk):
        self.begun.set()
        self._over.wait()

    def until_delivered(self, rig, n_samples):
        inlet = rig.headset._connection.reader._inlet
        wait_for(lambda: inlet.samples_available() >= n_samples)
        self._over.set()

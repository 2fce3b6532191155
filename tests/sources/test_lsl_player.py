import threading
from contextlib import contextmanager

import numpy as np
import pytest

from cogmeter.eeg import Chunk, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.process.liblsl import local_clock
from cogmeter.sources.lsl.player import Player
from support.lsl import ELECTRODES, open_inlet, open_reader, read_samples, unique_name
from support.processes import PATIENCE_S

INFO = SignalInfo(ELECTRODES, 250.0, "eego", rail_uv=150_000.1, bandwidth_hz=43.0)
SAMPLES_UV = np.random.default_rng(0).normal(100_000, 20, (1000, 4))
SAMPLES_UV[10, 2] = np.nan
TIMES_S = np.arange(1000) / 250 + 0.4 * (np.arange(1000) >= 600)


@contextmanager
def playing(player, markers=(), loop=False):
    def play():
        player.wait_for_consumer()
        player.play(lambda: [Chunk(SAMPLES_UV, TIMES_S)], markers, loop=loop)

    thread = threading.Thread(target=play)
    thread.start()
    try:
        yield
    finally:
        player.stop.set()
        thread.join()
        player.close()


def test_a_reader_gets_the_same_signal_whatever_profile_it_was_given():
    name = unique_name()
    player = Player(name, INFO, speed=10)
    with playing(player), open_reader(name, profile="eego") as reader:
        chunk = read_samples(reader, 1000)
        # Paced: the last sample cannot have come before it was due.
        assert local_clock() - player.started_s >= TIMES_S[-1] / 10 - 1e-6
    assert reader.info == INFO
    assert "do not apply" in reader.notes[0]
    np.testing.assert_array_equal(chunk.samples_uv, SAMPLES_UV)
    np.testing.assert_allclose(chunk.times_s - player.started_s, TIMES_S, rtol=0, atol=0.002)


def test_loops_join_without_a_gap_and_repeat_their_markers():
    name = unique_name()
    player = Player(name, INFO, speed=10)
    markers = open_inlet(f"{name}-markers")
    with playing(player, [Marker(3.0, "später"), Marker(1.0, "go")], loop=True):
        chunk = read_samples(open_reader(name), 2000)
        heard = [markers.pull_sample(PATIENCE_S) for _ in range(4)]
    np.testing.assert_array_equal(chunk.samples_uv[1000:2000], SAMPLES_UV)
    assert chunk.times_s[1000] - chunk.times_s[999] == pytest.approx(1 / 250, abs=0.001)
    assert [text for (text,), _ in heard] == ["go", "später"] * 2
    assert [stamp_s - player.started_s for _, stamp_s in heard] == pytest.approx([1, 3, 5.4, 7.4])


def test_looping_over_nothing_ends():
    passes = []
    with Player(unique_name(), INFO) as player:
        player.play(lambda: passes.append(1) or [], loop=True)
    assert passes == [1]


@pytest.mark.parametrize("speed", [0, -1, float("nan"), float("inf")])
def test_an_impossible_speed_is_refused(speed):
    with pytest.raises(UserError, match="speed"):
        Player(unique_name(), INFO, speed=speed)

"""Simulated amplifiers, in a process of their own, which note when they push each chunk."""

import multiprocessing
import time
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from multiprocessing.connection import Connection
from typing import Any, Self

import numpy as np
from signals import Stream, endless_uv

from cogmeter.eeg import Floats
from cogmeter.process.liblsl import load_pylsl, local_clock

CHUNK_S = 0.02
_WEARERS = 8
_CHUNKS_BETWEEN_STARTS = 25  # two whole hops, so that waiting for a reader keeps the phase


@dataclass(frozen=True)
class PushLog:
    """Sample i has the stamp `origin_s + i / rate_hz`. Chunk j was pushed at `pushed_s[j]`."""

    origin_s: float
    rate_hz: int
    chunk_samples: int
    pushed_s: Floats

    def place(self, stamps_s: Floats) -> Floats:
        """In samples: whole numbers, if the reader has kept the stamps."""
        return (stamps_s - self.origin_s) * self.rate_hz

    def push_times_s(self, stamps_s: Floats) -> Floats:
        """When the chunks that held these samples were pushed."""
        return self.pushed_s[np.rint(self.place(stamps_s)).astype(int) // self.chunk_samples]


class Amplifiers:
    """One LSL outlet for each phase, all of the same kind, sending until `finish`."""

    def __init__(self, stream: Stream, phases_s: Sequence[float] = (0.0,)) -> None:
        context = multiprocessing.get_context("spawn")
        self.names = [f"amplifier-{index}" for index in range(len(phases_s))]
        self.has_reader = context.RawArray("b", len(phases_s))
        self.stalled = context.RawArray("b", len(phases_s))
        """Set one to 1, and that outlet stays open but sends nothing."""
        self._pipe, theirs = context.Pipe()
        arguments = (stream, self.names, phases_s, self.has_reader, self.stalled, theirs)
        self.process = context.Process(target=_send, args=arguments, daemon=True)
        self.process.start()
        theirs.close()

    def __enter__(self) -> Self:
        self._pipe.recv()
        return self

    def finish(self) -> list[PushLog]:
        self._pipe.send("finish")
        return list(self._pipe.recv())

    def __exit__(self, *_: object) -> None:
        self.process.terminate()
        self.process.join()


def _outlet(name: str, stream: Stream) -> Any:
    pylsl = load_pylsl()
    info = pylsl.StreamInfo(name, "EEG", len(stream.channels), stream.rate_hz, "float32", name)
    info.set_channel_labels(list(stream.channels))
    info.set_channel_types("EEG")
    info.set_channel_units("microvolts")
    return pylsl.StreamOutlet(info, max_buffered=30)


def _send(
    stream: Stream,
    names: Sequence[str],
    phases_s: Sequence[float],
    has_reader: Any,
    stalled: Any,
    pipe: Connection,
) -> None:
    n_samples = round(CHUNK_S * stream.rate_hz)
    period_s = n_samples / stream.rate_hz
    wearers = [
        endless_uv(stream, seed).reshape(-1, n_samples, len(stream.channels))
        for seed in range(min(len(names), _WEARERS))
    ]
    outlets = [_outlet(name, stream) for name in names]
    pushed_s = [array("d") for _ in names]
    is_on = [False] * len(names)
    # A phase is some whole chunks and a remainder, which orders the pushes within each round.
    turns = sorted((x % period_s, int(x // period_s), index) for index, x in enumerate(phases_s))
    start_s = local_clock()
    pipe.send("ready")
    for round_index in count():
        for offset_s, rounds_late, index in turns:
            if (chunk_index := round_index - rounds_late) < 0:
                continue
            stamp_s = start_s + round_index * period_s + offset_s
            if (wait_s := stamp_s - local_clock()) > 0:
                time.sleep(wait_s)
            # A reader counts its hops from the first sample that it gets.
            is_on[index] |= bool(has_reader[index]) and chunk_index % _CHUNKS_BETWEEN_STARTS == 0
            is_sent = (is_on[index] or len(names) == 1) and not stalled[index]
            pushed_s[index].append(local_clock() if is_sent else np.nan)
            if is_sent:
                chunks = wearers[index % len(wearers)]
                outlets[index].push_chunk(chunks[chunk_index % len(chunks)], stamp_s)
            has_reader[index] = outlets[index].have_consumers()
        if round_index % _CHUNKS_BETWEEN_STARTS == 0 and pipe.poll():
            break
    first_s = start_s - (n_samples - 1) / stream.rate_hz
    pipe.send(
        [
            PushLog(first_s + phase_s, stream.rate_hz, n_samples, np.array(times_s))
            for phase_s, times_s in zip(phases_s, pushed_s, strict=True)
        ]
    )

"""A BrainFlow board as a `LiveSource`: its channels, the times of its samples, and its outlets.

A board that is off is waited for, and one that is silent for 5 s is connected again. Lost packets
become gaps. Each outlet's name is also its source id, and `--all-streams` leaves it out.

The `synthetic` board gives sine waves. Only four channels are scored: the other twelve are at 25 to
80 Hz, and would count as poor signal. `playback` plays its file once, with its own timing and
markers, and stopping waits for the end of a pause in the file.
"""

import logging
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from cogmeter.dsp.clock import CONFIRM_S, ClockSmoother
from cogmeter.dsp.rate import rate_note
from cogmeter.eeg import Chunk, Floats, Ints, Marker, SignalInfo
from cogmeter.process.liblsl import load_pylsl, local_clock
from cogmeter.sources.boards.catalog import PLAYBACK, SYNTHETIC, Board
from cogmeter.sources.boards.session import BoardSession
from cogmeter.sources.channel_plan import plan_channels
from cogmeter.sources.live import LiveReader, LiveSource, LiveStream, Origin, SourceOptions
from cogmeter.sources.lsl.discovery import FoundStream, write_signal_info
from cogmeter.sources.lsl.markers import LiveMarkers
from cogmeter.sources.lsl.reader import StreamPlan
from cogmeter.sources.profiles import MarkerRules, StreamDescription, load_profile
from cogmeter.sources.scale import Rescaling, ScaleMonitor

log = logging.getLogger(__name__)

_ORIGINS: dict[str, Origin] = {SYNTHETIC: "simulated", PLAYBACK: "replay"}
_USUAL_PLACES = ("Fp1", "Fp2", "C3", "C4")
"""BrainFlow starts so for the boards whose electrodes go wherever the user puts them."""
_SYNTHETIC_SCORED = 4
_SYNTHETIC_NOTE = (
    "Only its first four channels are scored. The others are waves of 25 to 80 Hz, which count as "
    "poor signal."
)
_COUNTERS = {
    # The counter's step for each packet, the samples in a packet, and where it starts again.
    SYNTHETIC: (1, 1, 2**8),
    "cyton": (1, 1, 2**8),
    "cyton-daisy": (2, 1, 2**8),
    "unicorn": (1, 1, 2**24),
    **dict.fromkeys(("muse-2", "muse-s", "muse-2016"), (1, 12, 2**16)),
}
_LONGEST_COUNTED_S = 0.5
"""A longer loss shows clearly in the stamps, and a counter may have gone round in it."""
_SHORTEST_POLL_S = 0.01
_LONGEST_POLL_S = 0.05
"""So that other programs get the raw signal without much delay."""
_LONGEST_CHUNK_S = 2.0
_SAME_CLOCK_S = 1.0
_CLOCK_SET_S = 0.05


class BoardSource(LiveSource):
    """One board, with any LSL marker stream that goes with it."""

    def __init__(self, options: SourceOptions) -> None:
        super().__init__(options)
        assert options.board is not None
        self._session = BoardSession(options.board)
        self._origin = _ORIGINS.get(self._session.name, "amplifier")
        self._markers = LiveMarkers(options.markers, options.labels)
        self._outlets = _Outlets(options.board.outlet_id, self._origin)
        board = self._session.board
        count = len(board.eeg_rows)
        self._description = StreamDescription(
            self._session.name,
            rate_hz=options.rate_hz or board.rate_hz,
            channel_count=count,
            labels=board.eeg_names,
            units=("microvolts",) * count,
            is_calibrated=True,
        )

    @property
    def marker_stream(self) -> str | None:
        return self._markers.stream

    @property
    def dropped_markers(self) -> int:
        return self._markers.dropped

    def start(self) -> None:
        self._markers.start()

    def stop(self) -> None:
        self._session.release()
        self._outlets.close()
        self._markers.stop()

    def find(self) -> LiveStream:
        name, count = self._session.name, self._description.channel_count
        stream = LiveStream(name, origin=self._origin, channel_count=count)
        # BrainFlow reports no lost connection, so a silent board gets a new uid and is opened
        # again. A file that has ended stays ended.
        return replace(stream, uid=name) if name == PLAYBACK else stream

    def open(self, stream: LiveStream, montage: str | None) -> "BoardReader":
        rate_hz = self._session.prepare()
        self._description = replace(self._description, rate_hz=self.options.rate_hz or rate_hz)
        plan = self._plan(montage)
        for listener in self._markers.listeners:
            listener.follow(FoundStream(self._description, "", stream.uid, None), (), ())
        self._session.open()
        self._outlets.offer(plan.info)
        n_scored = _SYNTHETIC_SCORED if self._origin == "simulated" and not montage else None
        return BoardReader(self._session, plan, self._markers, self._outlets, n_scored)

    def preview_montage(self, stream: LiveStream, montage: str) -> SignalInfo:
        return self._plan(montage).info

    def _plan(self, montage: str | None) -> StreamPlan:
        board = self._session.board
        profile = load_profile(self.options.profile or board.profile)
        plan = plan_channels(self._description, profile, montage)
        info, notes = plan.info, plan.notes
        if montage is None and board.eeg_names[:4] == _USUAL_PLACES:
            notes += (
                f"The usual places of the electrodes are assumed ({', '.join(info.channels)}). "
                "If yours differ, give --montage.",
            )
        if info.rate_hz != board.rate_hz and not self.options.rate_hz:
            notes += (rate_note(board.rate_hz, info.rate_hz),)
        elif info.rate_hz != board.rate_hz:
            notes += (f"Read at {info.rate_hz:g} Hz as --rate says, and not {board.rate_hz:g} Hz.",)
        if self._origin == "simulated":
            info = replace(info, device="simulated")
            notes += ("The synthetic board sends sine waves, so its loads mean nothing.",)
            notes += () if montage else (_SYNTHETIC_NOTE,)
        rows = np.array(board.eeg_rows)
        # The profile's rules for markers are those of its bridge, which is not in use.
        return StreamPlan(info, lambda raw: plan.convert(raw[:, rows]), notes, MarkerRules())


class BoardReader(LiveReader):
    """An open board. It has the attributes by which `LiveMarkers` times the markers from LSL.

    The session is open, and its source releases it, since that blocks. The plan converts whole rows
    of the board. `read` gives the first `n_scored` electrodes, or all if that is None.
    """

    shift_s = 0.0
    """No marker stream shares the board's clock."""

    def __init__(
        self,
        session: BoardSession,
        plan: StreamPlan,
        markers: LiveMarkers,
        outlets: "_Outlets",
        n_scored: int | None,
    ) -> None:
        self.name, self.is_replay = session.name, session.name == PLAYBACK
        self.plan, self.notes = plan, plan.notes
        self.info = replace(plan.info, channels=plan.info.channels[:n_scored])
        self.lead_s = 0.0
        """How far the newest sample's time was ahead of our clock when it came."""
        self._session, self._markers, self._outlets = session, markers, outlets
        self._clock = BoardClock(session.board, self.info.rate_hz, is_playback=self.is_replay)
        self._scale = ScaleMonitor(self.info.rate_hz)
        self._waiting = Chunk(np.empty((0, len(self.info.channels))), np.empty(0))
        self._triggers: list[Marker] = []

    @property
    def measured_rate_hz(self) -> float:
        return self._clock.rate_hz

    @property
    def rescaling(self) -> Rescaling | None:
        return self._scale.rescaling

    @property
    def backlog_s(self) -> float:
        return len(self._waiting.times_s) / self.info.rate_hz

    def read(self, min_samples: int, timeout_s: float) -> Chunk | None:
        deadline_s, rate_hz = time.monotonic() + timeout_s, self.info.rate_hz
        self._pull()
        while (n_missing := max(min_samples, 1) - len(self._waiting.times_s)) > 0:
            if time.monotonic() >= deadline_s:
                break
            time.sleep(min(max(n_missing / rate_hz, _SHORTEST_POLL_S), _LONGEST_POLL_S))
            self._pull()
        (samples_uv, times_s), most = self._waiting, round(_LONGEST_CHUNK_S * rate_hz)
        self._waiting = Chunk(samples_uv[most:], times_s[most:])
        return Chunk(samples_uv[:most].copy(), times_s[:most].copy()) if len(times_s) else None

    def take_triggers(self) -> list[Marker]:
        """The board's own markers since the last call."""
        triggers, self._triggers = self._triggers, []
        return triggers

    def take_markers(self) -> list[Marker]:
        return self._markers.take(self)

    def close(self) -> None:
        """The source releases the session before it opens another, and when it stops."""

    def _pull(self) -> None:
        rows, times_s = self._clock.push(self._session.pull())
        if not len(times_s):
            return
        self.lead_s = float(times_s[-1]) - local_clock()
        with np.errstate(over="ignore", invalid="ignore"):
            chunk = Chunk(self._scale.correct(self.plan.convert(rows)), times_s)
        codes = rows[:, self._session.board.marker_row]
        # Each is an event of its own, also beside an equal one: BrainFlow holds no code.
        marked = np.flatnonzero(np.isfinite(codes) & (codes != 0))
        markers = [Marker(float(times_s[index]), f"{codes[index]:.15g}") for index in marked]
        self._triggers += markers
        self._outlets.push(chunk, markers)
        scored = chunk.samples_uv[:, : len(self.info.channels)], times_s
        self._waiting = Chunk(*map(np.concatenate, zip(self._waiting, scored, strict=True)))


class BoardClock:
    """Times a board's samples on the LSL clock, and leaves a gap for each lost packet.

    With `is_playback`, the stamps are those of a file, whose first sample is played now.
    """

    def __init__(self, board: Board, rate_hz: float, *, is_playback: bool = False) -> None:
        self._board, self._period_s, self._is_playback = board, 1 / rate_hz, is_playback
        self._smoother = ClockSmoother(rate_hz)
        self._started_s = self._arrival_s = local_clock()
        self._shift_s = math.nan
        self._last_row: Floats | None = None
        self._held: Floats = np.empty((0, board.row_count))
        self._is_received = np.empty(0, bool)
        """For each stamp that the smoother holds, whether it has a sample."""

    @property
    def rate_hz(self) -> float:
        """The measured sampling rate."""
        return self._smoother.rate_hz

    def push(self, rows: Floats) -> tuple[Floats, Floats]:
        """Take what has just come, and give the oldest samples whose times are settled.

        `rows` is (n_samples, n_rows), and may be empty. The result is rows (n_timed, n_rows) and
        their times (n_timed,).
        """
        if len(rows):
            self._arrival_s = local_clock()
            stamps_s = rows[:, self._board.timestamp_row]
            self._follow_clock(stamps_s[np.isfinite(stamps_s)])
            # Lost samples get stamps too, or the smoother would take the loss for a slow clock.
            counts = self._count_lost(rows) + 1
            steps_back = np.repeat(np.cumsum(counts), counts) - np.arange(1, counts.sum() + 1)
            all_s = np.repeat(stamps_s, counts) - steps_back * self._period_s + self._shift_s
            self._held = np.concatenate([self._held, rows])
            self._is_received = np.concatenate([self._is_received, steps_back == 0])
            times_s = self._smoother.push(all_s)
        elif len(self._held) and local_clock() - self._arrival_s > CONFIRM_S:
            times_s = self._smoother.flush()
        else:
            return rows, np.empty(0)
        is_received, self._is_received = np.split(self._is_received, [len(times_s)])
        timed, self._held = np.split(self._held, [is_received.sum()])
        return timed, times_s[is_received]

    def _follow_clock(self, stamps_s: Floats) -> None:
        if not len(stamps_s):
            return
        now_s, unix_s, newest_s = local_clock(), time.time(), float(stamps_s[-1])
        if self._is_playback:
            if math.isnan(self._shift_s):
                self._shift_s = self._started_s - float(stamps_s[0])
        elif abs(newest_s - unix_s) < _SAME_CLOCK_S:
            if not abs(now_s - unix_s - self._shift_s) < _CLOCK_SET_S:
                self._shift_s = now_s - unix_s
        elif not abs(newest_s + self._shift_s - now_s) < 10 * _SAME_CLOCK_S:
            self._shift_s = now_s - newest_s  # A Neurosity headset stamps by a clock of its own.

    def _count_lost(self, rows: Floats) -> Ints:
        """How many samples the packet counter shows to be missing before each of these."""
        board, before = self._board, rows[0] if self._last_row is None else self._last_row
        self._last_row = rows[-1]
        if board.name not in _COUNTERS or board.counter_row is None:
            return np.zeros(len(rows), np.int64)
        step, packet_samples, modulus = _COUNTERS[board.name]
        numbers = rows[:, board.counter_row]
        with np.errstate(invalid="ignore"):
            steps = np.diff(numbers, prepend=before[board.counter_row]) % modulus
            lost = (steps // step - 1) * packet_samples
            waits_s = np.diff(rows[:, board.timestamp_row], prepend=before[board.timestamp_row])
        is_believed = (lost > 0) & (lost * self._period_s <= _LONGEST_COUNTED_S)
        # A file that another program wrote may count in another way, and has regular stamps.
        is_believed &= np.abs(waits_s / self._period_s - 1) > 0.01
        is_believed &= numbers < 2**24  # Beyond it, the Unicorn's float32 skips numbers.
        return np.where(is_believed, lost, 0).astype(np.int64)


class _Outlets:
    """The raw EEG and the board's markers on LSL. They stay open while the board reconnects."""

    def __init__(self, headset_id: str | None, origin: Origin) -> None:
        self._headset_id, self._origin = headset_id, origin
        self._info: SignalInfo | None = None
        self._eeg: Any = None
        self._events: Any = None

    def offer(self, info: SignalInfo) -> None:
        if self._headset_id is None or info == self._info:
            return
        self.close()
        pylsl, count = load_pylsl(), len(info.channels)
        # A source id that equals such a name hides the stream from --all-streams and --markers.
        eeg_name, events_name = (f"cogmeter-{self._headset_id}-{x}" for x in ("eeg", "events"))
        eeg = pylsl.StreamInfo(eeg_name, "EEG", count, info.rate_hz, "double64", eeg_name)
        events = pylsl.StreamInfo(events_name, "Markers", 1, 0.0, "string", events_name)
        if self._origin == "amplifier":
            eeg.set_channel_labels(list(info.channels))
            eeg.set_channel_types("EEG")
            eeg.set_channel_units("microvolts")
        else:
            write_signal_info(eeg, info)  # Another daemon then knows that nobody is wearing it.
        try:
            self._eeg, self._events = pylsl.StreamOutlet(eeg), pylsl.StreamOutlet(events)
        except RuntimeError as error:
            log.error("Cannot offer the raw EEG on LSL (%s); scoring goes on", error)
            return
        self._info = info
        log.info("Offering the raw EEG on LSL as %r", eeg_name)

    def push(self, chunk: Chunk, markers: list[Marker]) -> None:
        if self._eeg is None:
            return
        if self._eeg.have_consumers():
            self._eeg.push_chunk(np.ascontiguousarray(chunk.samples_uv), chunk.times_s.tolist())
        for marker in markers:
            self._events.push_sample([marker.text], marker.time_s)

    def close(self) -> None:
        # pylsl destroys an outlet with its last reference, and has no other way to.
        self._eeg = self._events = self._info = None

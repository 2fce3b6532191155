"""A BrainFlow board as a `LiveSource`: its channels, the times of its samples, and its outlets.

A board that is off is waited for, and one that is silent for 5 s is connected again. Lost packets
become gaps. Each outlet's name is also its source id, and `--all-streams` leaves it out.

The `synthetic` board gives sine waves. Only four channels are scored: the other twelve are at 25 to
80 Hz, and would count as poor signal. `playback` plays its file once, with its own timing and
markers, and stopping waits for the end of a pause in the file.
"""

import logging
import time
from dataclasses import replace
from typing import Any

import numpy as np

from cogmeter.dsp.rate import rate_note
from cogmeter.eeg import AuxiliaryChannel, Chunk, Floats, Marker, SignalInfo
from cogmeter.process.liblsl import load_pylsl, local_clock
from cogmeter.sources.boards.catalog import PLAYBACK, SYNTHETIC
from cogmeter.sources.boards.clock import BoardClock
from cogmeter.sources.boards.session import BoardSession
from cogmeter.sources.channel_plan import plan_channels
from cogmeter.sources.live import LiveReader, LiveSource, LiveStream, Origin, SourceOptions
from cogmeter.sources.lsl.discovery import FoundStream, write_signal_info
from cogmeter.sources.lsl.markers import LiveMarkers
from cogmeter.sources.lsl.reader import StreamPlan
from cogmeter.sources.profiles import MarkerRules, StreamDescription, load_profile
from cogmeter.sources.scale import Rescaling, ScaleMonitor
from cogmeter.sources.triggers import TriggerDecoder

log = logging.getLogger(__name__)

_ORIGINS: dict[str, Origin] = {SYNTHETIC: "simulated", PLAYBACK: "replay"}
_USUAL_PLACES = ("Fp1", "Fp2", "C3", "C4")
"""BrainFlow starts so for the boards whose electrodes go wherever the user puts them."""
_SYNTHETIC_SCORED = 4
_SYNTHETIC_NOTE = (
    "Only its first four channels are scored. The others are waves of 25 to 80 Hz, which count as "
    "poor signal."
)
_HIGH_RATE_HZ = 4096
_SHORTEST_POLL_S = 0.01
_LONGEST_POLL_S = 0.05
"""So that other programs get the raw signal without much delay."""
_LONGEST_CHUNK_S = 2.0


class BoardSource(LiveSource):
    """One board, with any LSL marker stream that goes with it."""

    def __init__(self, options: SourceOptions) -> None:
        super().__init__(options)
        assert options.board is not None
        self._session = BoardSession(options.board, options.rate_hz)
        self._origin = _ORIGINS.get(self._session.name, "amplifier")
        self._markers = LiveMarkers(options.markers, options.labels)
        self._outlets = _Outlets(options.board.outlet_id, self._origin)
        self._scale: ScaleMonitor | None = None
        board = self._session.board
        count = len(board.eeg_rows)
        self._description = StreamDescription(
            self._session.name,
            rate_hz=options.rate_hz or board.rate_hz,
            channel_count=count,
            labels=board.eeg_names,
            units=(board.unit,) * count,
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
        self._outlets.offer(replace(plan.info, auxiliary=()))
        n_scored = _SYNTHETIC_SCORED if self._origin == "simulated" and not montage else None
        self._scale = ScaleMonitor(
            plan.info.rate_hz, is_unit_known=self._session.board.is_unit_known, last=self._scale
        )
        return BoardReader(self._session, plan, self._markers, self._outlets, self._scale, n_scored)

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
        elif self._session.can_set_rate:
            if info.rate_hz > _HIGH_RATE_HZ and not self.options.rate_hz:
                notes += (
                    f"It runs at {info.rate_hz:g} Hz, which is far more than scoring needs. "
                    "--rate 500 sets it lower.",
                )
        elif info.rate_hz != board.rate_hz:
            notes += (f"Read at {info.rate_hz:g} Hz as --rate says, and not {board.rate_hz:g} Hz.",)
        if self._origin == "simulated":
            info = replace(info, device="simulated")
            notes += ("The synthetic board sends sine waves, so its loads mean nothing.",)
            notes += () if montage else (_SYNTHETIC_NOTE,)
        rows = np.array(board.eeg_rows)
        sources = {x: (int(rows[n]), factor) for x, (n, factor) in plan.auxiliary_sources.items()}
        for number, (kind, row) in enumerate(board.sensor_rows, start=1):
            sources[AuxiliaryChannel(f"{kind} input {number}", kind, board.unit)] = row, 1.0
        info = replace(info, auxiliary=tuple(sources))
        plan = replace(plan, info=info, columns=rows[plan.columns], auxiliary_sources=sources)
        # The profile's rules for markers are those of its bridge, which is not in use.
        return StreamPlan(info, plan.convert, notes, MarkerRules(), plan)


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
        scale: ScaleMonitor,
        n_scored: int | None,
    ) -> None:
        self.name, self.is_replay = session.name, session.name == PLAYBACK
        self.plan, self.notes = plan, plan.notes
        self.info = replace(plan.info, channels=plan.info.channels[:n_scored])
        self.lead_s = 0.0
        """How far the newest sample's time was ahead of our clock when it came."""
        self._session, self._markers, self._outlets = session, markers, outlets
        self._clock = BoardClock(session.board, self.info.rate_hz, is_playback=self.is_replay)
        self._scale, self._decoder = scale, TriggerDecoder()
        self._unscaled: list[tuple[Floats, Floats]] = []
        """Rows and their times, while they wait for the first check of the scale."""
        self._waiting = Chunk(np.empty((0, self.info.n_columns)), np.empty(0))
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
        self._unscaled.append((rows, times_s))
        with np.errstate(over="ignore", invalid="ignore"):
            self._scale.observe(self.plan.convert(rows))
            while self._unscaled and not self._scale.is_holding:
                self._queue(*self._unscaled.pop(0))

    def _queue(self, rows: Floats, times_s: Floats) -> None:
        board = self._session.board
        chunk = Chunk(self._scale.correct(self.plan.convert(rows)), times_s)
        codes = rows[:, board.marker_row]
        # Each is an event of its own, also beside an equal one: BrainFlow holds no code there.
        marked = np.flatnonzero(np.isfinite(codes) & (codes != 0))
        markers = [Marker(float(times_s[index]), f"{codes[index]:.15g}") for index in marked]
        if board.trigger_row is not None:
            markers += self._decoder.push(rows[:, board.trigger_row], times_s)
            markers.sort(key=lambda marker: marker.time_s)
        self._triggers += markers
        self._outlets.push(chunk, markers)
        assert self.plan.channels
        electrodes_uv = chunk.samples_uv[:, : len(self.info.channels)]
        scored = self.plan.channels.with_auxiliary(electrodes_uv, rows), times_s
        self._waiting = Chunk(*map(np.concatenate, zip(self._waiting, scored, strict=True)))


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

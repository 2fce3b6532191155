"""Reading EEG from an LSL stream: the plan for its channels, and the open inlet.

Opening and reading block, so they belong in a thread.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from cogmeter.dsp.clock import CONFIRM_S, ClockSmoother
from cogmeter.dsp.rate import differs, rate_note, respaced
from cogmeter.eeg import Chunk, Floats, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.limits import MIN_RATE_HZ
from cogmeter.process.liblsl import load_pylsl, local_clock
from cogmeter.sources.channel_plan import ChannelPlan, plan_channels
from cogmeter.sources.live import LiveReader, StreamLost, printable
from cogmeter.sources.lsl.discovery import FoundStream, open_inlet
from cogmeter.sources.lsl.offset import ClockBase, ClockOffset
from cogmeter.sources.profiles import MarkerRules, load_profile, match_profile
from cogmeter.sources.rate_watch import RateWatch
from cogmeter.sources.scale import Rescaling, ScaleMonitor

BACKLOG_BYTES = 256 * 2**20
"""The most that waits here, and again in liblsl. Beyond it the oldest samples are dropped."""

_INLET_BUFFER_S = 360
_FAST_INLET_BUFFER_S, _FAST_RATE_HZ = 120, 600.0
"""liblsl takes 16 bytes for each place at once. They fill only if the daemon is suspended."""
_LARGEST_PULL_S = 2.0
_OFFSET_STEP_PERIODS = 0.1
_STALLED_S = 2.0
_CATCH_UP_S = 0.25
_WAKE_EARLY_S = 0.01
"""Before the samples are due, and earlier still by the sender's jitter."""
_STEADY_JITTER_S = 0.06
_JITTER_KEPT = 0.95
_UNMEASURED_RATE_HZ = 250.0
"""Sizes the buffers of a stream that declares no rate. Nothing is scored at it."""
_MEASURING_S = 6.5
_MEASURING_PULL_S = 0.1


class StreamPlan(NamedTuple):
    """How a stream is read: its electrodes, its scale and its marker rules."""

    info: SignalInfo
    convert: Callable[[Any], Floats]
    """From raw samples to a new array of microvolts, one column per electrode."""
    notes: tuple[str, ...]
    marker_rules: MarkerRules
    channels: ChannelPlan | None = None
    """None for a replay, whose channels need no plan."""
    is_unit_known: bool = False
    """Whether the unit comes from what we know of the device, and not from what it declares."""


def plan_stream(
    stream: FoundStream,
    profile: str | None = None,
    montage: str | None = None,
    rate_hz: float | None = None,
) -> StreamPlan:
    """Work out how a fully described stream would be read, without opening it.

    With no profile, one is matched. `rate_hz` takes the place of the declared rate. Raises
    `UserError` if the stream cannot be read.
    """
    description = stream.description
    if stream.size_error:
        raise UserError(printable(stream.size_error))
    if not rate_hz and not description.rate_hz and description.type.lower() in ("eeg", "exg"):
        rate_hz = _UNMEASURED_RATE_HZ
    rate_hz = rate_hz or description.rate_hz
    if not description.is_numeric or not 0 < rate_hz < math.inf:
        raise UserError(
            f"The stream {stream.name!r} is not EEG: it does not carry numbers at a regular rate. "
            "`cogmeter streams` lists the others."
        )
    if rate_hz < MIN_RATE_HZ:
        raise UserError(
            f"The stream {stream.name!r} has {rate_hz:g} samples a second, and EEG "
            f"needs at least {MIN_RATE_HZ}. Choose the raw signal; `cogmeter streams` lists all."
        )
    if stream.prepared:
        unused = (
            f"{stream.name!r} is a replay whose electrodes are already named and scaled, so the "
            "profile and montage given here do not apply. Give them to `cogmeter replay`."
        )
        notes = (unused,) if profile or montage else ()
        return StreamPlan(replace(stream.prepared, rate_hz=rate_hz), np.array, notes, MarkerRules())
    if stream.is_replay:  # It is in microvolts already, whichever profile matches.
        description = replace(description, is_calibrated=True)
    device = load_profile(profile) if profile else match_profile(description)
    try:
        plan = plan_channels(replace(description, rate_hz=rate_hz), device, montage)
    except UserError as error:  # It may quote labels.
        raise type(error)(printable(str(error))) from None
    return StreamPlan(
        plan.info,
        plan.convert_compactly,
        tuple(map(printable, plan.notes)),
        device.markers,
        plan,
        is_unit_known=device.signal.uv_per_unit is not None,
    )


class EegReader(LiveReader):
    """An open EEG stream: microvolts by electrode, at smoothed times on this machine's clock.

    Each read empties liblsl's buffer into a backlog of our own, because liblsl overwrites its
    oldest samples without counting them, and discards the rest when the sender quits.

    `rate_hz` is the user's, and overrules the declared and the measured rate. `last_rate_hz` is
    what this sender was read at before, and is used until the rate has been measured again. When
    the stamps show another rate, `info` is replaced and `notes` gains a sentence. `last_scale`
    is the `scale` of this sender's previous reader.
    """

    rate_watch: RateWatch

    def __init__(
        self,
        stream: FoundStream,
        profile: str | None = None,
        montage: str | None = None,
        rate_hz: float | None = None,
        last_rate_hz: float | None = None,
        last_scale: ScaleMonitor | None = None,
    ) -> None:
        """Raises `UserError` if the stream cannot be used, and `StreamLost` if it has gone."""
        self.name = stream.name
        self.is_replay = stream.is_replay
        self.plan = plan_stream(stream, profile, montage, rate_hz or last_rate_hz)
        self.info, self.notes = self.plan.info, self.plan.notes
        declared_hz = stream.description.rate_hz
        is_fixed = bool(rate_hz) or self.is_replay
        self.rate_watch = RateWatch(
            declared_hz, rate_hz or last_rate_hz or declared_hz, is_fixed=is_fixed
        )
        self._provisional_info = None if self.rate_watch.rate_hz else self.info
        if rate_hz and rate_hz != declared_hz:
            declared = f"{declared_hz:g} Hz" if declared_hz else "no rate"
            self.notes += (f"It declares {declared}; it is read at {rate_hz:g} Hz as --rate says.",)
        elif self.rate_watch.rate_hz != declared_hz:
            self.notes += (rate_note(declared_hz, self.info.rate_hz),)
        self.overflowed_samples = 0
        self._arrival_s = time.monotonic()

        rate_hz, n_columns = self.info.rate_hz, stream.description.channel_count
        # liblsl spends about as much as eight more doubles on each sample.
        self._most_samples = BACKLOG_BYTES // (8 * (n_columns + 8))
        is_fast = rate_hz > _FAST_RATE_HZ and not self.is_replay
        buffer_s = _FAST_INLET_BUFFER_S if is_fast else _INLET_BUFFER_S
        buffer_s = min(buffer_s, math.ceil(self._most_samples / rate_hz))
        # liblsl's recovery would hide a dead sender, and miss a change of rate or channels.
        inlet = load_pylsl().StreamInlet(stream.handle, max_buflen=buffer_s, recover=False)
        # Before subscribing, so that no backlog builds up during the wait.
        self._offset = ClockOffset(inlet)
        open_inlet(inlet, self.name)
        if not self._offset.measured:
            self.notes += (
                f"The sender of {self.name!r} does not answer time probes, so its times may be "
                "off. A firewall may be blocking UDP ports 16572 to 16604.",
            )

        self._inlet: Any = inlet
        self._lost = False
        self._base = ClockBase(rate_hz)
        self._clock = ClockSmoother(rate_hz)
        self.scale = ScaleMonitor(rate_hz, is_unit_known=self.plan.is_unit_known, last=last_scale)
        channels = self.plan.channels
        self._decode = channels.marker_decoder() if channels else None
        capacity = min(math.ceil(_LARGEST_PULL_S * rate_hz), self._most_samples)
        self._raw = np.empty((capacity, n_columns), inlet.np_dtype)
        self._untimed_uv: Floats = np.empty((0, len(self.info.channels)), np.float32)
        self._untimed_raw = self._raw[:0]
        """Kept only if there are trigger or auxiliary channels."""
        self._held_stamps: list[Floats] = []
        self._triggers: list[Marker] = []
        self._backlog: deque[Chunk] = deque()
        self._backlog_samples = 0
        self._lead_s = 0.0
        self._is_steady = False
        """Whether the last samples took as long to come as they last."""
        self._jitter_s = _STEADY_JITTER_S
        self._drained_s = time.monotonic()
        if not self.rate_watch.rate_hz:
            self._measure_missing_rate()

    @property
    def measured_rate_hz(self) -> float:
        return self._clock.rate_hz

    @property
    def rescaling(self) -> Rescaling | None:
        return self.scale.rescaling

    @property
    def backlog_s(self) -> float:
        return self._backlog_samples / self.info.rate_hz

    @property
    def lead_s(self) -> float:
        """How far the newest sample's time was ahead of our clock when it came."""
        return self._lead_s

    @property
    def shift_s(self) -> float:
        """All that is being added to the sender's stamps."""
        return self._base.shift_s + self._offset.offset_s

    def read(self, min_samples: int, timeout_s: float) -> Chunk | None:
        """Waits for samples, and returns up to some seconds of them.

        Samples just after a jump in the stamps come with a later read, once it is known whether the
        jump was a gap.
        """
        deadline_s = time.monotonic() + timeout_s
        if self._is_steady and not self._backlog:
            # Waiting in liblsl wakes this thread for every sample, which costs as much as scoring.
            due_s = self._arrival_s + min_samples / self.info.rate_hz
            wake_s = min(due_s, deadline_s) - _WAKE_EARLY_S - self._jitter_s
            time.sleep(max(0.0, wake_s - time.monotonic()))
        while True:
            wait_s = 0.0 if self._backlog else max(0.0, deadline_s - time.monotonic())
            if self.rate_watch.is_holding:  # Time alone may release the samples.
                wait_s = min(wait_s, _MEASURING_PULL_S)
            self._drain(min_samples, wait_s)
            if time.monotonic() - self._drained_s > wait_s + _STALLED_S:
                # If the whole process was suspended, most of the backlog is still with the sender.
                time.sleep(_CATCH_UP_S)
                self._drain(1, 0.0)
            self._drained_s = time.monotonic()
            if self._backlog:
                chunk = self._backlog.popleft()
                self._backlog_samples -= len(chunk.times_s)
                return chunk
            if self._lost:
                raise StreamLost(f"The sender of {self.name!r} has gone.")
            if time.monotonic() >= deadline_s:
                return None
            if not self.rate_watch.is_holding:
                min_samples = 1  # What the clock holds may be settled by the very next sample.

    def take_triggers(self) -> list[Marker]:
        """The codes that the trigger channel has shown since the last call."""
        triggers, self._triggers = self._triggers, []
        return triggers

    def close(self) -> None:
        """Disconnect. A read under way in another thread finishes first."""
        # pylsl destroys an inlet with its last reference, and has no other way to.
        self._inlet = None
        self._offset.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _measure_missing_rate(self) -> None:
        deadline_s = time.monotonic() + _MEASURING_S
        while not self.rate_watch.rate_hz and not self._lost and time.monotonic() < deadline_s:
            self._drain(len(self._raw), _MEASURING_PULL_S)
        self._drained_s = time.monotonic()
        if not self.rate_watch.rate_hz:
            self.close()
            # Not a `UserError`: the daemon goes on, and the next samples may be steady.
            raise StreamLost(
                f"The stream {self.name!r} declares no rate, and its samples do not come steadily "
                "enough to measure one. Check that the amplifier is acquiring, or give --rate HZ."
            )

    def _drain(self, min_samples: int, timeout_s: float) -> None:
        # Bounded, so that a sender that is faster than we are cannot keep us here.
        for _ in range(round(_INLET_BUFFER_S / _LARGEST_PULL_S)):
            if self._lost or self._pull(min_samples, timeout_s) < len(self._raw):
                return
            timeout_s = 0.0

    def _pull(self, min_samples: int, timeout_s: float) -> int:
        inlet = self._inlet
        if inlet is None:
            raise StreamLost(f"The stream {self.name!r} has been closed.")
        try:
            raw, stamps_s = inlet.pull_chunk(
                timeout=timeout_s,
                max_samples=len(self._raw),
                dest_obj=self._raw,
                min_samples=min(max(min_samples, 1), len(self._raw)),
                as_numpy=True,
            )
        except load_pylsl().util.LostError:
            self._lost = True
            if not self.rate_watch.is_in_doubt:
                self._release()
            self._queue(self._clock.flush())
            return 0
        waited_s = time.monotonic() - self._arrival_s
        jitter_s = abs(waited_s - len(stamps_s) / self.info.rate_hz)
        self._is_steady = jitter_s < _STEADY_JITTER_S and not self.is_replay
        self._jitter_s = min(_STEADY_JITTER_S, max(jitter_s, _JITTER_KEPT * self._jitter_s))
        if len(stamps_s) == 0:
            self._follow_rate(np.empty(0))
            if waited_s > CONFIRM_S:
                self._queue(self._clock.flush())
            return 0

        self._arrival_s = time.monotonic()
        is_holding = self.rate_watch.is_holding or self.scale.is_holding
        if self.on_arrival and self._is_steady and not is_holding:  # Else this read may wait again.
            self.on_arrival()
            self._drained_s += time.monotonic() - self._arrival_s  # That was no stall.
        with np.errstate(over="ignore", invalid="ignore"):
            samples_uv = self.plan.convert(raw)
            if not self.is_replay:
                self.scale.observe(samples_uv)
                stamps_s = self._base.move(stamps_s, self._offset.offset_s)
        held_uv = self._untimed_uv
        self._untimed_uv = np.concatenate([held_uv, samples_uv]) if len(held_uv) else samples_uv
        if self._decode or self.info.auxiliary:
            self._untimed_raw = np.concatenate([self._untimed_raw, raw])
        self._follow_rate(stamps_s)
        return len(stamps_s)

    def _follow_rate(self, stamps_s: Floats) -> None:
        """Pass the stamps on to the clock, unless the rate or the scale is in doubt."""
        watch = self.rate_watch
        watch.push(stamps_s, time.monotonic())
        if len(stamps_s):
            self._held_stamps.append(stamps_s)
        if watch.is_holding or not watch.rate_hz or self.scale.is_holding:
            return
        if watch.rate_hz != self.info.rate_hz or self.info is self._provisional_info:
            self._queue(self._clock.flush())
            self.info = replace(self.info, rate_hz=watch.rate_hz)
            self._clock = ClockSmoother(watch.rate_hz)
            is_declared = watch.rate_hz == watch.declared_hz
            back = f"Its timestamps now show the {watch.rate_hz:g} Hz that it declares."
            self.notes += (back if is_declared else rate_note(watch.declared_hz, watch.rate_hz),)
        self._release()

    def _release(self) -> None:
        held, self._held_stamps = self._held_stamps, []
        if not held:
            return
        stamps_s = held[0] if len(held) == 1 else np.concatenate(held)
        if differs(self.info.rate_hz, self.rate_watch.declared_hz):
            stamps_s = respaced(stamps_s, self.rate_watch.declared_hz, self.info.rate_hz)
        self._queue(self._clock.push(stamps_s))

    def _queue(self, times_s: Floats) -> None:
        """Give these times to the oldest untimed samples, and add them to the backlog."""
        if len(times_s) == 0:
            return
        times_s = times_s + self._offset.follow(_OFFSET_STEP_PERIODS / self.info.rate_hz)
        self._lead_s = float(times_s[-1]) - local_clock()
        n_timed = len(times_s)
        samples_uv, self._untimed_uv = self._untimed_uv[:n_timed], self._untimed_uv[n_timed:]
        raw, self._untimed_raw = self._untimed_raw[:n_timed], self._untimed_raw[n_timed:]
        if self._decode:
            self._triggers += self._decode(raw, times_s)
        samples_uv = self.scale.correct(samples_uv)
        if self.plan.channels:
            samples_uv = self.plan.channels.with_auxiliary(samples_uv, raw)
        self._backlog.append(Chunk(samples_uv, times_s))
        self._backlog_samples += n_timed
        while self._backlog_samples > self._most_samples and len(self._backlog) > 1:
            n_dropped = len(self._backlog.popleft().times_s)
            self._backlog_samples -= n_dropped
            self.overflowed_samples += n_dropped

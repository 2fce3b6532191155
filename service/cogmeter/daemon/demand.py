"""Labels a headset's session from its task's demand, which comes over LSL or MQTT.

`scoring/demand.py` cuts the blocks. Here the values are put on the signal's clock, and labelling
gives way to whatever says that the wearer is doing something else.

The status has the `source` (`lsl` or `mqtt`), its `name` and `range`, the `value` in force and its
`level`, whether it `is_labelling` and else the `reason`, and how many `blocks` it has labelled.
"""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import aiomqtt

from cogmeter.calibration import procedure
from cogmeter.daemon.settings import HeadsetSettings, demand_source
from cogmeter.eeg import Marker, Message
from cogmeter.errors import UserError
from cogmeter.scoring import events
from cogmeter.scoring.demand import DemandCutter, level_of, read_demand
from cogmeter.scoring.levels import LABEL_PREFIX, Label, is_rating, load_of
from cogmeter.scoring.pipeline import Pipeline
from cogmeter.sinks.mqtt.aiomqtt_adapter import Client
from cogmeter.sinks.mqtt.publisher import MqttHandler
from cogmeter.sources.live import printable
from cogmeter.sources.lsl.demand import DemandListener
from cogmeter.sources.lsl.discovery import reserve_for_demand
from cogmeter.sources.lsl.offset import FOREIGN_BASE_S

log = logging.getLogger(__name__)

MQTT_TIMEOUT_S = 120.0
"""MQTT does not tell whether a sender is still there."""
_LATEST_VALUE_S = 20.0
"""A rating that came much later could no longer be put in its place."""
_LONGEST_GAP_S = 2.0
_JUST_S = 0.001
_MOST_WAITING = 20_000
_MOST_WARNINGS = 20


class _Value(NamedTuple):
    time_s: float
    timeout_s: float
    demand: float | None = None
    level: float | None = None
    reason: str | None = None
    """Why there is no level."""


class DemandLabels:
    """Any thread may call `take`, `lose` and `status`. `now_s` reads the clock of the labels."""

    def __init__(
        self, settings: HeadsetSettings, pipeline: Pipeline, now_s: Callable[[], float]
    ) -> None:
        assert settings.demand
        assert settings.demand_range
        self._source, pattern = demand_source(settings.demand)
        self._name = pattern.replace("{id}", settings.id)
        self._range, self._field = settings.demand_range, settings.demand_field
        self._timeout_s = settings.demand_timeout_seconds
        self._pipeline, self._now_s = pipeline, now_s
        self._cutter = DemandCutter()
        self._waiting: deque[_Value] = deque(maxlen=_MOST_WAITING)
        what = "the LSL stream" if self._source == "lsl" else "the MQTT topic"
        self._newest = self._in_force = _Value(
            -math.inf, math.inf, reason=f"Waiting for a value from {what} {self._name!r}."
        )
        self._signal_s = self._calibrating_until_s = -math.inf
        self._has_baseline = False
        self._sent: deque[float] = deque(maxlen=16)
        """The times of our latest ratings."""
        self._rated_s: float | None = None
        """The time of a rating by hand that the signal has yet to reach."""
        self._n_blocks = 0
        self._warned: set[str] = set()
        self.topic = DemandTopic(self._name, self) if self._source == "mqtt" else None
        self._listener = None if self.topic else DemandListener(self._name, self._field, self)
        if self._listener:
            reserve_for_demand(pattern)
        pipeline.listeners += (self._on_change,)

    def start(self) -> None:
        log.info("Labels come from the demand. %s", self._newest.reason)
        if self._listener:
            self._listener.start()

    def stop(self) -> None:
        """It may block."""
        if self._listener:
            self._listener.stop()

    def take(self, value: object, timeout_s: float, stamp_s: float | None = None) -> None:
        """As in `DemandReceiver`. With no stamp, it is timed by its arrival."""
        time_s, demand = self._time_of(stamp_s), None
        try:
            if (demand := read_demand(value, self._field)) is None:
                self._add(_Value(time_s, math.inf, reason="The sender gives no demand now."))
                return
            level = level_of(demand, *self._range)
        except UserError as error:
            kind = "unreadable" if demand is None else "range"
            self.warn_once(f"{error} Such time is not labelled.", kind)
            self._add(_Value(time_s, math.inf, reason=printable(str(error))))
            return
        if self._newest.time_s == -math.inf:
            log.info("The demand arrives from %r", self._name)
        self._add(_Value(time_s, self._timeout_s or timeout_s, demand, level))

    def lose(self, reason: str) -> None:
        self.warn_once(f"{reason} Until the demand is back, it labels nothing.")
        if (reason := printable(reason)) != self._newest.reason:
            self._add(_Value(self._now_s(), math.inf, reason=reason))

    def warn_once(self, warning: str, kind: str | None = None) -> None:
        if (kind or warning) not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(kind or warning)
            log.warning("%s", printable(warning))

    def _add(self, value: _Value) -> None:
        self._waiting.append(value)
        self._newest = value

    def _time_of(self, stamp_s: float | None) -> float:
        now_s = self._now_s()
        if stamp_s is None:
            return now_s
        earliest_s = max(self._signal_s - _LATEST_VALUE_S, now_s - FOREIGN_BASE_S)
        if earliest_s < stamp_s < max(now_s, self._newest.time_s) + FOREIGN_BASE_S:
            return stamp_s
        self.warn_once("The demand is stamped far from the EEG, so it is timed by its arrival.")
        return now_s

    def on_own_marker(self, marker: Marker) -> None:
        """A calibration sets the wearer another task."""
        if marker.text.startswith(procedure.PREFIX):
            lasts_s = -math.inf if marker.text == procedure.END else procedure.ABANDONED_S
            self._calibrating_until_s = marker.time_s + lasts_s

    def _on_change(self, change: events.Change) -> None:
        if isinstance(change, events.Preprocessed):
            self._has_baseline = change.hop.baseline_progress == 1
        elif isinstance(change, events.NewBaseline | events.NewSession):
            self._has_baseline = False
        elif isinstance(change, events.WearerChanged):
            self._cutter.restart(self._signal_s)
        elif isinstance(change, events.Labelled) and change.time_s not in self._sent:
            if is_rating(change.label) and abs(change.time_s - self._signal_s) < _LONGEST_GAP_S:
                self._rated_s = change.time_s
            else:
                self._cutter.restart(self._signal_s)

    def labels_until(self, first_s: float, last_s: float) -> list[Marker]:
        """The ratings that are due in a chunk. Call it with the pipeline's lock, before `push`."""
        is_paused = self._pause() is not None
        if is_paused or abs(first_s - self._signal_s) > _LONGEST_GAP_S:
            self._cutter.restart(last_s if is_paused else first_s)
        self._signal_s, ratings = last_s, []
        if self._rated_s is not None and self._rated_s <= last_s:
            # A rating by hand is about more than the time since our last block, so it must not
            # label only that. With our block just before it, it finds no time to label.
            end_s, self._rated_s = self._rated_s - _JUST_S, None
            ratings += [*self._push_until(end_s), self._cutter.end_block(end_s)]
        ratings += self._push_until(last_s)
        if self._in_force.timeout_s == math.inf:
            ratings.append(self._cutter.push(last_s, self._in_force.level, math.inf))
        markers = [Marker(t, LABEL_PREFIX + label) for t, label in filter(None, ratings)]
        self._sent += (marker.time_s for marker in markers)
        self._n_blocks += len(markers)
        return markers

    def _push_until(self, time_s: float) -> Iterator[tuple[float, Label] | None]:
        while self._waiting and self._waiting[0].time_s <= time_s:
            self._in_force = value = self._waiting.popleft()
            yield self._cutter.push(value.time_s, value.level, value.timeout_s)

    def _pause(self) -> str | None:
        wearer = self._pipeline.wearer
        if not wearer.trackers:
            return "No workload model runs."
        if self._signal_s < self._calibrating_until_s:
            return "A calibration is in progress."
        if not self._has_baseline:
            return "The baseline is not complete."
        if any(load_of(x.status["label"] or "none") for x in wearer.trackers.values()):
            return "Another label is in force. The label none ends it."
        return None

    def status(self) -> Message:
        value, now_s = self._newest, self._now_s()
        if now_s > value.time_s + value.timeout_s:
            reason = (
                f"No value has come for {now_s - value.time_s:.0f} s. Send it again at least every "
                f"{value.timeout_s:g} s, or raise --demand-timeout-seconds."
            )
            value = _Value(value.time_s, math.inf, reason=reason)
        no_signal = "There is no signal." if now_s > self._signal_s + _LATEST_VALUE_S else None
        why_not = value.reason or no_signal or self._pause()
        return {
            "source": self._source,
            "name": self._name,
            "range": list(self._range),
            "value": value.demand,
            "level": value.level and round(value.level, 4),
            "is_labelling": why_not is None,
            "reason": why_not,
            "blocks": self._n_blocks,
        }


class DemandTopic(MqttHandler):
    name = "demand"

    def __init__(self, topic: str, labels: DemandLabels) -> None:
        self.topics, self._labels = (topic,), labels
        self._is_stopping = False

    def receive(self, message: aiomqtt.Message) -> None:
        if message.retain:
            self._labels.warn_once(
                f"The retained demand on {self.topics[0]} is left out, since its age is unknown. "
                "Labelling begins with the next value."
            )
        else:
            self._labels.take(message.payload, MQTT_TIMEOUT_S)

    async def serve(self, client: Client) -> None:
        try:
            await asyncio.Event().wait()
        finally:
            if not self._is_stopping:
                self._labels.lose("The connection to the broker was lost.")

    async def stop(self) -> None:
        self._is_stopping = True

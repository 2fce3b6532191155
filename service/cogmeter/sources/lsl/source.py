"""LSL as a `LiveSource`: it joins discovery, the EEG reader and the marker listener."""

import time
from collections import deque

from cogmeter.eeg import Chunk, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.limits import MIN_RATE_HZ
from cogmeter.sources.live import LiveSource, LiveStream, Origin, SourceOptions, StreamNotFound
from cogmeter.sources.lsl.discovery import FoundStream, Sender, choose_eeg_stream
from cogmeter.sources.lsl.markers import LiveMarkers
from cogmeter.sources.lsl.reader import EegReader, plan_stream
from cogmeter.sources.rate_watch import RateWatch
from cogmeter.sources.scale import ScaleMonitor

_AHEAD_S = 1.0
"""Stamps this far ahead of the clock mean that the signal comes faster than real time."""
_MARKERS_LAG_S = 0.1
_LONGEST_SUBSCRIBING_S = 2.0


class LslSource(LiveSource):
    """One EEG stream on the network, with the marker stream that goes with it."""

    def __init__(self, options: SourceOptions) -> None:
        super().__init__(options)
        self.sender: Sender | None = None
        """Set by whoever has discovered the stream. It takes the place of `options.stream`."""
        self._markers = LiveMarkers(options.markers, options.labels)
        self._last: tuple[FoundStream, RateWatch, ScaleMonitor] | None = None

    @property
    def marker_stream(self) -> str | None:
        return self._markers.stream

    @property
    def dropped_markers(self) -> int:
        return self._markers.dropped

    def start(self) -> None:
        self._markers.start()

    def stop(self) -> None:
        self._markers.stop()

    def find(self) -> LiveStream:
        found, seen, visible = choose_eeg_stream(self.sender or self.options.stream)
        if found is None:
            raise StreamNotFound(seen)
        # A replay makes up a source id at every start, which says nothing of its wearer.
        source_id = None if found.is_replay else found.description.source_id
        return LiveStream(
            found.name,
            found.uid,
            device_key=found.sender if self.sender else source_id,
            origin=_origin_of(found),
            channel_count=found.description.channel_count,
            handle=(found, visible),
        )

    def open(self, stream: LiveStream, montage: str | None) -> EegReader:
        found, visible = stream.handle
        options = self.options
        # Markers first: a sender may start as soon as its EEG has a consumer.
        for listener in self._markers.listeners:
            rules = plan_stream(found, options.profile, montage, options.rate_hz).marker_rules
            listener.follow(found, rules.streams, visible)
        last_rate_hz, last_scale = self._last_rate_hz(found), self._last_scale(found)
        reader = _ReaderWithMarkers(
            found, options, montage, last_rate_hz, last_scale, self._markers
        )
        self._last = found, reader.rate_watch, reader.scale
        return reader

    def _last_scale(self, found: FoundStream) -> ScaleMonitor | None:
        """A sender that comes back as it was keeps its scale, even if its cap is now loose."""
        if self._last is None:
            return None
        last, _, scale = self._last
        return scale if (last.host, last.description) == (found.host, found.description) else None

    def _last_rate_hz(self, found: FoundStream) -> float | None:
        """A sender that restarts must not pass through its wrong rate, which ends the baseline."""
        if self._last is None:
            return None
        last, watch, _ = self._last
        if (last.sender, last.description.rate_hz) != (found.sender, found.description.rate_hz):
            return None
        # A rate that was refused is measured again once the sender has restarted.
        was_refused = watch.is_starting or watch.rate_hz < MIN_RATE_HZ
        return None if was_refused and last.uid != found.uid else watch.rate_hz

    def preview_montage(self, stream: LiveStream, montage: str) -> SignalInfo:
        found, _ = stream.handle
        if found.prepared:
            raise UserError(
                f"{stream.name!r} is a replay or a simulation, whose electrodes are already "
                "named. Give the montage to `cogmeter replay`."
            )
        return plan_stream(found, self.options.profile, montage, self.options.rate_hz).info


class _ReaderWithMarkers(EegReader):
    def __init__(
        self,
        stream: FoundStream,
        options: SourceOptions,
        montage: str | None,
        last_rate_hz: float | None,
        last_scale: ScaleMonitor | None,
        markers: LiveMarkers,
    ) -> None:
        super().__init__(
            stream, options.profile, montage, options.rate_hz, last_rate_hz, last_scale
        )
        self._markers = markers
        self._opened_s = time.monotonic()
        self._arrivals: deque[tuple[float, float]] = deque()
        """The time of the newest sample at each read, and the moment of that read."""

    def read(self, min_samples: int, timeout_s: float) -> Chunk | None:
        chunk = super().read(min_samples, timeout_s)
        if chunk is not None and self.lead_s > _AHEAD_S:
            self._wait_for_markers(float(chunk.times_s[-1]))
        return chunk

    def _wait_for_markers(self, until_s: float) -> None:
        """Markers travel apart from their samples, and in a fast replay a moment is many seconds.

        A label that came late would change the model at another estimate than it does in `score`.
        """
        listeners = self._markers.listeners
        while any(x.subscribing for x in listeners):
            if time.monotonic() > self._opened_s + _LONGEST_SUBSCRIBING_S:
                break
            time.sleep(_MARKERS_LAG_S)
        self._arrivals.append((until_s + self.backlog_s, time.monotonic()))
        while self._arrivals[0][0] < until_s - _AHEAD_S / 10:
            self._arrivals.popleft()
        if any(x.stream for x in listeners):
            time.sleep(max(0.0, self._arrivals[0][1] + _MARKERS_LAG_S - time.monotonic()))

    def take_markers(self) -> list[Marker]:
        return [] if self.rate_watch.is_holding else self._markers.take(self)


def _origin_of(stream: FoundStream) -> Origin:
    if stream.prepared is None:
        return "replay" if stream.is_replay else "amplifier"
    return "simulated" if stream.prepared.device == "simulated" else "replay"

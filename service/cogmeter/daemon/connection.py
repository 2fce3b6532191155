"""One open stream, and the checks that every read goes through: rate, scale and silence.

They know only `LiveReader`, so every source gets them. They say what has changed and what is
wrong, and `daemon.headset` acts on it.
"""

import logging
import math
import time
from collections.abc import Sequence

from cogmeter.daemon.watchdog import StreamWatchdog
from cogmeter.dsp.quality import SCALE_ADVICE
from cogmeter.dsp.rate import is_unusable
from cogmeter.eeg import Chunk, Message
from cogmeter.sources.live import LiveReader, LiveStream
from cogmeter.sources.scale import Rescaling

log = logging.getLogger(__name__)

_HARMLESS_S = 2.0
"""Less signal than this at a wrong rate does not spoil a baseline."""


class RateCheck:
    """Follows a reader while it keeps one rate. A rate that `is_given` is never refused."""

    def __init__(self, name: str, reader: LiveReader, *, is_given: bool) -> None:
        self._name, self._reader, self._is_given = name, reader, is_given
        self._rate_hz = reader.info.rate_hz
        self._n_samples = 0

    def on_samples(self, n_samples: int) -> None:
        self._n_samples += n_samples

    @property
    def has_changed(self) -> bool:
        return self._reader.info.rate_hz != self._rate_hz

    @property
    def has_shaped_baseline(self) -> bool:
        return self._n_samples > _HARMLESS_S * self._rate_hz

    @property
    def overruled_hz(self) -> float | None:
        """The declared rate, if the stream is read at another."""
        watch = self._reader.rate_watch
        return watch.declared_hz if watch and watch.rate_hz != watch.declared_hz else None

    @property
    def is_holding(self) -> bool:
        """Whether samples are coming, and wait in the reader until their rate is known."""
        watch = self._reader.rate_watch
        return watch is not None and watch.is_holding

    @property
    def doubt(self) -> str | None:
        """Why the samples wait, once they have disagreed with the declared rate."""
        watch = self._reader.rate_watch
        if watch and watch.is_holding and watch.is_in_doubt:
            return f"Measuring the rate: it declares {watch.declared_hz:g} Hz."
        return None

    @property
    def refusal(self) -> str | None:
        """Why the samples must not be scored, and the remedy."""
        measured_hz, signal_s = self._reader.measured_rate_hz, self._n_samples / self._rate_hz
        if self._is_given or not is_unusable(measured_hz, self._rate_hz, signal_s):
            return None
        return (
            f"The stream {self._name!r} declares {self._rate_hz:g} Hz, but its stamps show a much "
            f"{'higher' if measured_hz > self._rate_hz else 'lower'} rate. Correct the rate in "
            "the program that sends it, or give --rate HZ."
        )


class ScaleCheck:
    """Logs each correction of the unit, and the first doubt that no correction settles."""

    def __init__(self, name: str, reader: LiveReader) -> None:
        self._name, self._reader = name, reader
        self._rescaling: Rescaling | None = None
        self._is_doubted = False
        self.has_shaped_baseline = False
        """Whether signal may have passed for EEG under the correction that was last replaced."""

    def follow(self) -> bool:
        """Whether the reader's correction has changed since the last call."""
        if self._reader.rescaling == self._rescaling:
            return False
        self.has_shaped_baseline = self._rescaling is not None
        self._rescaling = found = self._reader.rescaling
        log.warning("%s", found.note if found else "Amplitudes now fit the declared unit.")
        return True

    def on_output(self, messages: Sequence[Message]) -> None:
        for message in messages:
            if not self._is_doubted and SCALE_ADVICE in (message["reason"] or ""):
                self._is_doubted = True
                log.warning("%r: %s.", self._name, message["reason"])


class Connection:
    """A stream as it was opened with one montage. Every `now_s` is from `time.monotonic`."""

    def __init__(
        self, stream: LiveStream, reader: LiveReader, montage: str | None, *, is_rate_given: bool
    ) -> None:
        self.stream, self.reader, self.montage = stream, reader, montage
        self.scale = ScaleCheck(stream.name, reader)
        self.newest_sample_s = -math.inf
        """The time of the newest sample that has come, even if it is still in the backlog."""
        self._is_rate_given = is_rate_given
        self._n_notes_logged = 0
        self.restart_checks()

    def restart_checks(self) -> None:
        """Judge rate and silence afresh, by the rate that the reader has now."""
        name, is_replay = self.stream.name, self.stream.origin != "amplifier"
        self.rate = RateCheck(name, self.reader, is_given=self._is_rate_given)
        self._silence = StreamWatchdog(
            name, self.reader.info.rate_hz, time.monotonic(), is_replay=is_replay
        )

    def log_signal(self) -> None:
        """Log what is being read, and the reader's notes that are new."""
        info, notes = self.reader.info, self.reader.notes
        log.info(
            "Reading %r: %d electrodes at %g Hz, profile %s",
            *(self.stream.name, len(info.channels), info.rate_hz, info.device),
        )
        for note in notes[self._n_notes_logged :]:
            log.warning("%s", note)
        self._n_notes_logged = len(notes)

    def on_read(self, chunk: Chunk | None, now_s: float) -> None:
        if chunk is not None:
            self.newest_sample_s = float(chunk.times_s[-1]) + self.reader.backlog_s
            self.rate.on_samples(len(chunk.times_s))
            self._silence.on_samples(len(chunk.times_s), now_s)
        if self.rate.is_holding:  # Samples that wait for their rate are no silence.
            self._silence.on_samples(0, now_s)
            self._silence.on_output(now_s)

    def on_output(self, messages: Sequence[Message], now_s: float) -> None:
        self._silence.on_output(now_s)
        self.scale.on_output(messages)

    def trouble(self, now_s: float) -> str | None:
        """Why nothing can be scored; None while all is well, or a backlog is being worked off."""
        trouble = self._silence.trouble(now_s)
        if self._silence.is_silent(now_s):
            return trouble
        return self.rate.refusal or (None if self.reader.backlog_s else trouble)

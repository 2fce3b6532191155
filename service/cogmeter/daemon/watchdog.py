"""The health of a live stream: whether it has fallen silent, and what to do with a backlog."""

import logging
import time
from itertools import pairwise

import numpy as np

from cogmeter.eeg import Chunk, Message
from cogmeter.kinds import timing_of
from cogmeter.process.liblsl import local_clock
from cogmeter.scoring.pipeline import Pipeline

log = logging.getLogger(__name__)


_SILENT_AFTER_S = 1.25
"""Longer than the slowest bridges take between packets."""
_SLOW_AFTER_S = 1.6
_NO_OUTPUT_AFTER_S = 4.0
_AMPLIFIER_ADVICE = "Check that the amplifier is on, in range and acquiring."
_REPLAY_ADVICE = "It is a replay, so its recording has ended or has a gap here."

STALE_S = 2.0
"""This far behind, samples still fill the window and the baseline, but are not reported on."""
SKIP_S = 30.0
"""This far behind, they are skipped."""
LONGEST_ABSENCE_S = 300.0
"""After longer, the cap has probably been off, and the baseline no longer fits."""

_CONTINUOUS_S = 1.0


class StreamWatchdog:
    """Notices that one stream gives nothing to score, and says why.

    Every `now_s` is on one steady clock, and the first is when the stream was opened. It reads no
    clock itself. With `is_replay`, silence is blamed on a recording and not on an amplifier.
    """

    def __init__(self, name: str, rate_hz: float, now_s: float, *, is_replay: bool = False) -> None:
        self._name = name
        self._advice = _REPLAY_ADVICE if is_replay else _AMPLIFIER_ADVICE
        self._rate_hz = rate_hz
        self._last_samples_s = self._last_output_s = now_s
        self._samples = self._samples_at_output = 0
        self._was_silent = False

    def on_samples(self, n_samples: int, now_s: float) -> None:
        """Note a chunk, at the time that it was read, whatever its timestamps say."""
        if self._was_silent:  # The wait was the silence's fault, and not that of these samples.
            self._was_silent = False
            self.on_output(now_s)
        self._last_samples_s = now_s
        self._samples += n_samples

    def on_output(self, now_s: float) -> None:
        """The pipeline has just given messages."""
        self._last_output_s, self._samples_at_output = now_s, self._samples

    def is_silent(self, now_s: float) -> bool:
        return now_s - self._last_samples_s >= _SILENT_AFTER_S

    def trouble(self, now_s: float) -> str | None:
        """Why nothing has been published for too long; None while all is well."""
        if self.is_silent(now_s):
            self._was_silent = True
            return f"The stream {self._name!r} is sending no samples. {self._advice}"
        waited_s = now_s - self._last_output_s
        signal_s = (self._samples - self._samples_at_output) / self._rate_hz
        if waited_s >= _SLOW_AFTER_S and signal_s < min(waited_s / 2, 1.0):
            return (
                f"The stream {self._name!r} is sending far fewer samples than the "
                f"{self._rate_hz:g} a second that it declares. Check the amplifier's radio link."
            )
        if waited_s >= _NO_OUTPUT_AFTER_S:
            return (
                f"The samples of {self._name!r} are too broken up to score. "
                "Check the amplifier's radio link, and how its program stamps them."
            )
        return None


class BacklogPolicy:
    """Decides what of a late stream is scored, and which results are fresh enough to send.

    It lasts as long as its pipeline does, across every stream that is attached.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self.skipped_samples = 0
        self.stale_messages = 0
        self._pipeline = pipeline
        self._last_time_s: float | None = None
        self._last_unix_s = 0.0
        self._behind = False

    def push(self, chunk: Chunk, backlog_s: float) -> list[Message]:
        """Score a chunk, unless it is too far behind. Hold the pipeline's lock meanwhile.

        `chunk` is the oldest unread signal, on this machine's LSL clock, and `backlog_s` is how
        much more is waiting. Periodic messages that are stale are left out.
        """
        # Both must hold: a fast replay has a backlog but is never old, and a sender whose clock
        # is behind looks old but has no backlog.
        behind_s = min(backlog_s, local_clock() - float(chunk.times_s[-1]))
        if behind_s > STALE_S and not self._behind:
            log.warning("%.0f s behind the signal; dropping what is stale", behind_s)
        self._behind = behind_s > STALE_S
        if behind_s > SKIP_S:
            self.skipped_samples += len(chunk.times_s)
            return []
        messages = self._score(chunk)
        if not self._behind:
            return messages
        # The next estimate replaces a periodic one, whereas an answer to a marker comes only once.
        kept = [message for message in messages if timing_of(message) not in (None, "window")]
        self.stale_messages += len(messages) - len(kept)
        return kept

    def _score(self, chunk: Chunk) -> list[Message]:
        samples_uv, times_s = chunk
        last_s = times_s[0] if self._last_time_s is None else self._last_time_s
        away_s = time.time() - self._last_unix_s
        self._last_time_s, self._last_unix_s = float(times_s[-1]), time.time()
        if max(abs(times_s[0] - last_s), abs(times_s[-1] - last_s)) <= _CONTINUOUS_S:
            return self._pipeline.push(samples_uv, times_s)

        gaps_s = np.diff(times_s, prepend=last_s)
        if abs(gaps_s[0]) > _CONTINUOUS_S:  # LSL's clock stands still while the machine sleeps.
            gaps_s[0] = max(gaps_s[0], away_s)
        returns = np.flatnonzero(gaps_s > LONGEST_ABSENCE_S).tolist()
        messages = []
        for start, stop in pairwise(sorted({0, *returns, len(times_s)})):
            if start in returns:
                log.info("No signal for %.0f minutes: taking a new baseline", gaps_s[start] / 60)
                self._pipeline.retake_baseline()
            messages += self._pipeline.push(samples_uv[start:stop], times_s[start:stop])
        return messages

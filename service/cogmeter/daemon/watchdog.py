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


SILENT_AFTER_S = 1.25
"""Longer than the slowest bridges take between packets."""
_SLOW_AFTER_S = 1.6
_NO_OUTPUT_AFTER_S = 4.0
_RATE_TRUSTED_AFTER_S = 10.0
_LOW_RATE_TRUSTED_AFTER_S = 3.0
"""A backlog can make the rate look high at first, but never low."""
_WRONG_RATE_FACTOR = 1.5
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

    Every `now_s` is in seconds on one steady clock. It reads no clock itself.

    Parameters
    ----------
    name : str
        The stream's name, for the reasons.
    rate_hz : float
        The sampling rate that the stream declares.
    now_s : float
        When the stream was opened.
    is_replay : bool
        Whether to blame silence on a recording, and not on an amplifier.
    """

    def __init__(self, name: str, rate_hz: float, now_s: float, *, is_replay: bool = False) -> None:
        self._name = name
        self._advice = _REPLAY_ADVICE if is_replay else _AMPLIFIER_ADVICE
        self._rate_hz = rate_hz
        self._last_samples_s = self._last_output_s = now_s
        self._samples = self._samples_at_output = 0
        self._was_silent = False

    def on_samples(self, n_samples: int, now_s: float) -> None:
        """Note that a chunk has come.

        Parameters
        ----------
        n_samples : int
            Its length.
        now_s : float
            When it was read, whatever its timestamps say.
        """
        if self._was_silent:  # The wait was the silence's fault, and not that of these samples.
            self._was_silent = False
            self.on_output(now_s)
        self._last_samples_s = now_s
        self._samples += n_samples

    def on_output(self, now_s: float) -> None:
        """The pipeline has just given messages."""
        self._last_output_s, self._samples_at_output = now_s, self._samples

    def silent_s(self, now_s: float) -> float:
        return now_s - self._last_samples_s

    def trouble(self, now_s: float) -> str | None:
        """Why nothing has been published for too long; None while all is well."""
        if self.silent_s(now_s) >= SILENT_AFTER_S:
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

    def wrong_rate(self, measured_hz: float) -> str | None:
        """Why samples must not be scored: at a wrong rate, every rhythm is in the wrong band.

        Parameters
        ----------
        measured_hz : float
            The rate by the timestamps. It is believed only after some seconds of signal.

        Returns
        -------
        str or None
            The reason and its remedy; None if the rate is near enough to the declared one.
        """
        ratio = measured_hz / self._rate_hz
        needed_s = _RATE_TRUSTED_AFTER_S if ratio > 1 else _LOW_RATE_TRUSTED_AFTER_S
        is_measured = self._samples >= needed_s * self._rate_hz
        if not is_measured or 1 / _WRONG_RATE_FACTOR < ratio < _WRONG_RATE_FACTOR:
            return None
        return (
            f"The stream {self._name!r} declares {self._rate_hz:g} Hz, but its stamps show a much "
            f"{'higher' if ratio > 1 else 'lower'} rate. Correct the rate in the program that "
            "sends it, or give --rate HZ."
        )


class BacklogPolicy:
    """Decides what of a late stream is scored, and which results are fresh enough to send.

    Parameters
    ----------
    pipeline : Pipeline
        The policy lasts as long as it does, across every stream that is attached.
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

        Parameters
        ----------
        chunk : Chunk
            The oldest unread signal, on this machine's LSL clock.
        backlog_s : float
            How much more signal is already waiting.

        Returns
        -------
        list of Message
            What the pipeline gave, less the periodic messages that are stale.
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
        kept = [message for message in messages if timing_of(message) in ("marker", "sitting")]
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

"""When to shed detail. In any doubt, about the signal or about the model, nothing is hidden."""

import json
from typing import Literal, NamedTuple

SILENCE_S = 3.0
"""Estimates come four times a second, and once a second without signal."""
ESTIMATES_TO_SHED = 4
"""So that a signal that comes and goes does not make the panel flicker."""
DOUBTS = {
    "untested": "This model is untested on you, so the panel leaves the choice to you.",
    "weak": "This model is not known to work on you now, so the panel leaves the choice to you.",
    "fails": "This model failed its test on you. Ignore it, and let it learn or calibrate.",
}
"""By `trust`. Only a model that `works` for this operator may change the panel by itself."""


class Decision(NamedTuple):
    mode: Literal["full", "lean", "reduced", "advice", "fallback"]
    reason: str


class Policy:
    """Keeps `decision` up to date with the estimates.

    Parameters
    ----------
    model
        The name of the model to follow, or None to follow any.
    """

    def __init__(self, model: str | None = None) -> None:
        self.decision = Decision("fallback", "Waiting for the first estimate.")
        self._model = model
        self._n_raised = self._n_high = 0
        """Estimates in a row that were above low, and that were high."""
        self._last_estimate_s: float | None = None

    def on_estimate(self, payload: bytes, now_s: float) -> None:
        """Decides again after a message on the workload topic.

        Parameters
        ----------
        payload
            The message's JSON. Anything that is not an estimate leads to the fallback.
        now_s
            When it arrived, on a monotonic clock.
        """
        try:
            estimate = json.loads(payload)
            if self._model not in (None, estimate["model"]):
                return
            self._last_estimate_s = now_s
            if estimate["state"] != "ok":
                cause = "No signal" if estimate["state"] == "no_signal" else "Poor signal"
                self.fall_back(f"{cause}: {estimate['reason']}")
            elif estimate["baseline"] < 1:
                self.fall_back(f"Taking the baseline: {estimate['baseline']:.0%}.")
            elif (trust := estimate.get("trust")) != "works":
                # `works` can fall at any moment of a shift. `trust_reason` says what to do then.
                remedy = estimate.get("trust_reason", "") if trust == "weak" else ""
                doubt = f"{DOUBTS.get(trust, DOUBTS['untested'])} {remedy}".rstrip()
                self._advise(estimate["level"], doubt)
            else:
                # `grade` is null until the model has told three levels apart on this operator.
                self._follow(
                    estimate.get("grade") or estimate["level"], bool(estimate.get("grade"))
                )
        except (ValueError, KeyError, TypeError):
            self.fall_back("A message on the workload topic was not an estimate.")

    def check_silence(self, now_s: float) -> None:
        """Falls back if estimates have stopped coming.

        Parameters
        ----------
        now_s
            The present time, on the clock that `on_estimate` is given.
        """
        if self._last_estimate_s is not None and now_s - self._last_estimate_s > SILENCE_S:
            self.fall_back("Estimates have stopped coming.")

    def fall_back(self, reason: str) -> None:
        """Shows the whole panel until the next good estimate.

        Parameters
        ----------
        reason
            A sentence for the operator.
        """
        self._n_raised, self._n_high, self._last_estimate_s = 0, 0, None
        self.decision = Decision("fallback", reason)

    def _advise(self, level: str, doubt: str) -> None:
        self._n_raised = self._n_high = 0
        self.decision = Decision("advice", f"Load reads {level}. {doubt}")

    def _follow(self, level: str, is_graded: bool) -> None:
        self._n_high = self._n_high + 1 if level == "high" else 0
        self._n_raised = self._n_raised + 1 if level in ("medium", "high") else 0
        if self._n_high >= ESTIMATES_TO_SHED:
            self.decision = Decision("reduced", "Load is high. Alerts are always shown.")
        elif is_graded and self._n_raised >= ESTIMATES_TO_SHED:
            self.decision = Decision("lean", f"Load is {'rising' if self._n_high else 'medium'}.")
        else:
            self.decision = Decision("full", f"Load is {'rising' if self._n_raised else 'low'}.")

"""What ran when a recording of format 1 was made. It holds no settings, only the estimates."""

import logging
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import pairwise
from statistics import median
from typing import Any, Literal

from pydantic import BaseModel, Field, ValidationError

from cogmeter.dsp.filters import HOP_S, HOPS_PER_SECOND
from cogmeter.eeg import Message

log = logging.getLogger(__name__)

MODEL = "workload-eyes-closed"
"""The model that was shipped as `workload` while the daemon wrote format 1."""
_NAME_THEN = "workload"
_ROUNDING = 1.5e-4
"""Two values of `baseline`, which has four decimals, can be this much out together."""
_SAME_LOAD = 0.01


class _Estimate(BaseModel):
    kind: Literal["workload"]
    model: str
    baseline: float = Field(ge=0, le=1)
    load: float | None = Field(ge=0, le=1)


class PublishedEstimates:
    """The workload estimates in such a file, each given as JSON with its time in the file."""

    def __init__(self, stored: Iterable[tuple[str, float]]) -> None:
        found = []
        for text, time_s in stored:
            with suppress(ValidationError):  # It is of another kind, or damaged.
                found.append((time_s, _Estimate.model_validate_json(text)))
        names = [x.model for _, x in found]
        self._model = _NAME_THEN if _NAME_THEN in names else next(iter(names), None)
        own = sorted((x for x in found if x[1].model == self._model), key=lambda x: x[0])
        self._times_s, self._estimates = [t for t, _ in own], [x for _, x in own]
        self._n_compared = self._n_different = 0

    def settings(self) -> dict[str, Any]:
        """The keywords of `Pipeline` that the estimates show."""
        found: dict[str, Any] = {"fixed_baseline": True}
        steps_s = [b - a for a, b in pairwise(self._times_s)]
        n_hops = round(median(steps_s) / HOP_S) if steps_s else 0
        if n_hops in (1, 2, 4):
            found["estimates_per_second"] = HOPS_PER_SECOND // n_hops
            if baseline_seconds := _baseline_seconds(self._estimates, n_hops):
                found["baseline_seconds"] = baseline_seconds
        return found

    def log_model(self) -> str:
        """Logs whether `MODEL` is the one that ran, and returns that sentence."""
        used = f"'{MODEL}', which was called '{_NAME_THEN}' when the file was made"
        if self._model == _NAME_THEN:
            sentence = f"Scoring with the model that ran: {used}. --model chooses another."
        elif self._model is None:
            sentence = (
                f"The recording does not say which model ran. Scoring with {used}. "
                "--model chooses another."
            )
        else:
            sentence = (
                f"The model that ran, {self._model[:60]!r}, is not in the recording, so these are "
                f"not the published estimates. Give its file with --model. Scoring with {used}."
            )
        log.log(logging.INFO if self._model == _NAME_THEN else logging.WARNING, "%s", sentence)
        return sentence

    def compare(self, estimate: Message) -> None:
        """Counts whether a new estimate of `MODEL` has the load that was published at its time."""
        index = bisect_left(self._times_s, estimate["t"] - HOP_S / 2)
        if self._model != _NAME_THEN or index == len(self._times_s):
            return
        then, now = self._estimates[index].load, estimate["load"]
        if self._times_s[index] < estimate["t"] + HOP_S / 2 and None not in (then, now):
            self._n_compared += 1
            self._n_different += abs(now - then) > _SAME_LOAD

    def difference(self) -> str | None:
        """A sentence on the loads that `compare` found to differ, if any did."""
        if not self._n_different:
            return None
        return (
            f"{self._n_different} of {self._n_compared} loads differ from those that were "
            "published. An option may differ from the daemon's. A recording of format 1 does not "
            "hold --mains-hz, a retaken baseline, the baseline of an earlier file, or a model of "
            f"your own called '{_NAME_THEN}'."
        )


def _baseline_seconds(estimates: Sequence[_Estimate], n_hops: int) -> float | None:
    """From how fast `baseline` rose in clean signal. The estimates are `n_hops` apart."""
    rises = [b.baseline - a.baseline for a, b in pairwise(estimates) if a.baseline < b.baseline < 1]
    if not rises:
        return None
    usual = median(rises)
    clean = [x for x in rises if abs(x - usual) < _ROUNDING]
    return round(n_hops * len(clean) / sum(clean)) * HOP_S if clean and usual > _ROUNDING else None

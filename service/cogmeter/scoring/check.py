"""The short check: does a model that worked before tell high from low on today's signal?

A *pair* is a low and a high block that follow each other, in either order. Its *separation* is the
difference of their mean log odds, in units of how much those vary inside the blocks. The log odds
are taken without any tracking or smoothing, which would make noise look decided.

One clear pair passes, and so do several fair ones in a row. Each pair that did not pass raises what
a fresh start has to show, so that trying again and again does not end in a pass by luck.
"""

import math
from collections import deque
from typing import Literal

import numpy as np

from cogmeter.dsp.filters import HOPS_PER_SECOND
from cogmeter.scoring.events import MOST_CHECKED_BLOCKS, CheckedBlock, CheckState

CheckResult = Literal["due", "doubtful", "failed", "passed"]

# These were chosen on real signal. With no change of load, the separation has a standard deviation
# of 1 to 1.5. Between rest and work, a model that works has a median of 3.
_LEAST_VARIANCE = 0.1
_NEUTRAL_SEPARATION, _LARGEST_SEPARATION = 1.5, 4.0
_SUM_NEEDED = 1.0
"""Of the separations less the neutral one, from the first pair on."""
_COST_OF_TRIES = 1.5
_DOUBTFUL_SEPARATION = 0.5
_LEAST_FROM_MIDDLE = 0.2
"""Of a label that counts as low or high. Blocks between those are passed over."""
_COUNTED_S, _LEAST_COUNTED_S = 60.0, 2.0
_KEPT_LOGITS = 100 * HOPS_PER_SECOND
"""Enough for what counts of a block whose end is labelled late."""


class Check:
    """The labelled blocks since a check became due. `n_tries` earlier pairs did not pass one."""

    def __init__(self, n_tries: int = 0) -> None:
        self.n_blocks = 0
        self._n_earlier_tries = n_tries
        self._blocks: list[CheckedBlock] = []
        """The latest of them."""
        self._passed_at: int | None = None
        """How many blocks it took to pass."""
        self._logits: deque[tuple[float, float]] = deque(maxlen=_KEPT_LOGITS)

    @property
    def result(self) -> CheckResult:
        if self._passed_at is not None:
            return "passed"
        if not (separations := self._separations()):
            return "due"
        return "doubtful" if separations[-1] > _DOUBTFUL_SEPARATION else "failed"

    @property
    def n_tries(self) -> int:
        """How many pairs the next check has to allow for."""
        return 0 if self.result == "passed" else self._n_earlier_tries + len(self._separations())

    def observe(self, time_s: float, logit: float) -> None:
        """Takes the log odds of an estimate that was not withheld."""
        self._logits.append((time_s, logit))

    def add_block(self, level: float, settled_s: float, stop_s: float) -> None:
        """Takes a block that counts. From `settled_s` on, the model's window lay inside it."""
        start_s = np.clip(settled_s, stop_s - _COUNTED_S, stop_s - _LEAST_COUNTED_S)
        logits = [x for t, x in self._logits if start_s <= t < stop_s]
        mean, variance = (float(np.mean(logits)), float(np.var(logits))) if logits else (None, 0.0)
        self.n_blocks += 1
        is_high = None if round(abs(level - 0.5), 4) < _LEAST_FROM_MIDDLE else level > 0.5
        self._blocks.append(CheckedBlock(is_high=is_high, logit=mean, variance=variance))
        if len(self._blocks) > MOST_CHECKED_BLOCKS:
            self._n_earlier_tries += 1
            del self._blocks[:2]
        if self._passed_at is None and self._is_clear():
            self.accept()

    def accept(self) -> None:
        """Lets it pass as it stands, because the blocks so far are proof enough by themselves."""
        self._passed_at = self._passed_at if self.result == "passed" else self.n_blocks

    def undo(self) -> None:
        """Forgets the last block, if it is one of these. A pair that it ended stays a try."""
        self.n_blocks = max(self.n_blocks - 1, 0)
        n_tries = self.n_tries
        del self._blocks[-1:]
        self._n_earlier_tries += n_tries - self.n_tries
        if self.n_blocks < (self._passed_at or 0):
            self._passed_at = None

    def _separations(self) -> list[float]:
        found, first = [], None
        for block in (x for x in self._blocks if x.is_high is not None):
            if first is None or block.is_high == first.is_high:
                first = block
            elif first.logit is not None and block.logit is not None:
                gap = (block.logit - first.logit) * (1 if block.is_high else -1)
                noise = math.sqrt((first.variance + block.variance) / 2 + _LEAST_VARIANCE)
                found.append(min(gap / noise, _LARGEST_SEPARATION))
                first = None
            else:
                first = None
        return found

    def _is_clear(self) -> bool:
        excess = [x - _NEUTRAL_SEPARATION for x in self._separations()]
        return any(
            sum(excess[n:]) >= _SUM_NEEDED + _COST_OF_TRIES * math.log1p(self._n_earlier_tries + n)
            for n in range(len(excess))
        )

    def state(self) -> CheckState:
        """All that it holds, for a recording that starts here."""
        return CheckState(
            n_blocks=self.n_blocks,
            n_earlier_tries=self._n_earlier_tries,
            blocks=self._blocks,
            passed_at=self._passed_at,
            logits=list(self._logits),
        )

    def restore(self, state: CheckState, shift_s: float) -> None:
        """Takes over `state`, `shift_s` later."""
        self.n_blocks, self._n_earlier_tries = state.n_blocks, state.n_earlier_tries
        self._blocks, self._passed_at = list(state.blocks), state.passed_at
        self._logits = deque(((t + shift_s, x) for t, x in state.logits), _KEPT_LOGITS)

"""Tracks the zero point of a workload model, and weighs its evidence hop by hop.

The zero point is the model's log odds half-way between the wearer's low and high load. A short
baseline places it badly, and it drifts. `ZeroPointFilter` follows it with a hidden Markov model in
which the wearer either *alternates* between two levels or stays *steady* at one. The second regime
is what keeps long work, or a long rest, from being split into low and high. Time alone moves the
zero point little. It moves more freely the more the spectrum has changed.

`TrackedLoad` then adds up each hop's evidence for high against low, and forgets it at the rate at
which load changes. A clear change shows within seconds, and a doubtful one takes longer.

It cannot tell a slow change of load from drift. If the baseline puts a steady wearer on the wrong
side, they stay there until their load changes or a label says so.

Once a model has learnt from graded labels, a load half-way between the levels is as usual as they
are, and no longer a sign that the zero point has moved.

The constants were chosen on screen-tasks, with and without simulated drift.
"""

import math

import numpy as np

from cogmeter.dsp.filters import HOP_S, HOPS_PER_SECOND
from cogmeter.eeg import Floats
from cogmeter.scoring.events import Numbers, TrackingState
from cogmeter.scoring.levels import grade_of

# Places and spreads are in gaps: the model's usual distance from low to high.

STEP_HOPS = 2 * HOPS_PER_SECOND
"""The filter takes the mean of this many hops, as neighbouring ones share their signal."""
_STEP_S = STEP_HOPS * HOP_S
_ZEROS = np.linspace(-2.5, 2.5, 41)
_SPACING = _ZEROS[1] - _ZEROS[0]
_LEVELS = np.array([-0.425, 0.425, -0.425, 0.425])
"""Low and high while alternating, and then while steady. Many people have less than a whole gap."""
_DEPARTURES = np.linspace(-0.75, 0.75, 5)
"""How far the load of the moment may lie from its level."""
_DEPARTURE_SPREADS = np.array([0.13, 0.13, 0.27, 0.27])
_GRADED_DEPARTURE_SPREAD = 0.35
_DEPARTURE_S, _LOW_S, _HIGH_S, _ALTERNATING_S, _STEADY_S = 8.0, 52.0, 38.0, 140.0, 350.0
"""How long each lasts on average."""
_FIRST_STATES = np.array([0.46, 0.46, 0.04, 0.04])
_BASELINE_SPREAD, _PINNED_SPREAD = 0.32, 0.2
_DRIFT_PER_ROOT_MINUTE = 0.04
_SPREAD_PER_CHANGE, _DRIFT_PER_CHANGE = 4.0, 0.5
_USUAL_CHANGE = 0.1
"""In log power. The spectrum changes this much without any drift."""
_STEP_NOISE = 0.77
"""Of a step's mean, in units of one hop's noise. It is set high, as the noise is not white."""
_FAR = 1.5
"""A load this far from the zero point, such as closed eyes, says nothing about where that is."""


def _departure_shares(spreads: Floats) -> Floats:
    shares = np.exp(-((_DEPARTURES / spreads[:, None]) ** 2) / 2)
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def _transitions(departure_shares: Floats) -> Floats:
    """(20, 20): from each level and departure, in a column, to the next."""
    rates = np.eye(4) / _DEPARTURE_S
    rates[1, 0], rates[0, 1] = 1 / _LOW_S, 1 / _HIGH_S
    rates[[2, 3], [0, 1]], rates[[1, 0], [2, 3]] = 1 / _ALTERNATING_S, 1 / _STEADY_S
    moves = (_STEP_S * departure_shares[:, :, None] * rates[:, None]).reshape(-1, len(_LEVELS))
    moves = np.repeat(moves, len(_DEPARTURES), axis=1)
    return np.asarray(moves + np.diag(1 - moves.sum(axis=0)))


_DEPARTURE_SHARES = {
    False: _departure_shares(_DEPARTURE_SPREADS),
    True: _departure_shares(np.full(len(_LEVELS), _GRADED_DEPARTURE_SPREAD)),
}
"""By whether the load is graded."""
_TRANSITIONS = {is_graded: _transitions(x) for is_graded, x in _DEPARTURE_SHARES.items()}
_MEANS = (_LEVELS[:, None] + _DEPARTURES).reshape(-1, 1) + _ZEROS


class ZeroPointFilter:
    """The probabilities of every level, departure and zero point, (20, 41), on a grid."""

    def __init__(self, spread: float, is_graded: bool = False) -> None:
        self._transitions = _TRANSITIONS[is_graded]
        self.spread = spread
        """How far from the grid's middle the zero point was expected to be at the start."""
        states = _FIRST_STATES[:, None] * _DEPARTURE_SHARES[is_graded]
        self.take(states.reshape(-1, 1) * np.exp(-((_ZEROS / spread) ** 2) / 2))

    def take(self, weights: Floats) -> None:
        """Makes these the probabilities. None is ever zero, so that any can come back."""
        self.probabilities = weights / weights.sum() + 1e-30
        self.zero = float(self.probabilities.sum(axis=0) @ _ZEROS)

    def step(self, observed: float, noise: float, spectral_change: float) -> None:
        """Takes a mean of `STEP_HOPS`, with one hop's `noise`, and the change in log power."""
        change = max(spectral_change - _USUAL_CHANGE, 0.0)
        variance = _DRIFT_PER_ROOT_MINUTE**2 + (_DRIFT_PER_CHANGE * change) ** 2
        moving = min(variance * _STEP_S / 60 / _SPACING**2, 0.6)
        # It leans towards the middle, so that left alone it returns to where it was expected.
        lean = (_ZEROS[:-1] + _SPACING / 2) * _SPACING
        up = 1 / (1 + np.exp(lean / (self.spread**2 + (_SPREAD_PER_CHANGE * change) ** 2)))
        before = self._transitions @ self.probabilities
        flow = moving * (before[:, :-1] * up - before[:, 1:] * (1 - up))
        before[:, :-1] -= flow
        before[:, 1:] += flow
        errors = (observed - _MEANS) / (_STEP_NOISE * noise)
        self.take(before * (1 + errors**2 / 8) ** -4.5)  # Student's t: artefacts get through.


_LOAD_LASTS_S = 12.0
_EVIDENCE_WEIGHT = 0.21
"""Of one hop, against an independent observation at a whole gap."""
_LOGIT_PER_EVIDENCE = 0.4
"""It sets how much evidence switches `level`: as few false switches as a flat 9.5 s window has."""
_LARGEST_ERROR = 3.0
_FIRST_NOISE, _LEAST_NOISE, _NOISE_HOPS = 1.1, 0.7, 120 * HOPS_PER_SECOND
_SPECTRUM_S, _REFERENCE_S = 120.0, 240.0
_LABEL_WEIGHT = 0.5
_PAIRED_WITHIN_S = 300.0
_LOST = 1.5
"""A zero point that has moved this far since `works` was earned cannot be relied on."""


def labelled_zero(blocks: dict[float, float], gap: float) -> float:
    """Where some blocks' log odds, by their labels, put the zero point."""
    return sum(logit - gap * (level - 0.5) for level, logit in blocks.items()) / len(blocks)


class TrackedLoad:
    """One session's log odds of high load, measured from the tracked zero point.

    `gap` is the model's usual distance from low to high, in log odds.
    """

    def __init__(self, gap: float) -> None:
        self._gap, self._middle = gap, 0.0
        self._filter = ZeroPointFilter(_BASELINE_SPREAD)
        self._evidence: float | None = None
        self._variance, self._n_hops = (_FIRST_NOISE * gap) ** 2, 0
        self._step: list[float] = []
        self._spectra: Floats | None = None
        """(2, n): the log power of the last minutes, and that of the first."""
        self._n_spectra = 0
        self._labelled_at: dict[float, int] = {}
        """The hop of the last block of each grade, by that grade's level."""
        self.is_graded = False
        """It takes effect at the next `pin` or `move`."""
        self._known_zero = 0.0

    @property
    def zero(self) -> float:
        """In the model's log odds."""
        return self._middle + self._gap * self._filter.zero

    def drift(self, labelled_offset: float) -> float:
        """The zero point in gaps, with what labels have added to this session's log odds."""
        return (self.zero - labelled_offset) / self._gap

    @property
    def logit(self) -> float:
        """Under a steady load, this settles in proportion to the distance from the zero point."""
        return _LOGIT_PER_EVIDENCE * math.sinh(self._evidence or 0.0)

    def restart(self) -> None:
        """After a time without estimates, the evidence starts again from the window's."""
        self._evidence = None

    def push(self, window: float, newest: float | None, *, has_baseline: bool) -> None:
        """Takes a hop: the log odds of the whole window, and of the newest signal if clean."""
        noise = max(math.sqrt(self._variance) / self._gap, _LEAST_NOISE)
        weight, leaving = _EVIDENCE_WEIGHT / noise**2, HOP_S / _LOAD_LASTS_S
        distance = (window - self.zero) / self._gap
        if self._evidence is None:
            self._evidence = math.asinh(weight * distance / (2 * leaving))
        high = 1 / (1 + math.exp(-self._evidence))
        high += leaving * (1 - 2 * high)
        self._evidence = math.log(high / (1 - high))
        if newest is None:
            return
        limit = _LARGEST_ERROR * noise * self._gap
        error = min(max(newest - window, -limit), limit)
        self._n_hops += 1
        self._variance += (error**2 - self._variance) / min(self._n_hops + 40, _NOISE_HOPS)
        self._evidence += weight * min(max(distance + error / self._gap, -6), 6)
        # The baseline is compared with itself, so it reads unlike any later rest.
        if has_baseline and abs(distance) < _FAR:
            self._step.append((window + error - self._middle) / self._gap)
        if len(self._step) == STEP_HOPS:
            mean, self._step = sum(self._step) / STEP_HOPS, []
            # The window takes some seconds to show that the load has gone far.
            if abs(mean - self._filter.zero) < _FAR + _STEP_NOISE * noise / 2:
                self._filter.step(mean, noise, self._spectral_change())

    def follow_spectrum(self, log_power: Floats) -> None:
        """Takes each band's and electrode's change from the baseline, once a second."""
        if self._spectra is None:
            self._spectra = np.zeros((2, len(log_power)))
        self._n_spectra += 1
        first = (self._n_spectra <= _REFERENCE_S) / self._n_spectra
        shares = np.array([[1 / min(self._n_spectra, _SPECTRUM_S)], [first]])
        self._spectra += shares * (log_power - self._spectra)

    def _spectral_change(self) -> float:
        if self._spectra is None:
            return 0.0
        return math.sqrt(np.mean(np.diff(self._spectra, axis=0) ** 2))

    def is_lost(self, *, is_trusted: bool) -> bool:
        """Whether the zero point has gone too far in the time that the model has been trusted."""
        if not is_trusted:
            self._known_zero = self.zero
        return abs(self.zero - self._known_zero) > _LOST * self._gap

    def pin(self, level: float, blocks: dict[float, float], shift: float, gap: float) -> None:
        """Follows a labelled block, from which the model has learnt.

        `blocks` has the log odds that the model now gives the session's last block of each grade,
        by its label. Learning has added `shift` to their mean, and has left this `gap`.
        """
        zero = self.zero + shift
        self._labelled_at[grade_of(level) / 2] = self._n_hops
        since = self._n_hops - _PAIRED_WITHIN_S / HOP_S
        recent = {
            x: logit
            for x, logit in blocks.items()
            if self._labelled_at.get(grade_of(x) / 2, -math.inf) > since
        }
        share = 1.0 if len(recent) > 1 else _LABEL_WEIGHT
        zero += share * (labelled_zero(recent, gap) - zero)
        self.move(zero, gap, _PINNED_SPREAD)

    def unpin(self, before: TrackingState, n_powers: int) -> None:
        """Goes back to the state `before` the last pin, and keeps any clear drift since then."""
        drift = self.zero - self._middle
        self.restore(before, n_powers)
        self.restart()
        if abs(drift) > _PINNED_SPREAD * self._gap:
            self.move(self.zero + drift, self._gap)

    def move(self, zero: float, gap: float, spread: float = _BASELINE_SPREAD) -> None:
        """Starts again about this zero point, as the model's log odds have changed."""
        self._middle = self._known_zero = zero
        self._gap, self._filter = gap, ZeroPointFilter(spread, self.is_graded)
        self._step, self._spectra, self._n_spectra = [], None, 0

    def state(self) -> TrackingState:
        """All that it holds, for a recording that starts here."""
        return TrackingState(
            gap=self._gap,
            middle=self._middle,
            spread=self._filter.spread,
            probabilities=Numbers.of(self._filter.probabilities),
            evidence=self._evidence,
            variance=self._variance,
            n_hops=self._n_hops,
            step=self._step,
            spectra=None if self._spectra is None else Numbers.of(self._spectra),
            n_spectra=self._n_spectra,
            labelled_at=list(self._labelled_at.items()),
            known_zero=self._known_zero,
            is_graded=self.is_graded,
        )

    def restore(self, state: TrackingState, n_powers: int) -> None:
        """Takes over an untrusted `state`. Raises `ValueError` if it does not fit."""
        probabilities = state.probabilities.finite(_MEANS.size).reshape(_MEANS.shape)
        if probabilities.min() <= 0 or len(state.step) >= STEP_HOPS:
            raise ValueError("the state of the zero point is damaged")
        self.is_graded = state.is_graded
        self.move(state.middle, state.gap, state.spread)
        self._filter.take(probabilities)
        self._evidence, self._variance, self._n_hops = state.evidence, state.variance, state.n_hops
        self._step, self._n_spectra = list(state.step), state.n_spectra
        if state.spectra:
            self._spectra = state.spectra.finite(2 * n_powers).reshape(2, -1).astype(float)
        self._labelled_at, self._known_zero = dict(state.labelled_at), state.known_zero

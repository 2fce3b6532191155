"""Trends in the P300 and the 40 Hz response. One run is noisy, so runs are pooled.

A day's value pools the runs of that day and of the last few days with a run, but never across a
break. The first `TRIAL_DAYS` days with a run decide how many days: the fewest with which
successive pools agree to within the measure's tolerance. That is a sixth of a response's size, and
15 ms for the latency. The measure is then reliable, and is followed like a resting indicator, with
the tolerance as its smallest spread.

If those days show no response, or 10 days in a pool are too few, the measure has no range and is
never flagged. It is tried again after each further `TRIAL_DAYS`, on all days since the first that
showed a response, so that one lucky stretch does not pass it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple, Protocol

import numpy as np

from cogmeter.eeg import Floats, Message
from cogmeter.electrodes import distances_deg
from cogmeter.features.oddball import NEAR_PZ_DEG, P300_S, TIMES_S
from cogmeter.people.history import Entry
from cogmeter.people.summaries import combined_p
from cogmeter.people.trend import (
    LONGEST_BREAK_DAYS,
    Device,
    Indicator,
    Pooling,
    Track,
    Trend,
    follow,
    local_day,
    recent_days,
    trend_of,
)

TRIAL_DAYS = 42
POOLS_DAYS = (1, 2, 3, 5, 7, 10)
RESPONSE_P = 0.01
LATENCY = "p300_latency_ms"
_FEWEST_POOLS = 4
"""An error is not estimated from fewer pools that share no day."""
_SIZE_TOLERANCE, _LATENCY_TOLERANCE_MS = 1 / 6, 15.0
_NEAR_USUAL_S = 0.1
_PEAK_Z = 3.0
"""A lower peak may be noise, so it has no latency."""
_TIMES_S = TIMES_S[(P300_S[0] <= TIMES_S) & (P300_S[1] >= TIMES_S)]

_ByDay = dict[date, list[Message]]


def _measure(name: str, title: str, unit: str, decimals: int, tolerance: float = 0) -> Indicator:
    """Without a `tolerance`, it is a size, whose tolerance is a share of it."""
    return Indicator(name, title, unit, decimals, lambda _: None, None, tolerance, False)


class Finding(NamedTuple):
    """Whether some runs, pooled, show a response."""

    own_p: Sequence[float]
    """Of each run alone."""
    p: float
    text: str
    """What was measured. It means nothing without a response."""

    @property
    def has_response(self) -> bool:
        return self.p < RESPONSE_P

    @property
    def has_dropped_out(self) -> bool:
        """Whether the last run shows no sign of a response that one run alone can show."""
        return self.own_p[-1] > 5 * RESPONSE_P and min(self.own_p) < RESPONSE_P / 10


class _Runs(Protocol):
    """One kind's runs on one device. A slice picks some of their days."""

    measures: tuple[Indicator, ...]

    def finding(self, rows: slice) -> Finding: ...

    def pooled(self, rows: slice, n_days: int, usual: slice) -> tuple[Floats, ...]:
        """Each measure by day, or NaN. The days `usual` say where to look for the response."""


class _Oddball:
    """A run's wave counts by the inverse of its variance, electrode by electrode."""

    measures: tuple[Indicator, ...] = (
        _measure("p300_amplitude_uv", "P300 size", " µV", 1),
        _measure(LATENCY, "P300 latency", " ms", 0, _LATENCY_TOLERANCE_MS),
    )

    def __init__(self, by_day: _ByDay) -> None:
        self._days, self._runs = _ordinals(by_day), list(by_day.values())
        waves = [(day, x["difference"]) for day, runs in enumerate(self._runs) for x in runs]
        self._electrodes = sorted({name for _, x in waves for name in x["uv"]})
        places, values = [], []
        for day, wave in waves:
            first = wave["times_s"].index(_TIMES_S[0])
            span = slice(first, first + len(_TIMES_S))
            for name, wave_uv in wave["uv"].items():
                places.append((day, self._electrodes.index(name)))
                values.append((wave_uv[span], wave["error_uv"][name][span]))
        waves_uv, errors_uv = np.moveaxis(np.array(values, float), 1, 0)
        variances = np.maximum(errors_uv, 0.01) ** 2
        weights = np.broadcast_to(1 / variances.mean(axis=1, keepdims=True), variances.shape)
        terms = np.stack([weights * waves_uv, weights**2 * variances, weights], axis=1)
        self._sums = np.zeros((len(by_day), len(self._electrodes), *terms.shape[1:]))
        """(n_days, n_electrodes, 3, n_times): the weighted waves, their variance, the weights."""
        np.add.at(self._sums, tuple(np.transpose(places)), terms)
        self._is_near_pz = distances_deg(["Pz"], self._electrodes).min() <= NEAR_PZ_DEG

    def _peak(self, rows: slice) -> tuple[int, int, float, float]:
        """The electrode and time of the clearest difference, its z, and its p among them all."""
        waves, variances, _ = np.moveaxis(self._sums[rows].sum(axis=0), 1, 0)
        scores = waves / np.sqrt(variances + 1e-12)

        def p_of(score: float) -> float:
            return int(scores.size) * math.erfc(abs(score) / math.sqrt(2))

        # As for one run: seen from the top of the head, a P300 is positive.
        is_positive = self._is_near_pz and p_of(max(scores.max(), 0)) < RESPONSE_P
        row, column = divmod(int((scores if is_positive else abs(scores)).argmax()), len(_TIMES_S))
        return row, column, float(scores[row, column]), p_of(scores[row, column])

    def finding(self, rows: slice) -> Finding:
        row, column, score, p = self._peak(rows)
        own = [x["p"] for runs in self._runs[rows] for x in runs]
        # The runs' own tests are sharper, and the pooled wave finds what no single run shows.
        p = own[0] if len(own) == 1 else min(2 * min(p, combined_p(own)), 1)
        _, variance, weight = self._sums[rows, row, :, column].sum(axis=0)
        error_uv = math.sqrt(variance) / (weight + 1e-12)
        text = (
            f"{abs(score) * error_uv:.1f} ± {error_uv:.1f} µV at {1000 * _TIMES_S[column]:.0f} ms, "
            f"{'positive' if score > 0 else 'negative'} at {self._electrodes[row]}"
        )
        return Finding(own, p, text)

    def pooled(self, rows: slice, n_days: int, usual: slice) -> tuple[Floats, ...]:
        row, column, score, _ = self._peak(usual)
        sums = _pool(self._sums[rows, row], self._days[rows], n_days)
        waves, variances, weights = np.moveaxis(sums, 1, 0)
        waves_uv = np.sign(score) * waves / np.where(weights > 1e-9, weights, np.nan)
        is_near = abs(_TIMES_S - _TIMES_S[column]) <= _NEAR_USUAL_S
        peaks, each = np.where(is_near, waves_uv, -np.inf).argmax(axis=1), np.arange(len(sums))
        before, peak_uv, after = (
            waves_uv[each, np.clip(peaks + step, 0, len(_TIMES_S) - 1)] for step in (-1, 0, 1)
        )
        # The top of the parabola through three samples, which are 31 ms apart.
        shifts = (after - before) / np.maximum(2 * (2 * peak_uv - before - after), 1e-9)
        latencies_s = np.interp(peaks + shifts.clip(-0.5, 0.5), range(len(_TIMES_S)), _TIMES_S)
        is_clear = peak_uv * weights[:, 0] >= _PEAK_Z * np.sqrt(abs(variances[each, peaks]))
        return peak_uv, np.where(is_clear, 1000 * latencies_s, np.nan)


class _SteadyState:
    """Power over noise is followed, since a sound that jitters leaves no phase coherence."""

    measures: tuple[Indicator, ...] = (_measure("assr_snr_db", "40 Hz strength", " dB", 1),)

    def __init__(self, by_day: _ByDay) -> None:
        self._days, self._runs = _ordinals(by_day), list(by_day.values())
        self._sums = np.array(
            [
                [sum(x["trials"] * x[name] for x in runs) for name in ("snr", "phase_coherence")]
                + [sum(x["trials"] for x in runs)]
                for runs in self._runs
            ],
            float,
        )

    def finding(self, rows: slice) -> Finding:
        own = [x["p"] for runs in self._runs[rows] for x in runs]
        snr, coherence, trials = self._sums[rows].sum(axis=0)
        text = (
            f"{_db(snr / trials):.1f} dB above the noise, phase coherence {coherence / trials:.2f}"
        )
        return Finding(own, combined_p(own), text)

    def pooled(self, rows: slice, n_days: int, usual: slice) -> tuple[Floats, ...]:
        snr, _, trials = _pool(self._sums[rows], self._days[rows], n_days).T
        return (_db(snr / trials),)


def _db(ratio: Floats) -> Floats:
    return np.asarray(10 * np.log10(np.maximum(ratio, 1e-3)))


def _ordinals(by_day: _ByDay) -> Floats:
    return np.array([day.toordinal() for day in by_day], float)


def _pool(sums: Floats, days: Floats, n_days: int) -> Floats:
    """Adds to each day's row those before it. NaN until there are `n_days` since a break."""
    pooled = np.full_like(sums, np.nan)
    if len(sums) >= n_days:
        breaks = np.cumsum(np.diff(days, prepend=0) > LONGEST_BREAK_DAYS)
        is_whole = breaks[n_days - 1 :] == breaks[: len(breaks) - n_days + 1]
        totals = np.lib.stride_tricks.sliding_window_view(sums, n_days, axis=0).sum(axis=-1)
        pooled[n_days - 1 :][is_whole] = totals[is_whole]
    return pooled


_KINDS: dict[str, Callable[[_ByDay], _Runs]] = {"oddball": _Oddball, "assr": _SteadyState}
MEASURES = (*_Oddball.measures, *_SteadyState.measures)


def measured_runs(sittings: Sequence[Entry], kind: str) -> list[Entry]:
    """The runs of one kind, less those of `assr` that played no 40 Hz sound."""
    return [x for x in sittings if x.kind == kind and (not x.is_usable or "p" in x.fields)]


def evoked_trend(sittings: Sequence[Entry], kind: str) -> Trend:
    """Follows each measure of `oddball` or `assr` through its runs among `sittings`."""

    def tracks(by_day: _ByDay) -> list[Track]:
        runs, days = _KINDS[kind](by_day), list(by_day)
        trials = [slice(n, n + TRIAL_DAYS) for n in range(0, len(days), TRIAL_DAYS)]
        first = next((rows.start for rows in trials if runs.finding(rows).has_response), None)
        responding = [slice(first, x.stop) for x in trials if first is not None and x.stop > first]
        return [_track(runs, index, days, responding) for index in range(len(runs.measures))]

    return trend_of(measured_runs(sittings, kind), tracks)


def latest_finding(sittings: Sequence[Entry], kind: str) -> Finding | None:
    """Of the last recent days with a usable run on the newest device, up to the largest pool."""
    usable = [x for x in measured_runs(sittings, kind) if x.is_usable]
    if not usable:
        return None
    device, by_day = Device.of(usable[-1].fields), _ByDay()
    for run in usable:
        if Device.of(run.fields) == device:
            by_day.setdefault(local_day(run), []).append(run.fields)
    days = recent_days(sorted(by_day), max(by_day))[-POOLS_DAYS[-1] :]
    return _KINDS[kind]({day: by_day[day] for day in days}).finding(slice(None))


def _track(runs: _Runs, index: int, days: list[date], responding: Sequence[slice]) -> Track:
    indicator, pooling = runs.measures[index], Pooling(1, None, is_reliable=False)
    if not responding:
        return Track(indicator, (), (), None, 0, 0, (), pooling)
    for usual in responding:
        pooling, tolerance = _pooling(runs, index, usual)
        if pooling.is_reliable:
            break
    rows = slice(usual.start if pooling.is_reliable else 0, None)
    values = runs.pooled(rows, pooling.days, usual)[index]
    is_known = np.isfinite(values)
    known = [day for day, kept in zip(days[rows], is_known, strict=True) if kept]
    if not pooling.is_reliable:
        return Track(indicator, known, values[is_known].tolist(), None, 0, 0, (), pooling)
    track = follow(replace(indicator, min_spread=tolerance), known, values[is_known].tolist())
    return replace(track, pooling=pooling)


def _pooling(runs: _Runs, index: int, rows: slice) -> tuple[Pooling, float]:
    """The smallest pool that is reliable on these days, or else the largest, and the tolerance."""
    pooling, tolerance = Pooling(1, None, is_reliable=False), 0.0
    for n_days in POOLS_DAYS:
        values = runs.pooled(rows, n_days, rows)[index]
        if len(values) < _FEWEST_POOLS * n_days:
            break
        steps = values[n_days:] - values[:-n_days]
        steps = steps[np.isfinite(steps)]
        # Where many pools have no value, the others are the lucky ones.
        if len(steps) < 0.75 * (len(values) - 2 * n_days + 1):
            continue
        error = math.sqrt(np.mean(steps**2) / 2)
        tolerance = runs.measures[index].min_spread or _SIZE_TOLERANCE * float(np.nanmean(values))
        pooling = Pooling(
            n_days, error, len(values) == rows.stop - rows.start and error < tolerance
        )
        if error < tolerance:
            break
    return pooling, tolerance

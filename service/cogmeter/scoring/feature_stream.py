"""The kind `features`: band power by electrode, and published indices. It needs no model.

Power is by Welch's method, on the cleaned signal in the amplifier's reference. The indices are
measurements, and no validated state. docs/features.md has their formulas and sources.
"""

import logging
import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import chain, combinations, islice

import numpy as np

from cogmeter.dsp.filters import HOP_S, HOP_SAMPLES, HOPS_PER_SECOND, RingBuffer, bandwidth_hz
from cogmeter.dsp.preprocessing import Hop
from cogmeter.dsp.quality import MOVEMENT, MUSCLE, NOISE, SCALE
from cogmeter.eeg import Bools, Floats, Message, SignalInfo
from cogmeter.errors import UserError
from cogmeter.features.extractor import Band, BandSpectra
from cogmeter.features.windows import FIRST_WINDOW_HOPS, SlidingPool
from cogmeter.features.wsst import WsstExtractor, WsstSettings
from cogmeter.scoring.feature_options import BANDS_HZ, EXTRAS, FeatureOptions
from cogmeter.scoring.scorer import Estimate

log = logging.getLogger(__name__)

KIND = "features"
INDICES = ("frontal_theta_parietal_alpha", "engagement", "fatigue", "blinks_per_minute")
FRONTAL, PARIETAL = ("Fz", "F3", "F4"), ("Pz", "P3", "P4", "P7", "P8")
_INDEX_BANDS = ("theta", "alpha", "beta")
_WSST_RANGE_HZ = (2.0, 64.0)
_RECENT_HOPS = 2 * HOPS_PER_SECOND
_TOLERATED_BAD_HOPS = 2
_BLINK_HOPS, _FEWEST_BLINK_HOPS = 60 * HOPS_PER_SECOND, 10 * HOPS_PER_SECOND
_DECIMALS = 4


class _BandMeasure:
    """The mean of a summary, (n_bands, ...), over the clean segments of a sliding window."""

    def __init__(
        self,
        bands: Sequence[str],
        summarise: Callable[[Floats], Floats],
        segment_hops: int,
        window_hops: int,
    ) -> None:
        self._bands, self._summarise = bands, summarise
        self._segment_hops, self._n_slots = segment_hops, window_hops - segment_hops + 1

    def restart(self, n_channels: int) -> None:
        self._pool = SlidingPool(self._n_slots, n_channels)

    def push(self, signal: RingBuffer, usable: Bools) -> None:
        """`usable` is (n_hops, n_channels), up to the newest hop in `signal`."""
        whole = np.logical_and.reduce(usable[-self._segment_hops :])
        segment_uv = signal.newest(self._segment_hops * HOP_SAMPLES)
        self._pool.advance(self._summarise(segment_uv) if whole.any() else None, whole)

    def by_band(self, is_good: Bools) -> dict[str, Floats]:
        """With NaN for an electrode that is left out. Empty if all are."""
        pooled = self._pool.pooled()
        if pooled is None or not (usable := pooled.usable & is_good).any():
            return {}
        kept = usable if pooled.mean.ndim == 2 else np.outer(usable, usable)
        return dict(zip(self._bands, np.where(kept, pooled.mean, np.nan), strict=True))


def _measures(
    options: FeatureOptions, bands_hz: dict[str, Band], n_channels: int
) -> dict[str, _BandMeasure]:
    """By field. `bands_hz` are those that the source delivers."""
    window_hops = round(options.window_s * HOPS_PER_SECOND)
    # Segments of 2 s keep the bands apart better. In a short window, an artefact would spoil all.
    segment_hops = HOPS_PER_SECOND * (2 if options.window_s >= 4 else 1)
    spectra = BandSpectra(list(bands_hz.values()), segment_hops * HOP_SAMPLES)
    measures = {"power_uv2": _BandMeasure([*bands_hz], spectra.power, segment_hops, window_hops)}
    if "covariance" in options.extras:
        measures[EXTRAS["covariance"]] = _BandMeasure(
            [*bands_hz], spectra.covariance, segment_hops, window_hops
        )
    wsst_hz = {
        name: band
        for name, band in bands_hz.items()
        if name in options.bands_hz and _is_in_wsst_range(band)
    }
    if "wsst" in options.extras and wsst_hz:
        wsst = WsstExtractor(WsstSettings(bands_hz=tuple(wsst_hz.values())), n_channels)
        measures[EXTRAS["wsst"]] = _BandMeasure(
            [*wsst_hz], wsst.summarise, wsst.segment_hops, window_hops
        )
    return measures


def _is_in_wsst_range(band: Band) -> bool:
    return _WSST_RANGE_HZ[0] <= band[0] and band[1] <= _WSST_RANGE_HZ[1]


class FeatureStream:
    """Turns one session's hops into `features` estimates, at the same hops as `workload`."""

    def __init__(self, options: FeatureOptions, info: SignalInfo, per_second: int) -> None:
        self._options, self._channels = options, info.channels
        wanted_hz = {**{name: BANDS_HZ[name] for name in _INDEX_BANDS}, **options.bands_hz}
        bands_hz = {name: x for name, x in wanted_hz.items() if x[1] <= bandwidth_hz(info)}
        if not bands_hz:
            raise UserError(
                f"this source delivers EEG up to {bandwidth_hz(info):g} Hz, which is below every "
                "band. Check `bandwidth_hz` in its profile, or give --feature-bands."
            )
        self._measures = _measures(options, bands_hz, len(info.channels))
        self._signal = RingBuffer(_RECENT_HOPS * HOP_SAMPLES, len(info.channels))
        self._frontal, self._parietal = (np.isin(info.channels, x) for x in (FRONTAL, PARIETAL))
        self._hops_per_estimate = HOPS_PER_SECOND // per_second
        self._first_hops = min(FIRST_WINDOW_HOPS, round(options.window_s * HOPS_PER_SECOND))
        self._has_estimated = False
        self._restart()
        if beyond := [name for name in options.bands_hz if name not in bands_hz]:
            log.warning(
                "This source delivers EEG up to %.0f Hz, so these bands are null: %s. "
                "--feature-bands sets other edges.",
                *(bandwidth_hz(info), ", ".join(beyond)),
            )
        outside = [name for name, x in options.bands_hz.items() if not _is_in_wsst_range(x)]
        if outside and "wsst" in options.extras:
            log.info(
                "WSST power is measured from %g to %g Hz, so it is null for: %s.",
                *(*_WSST_RANGE_HZ, ", ".join(outside)),
            )

    def _restart(self) -> None:
        self._n_hops = 0
        self._usable: Bools = np.zeros((_RECENT_HOPS, len(self._channels)), bool)
        self._problems: deque[str | None] = deque(maxlen=_RECENT_HOPS)
        self._blinks: deque[int | None] = deque(maxlen=_BLINK_HOPS)
        for measure in self._measures.values():
            measure.restart(len(self._channels))

    def push(self, hop: Hop) -> list[Estimate]:
        if hop.is_first:
            self._restart()
        self._n_hops += 1
        problem = _problem_of(hop)
        self._problems.append(problem)
        self._usable = np.concatenate((self._usable[1:], [hop.quality.usable & (not problem)]))
        self._signal.extend(hop.samples_uv)
        for measure in self._measures.values():
            measure.push(self._signal, self._usable)
        problems = [each for each in self._problems if each]
        is_disturbed = len(problems) > _TOLERATED_BAD_HOPS
        self._blinks.append(None if is_disturbed else hop.n_blinks)
        is_starting = not self._has_estimated and self._n_hops < self._first_hops
        if self._n_hops % self._hops_per_estimate or (is_starting and not is_disturbed):
            return []
        self._has_estimated = True
        recent = self._usable[-min(self._n_hops, _RECENT_HOPS) :]
        is_good = recent.sum(axis=0) >= len(recent) - _TOLERATED_BAD_HOPS
        fields = self._options.withheld(self._channels, "ok", None)
        fields["quality"] = round(float(recent.mean()), 3)
        if measured := ({} if is_disturbed else self._measure(is_good)):
            return [Estimate(hop.newest_time_s, fields | measured)]
        reason = problems[-1] if problems else "gathering clean signal"
        return [Estimate(hop.newest_time_s, fields | {"state": "poor_signal", "reason": reason})]

    def _measure(self, is_good: Bools) -> Message:
        found = {field: measure.by_band(is_good) for field, measure in self._measures.items()}
        if not found["power_uv2"]:
            return {}
        fields: Message = {"indices": self._indices(found["power_uv2"])}
        for field in ("power_uv2", *(EXTRAS[name] for name in self._options.extras)):
            by_band = found.get(field, {})
            shape = (len(self._channels),) * (2 if field == EXTRAS["covariance"] else 1)
            fields[field] = {
                name: _as_lists(by_band[name] if name in by_band else np.full(shape, np.nan))
                for name in self._options.bands_hz
            }
        return fields

    def _indices(self, power_uv2: dict[str, Floats]) -> Message:
        is_good = ~np.isnan(next(iter(power_uv2.values())))

        def mean(band: str, electrodes: Bools) -> float:
            values = power_uv2[band][electrodes].tolist() if band in power_uv2 else []
            return sum(values) / len(values) if values else math.nan

        theta, alpha, beta = (mean(band, is_good) for band in _INDEX_BANDS)
        frontal_theta = mean("theta", is_good & self._frontal)
        values = (
            _ratio(frontal_theta, mean("alpha", is_good & self._parietal)),
            _ratio(beta, alpha + theta),
            _ratio(theta + alpha, beta),
            self._blinks_per_minute(),
        )
        return dict(zip(INDICES, values, strict=True))

    def _blinks_per_minute(self) -> float | None:
        """Over those hops of the last minute in which a blink would have been seen."""
        counts = [count for count in self._blinks if count is not None]
        recent = islice(reversed(self._blinks), _RECENT_HOPS)
        if len(counts) < _FEWEST_BLINK_HOPS or all(count is None for count in recent):
            return None
        return round(60 * sum(counts) / (len(counts) * HOP_S), 1)


def _problem_of(hop: Hop) -> str | None:
    """A model needs most of its electrodes, but one bad lead does not spoil another's power."""
    quality = hop.quality
    if quality.problem is None:
        return None
    may_spread = quality.faults[[MUSCLE, MOVEMENT, SCALE, NOISE]].any()
    return quality.problem if may_spread or quality.usable.mean() < 0.5 else None


def _ratio(above: float, below: float) -> float | None:
    return float(f"{above / below:.5g}") if below > 0 and math.isfinite(above) else None


def _as_lists(values: Floats) -> list[object]:
    rounded, is_missing = values.round(_DECIMALS), np.isnan(values)
    if is_missing.any():
        rounded = rounded.astype(object)
        rounded[is_missing] = None
    return list(rounded.tolist())


def feature_columns(message: Message, *, covariances: bool = True) -> dict[str, float | None]:
    """A message's numbers by flat names, such as `Fz_theta`, for tables and LSL.

    The names and their order depend only on the options and the electrodes, and not on the state.
    """
    channels, bands = tuple(message["channels"]), tuple(message["bands_hz"])
    columns: dict[str, float | None] = {}
    for field, suffix in (("power_uv2", ""), (EXTRAS["wsst"], "_wsst")):
        if field in message:
            names = _column_names(channels, bands, suffix)
            values = chain(*message[field].values()) if message[field] else [None] * len(names)
            columns.update(zip(names, values, strict=True))
    columns |= message["indices"] or dict.fromkeys(INDICES)
    if covariances and EXTRAS["covariance"] in message:
        matrices = message[EXTRAS["covariance"]]
        for band in bands:
            for (row, first), (column, second) in combinations(enumerate(channels), 2):
                value = matrices[band][row][column] if matrices else None
                columns[f"{first}_{second}_{band}_covariance"] = value
    return columns


@lru_cache(maxsize=64)
def _column_names(channels: tuple[str, ...], bands: tuple[str, ...], suffix: str) -> list[str]:
    return [f"{channel}_{band}{suffix}" for band in bands for channel in channels]

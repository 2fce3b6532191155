"""Resting EEG: a sitting's cross-spectra, its indicators, and the features of resting models.

Live scoring and training both gather a sitting with `SittingSpectra`.

Spectra come from 2 s Hann segments, one a second, that pass the quality checks. Of a large cap, the
electrodes nearest to the 19 sites of the 10-20 system are used. An electrode outside the regions
joins the nearest, and `all` is the mean of the regions that have electrodes. The alpha peak is the
rearmost electrodes' peak over the 1/f background, from 6 to 13 Hz.
"""

from abc import abstractmethod
from collections import Counter, deque
from collections.abc import Sequence
from itertools import compress
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from cogmeter.dsp.filters import HOP_S, HOP_SAMPLES, HOPS_PER_SECOND, WORKING_RATE_HZ, taper
from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Bools, Floats, Message
from cogmeter.electrodes import distances_deg, positions
from cogmeter.features.extractor import Band, Features
from cogmeter.features.wakefulness import LeftOut, find_left_out
from cogmeter.features.windows import GrowingPool, Pooled

# Gathering the spectra.

WANTED_CLEAN_S = 180
FEWEST_CLEAN_S = 30
LONGEST_S = 300
HIGHEST_HZ = 30.0

_MOST_ELECTRODES = 32  # a sitting keeps a spectrum for every pair
_SEGMENT_HOPS = 2 * HOPS_PER_SECOND
_N_SAMPLES = _SEGMENT_HOPS * HOP_SAMPLES
FREQUENCIES_HZ = np.arange(0, HIGHEST_HZ, WORKING_RATE_HZ / _N_SAMPLES)
_TAPER = taper("hann", _N_SAMPLES)[:, None]
_TAPER *= np.sqrt(2 / (_N_SAMPLES * np.sum(_TAPER**2)))


class Spectra(NamedTuple):
    """A sitting's cross-spectra of the good electrodes, against their average reference."""

    channels: tuple[str, ...]
    cross_uv2: NDArray[np.complex128]
    """(n_frequencies, n_channels, n_channels)"""
    clean_s: int
    quality: float

    def in_bands(self, bands_hz: Sequence[Band]) -> NDArray[np.complex128]:
        """The cross-spectra added up in each band, (n_bands, n_channels, n_channels) in µV².

        A band includes its lower edge, but not its upper edge.
        """
        inside = np.array([(a <= FREQUENCIES_HZ) & (b > FREQUENCIES_HZ) for a, b in bands_hz])
        return np.asarray(np.tensordot(inside, self.cross_uv2, 1))

    def power(self, bands_hz: Sequence[Band]) -> Floats:
        """The power in each band, (n_bands, n_channels) in µV². Edges are as in `in_bands`."""
        return np.asarray(self.in_bands(bands_hz).diagonal(0, 1, 2).real + 1e-9)


class _Segment(NamedTuple):
    spectrum: NDArray[np.complex128]
    """(n_frequencies, n_channels)"""
    usable: Bools
    rear_power_uv2: Floats
    """(2, n_frequencies): against the average reference, and as recorded."""
    has_blink: bool


def _rearmost(channels: Sequence[str]) -> Bools:
    forward = positions(channels)[:, 1]
    return np.asarray(forward <= forward.min() + 0.4)


class SittingSpectra:
    """Welch's method on clean 2 s segments, one a second. Its clock starts with the first.

    Segments with open eyes or drowsiness are left out. Later ones can change which those are, so
    each one's spectrum is kept, for `LONGEST_S` at most. `columns` gives the place of each of
    `channels` in a hop.

    References
    ----------
    Welch 1967, "The use of fast Fourier transform for the estimation of power spectra".
    """

    def __init__(self, channels: Sequence[str], columns: Sequence[int]) -> None:
        self._channels, self._columns = np.array(channels), list(columns)
        self._hops: deque[Hop] = deque(maxlen=_SEGMENT_HOPS)
        self._hops_since_segment = 0
        self._is_rear = _rearmost(channels)
        self._segments: list[_Segment] = []
        self._left_out = LeftOut(np.zeros(0, bool), np.zeros(0, bool))
        self._pool: GrowingPool | None = None
        self._problems: Counter[str] = Counter()
        self.clean_s = 0
        """With the seconds that are left out."""
        self.elapsed_s = 0.0

    @property
    def left_out(self) -> dict[str, int]:
        """The clean seconds that are not used: `eyes_open_s` and `drowsy_s`."""
        eyes_open, drowsy = self._judged()
        return {"eyes_open_s": int(eyes_open.sum()), "drowsy_s": int(drowsy.sum())}

    @property
    def used_s(self) -> int:
        return self.clean_s - sum(self.left_out.values())

    @property
    def is_over(self) -> bool:
        has_enough = self.clean_s >= WANTED_CLEAN_S and self.used_s >= WANTED_CLEAN_S
        return has_enough or self.elapsed_s >= LONGEST_S

    def push(self, hop: Hop, *, is_timed: bool = False) -> None:
        """Adds a hop if it is clean, and otherwise counts its problem.

        With `is_timed`, the clock runs even before there has been any clean signal.
        """
        self.elapsed_s += HOP_S * (is_timed or self.clean_s > 0)
        self._hops_since_segment += 1
        if hop.is_first or hop.quality.problem:
            self._hops.clear()
        if hop.quality.problem:
            if self.elapsed_s or len(self._problems) < 100:  # a headset may lie idle for days
                self._problems[hop.quality.problem] += 1
            return
        self._hops.append(hop)
        if len(self._hops) == _SEGMENT_HOPS and self._hops_since_segment >= HOPS_PER_SECOND:
            self._add_segment()

    def _add_segment(self) -> None:
        segment_uv = np.vstack([hop.samples_uv[:, self._columns] for hop in self._hops])
        spectrum = np.fft.rfft((segment_uv - segment_uv.mean(axis=0)) * _TAPER, axis=0)
        spectrum = spectrum[: len(FREQUENCIES_HZ)].copy()
        usable: Bools = np.logical_and.reduce([x.quality.usable[self._columns] for x in self._hops])
        is_blinking = np.array([hop.blinking > 0 for hop in self._hops])[-HOPS_PER_SECOND - 1 :]
        has_blink = bool(np.any(is_blinking[1:] & ~is_blinking[:-1]))
        self._segments.append(
            _Segment(spectrum, usable, self._rear_power(spectrum, usable), has_blink)
        )
        self._pool = None
        if not self.elapsed_s:
            self._problems.clear()  # of the time before the headset was on
        self.clean_s += 1
        self._hops_since_segment = 0

    def _rear_power(self, spectrum: NDArray[np.complex128], usable: Bools) -> Floats:
        """A geometric mean, so that an electrode on an artery cannot hide the others' alpha."""
        good = usable if usable.any() else ~usable
        rear = good & self._is_rear if np.any(good & self._is_rear) else good
        referenced = spectrum[:, rear] - spectrum[:, good].mean(axis=1, keepdims=True)
        power_uv2 = abs(np.array([referenced, spectrum[:, rear]])) ** 2 + 1e-9
        return np.asarray(np.exp(np.log(power_uv2).mean(axis=2)))

    def _judged(self) -> LeftOut:
        if len(self._left_out.drowsy) < len(self._segments):
            power_uv2, as_recorded_uv2 = np.stack([x.rear_power_uv2 for x in self._segments], 1)
            has_blink = np.array([x.has_blink for x in self._segments])
            self._left_out = find_left_out(power_uv2, as_recorded_uv2, FREQUENCIES_HZ, has_blink)
        return self._left_out

    def _pooled(self) -> Pooled | None:
        if self._pool is None:
            self._pool = GrowingPool()
            for segment in compress(self._segments, ~np.logical_or(*self._judged())):
                cross = segment.spectrum[:, :, None] * segment.spectrum[:, None, :].conj()
                self._pool.add(np.array([cross.real, cross.imag]), segment.usable)
        return self._pool.pooled()

    def _why_too_little(self, clean_s: int) -> str:
        eyes_open_s, drowsy_s = self.left_out.values()
        if self.clean_s >= FEWEST_CLEAN_S > self.used_s:
            cause = (
                "the eyes seemed to be open: keep them closed until the sitting ends"
                if eyes_open_s >= drowsy_s
                else "the wearer seemed to be drowsy: sit upright, at a more wakeful time of day"
            )
            return f"only {clean_s} s could be used, and {FEWEST_CLEAN_S} s are needed ({cause})"
        is_short = self.elapsed_s < min(FEWEST_CLEAN_S, 2 * clean_s) or not self._problems
        cause = "it was too short" if is_short else self._problems.most_common(1)[0][0]
        return f"only {clean_s} s of clean signal, and {FEWEST_CLEAN_S} s are needed ({cause})"

    def result(self, channels: Sequence[str] | None = None) -> Spectra | str:
        """The spectra so far, or the reason why there are none.

        `channels` limits the electrodes, also those of the average reference. None includes all.
        """
        pooled = self._pooled()
        clean_s = pooled.n_segments if pooled else 0
        if pooled is None or clean_s < FEWEST_CLEAN_S:
            return self._why_too_little(clean_s)
        kept = pooled.usable & np.isin(
            self._channels, self._channels if channels is None else channels
        )
        if kept.sum() < 3:
            return "fewer than three electrodes were good throughout"
        cross = (pooled.mean[0] + 1j * pooled.mean[1])[:, kept][:, :, kept]
        centring = np.eye(kept.sum()) - 1 / kept.sum()
        quality = pooled.usable.mean() * min(clean_s / max(self.elapsed_s, 1), 1)
        names = tuple(self._channels[kept].tolist())
        return Spectra(names, centring @ cross @ centring, clean_s, float(quality))


# Indicators and features from the spectra.

BANDS_HZ = {
    "delta": (1.0, 4.0),
    "theta": (4.0, 8.0),
    "alpha1": (8.0, 10.0),
    "alpha2": (10.0, 12.0),
    "beta": (12.0, 25.0),
}
REGIONS = {
    "frontal": ("Fp1", "Fp2", "F3", "Fz", "F4"),
    "left_temporal": ("F7", "T7", "P7"),
    "central": ("C3", "Cz", "C4"),
    "right_temporal": ("F8", "T8", "P8"),
    "posterior": ("P3", "Pz", "P4", "O1", "O2"),
}
"""Any other electrode belongs with the nearest of these."""
TEN_TWENTY = tuple(name for names in REGIONS.values() for name in names)
_PEAK_RANGE_HZ = (6.0, 13.0)
_PEAK_OVER_BACKGROUND = 1.5
_PEAK_STANDARD_ERRORS = 3.5


def regions_of(channels: Sequence[str]) -> list[str]:
    """The key in `REGIONS` of each standard electrode name."""
    owners = [region for region, names in REGIONS.items() for _ in names]
    # Half-way cases, such as AF7 and PO7, go towards the front or the back of the head.
    distances = distances_deg(channels, TEN_TWENTY) - 0.01 * abs(positions(TEN_TWENTY)[:, 1])
    return [owners[index] for index in distances.argmin(axis=1)]


def covered_regions(channels: Sequence[str]) -> list[str]:
    """The regions that have an electrode, in the order of `REGIONS`."""
    covered = regions_of(channels)
    return [region for region in REGIONS if region in covered]


def _shares_by_region(power: Floats, channels: Sequence[str]) -> dict[str, Floats]:
    """From (n_bands, n_channels)."""
    shares, regions = power / power.sum(axis=0), np.array(regions_of(channels))
    return {x: shares[:, regions == x].mean(axis=1) for x in REGIONS if x in regions}


def relative_power(spectra: Spectra) -> dict[str, Floats]:
    """For each region that has electrodes, each band's share of the power from 1 to 25 Hz."""
    return _shares_by_region(spectra.power(list(BANDS_HZ.values())), spectra.channels)


def peak_alpha_hz(spectra: Spectra) -> float | None:
    """The rearmost electrodes' peak over the 1/f background; None where there is no clear one."""
    power = spectra.cross_uv2.diagonal(0, 1, 2).real[:, _rearmost(spectra.channels)]
    log_power = np.log(np.convolve(power.mean(axis=1), [0.25, 0.5, 0.25], "same") + 1e-9)
    hz = FREQUENCIES_HZ
    flanks = ((hz >= 2) & (hz <= 5)) | ((hz >= 15) & (hz <= 28))
    background = np.polyfit(np.log(hz[flanks]), log_power[flanks], 1)
    excess = log_power - np.polyval(background, np.log(np.maximum(hz, 0.5)))
    inside = np.flatnonzero((hz >= _PEAK_RANGE_HZ[0]) & (hz <= _PEAK_RANGE_HZ[1]))
    peak = inside[excess[inside].argmax()]
    before, top, after = excess[peak - 1 : peak + 2]
    # A short sitting's spectrum is rough, so chance alone makes higher peaks.
    least = max(np.log(_PEAK_OVER_BACKGROUND), _PEAK_STANDARD_ERRORS / np.sqrt(spectra.clean_s))
    if top < least or top <= max(before, after):
        return None
    return float(hz[peak] + hz[1] * (before - after) / (2 * (before - 2 * top + after)))


def indicators(spectra: Spectra) -> Message:
    """The `features` of a `rest` message: relative power, theta over alpha, and the alpha peak."""
    by_region = relative_power(spectra)
    overall = np.mean(list(by_region.values()), axis=0)
    shares = dict(zip(BANDS_HZ, overall.tolist(), strict=True))
    peak_hz = peak_alpha_hz(spectra)
    return {
        "relative_power": {
            name: dict(zip(BANDS_HZ, values.round(4).tolist(), strict=True))
            for name, values in {"all": overall, **by_region}.items()
        },
        "theta_alpha_ratio": round(shares["theta"] / (shares["alpha1"] + shares["alpha2"]), 4),
        "peak_alpha_hz": peak_hz and round(peak_hz, 2),
        "clean_s": spectra.clean_s,
        "electrodes": list(spectra.channels),
    }


class RestSettings(Features):
    """Features of a whole sitting."""

    kind: ClassVar[str] = "rest"
    most_delta_share: float = Field(default=1.0, gt=0, le=1)
    """A sitting with more of its power under 4 Hz is unlike the training data, and is not classed.
    Raw signal from dry electrodes can drift that much, which would read as disease."""

    def has_too_much_delta(self, spectra: Spectra) -> bool:
        """Whether a sitting's spectra, on a layout's electrodes, are over `most_delta_share`."""
        delta_share, *_ = np.mean(list(relative_power(spectra).values()), axis=0)
        return bool(delta_share > self.most_delta_share)

    @model_validator(mode="after")
    def _check_bands(self) -> Self:
        if self.highest_hz > HIGHEST_HZ:
            raise ValueError(f"a sitting's spectra end at {HIGHEST_HZ:g} Hz")
        return self

    def check_layout(self, channels: Sequence[str]) -> None:
        if len(channels) > _MOST_ELECTRODES:
            raise ValueError(f"a resting model's layout has {_MOST_ELECTRODES} electrodes at most")

    @abstractmethod
    def features(self, spectra: Spectra, channels: Sequence[str]) -> Floats:
        """A sitting's features, of `shape(channels)`. `spectra` may lack a few of `channels`."""


class RegionalPower(RestSettings):
    """Each band's share of the power, (n_bands, n_regions), for the regions that have electrodes.
    An absent electrode takes its nearest neighbour's."""

    type: Literal["regional-power"] = "regional-power"

    def shape(self, channels: Sequence[str]) -> tuple[int, ...]:
        return (len(self.bands_hz), len(covered_regions(channels)))

    def features(self, spectra: Spectra, channels: Sequence[str]) -> Floats:
        nearest = distances_deg(channels, spectra.channels).argmin(axis=1)
        shares = _shares_by_region(spectra.power(self.bands_hz)[:, nearest], channels)
        return np.column_stack(list(shares.values()))


class PowerAndCoherence(RestSettings):
    """Log band power less its overall mean, (n_bands, n_channels); then the magnitude of
    coherency, (n_bands, n_pairs). An absent electrode takes its nearest neighbour's power, and
    its pairs the band's mean."""

    type: Literal["power-coherence"] = "power-coherence"

    def shape(self, channels: Sequence[str]) -> tuple[int, ...]:
        return (len(self.bands_hz) * len(channels) * (len(channels) + 1) // 2,)

    def features(self, spectra: Spectra, channels: Sequence[str]) -> Floats:
        nearest = distances_deg(channels, spectra.channels).argmin(axis=1)
        power = spectra.power(self.bands_hz)[:, nearest]
        rows, columns = np.triu_indices(len(channels), 1)
        cross = spectra.in_bands(self.bands_hz)[:, nearest[rows], nearest[columns]]
        coherency = abs(cross) / np.sqrt(power[:, rows] * power[:, columns])
        present = np.isin(channels, spectra.channels)
        is_real = present[rows] & present[columns]
        coherency[:, ~is_real] = coherency[:, is_real].mean(axis=1, keepdims=True)
        return np.concatenate([(np.log(power) - np.log(power).mean()).ravel(), coherency.ravel()])

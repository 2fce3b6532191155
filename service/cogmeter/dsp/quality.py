"""Signal quality: each electrode's faults in a hop, and whether the rest of the hop can be used.

- missing: over a fifth of the samples are lost, as NaN, runs of zeros or a gap.
- flat: the signal moves less than 0.5 µV.
- railing: it reaches the profile's rail, or clips at any level.
- mains: hum is above 2 mV, or above 100 µV and ten times the other electrodes'. Less is notched
  out, unless it changes fast enough to get past the notch, or the electrode is flat without it.
- muscle: the signal above 28 Hz is three times the baseline's (twice, if on a third of the
  electrodes), or above 25 µV, or above 15 µV and six times the other electrodes'.
- movement: with blinks removed, it swings four times as far as in the baseline and over 160 µV, or
  over 400 µV.
- scale: from the start, most electrodes have both too much fast and too much slow signal, or all
  are nearly flat but not constant.
- contact: the device itself reports that the electrode has none.
- noise: it holds noise with no EEG in it. `dsp.contact` finds this and the one before.

A hop can spare a third of its electrodes for bad contact, and two (an eighth of a large cap) for
muscle or movement. A headset with fewer than six can spare one. With more, the hop enters neither
window nor baseline. A third spoilt hop makes the state `poor_signal`, until 2 s pass without one.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from cogmeter.dsp.filters import HOP_SAMPLES, HOPS_PER_SECOND, WORKING_RATE_HZ, taper
from cogmeter.eeg import Bools, Floats

# Faults of single electrodes.

FAULTS = ("missing", "flat", "railing", "mains", "muscle", "movement", "scale", "contact", "noise")
MISSING, FLAT, RAILING, MAINS, MUSCLE, MOVEMENT, SCALE, CONTACT, NOISE = range(len(FAULTS))

_LOST_SHARE = 0.2  # one lost Muse packet passes
_FLAT_UV = 0.5  # peak to peak; amplifier noise alone is more
_STUCK_SHARE = 0.15
_STUCK_SWING_UV = 200.0
# The notch copes with hundreds of µV on all electrodes. Far more on one means poor contact.
_MAINS_UV = 2000.0
_MAINS_OUTLIER_UV, _MAINS_OUTLIER_RATIO = 100.0, 10.0
_MAINS_ALONE_UV = 5.0


def contact_faults(
    raw_uv: Floats,
    lost: Bools | None,
    resampled_uv: Floats,
    looks_like_muscle: Bools,
    rail_uv: float | None,
    filtered_uv: Floats,
) -> Bools:
    """Finds the faults that need no baseline: missing, flat, railing and mains.

    Parameters
    ----------
    raw_uv
        (n_raw_samples, n_channels): one hop at the source's rate, with lost values filled in.
    lost
        Of the same shape, True where a value was lost; or None if none was.
    resampled_uv
        (HOP_SAMPLES, n_channels): the same hop at the working rate, before the notch.
    looks_like_muscle
        (n_channels,), from `ArtefactDetector.has_muscle`.
    rail_uv
        The magnitude at which the amplifier clips, where known.
    filtered_uv
        As `resampled_uv`, after the notch.

    Returns
    -------
    ndarray
        (len(FAULTS), n_channels) of bool.
    """
    faults = np.zeros((len(FAULTS), raw_uv.shape[1]), bool)
    lowest_uv, highest_uv = np.minimum.reduce(raw_uv), np.maximum.reduce(raw_uv)
    swing_uv = highest_uv - lowest_uv
    if rail_uv is not None:
        faults[RAILING] = np.maximum(-lowest_uv, highest_uv) >= 0.99 * rail_uv
    (wide,) = (swing_uv > _STUCK_SWING_UV).nonzero()
    if len(wide):  # perhaps clipping, at a rail that the profile does not know
        stuck = [(raw_uv[:, wide] == x[wide]).mean(axis=0) for x in (lowest_uv, highest_uv)]
        faults[RAILING, wide] |= np.maximum(*stuck) > _STUCK_SHARE
    faults[FLAT] = (swing_uv < _FLAT_UV) & ~faults[RAILING]
    mains_uv = np.sqrt(((_mains_basis() @ resampled_uv) ** 2).sum(axis=0))
    if (most_uv := mains_uv.max()) > _MAINS_OUTLIER_UV:
        outlier_uv = max(_MAINS_OUTLIER_UV, _MAINS_OUTLIER_RATIO * float(np.median(mains_uv)))
        faults[MAINS] = mains_uv > min(outlier_uv, _MAINS_UV)
        # Strong hum that changes gets past the notch, and would be taken for muscle.
        faults[MAINS] |= looks_like_muscle & (mains_uv > _MAINS_UV / 4)
    if most_uv > _MAINS_ALONE_UV:  # Hum hides an electrode that is flat otherwise.
        faults[MAINS] |= (mains_uv > _MAINS_ALONE_UV) & (np.ptp(filtered_uv, axis=0) < _FLAT_UV)
    if lost is not None:
        faults[MISSING] = lost.mean(axis=0) > _LOST_SHARE
        faults[FLAT:, faults[MISSING]] = False
    return faults


class AdaptiveThreshold:
    """Compares a measure with this wearer's median in the baseline, electrode by electrode.

    The limit is `ratio` times that median, between `floor` and `ceiling` in the measure's unit. The
    ceiling alone guards the first seconds, and keeps a wearer who clenches throughout from setting
    the norm.
    """

    def __init__(self, n_channels: int, ratio: float, floor: float, ceiling: float) -> None:
        self._ratio, self._floor, self._ceiling = ratio, floor, ceiling
        self._history: deque[Floats] = deque(maxlen=60 * HOPS_PER_SECOND)
        self._n_learnt = 0
        self._limits = np.full(n_channels, ceiling)

    def excess(self, values: Floats) -> Floats:
        """One hop's values, (n_channels,), each over its limit. Above 1 is a fault."""
        return np.asarray(values / self._limits)

    def learn(self, values: Floats, usable: Bools) -> None:
        """Adds a baseline hop, with both arrays (n_channels,). The limits follow once a second."""
        self._history.append(np.where(usable, values, np.inf))
        self._n_learnt += 1
        if self._n_learnt % HOPS_PER_SECOND == 0:
            ordered = np.sort(self._history, axis=0)
            middle = np.isfinite(ordered).sum(axis=0) // 2
            medians = ordered[middle, np.arange(len(values))]
            self._limits = np.clip(self._ratio * medians, self._floor, self._ceiling)


@cache
def _mains_basis() -> Floats:
    """(4, HOP_SAMPLES): its outputs' norm is the root mean square at 50 and 60 Hz together."""
    hann = taper("hann", HOP_SAMPLES)
    phases = 2 * np.pi * np.outer([50, 60], np.arange(HOP_SAMPLES)) / WORKING_RATE_HZ
    basis = np.vstack([np.cos(phases), np.sin(phases)]) * hann * np.sqrt(2) / hann.sum()
    return np.asarray(basis - basis.mean(axis=1, keepdims=True))


# The quality of a whole hop.

SCALE_ADVICE = (
    "the unit or the scale is the likely cause; correct it at the source, or give --profile a "
    ".toml file with the lines `format = 1` and `signal.uv_per_unit = X`, where X is the true µV "
    "for each unit"
)
ADVICE = {
    "missing": "samples are being lost; bring the headset nearer to its receiver",
    "flat": "add gel or check the lead",
    "railing": "reseat the electrode, and check the reference",
    "mains": "improve the contact, and move away from power cables",
    "muscle": "relax the jaw, neck and forehead",
    "movement": "keep still, and secure the cap and cables",
    "scale": SCALE_ADVICE,
    "contact": "wet or reseat the electrode until the device reports contact",
    "noise": "there is no EEG in it; put the electrode on the skin, and check the reference",
}
_NAMED_ELECTRODES, _NAMED_OFF_HEAD = 6, 16
_RAISED = 0.65  # of the limit for muscle
_OUTLIER_UV, _OUTLIER_RATIO = 15.0, 6.0
_MUSCLE_CEILING_UV, _MOVEMENT_CEILING_UV = 25.0, 400.0
_ALIKE_SHARE = 0.75
_EEG_SWING_RATIO = 8.0  # peak to peak over the fast part; muscle alone has about 5
_CONSTANT_UV = 1e-7  # below EEG in volts, and above the filters' rounding
_VOLTS_UV = 1e-3
_PLAUSIBLE_HOPS = 10 * HOPS_PER_SECOND


@dataclass(frozen=True)
class HopQuality:
    """What can be used of one hop."""

    usable: Bools
    """(n_channels,): the electrodes that are not left out."""
    faults: Bools
    """(len(FAULTS), n_channels)"""
    problem: str | None
    """Why the whole hop cannot be used, and what to do."""
    score: float
    """The share of usable electrodes; 0 with a problem."""


class ArtefactDetector:
    """Finds muscle and movement, and decides what is left out.

    A fault on an electrode or two costs those electrodes. One that has spread comes from the wearer
    and reaches the other electrodes too, so it costs the whole hop.

    `channels` are standard electrode names, in the order of the data. The two measures are each
    (n_channels,): `fast_uv` is the root mean square from 28 to 90 Hz, and `swing_uv` is peak to
    peak, after blinks are removed.
    """

    def __init__(self, channels: Sequence[str]) -> None:
        self._channels = channels
        n_channels = len(channels)
        self._most_left_out = max(n_channels // 3, 2) if n_channels >= 6 else n_channels // 3
        self._most_disturbed = min(max(n_channels // 8, 2), self._most_left_out)
        no_faults = np.zeros((len(FAULTS), n_channels), bool)
        self._clean = HopQuality(np.ones(n_channels, bool), no_faults, None, 1.0)
        self.forget()

    def forget(self) -> None:
        """Drops the limits that were learnt from the baseline."""
        self._n_learnt = 0
        # Root mean square above 28 Hz, and peak to peak once blinks are removed; both in µV.
        self._muscle = AdaptiveThreshold(
            len(self._channels), ratio=3.0, floor=6.0, ceiling=_MUSCLE_CEILING_UV
        )
        self._movement = AdaptiveThreshold(
            len(self._channels), ratio=4.0, floor=160.0, ceiling=_MOVEMENT_CEILING_UV
        )

    def has_muscle(self, fast_uv: Floats) -> Bools:
        """Which electrodes are over their limit for muscle, (n_channels,)."""
        return self._muscle_excess(fast_uv) > 1

    def _muscle_excess(self, fast_uv: Floats) -> Floats:
        excess = self._muscle.excess(fast_uv)
        if fast_uv.max() < _OUTLIER_UV:
            return excess
        # An electrode that is noisy from the start has no quiet baseline to be set against.
        outlier_uv = max(_OUTLIER_UV, _OUTLIER_RATIO * float(np.median(fast_uv)))
        return np.where(fast_uv > outlier_uv, np.inf, excess)

    def assess(self, contact_faults: Bools, fast_uv: Floats, swing_uv: Floats) -> HopQuality:
        """Decides the quality of one hop. `contact_faults` is (len(FAULTS), n_channels)."""
        muscle, movement = self._muscle_excess(fast_uv), self._movement.excess(swing_uv)
        if not np.count_nonzero(contact_faults) and muscle.max() <= _RAISED and movement.max() <= 1:
            return self._clean
        faults = contact_faults.copy()
        in_contact = ~faults.any(axis=0)
        muscle = np.where(in_contact, muscle, 0)
        faults[MUSCLE] = muscle > 1
        # Muscle that is weaker, but on many electrodes at once, is muscle all the same.
        if np.count_nonzero(raised := muscle > _RAISED) > max(2, len(muscle) / 3):
            faults[MUSCLE] = raised
        faults[MOVEMENT] = (movement > 1) & in_contact
        usable = np.asarray(~faults.any(axis=0))
        n_left_out = len(usable) - np.count_nonzero(usable)
        if n_left_out > self._most_left_out or (
            np.count_nonzero(in_contact & ~usable) > self._most_disturbed
        ):
            if self._is_scale_wrong(faults, fast_uv, swing_uv):
                faults[SCALE] = faults[[FLAT, MUSCLE, MOVEMENT]].any(axis=0)
                faults[[FLAT, MUSCLE, MOVEMENT]] = False
            return HopQuality(usable, faults, self._describe(faults, swing_uv), 0.0)
        return HopQuality(usable, faults, None, 1 - n_left_out / len(usable))

    def learn(self, quality: HopQuality, fast_uv: Floats, swing_uv: Floats) -> None:
        """Adapts the limits to a hop of the baseline, for which `assess` gave `quality`."""
        self._n_learnt += 1
        self._muscle.learn(fast_uv, quality.usable)
        self._movement.learn(swing_uv, quality.usable)

    def _is_scale_wrong(self, faults: Bools, fast_uv: Floats, swing_uv: Floats) -> bool:
        """Whether the electrodes are too large or too small alike, and have been from the start.

        Muscle raises only the fast part, and movement only the slow. A wrong scale raises both.
        """
        if self._n_learnt >= _PLAUSIBLE_HOPS:
            return False
        fast, swing = float(np.median(fast_uv)), float(np.median(swing_uv))
        if faults[FLAT].all():
            return self._n_learnt == 0 and fast > _CONSTANT_UV
        is_large = swing > min(_MOVEMENT_CEILING_UV, _EEG_SWING_RATIO * fast)
        return bool(faults[MUSCLE].mean() >= _ALIKE_SHARE and is_large)

    def _describe(self, faults: Bools, swing_uv: Floats) -> str:
        worst = int(faults.sum(axis=1).argmax())
        names = [name for name, found in zip(self._channels, faults[worst], strict=True) if found]
        # Electrodes that are off the head have to be seen to one by one.
        most_named = _NAMED_OFF_HEAD if worst in (CONTACT, NOISE) else _NAMED_ELECTRODES
        where = ", ".join(names) if len(names) <= most_named else f"{len(names)} electrodes"
        if worst == SCALE:
            like = ", as if volts were given as µV" if np.median(swing_uv) < _VOLTS_UV else ""
            return f"the amplitude is implausible on {where} alike{like}: {SCALE_ADVICE}"
        fault = "no contact" if worst == CONTACT else FAULTS[worst]
        return f"{fault} on {where}: {ADVICE[FAULTS[worst]]}"

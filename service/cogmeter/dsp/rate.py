"""Decides the sampling rate of a stream or a file, where its timestamps contradict it.

`overruling_rate_hz` is the decision, and `corrected_rate_hz` measures for it from LSL's stamps.
At a wrong rate the stamps leave the declared clock evenly. Losses make them leave it in steps.
No clock is read, so a replay may run at any speed.

Jitter blurs the two. With more than about 10 ms of it, rates as close as 250 and 256 Hz are told
apart late or never. And a 256 Hz stream that loses one single sample in forty is read as 250 Hz,
unless its stamps are exact.
"""

import numpy as np

from cogmeter.dsp.clock import GAP_S
from cogmeter.eeg import Floats, Ints
from cogmeter.limits import MAX_RATE_HZ, MIN_RATE_HZ

WINDOW_S = 8.0
FIRST_MUSE_RATE_HZ = 220.0

_USUAL_RATES_HZ = np.array(
    [100, 125, 128, 200, FIRST_MUSE_RATE_HZ, 250, 256, 300, 400, 500, 512, 600, 1000, 1024, 1200,
     2000, 2048, 2400, 2500, 4000, 4096, 4800, 5000, 8000, 8192, 10_000, 16_000, 16_384]
)  # fmt: skip
_TOLERANCE = 0.015
"""Rates that differ by a larger share are clearly different. 250 and 256 Hz differ by 0.024."""
_USUAL_WITHIN = 0.01
# A rough measurement is rounded from further off, and must be further off to overrule.
_ROUGH_USUAL_WITHIN = 0.02
_ROUGH_TOLERANCE = 0.05
_SURELY_USUAL_WITHIN = 0.005
_UNUSABLE_FACTOR = 1.5
_HIGH_TRUSTED_AFTER_S = 10.0
_LOW_TRUSTED_AFTER_S = 3.0
"""A backlog can make the rate look high at first, but never low."""

_MOST_WINDOWS = 64
_SHORTEST_S = 1.5
_BLOCK_S = 0.25
_BURST_S = 0.1
_FAR = 0.15
_SCATTER_SPAN_S = 3.0
_FEWEST_ANCHORS = 4
_SCATTER_S = 0.012
_EXACT_SCATTER_S = 0.002
_SCATTER_PER_DRIFT = 0.04
_FASTEST = 4.5
"""Beyond this many times the declared rate, it is a backlog or a replay stamped as it is sent."""


def differs(measured_hz: float, declared_hz: float) -> bool:
    """Whether two rates, in Hz, are clearly different."""
    return abs(measured_hz - declared_hz) > _TOLERANCE * declared_hz


def usual_rate_hz(rate_hz: float, within: float = _USUAL_WITHIN) -> float | None:
    """The rate that amplifiers are built for, if one is within this share of `rate_hz`."""
    nearest_hz = float(_USUAL_RATES_HZ[np.abs(_USUAL_RATES_HZ - rate_hz).argmin()])
    return nearest_hz if abs(nearest_hz - rate_hz) <= within * nearest_hz else None


def nominal_rate_hz(measured_hz: float, *, is_rough: bool = False) -> float:
    """The usual rate that is near, or else the nearest whole number.

    `is_rough` is for a text export, whose stamps are often rounded or given by the packet. Under
    10 Hz its rate is left as it is, because the unit of the stamps may be wrong.
    """
    if is_rough and measured_hz < 10:
        return measured_hz
    within = _ROUGH_USUAL_WITHIN if is_rough else _USUAL_WITHIN
    return usual_rate_hz(measured_hz, within) or float(round(measured_hz))


def overruling_rate_hz(
    measured_hz: float, declared_hz: float, *, is_rough: bool = False
) -> float | None:
    """The rate to read at if this measurement is steady; None if the declared rate holds."""
    rate_hz = nominal_rate_hz(measured_hz, is_rough=is_rough)
    is_unsure = is_rough and not usual_rate_hz(measured_hz, _SURELY_USUAL_WITHIN)
    tolerance = _ROUGH_TOLERANCE if is_unsure else _TOLERANCE
    return rate_hz if abs(rate_hz - declared_hz) > tolerance * declared_hz else None


def is_unusable(measured_hz: float, used_hz: float, signal_s: float) -> bool:
    """Whether so much signal, steady or not, shows that every rhythm would be in the wrong band."""
    ratio = measured_hz / used_hz
    is_trusted = signal_s >= (_HIGH_TRUSTED_AFTER_S if ratio > 1 else _LOW_TRUSTED_AFTER_S)
    return is_trusted and not 1 / _UNUSABLE_FACTOR < ratio < _UNUSABLE_FACTOR


def mean_rate_hz(stamps_s: Floats) -> float:
    """Samples per second, with losses and pauses counted in; infinite if no time passes.

    Where samples are stamped as their burst arrives, whole bursts are counted.
    """
    steps_s = np.diff(stamps_s)
    starts = np.flatnonzero(steps_s * len(steps_s) > 2 * steps_s.sum()) + 1
    if len(starts) >= _FEWEST_ANCHORS and steps_s[starts - 1].sum() > 0.75 * steps_s.sum():
        stamps_s = stamps_s[starts[0] : starts[-1] + 1]
    span_s = float(stamps_s[-1] - stamps_s[0])
    return (len(stamps_s) - 1) / span_s if span_s > 0 else np.inf


def corrected_rate_hz(stamps_s: Floats, declared_hz: float, slack: float = 1.0) -> float | None:
    """Measure the rate, where it is steady and clearly different from the declared one.

    Give the stamps as they were sent, shape (n_samples,): two seconds of them, or a whole
    recording. `declared_hz` is 0 if there is none, and `slack` multiplies the scatter that still
    counts as steady. The result is a nominal rate. It is None if the declared rate holds, if
    samples are merely lost, or if the stamps do not tell.
    """
    if len(stamps_s) < MIN_RATE_HZ:
        return None
    size = round(WINDOW_S * (declared_hz or 250))
    count = max(len(stamps_s) // max(size, MIN_RATE_HZ), 1)
    size = len(stamps_s) // count
    starts = np.linspace(0, count - 1, min(count, _MOST_WINDOWS)).astype(int) * size
    # Without a declared rate, a window of a fast stream would be too short.
    if not declared_hz and count > 1 and mean_rate_hz(stamps_s[:size]) * _SHORTEST_S * 2 > size:
        starts, size = starts[:1], min(len(stamps_s), round(WINDOW_S * MAX_RATE_HZ))
    with np.errstate(all="ignore"):
        found = [_in_window(stamps_s[x : x + size], declared_hz, slack, count > 1) for x in starts]
    rates_hz = [rate_hz for rate_hz in found if rate_hz]
    if not rates_hz:
        return None
    rate_hz = float(np.median(rates_hz))
    if sum(not differs(each, rate_hz) for each in rates_hz) <= len(found) / 2:
        return None
    found_hz = overruling_rate_hz(rate_hz, declared_hz)
    highest_hz = min(_FASTEST * declared_hz or np.inf, MAX_RATE_HZ)
    return found_hz if found_hz and found_hz <= highest_hz else None


def respaced(stamps_s: Floats, declared_hz: float, rate_hz: float) -> Floats:
    """Count each chunk's stamps back from its last at the true rate, as LSL did at the declared.

    Stamps that a sender gave one by one are kept. `declared_hz` is 0 if there is none.
    """
    if not len(stamps_s):
        return stamps_s
    period_s = 1 / declared_hz if declared_hz else 0.0
    is_counted = np.abs(np.diff(stamps_s) - period_s) <= 0.005 * period_s
    ends = np.append(np.flatnonzero(~is_counted), len(stamps_s) - 1)
    indices = np.arange(len(stamps_s))
    own_ends = ends[np.searchsorted(ends, indices)]
    return np.asarray(stamps_s[own_ends] - (own_ends - indices) / rate_hz)


def rate_note(declared_hz: float, rate_hz: float) -> str:
    """The sentence that says that the measured `rate_hz` is used in place of `declared_hz`."""
    declared = f"{declared_hz:g} Hz" if declared_hz else "no rate"
    return (
        f"It declares {declared}, but its timestamps show a steady {rate_hz:g} Hz, so it is read "
        f"at {rate_hz:g} Hz. If that is wrong, give --rate HZ."
    )


def _telling_rate_hz(rate_hz: float) -> float | None:
    """A usual rate that speaks against losses. A later Muse that loses a seventh shows 220 Hz."""
    usual_hz = usual_rate_hz(rate_hz)
    return None if usual_hz == FIRST_MUSE_RATE_HZ else usual_hz


def _in_window(
    stamps_s: Floats, declared_hz: float, slack: float, is_one_of_many: bool
) -> float | None:
    span_s = float(stamps_s[-1] - stamps_s[0])
    if not np.isfinite(stamps_s).all() or span_s < _SHORTEST_S:
        return None
    if not differs(mean_rate_hz(stamps_s), declared_hz):
        return None
    steps_s = np.diff(stamps_s)
    return _by_steps(steps_s, declared_hz) or _by_chunks(
        stamps_s, steps_s, declared_hz, slack, is_one_of_many
    )


def _by_steps(steps_s: Floats, declared_hz: float) -> float | None:
    """Where each sample has an exact stamp, the steps show the rate even across losses."""
    usual_s = float(np.median(steps_s))
    if usual_s <= 0 or not differs(1 / usual_s, declared_hz):
        return None
    is_usual = np.abs(steps_s - usual_s) <= 0.02 * usual_s
    # The others are whole losses. If not, the stamps are rounded or have jitter.
    is_loss = steps_s > 1.9 * usual_s
    if is_usual.mean() < 0.7 or not (is_usual | is_loss).all():
        return None
    is_most = steps_s[is_usual].sum() > steps_s[steps_s < 1].sum() / 2
    return 1 / float(steps_s[is_usual].mean()) if is_most else None


def _by_chunks(
    stamps_s: Floats, steps_s: Floats, declared_hz: float, slack: float, is_one_of_many: bool
) -> float | None:
    """Only the last stamp of a chunk is measured. At a steady rate, those lie on a line."""
    mean_hz = mean_rate_hz(stamps_s)
    excess = steps_s * declared_hz - 1
    is_shared = np.abs(steps_s) < 0.1 / mean_hz
    # Where most time passes between bursts, the short steps within one are only jitter.
    ordered_s = np.sort(steps_s)
    between_s = ordered_s[np.argmax(np.cumsum(ordered_s) >= ordered_s.sum() / 2)]
    if _BURST_S < between_s < _SHORTEST_S:
        is_shared |= np.abs(steps_s) < between_s / 3
    ends = np.flatnonzero((np.abs(excess) > 0.005) & ~is_shared)
    anchors = _least_delayed(stamps_s, ends, mean_hz)
    if len(anchors) < _FEWEST_ANCHORS or np.ptp(anchors) < len(stamps_s) / 2:
        return None
    period_s, scatter_s = _fit(anchors, stamps_s[anchors] - stamps_s[0])
    if period_s <= 0:
        return None
    span_s = np.ptp(anchors) * period_s
    if not declared_hz:
        return 1 / period_s if scatter_s <= slack * 0.004 * span_s else None
    drift_s = abs(span_s - np.ptp(anchors) / declared_hz)
    allowed_s = slack * min(_SCATTER_S, _SCATTER_PER_DRIFT * drift_s)
    rate_hz = 1 / period_s
    # Frequent small losses are nearly steady too, but seldom leave a rate that amplifiers have.
    usual_hz = _telling_rate_hz(rate_hz)
    if not usual_hz and scatter_s > _EXACT_SCATTER_S:
        # It may be a usual rate with some losses.
        usual_hz = _telling_rate_hz(rate_hz * 1.015) or _telling_rate_hz(rate_hz * 1.03)
        if not usual_hz or abs(usual_hz / declared_hz - 1) < _FAR:
            return None
        rate_hz = usual_hz
    if abs(rate_hz / declared_hz - 1) >= _FAR:
        if len(ends) > 0.9 * len(steps_s) and abs(np.median(excess)) < 0.6 * _FAR:
            return None  # Samples that are stamped one by one still come at the declared rate.
        if is_one_of_many:  # A few losses add up with time, and other windows must agree.
            allowed_s *= max(span_s / _SCATTER_SPAN_S, 1) ** 0.5
    jumps = excess[ends]
    if (jumps > 0.5).all():  # Each chunk's end looks like a loss.
        if (np.abs(jumps - np.rint(jumps)) < 0.02).all():  # Exact stamps have no jitter to excuse.
            allowed_s = min(allowed_s, 0.1 / declared_hz)
        if np.median(jumps) / declared_hz > GAP_S and not usual_hz:
            return None
    return rate_hz if scatter_s <= allowed_s else None


def _least_delayed(stamps_s: Floats, indices: Ints, rate_hz: float) -> Ints:
    """Of these samples, the one with the earliest stamp in each block: jitter only ever delays."""
    blocks = indices // max(round(_BLOCK_S * rate_hz), 1)
    order = np.lexsort((stamps_s[indices] - indices / rate_hz, blocks))
    return np.asarray(indices[order][np.unique(blocks[order], return_index=True)[1]])


def _fit(indices: Ints, times_s: Floats) -> tuple[float, float]:
    """The period, and the scatter about the line, without the worst point in eight."""
    errors_s = times_s - np.polyval(np.polyfit(indices, times_s, 1), indices)
    kept = np.argsort(np.abs(errors_s))[: len(indices) - len(indices) // 8]
    line = np.polyfit(indices[kept], times_s[kept], 1)
    return float(line[0]), float(np.std(times_s[kept] - np.polyval(line, indices[kept])))

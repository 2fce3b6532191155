"""Trends in a person's resting EEG: each indicator is compared with its own earlier range.

`INDICATORS` lists what is followed. `follow` flags a change in one indicator on one device,
and `trend_of` does so for all of a person's sittings.

A day's value is the median of that local day's usable sittings. The reference is the first 14 days
with one. It takes in later days as they leave the window, except flagged ones, until it spans 26
weeks and has 60 days. The range is its median ± 3 (1 + 10/n) standard deviations for n days, from
the median absolute deviation and with a floor. Going back to an earlier device takes up its
reference again.
"""

import hashlib
import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import groupby
from statistics import median
from typing import Literal, NamedTuple

from cogmeter.eeg import Message
from cogmeter.people.history import Entry

NOT_A_DIAGNOSIS = "This is a research indicator and not a diagnosis."
_SMALLEST_LOGGED = 1e-4

Side = Literal["above", "below"]


@dataclass(frozen=True)
class Indicator:
    """A number that is read from each sitting, and how it is compared and printed."""

    name: str
    title: str
    unit: str
    decimals: int
    read: Callable[[Message], float | None]
    """Takes the value from the `features` of a `rest` message."""
    slowing: Side | None
    """The side of the range that it moves to when the EEG slows. None for an evoked response."""
    min_spread: float
    """The smallest standard deviation, on the analysis scale. It keeps a few days that happen
    to agree from making the range too narrow."""
    is_log_scaled: bool = True
    """Ratios and shares vary in proportion to their size, so their logarithms are compared."""

    def to_analysis_scale(self, value: float) -> float:
        """From the indicator's unit to the scale on which the spread is measured."""
        return math.log(max(value, _SMALLEST_LOGGED)) if self.is_log_scaled else value

    def from_analysis_scale(self, value: float) -> float:
        """The inverse of `to_analysis_scale`."""
        return math.exp(value) if self.is_log_scaled else value

    def text(self, value: float) -> str:
        """Rounds a value in the indicator's unit for people, such as "9.5 Hz"."""
        return f"{value:.{self.decimals}f}{self.unit}"


def _share(name: str, title: str, slowing: Side, *bands: str) -> Indicator:
    def read_percent(features: Message) -> float:
        return 100 * float(sum(features["relative_power"]["all"][band] for band in bands))

    return Indicator(f"{name}_percent", title, "%", 1, read_percent, slowing, 0.06)


INDICATORS = (
    Indicator(
        "theta_alpha_ratio",
        "Theta to alpha ratio",
        unit="",
        decimals=2,
        read=lambda features: features["theta_alpha_ratio"],
        slowing="above",
        min_spread=0.1,
    ),
    Indicator(
        "peak_alpha_hz",
        "Peak alpha frequency",
        unit=" Hz",
        decimals=1,
        read=lambda features: features["peak_alpha_hz"],
        slowing="below",
        min_spread=0.15,
        is_log_scaled=False,
    ),
    _share("delta", "Delta power, 1–4 Hz", "above", "delta"),
    _share("theta", "Theta power, 4–8 Hz", "above", "theta"),
    _share("alpha", "Alpha power, 8–12 Hz", "below", "alpha1", "alpha2"),
    _share("beta", "Beta power, 12–25 Hz", "below", "beta"),
)


# One indicator on one device, compared day by day with its own earlier range.

FEWEST_REFERENCE_DAYS = 14
REFERENCE_SPAN_DAYS = 182
"""The reference takes in half a year, so that it knows two seasons and the slow swings of health.
It is then fixed: one that went on growing would follow a gradual change, and hide it."""
FULL_REFERENCE_DAYS = 60
"""If sittings are rare, the reference goes on growing until it has this many days with one."""
WINDOW_DAYS = 42
FEWEST_WINDOW_DAYS = 14
"""If sittings are rare, the window reaches back until it has this many days with one."""
SHORTEST_CHANGE_DAYS = 28
"""A change must last this long to be flagged, which is longer than two colds in a row."""
LASTING_CHANGE_DAYS = 91
"""A flagged change is worth a look until it has held this long, and is then called lasting."""
RECENT_DAYS = 112
"""No older day speaks for the present. One sitting a week fills a window in this time."""
LONGEST_BREAK_DAYS = 21
"""Nor does a day before a longer break, in which a change may have begun unseen."""
_RAISING_SHARE, _ENDING_SHARE = 3 / 4, 1 / 3
_HALF_WIDTH_SD = 3.0
_SD_PER_MAD = 1.4826
_WIDENING_DAYS = 10
"""A range from n days is wider by this over n, since a short reference understates the spread."""


class Range(NamedTuple):
    """A person's usual range, in the indicator's unit."""

    low: float
    usual: float
    high: float

    def side_of(self, value: float) -> Side | None:
        """Where a day's value, in the indicator's unit, lies; None if it is inside the range."""
        return "above" if value > self.high else "below" if value < self.low else None


class Flag(NamedTuple):
    """A change in one indicator: worth a look from `raised`, and lasting from `lasting`."""

    side: Side
    since: date
    """The first day of the evidence."""
    raised: date
    ended: date | None = None
    lasting: date | None = None

    @property
    def level(self) -> Literal["worth_a_look", "lasting"]:
        return "lasting" if self.lasting else "worth_a_look"

    def covers(self, day: date) -> bool:
        """Whether a day lies between the first of the evidence and the end."""
        return self.since <= day and (self.ended is None or day < self.ended)


class Pooling(NamedTuple):
    """How many days with a run make one value of an evoked response, and how exact that is."""

    days: int
    error: float | None
    """The standard error of one value, in the indicator's unit. None if it is not known yet."""
    is_reliable: bool


@dataclass(frozen=True)
class Track:
    """One indicator on one device: its daily values, its reference range and its flags."""

    indicator: Indicator
    days: Sequence[date]
    values: Sequence[float]
    reference: Range | None
    """None until there are `FEWEST_REFERENCE_DAYS`."""
    reference_days: int
    window_days: int
    """How many of the newest days were last set against the reference."""
    flags: Sequence[Flag]
    pooling: Pooling | None = None

    @property
    def flag(self) -> Flag | None:
        """The flag that has not ended, if there is one."""
        return self.flags[-1] if self.flags and not self.flags[-1].ended else None


def follow(indicator: Indicator, days: Sequence[date], values: Sequence[float]) -> Track:
    """Finds the changes in one indicator. A day's verdict depends on no later day.

    The first days give the reference range. A flag is raised when three quarters of the days in the
    window lie on one side of it, over `SHORTEST_CHANGE_DAYS` or more. It becomes lasting when
    they still do so after `LASTING_CHANGE_DAYS`, and ends when fewer than a third do. The reference
    never takes in the days of a flag.

    `days` rise, and each has one of `values`, in the indicator's unit. Returns the state after the
    last day.
    """
    if len(days) < FEWEST_REFERENCE_DAYS:
        return Track(indicator, days, values, None, len(days), 0, ())
    ordinals = [day.toordinal() for day in days]
    n_reference, start = FEWEST_REFERENCE_DAYS, len(days)
    usual = list(values[:n_reference])
    reference = range_of(indicator, usual)
    n_full = max(bisect_left(ordinals, ordinals[0] + REFERENCE_SPAN_DAYS), FULL_REFERENCE_DAYS)
    flags: list[Flag] = []
    for today in range(FEWEST_REFERENCE_DAYS, len(days)):
        start = bisect_right(ordinals, ordinals[today] - WINDOW_DAYS)
        start = max(min(start, today + 1 - FEWEST_WINDOW_DAYS), n_reference)
        flag = flags[-1] if flags and not flags[-1].ended else None
        if not flag and n_reference < min(start, n_full):
            new = range(n_reference, min(start, n_full))
            n_reference = new.stop
            usual += [values[x] for x in new if not any(f.covers(days[x]) for f in flags)]
            reference = range_of(indicator, usual)
        side = flag.side if flag else reference.side_of(values[today])
        if side is None:
            continue
        is_beyond = [reference.side_of(value) == side for value in values[start : today + 1]]
        share = sum(is_beyond) / len(is_beyond)
        holds = is_beyond[-1] and share >= _RAISING_SHARE and len(is_beyond) >= FEWEST_WINDOW_DAYS
        if flag and share < _ENDING_SHARE:
            flags[-1] = flag._replace(ended=days[today])
        elif holds:
            since = flag.since if flag else days[start + is_beyond.index(True)]
            held_days = (days[today] - since).days
            if not flag and held_days >= SHORTEST_CHANGE_DAYS:
                flags.append(flag := Flag(side, since, days[today]))
            if flag and not flag.lasting and held_days >= LASTING_CHANGE_DAYS:
                flags[-1] = flag._replace(lasting=days[today])
    return Track(indicator, days, values, reference, n_reference, len(days) - start, flags)


def recent_days(days: Sequence[date], today: date) -> Sequence[date]:
    """Those of the rising `days` that are in the last `RECENT_DAYS`, and after their last break."""
    oldest = bisect_left(days, today - timedelta(RECENT_DAYS - 1))
    for first in range(len(days) - 1, oldest, -1):
        if (days[first] - days[first - 1]).days > LONGEST_BREAK_DAYS:
            return days[first:]
    return days[oldest:]


def range_of(indicator: Indicator, values: Sequence[float]) -> Range:
    """The usual range of one or more values, in the indicator's unit.

    It is built from medians, so that an illness does not set it.
    """
    scaled = list(map(indicator.to_analysis_scale, values))
    centre = median(scaled)
    spread = max(_SD_PER_MAD * median(abs(x - centre) for x in scaled), indicator.min_spread)
    half = _HALF_WIDTH_SD * spread * (1 + _WIDENING_DAYS / len(scaled))
    return Range(*map(indicator.from_analysis_scale, (centre - half, centre, centre + half)))


# A person's sittings, sorted by device and by day, and followed indicator by indicator.


class Device(NamedTuple):
    """What a sitting was recorded with. Values from different devices are never compared."""

    profile: str | None
    electrodes: tuple[str, ...]
    """Sorted: the order of a stream's channels changes no indicator."""

    @classmethod
    def of(cls, sitting: Message) -> "Device":
        """The device that a `rest` message names."""
        return cls(sitting["device"]["profile"], tuple(sorted(sitting["device"]["electrodes"])))

    @property
    def id(self) -> str:
        """A short digest. It is stored with a dismissal, so it must not change."""
        return hashlib.sha256(
            "\n".join((self.profile or "", *self.electrodes)).encode()
        ).hexdigest()[:8]

    def __str__(self) -> str:
        n = len(self.electrodes)
        names = ", ".join(self.electrodes) if n <= 8 else f"{n} electrodes"
        return f"{self.profile or 'No profile'} ({names})"


class DevicePeriod(NamedTuple):
    """Consecutive sittings on one device."""

    device: Device
    first: date
    last: date


@dataclass(frozen=True)
class Trend:
    """All indicators of one person, with the counts of the sittings and days behind them."""

    periods: Sequence[DevicePeriod]
    tracks: dict[Device, list[Track]]
    """Tracks are in the order of `INDICATORS`. A device that is used again keeps its reference."""
    sittings: int
    failed_sittings: int
    days: int
    current_days: Sequence[date]
    """The days with a usable sitting on the device that was used last."""

    @property
    def current(self) -> list[Track]:
        """The tracks of the device that was used last."""
        return self.tracks[self.periods[-1].device] if self.periods else []


def local_day(entry: Entry) -> date:
    """The day that a sitting or summary counts for: as stored, or in this machine's time zone."""
    return entry.day or entry.time.astimezone().date()


def not_in_future(sittings: Sequence[Entry]) -> list[Entry]:
    """One that a wrong clock put there would stay recent until then, and could end a flag."""
    tomorrow = date.today() + timedelta(1)
    return [each for each in sittings if local_day(each) <= tomorrow]


def day_text(day: date) -> str:
    """A date such as "3 Feb 2026". The month is a word, so that it cannot be misread."""
    return f"{day.day} {day:%b %Y}"


def _resting_tracks(by_day: dict[date, list[Message]]) -> list[Track]:
    return [_track(indicator, by_day) for indicator in INDICATORS]


def trend_of(
    sittings: Sequence[Entry],
    tracks_of: Callable[[dict[date, list[Message]]], list[Track]] = _resting_tracks,
) -> Trend:
    """Follows every indicator through the usable sittings, given oldest first, device by device.

    They are of one kind. `tracks_of` takes one device's messages, by day in rising order.
    """
    good = [each for each in sittings if each.is_usable]
    messages: defaultdict[Device, dict[date, list[Message]]] = defaultdict(dict)
    periods = []
    for device, run in groupby(good, lambda each: Device.of(each.fields)):
        days = []
        for sitting in run:
            days.append(local_day(sitting))
            messages[device].setdefault(days[-1], []).append(sitting.fields)
        periods.append(DevicePeriod(device, days[0], days[-1]))
    tracks = {device: tracks_of(dict(sorted(x.items()))) for device, x in messages.items()}
    n_days = len({day for by_day in messages.values() for day in by_day})
    n_failed = sum(each.is_counted for each in sittings) - len(good)
    current_days = sorted(messages[periods[-1].device]) if periods else []
    return Trend(periods, tracks, len(good), n_failed, n_days, current_days)


def _track(indicator: Indicator, by_day: dict[date, list[Message]]) -> Track:
    """A day counts once, by its median: its sittings share the same night's sleep."""
    medians = {}
    for day, sittings in by_day.items():
        if values := [
            x for each in sittings if (x := indicator.read(each["features"])) is not None
        ]:
            medians[day] = median(values)
    return follow(indicator, list(medians), list(medians.values()))

"""Whether a new sitting counts: one that nobody wore is left out, and an unlike one is held."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime

from cogmeter.eeg import Message
from cogmeter.people.history import Entry
from cogmeter.people.trend import INDICATORS, Device, local_day, range_of

NOT_A_WEARER = {"replay": "a replay", "simulated": "simulated signal"}
"""The sources whose sittings are left out, each with its `history_reason`."""

FEWEST_OWN_DAYS = 7
COMPARED_SITTINGS = 60
HELD_BEYOND = 1.0
"""In half-widths of the person's own range, as a root mean square over the indicators."""


def with_status(message: Message, own: Sequence[Entry]) -> Message:
    """Holds a sitting that is very unlike the person's `own`, and counts any other.

    Returns a copy of the `rest` message, with `history_status` and `history_reason`.
    """
    if message["state"] == "ok" and unlikeness(message, own) > HELD_BEYOND:
        reason = "very unlike this person's own sittings"
        return {**message, "history_status": "held", "history_reason": reason}
    return {**message, "history_status": "counted", "history_reason": None}


def left_out(message: Message, reason: str) -> Message:
    """A copy of a `rest` message that stays out of the trend, with this `history_reason`."""
    return {**message, "history_status": "left_out", "history_reason": reason}


def unlikeness(message: Message, own: Sequence[Entry]) -> float:
    """How far a sitting lies from a person's own on the same device that are nearest in time.

    It is measured from their median, and from each confirmed one, and the least distance counts.
    So one confirmation lets a real change into the trend.

    `message` is a `rest` message whose state is `ok`. The result is in the unit of `HELD_BEYOND`,
    and is 0 until they have sat on `FEWEST_OWN_DAYS` days.
    """
    device = Device.of(message)
    time = datetime.fromisoformat(message["time"]) if message["time"] else datetime.now(UTC)
    same = [each for each in own if each.is_usable and Device.of(each.fields) == device]
    if len(set(map(local_day, same))) < FEWEST_OWN_DAYS:
        return 0.0
    nearest = sorted(same, key=lambda each: abs(each.time - time))[:COMPARED_SITTINGS]
    confirmed = [each.fields["features"] for each in nearest if each.status == "confirmed"]
    squares: list[list[float]] = [[] for _ in range(1 + len(confirmed))]
    for indicator in INDICATORS:
        value, scaled = indicator.read(message["features"]), indicator.to_analysis_scale
        values = [x for each in nearest if (x := indicator.read(each.fields["features"]))]
        if value is None or len(values) < FEWEST_OWN_DAYS:
            continue
        usual = range_of(indicator, values)
        half_width = scaled(usual.high) - scaled(usual.usual)
        for found, centre in zip(
            squares, (usual.usual, *map(indicator.read, confirmed)), strict=True
        ):
            if centre is not None:
                found.append(((scaled(value) - scaled(centre)) / half_width) ** 2)
    return min((math.sqrt(sum(found) / len(found)) for found in squares if found), default=0.0)

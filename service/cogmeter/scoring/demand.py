"""Demand: a number from the wearer's own task, such as its count of vehicles, made into labels.

Each block is labelled afterwards, by a rating with its mean demand. So a recording holds ordinary
labels, and nothing is left open if the sender dies.
"""

import json
import math
from dataclasses import dataclass

from cogmeter.errors import UserError
from cogmeter.scoring.evidence import LEAST_CHANGE
from cogmeter.scoring.levels import LONGEST_RATING_S, Label, read_label

_SHORTEST_STEADY_S = 9.5
"""The load takes about 10 s to follow a change."""
_UNSTEADY_BLOCK_S = 30.0
_FIRST_STEADY_BLOCK_S = 60.0
_LONGEST_VALUE = 1 << 16
_RANGE_SLACK = 0.01
"""So that rounding, as to float32, cannot put a value outside its range."""


def read_demand(value: object, field: str | None = None) -> float | None:
    """A number, or text or JSON that holds one. None says that the demand is not known now.

    `field` is a key of a JSON object, with dots for inner ones. Raises `UserError`.
    """
    if isinstance(value, bytes | bytearray):
        text = value[:_LONGEST_VALUE].decode(errors="replace").strip()
        try:
            value = json.loads(text)
        except (ValueError, RecursionError):
            value = text
    if isinstance(value, dict):
        value = _value_in(value, field)
    if value is None or str(value).lower() in ("", "none"):
        return None
    try:
        if math.isfinite(number := float(str(value).replace(",", "."))):
            return number
    except ValueError:
        pass
    raise UserError(f"The demand {str(value)[:40]!r} is not a number.")


def _value_in(fields: dict[str, object], field: str | None) -> object:
    if field is None:
        field = next(iter(fields)) if len(fields) == 1 else "demand"
    if field in fields:
        return fields[field]
    outer, _, inner = field.partition(".")
    if inner and isinstance(within := fields.get(outer), dict):
        return _value_in(within, inner)
    keys = ", ".join(repr(key[:40]) for key in list(fields)[:8]) or "none"
    raise UserError(f"The demand has no key {field!r}. Give --demand-field one of its own: {keys}.")


def level_of(demand: float, low: float, high: float) -> float:
    """From 0 at `low` to 1 at `high`, which may be the smaller. Raises `UserError` outside them."""
    level = (demand - low) / (high - low)
    if not -_RANGE_SLACK <= level <= 1 + _RANGE_SLACK:
        raise UserError(f"The demand {demand:g} is outside --demand-range {low:g},{high:g}.")
    return min(max(level, 0.0), 1.0)


@dataclass
class _Mean:
    seconds: float = 0.0
    integral: float = 0.0

    @property
    def level(self) -> float:
        return self.integral / self.seconds

    @property
    def rating(self) -> Label:
        return read_label(round(self.level, 2), round(min(self.seconds, LONGEST_RATING_S), 1))


class DemandCutter:
    """Cuts levels from 0 to 1 into blocks. Each level holds until the next one.

    - A steady stretch is a block. It ends when the level moves `LEAST_CHANGE` from its mean.
    - Stretches too short for the load to follow are joined, into blocks of 30 s or a little more.
    - A long stretch is cut after a minute, and then ever more seldom, so that its blocks do not
      push the changes out of the evidence.

    Time is labelled only once a later value shows that the sender was still there.
    """

    def __init__(self) -> None:
        self._level: float | None = None
        self._expires_s = self._counted_until_s = -math.inf
        self._block, self._stretch = _Mean(), _Mean()
        self._longest_s = _FIRST_STEADY_BLOCK_S

    def restart(self, time_s: float) -> None:
        """Leaves all time before this unlabelled."""
        self._counted_until_s = time_s
        self._begin_block(_FIRST_STEADY_BLOCK_S)

    def push(
        self, time_s: float, level: float | None, timeout_s: float
    ) -> tuple[float, Label] | None:
        """Takes a level, or None if it is unknown from now on. Gives a rating with its time.

        The level is void unless another follows within `timeout_s`.
        """
        before, self._level = self._level, level
        has_expired, self._expires_s = time_s > self._expires_s, time_s + timeout_s
        time_s = max(time_s, self._counted_until_s)
        if before is None or has_expired:
            self.restart(time_s)
            return None
        seconds, self._counted_until_s = time_s - self._counted_until_s, time_s
        for mean in (self._block, self._stretch):
            mean.seconds += seconds
            mean.integral += before * seconds
        if (block := self._ended_block(level)) is None:
            return None
        return time_s, block.rating

    def end_block(self, time_s: float) -> tuple[float, Label] | None:
        """Rates the block in progress now, however short it is, and begins another."""
        if self._level is None or time_s > self._expires_s:
            self.restart(time_s)
            return None
        if ended := self.push(time_s, self._level, self._expires_s - time_s):
            return time_s, ended[1]
        block = self._stretch if self._stretch.seconds >= _SHORTEST_STEADY_S else self._block
        self._begin_block(_FIRST_STEADY_BLOCK_S)
        return (time_s, block.rating) if block.seconds >= 1 else None

    def _ended_block(self, level: float | None) -> _Mean | None:
        block, stretch = self._block, self._stretch
        if not stretch.seconds:
            return None
        if level is not None and abs(level - stretch.level) < LEAST_CHANGE:
            if stretch.seconds < self._longest_s:
                return None
            self._begin_block(min(2 * self._longest_s, LONGEST_RATING_S))
            return stretch
        is_steady = stretch.seconds >= _SHORTEST_STEADY_S
        if is_steady or block.seconds >= _UNSTEADY_BLOCK_S:
            self._begin_block(_FIRST_STEADY_BLOCK_S)
            return stretch if is_steady else block
        self._stretch, self._longest_s = _Mean(), _FIRST_STEADY_BLOCK_S
        return None

    def _begin_block(self, longest_s: float) -> None:
        self._block, self._stretch, self._longest_s = _Mean(), _Mean(), longest_s

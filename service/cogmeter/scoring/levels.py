"""What a label says, and how it is written, on every route and in recordings.

| Label | Means |
|---|---|
| `0.6`, `low`, `medium`, `high` | A block of this load begins. The names stand for 0, 0.5 and 1. |
| `0.6/last/60` | A rating: the last 60 s had this load. |
| `none`, `undo` | The block ends, or is taken back. |
"""

import re
from typing import Literal, NamedTuple, get_args

from cogmeter.errors import UserError

Label = str
"""As `read_label` writes it, so that equal labels have equal text."""
Grade = Literal["low", "medium", "high"]

GRADES: tuple[Grade, ...] = get_args(Grade)
NAMED_LEVELS: dict[str, float] = dict(zip(GRADES, (0.0, 0.5, 1.0), strict=True))
LABEL_PREFIX = "label/"
LONGEST_RATING_S = 600.0
LABEL_CHOICES = "low, medium, high, a number from 0 to 1, none or undo"

_RATING = "/last/"
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[-+]?[0-9]{1,3})?")


class Load(NamedTuple):
    """The load that a label gives."""

    level: float
    """From 0 to 1."""
    last_s: float | None
    """How far a rating reaches back. None for a label that begins a block."""


def read_label(value: object, last_s: object = None) -> Label:
    """Reads a user's text or number, which `last_s` makes a rating. Raises `UserError`."""
    text, is_rating, span = str(value).strip().lower().partition(_RATING)
    if last_s is not None:
        is_rating, span = _RATING, f"{span}{_RATING}" * bool(is_rating) + str(last_s)
    if text in ("none", "undo") and isinstance(value, str):
        if is_rating:
            raise UserError(f"`{text}` is no rating. Give it without a number of seconds.")
        return text
    if (level := NAMED_LEVELS.get(text, _number(text))) is None:
        # JSON's null, shown as 'None', would seem to be one of the choices.
        given = "An empty value" if value is None or not text else repr(str(value)[:40])
        raise UserError(f"{given} is not a label. Give {LABEL_CHOICES}.")
    if not 0 <= level <= 1:
        raise UserError(
            f"the label {level:g} is not from 0 to 1. Scale it: on a scale from 1 to 5, for "
            "example, 1 is 0, 3 is 0.5 and 5 is 1."
        )
    if not is_rating:
        return level_text(level)
    if not 1 <= (seconds := _number(span) or 0) <= LONGEST_RATING_S:
        raise UserError(
            f"a rating cannot label the last {span[:20]!r} seconds. "
            f"Give a number from 1 to {LONGEST_RATING_S:g}."
        )
    return f"{level_text(level)}{_RATING}{seconds:g}"


def load_of(label: Label) -> Load | None:
    """None for `none` and `undo`."""
    text, _, span = label.partition(_RATING)
    level = NAMED_LEVELS.get(text, _number(text))
    return None if level is None else Load(level, _number(span))


def is_rating(label: Label) -> bool:
    """Whether it is about the time before it, and so neither begins nor ends a block."""
    return _RATING in label


def level_text(level: float) -> Label:
    """Its name if it has one, and otherwise the number, to four places."""
    level = round(level, 4)
    return next((name for name, x in NAMED_LEVELS.items() if x == level), f"{level:g}")


def grade_of(level: float) -> int:
    """The index in `GRADES` of the named level that a labelled one counts as."""
    return (level >= 0.3) + (level > 0.7)


def _number(text: str) -> float | None:
    return float(text.replace(",", ".")) if len(text) < 40 and _NUMBER.fullmatch(text) else None

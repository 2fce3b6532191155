"""What a hub accepts from a home. Every message may be faulty or forged, so all of it is bounded.

`Refused` never quotes the message, since its words go to the log and the console.
"""

import json
import re
from contextlib import suppress
from datetime import date
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
)

from cogmeter.errors import UserError
from cogmeter.people.history import MIGRATIONS, RUN_KINDS
from cogmeter.people.notes import LONGEST_NOTE, is_printable
from cogmeter.people.person import clean_name, person_id

HOME_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
"""What `--id` allows."""
LARGEST_MESSAGE_BYTES = 1 << 20
LARGEST_HISTORY_BYTES = 64 << 20
MOST_PEOPLE = 100
MOST_PARTS = 10_000
_LONGEST_TEXT = 4000
_LARGEST_NUMBER = 1e15
_DEEPEST = 8
_UNTIL_2200_S = 7_258_118_400


class Refused(UserError):
    """The hub does not take what a home has sent."""


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True)


_Digest = Annotated[str, Field(pattern=r"^[0-9a-f]{24}$")]
_PersonId = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]


class Index(_Strict):
    """What a home's history holds now. Without a `history_id` it could not be read."""

    format: int
    history_id: _Digest | None
    trouble: Literal["id_clash", "unreadable"] | None
    takes_commands: bool
    people: list[_PersonId] = Field(max_length=MOST_PEOPLE)
    parts: list[_Digest] = Field(max_length=MOST_PARTS)


def read_index(payload: bytes) -> Index:
    try:
        index = Index.model_validate_json(payload)
    except ValidationError:
        raise Refused(
            f"Its list of contents is not valid, or has over {MOST_PEOPLE} people or {MOST_PARTS} "
            "parts. Check that the home runs the same cogmeter as the hub."
        ) from None
    if index.format != len(MIGRATIONS):
        older = "hub" if index.format > len(MIGRATIONS) else "home"
        raise Refused(f"Its history has another format. Upgrade cogmeter on the {older}.")
    return index


def _a_day(text: str) -> str:
    day = date.fromisoformat(text)
    if day.isoformat() != text or not 1900 <= day.year <= 2200:
        raise ValueError("not a day")
    return text


def _one_line(text: str) -> str:
    if not is_printable(text):
        raise ValueError("not printable")
    return text


def _check_bounds(value: object, depth: int = 0) -> None:
    if isinstance(value, dict | list):
        if depth == _DEEPEST:
            raise ValueError("nested too deeply")
        for each in (*value, *value.values()) if isinstance(value, dict) else value:
            _check_bounds(each, depth + 1)
    elif isinstance(value, str):
        if len(value) > _LONGEST_TEXT:
            raise ValueError("too long")
    elif isinstance(value, int | float) and not abs(value) < _LARGEST_NUMBER:
        raise ValueError("too large, or not a number")


def _bounded_object(text: str) -> str:
    if not isinstance(fields := json.loads(text), dict):
        raise ValueError("not an object")
    _check_bounds(fields)
    return text


class _Device(_Strict):
    profile: str | None
    electrodes: list[str]


class _Features(_Strict):
    theta_alpha_ratio: float | None
    peak_alpha_hz: float | None


class _Sitting(_Strict):
    """What the pages take as it is. `Copy.replace` tries the rest, by computing with it."""

    sitting_id: str
    person: str
    state: Literal["ok", "poor_signal", "no_signal"]
    reason: str | None
    device: _Device
    features: _Features | None = None
    source: str = "amplifier"
    history_status: Literal["counted", "confirmed", "held", "left_out"] = "counted"
    history_reason: str | None = None


def _a_person(row: tuple[str, str]) -> tuple[str, str]:
    if row != (person_id(row[1]), clean_name(row[1])):
        raise ValueError("not this person's id")
    return row


def _a_sitting(row: tuple[Any, ...]) -> tuple[Any, ...]:
    sitting_id, person, _, text, kind, _ = row
    sitting = _Sitting.model_validate_json(text)
    if (sitting.sitting_id, person_id(sitting.person)) != (sitting_id, person):
        raise ValueError("the message is another sitting's")
    if kind not in ("rest", *RUN_KINDS):
        raise ValueError("no known kind")
    return row


_Word = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]
_Day = Annotated[str, AfterValidator(_a_day)]
_UnixS = Annotated[float, Field(gt=-_UNTIL_2200_S, lt=_UNTIL_2200_S)]
_Fields = Annotated[str, AfterValidator(_bounded_object)]
_Line = Annotated[str, Field(max_length=LONGEST_NOTE), AfterValidator(_one_line)]
_ROWS: dict[str, TypeAdapter[Any]] = {
    "people": TypeAdapter(Annotated[tuple[str, str], AfterValidator(_a_person)]),
    "sittings": TypeAdapter(
        Annotated[tuple[_Word, _PersonId, _UnixS, _Fields, _Word, _Day], AfterValidator(_a_sitting)]
    ),
    "summaries": TypeAdapter(tuple[_PersonId, Literal["erp", "assr"], _UnixS, _Fields]),
    "notes": TypeAdapter(tuple[_Word, _PersonId, _Day, _Line]),
    "dismissals": TypeAdapter(tuple[_PersonId, _Word, _Day, _UnixS]),
    "settings": TypeAdapter(tuple[_Line, Annotated[int, Field(ge=1, le=365)] | _Line]),
}
"""The columns of each of `SHARED_TABLES`."""


_FAULTS = (ValueError, LookupError, TypeError, RecursionError, UserError)


def read_part(part: bytes) -> tuple[str, list[tuple[Any, ...]], int]:
    """The name of a shared table, the valid rows for it, and how many others there are."""
    try:
        fields = json.loads(part)
        columns, offered = _ROWS[fields["table"]], list(fields["rows"])
    except _FAULTS:
        raise Refused(
            "It has sent a part that cannot be read. Check that the home runs the same cogmeter as "
            "the hub."
        ) from None
    rows = []
    for row in offered:
        with suppress(*_FAULTS):
            rows.append(columns.validate_python(row))
    return fields["table"], rows, len(offered) - len(rows)


class _Reply(_Strict):
    command: str | None
    ok: bool
    reason: str | None


def read_refusal(payload: bytes, command: str) -> str | None:
    """Why a home refused a command, or None if it did not. Raises `ValueError` at another reply."""
    reply = _Reply.model_validate_json(payload)
    if reply.command not in (command, None):
        raise ValueError("it answers another command")
    return None if reply.ok else "".join(filter(str.isprintable, (reply.reason or "")[:300]))

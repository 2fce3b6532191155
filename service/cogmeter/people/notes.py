"""Notes on a date, such as "new medication", which show on a person's charts and report."""

import re
import secrets
import unicodedata
from datetime import date

from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.people.corrections import forget_people_without_rows
from cogmeter.people.history import History, NotInHistory, add_person, connect, transaction
from cogmeter.people.person import person_id
from cogmeter.people.trend import day_text

LONGEST_NOTE = 200
_EARLIEST_DAY = date(1971, 1, 1)


def parse_day(text: str) -> date:
    """Reads a typed date as year, month and day.

    Raises `UserError` for any other order, which could be misread, and for a day in the future.
    """
    try:
        year, month, day_of_month = map(int, re.split("[-/.]", text.strip()))
        day = date(year, month, day_of_month)
    except (ValueError, OverflowError):
        day = date.min
    if day < _EARLIEST_DAY:
        raise UserError(f"{text!r} is not a date. Give year, month and day, as in {date.today()}.")
    if day > date.today():
        raise UserError(f"{day_text(day)} is in the future. Give {date.today()} or an earlier day.")
    return day


def is_printable(text: str) -> bool:
    """Persian, Hindi and emoji need the two joiners. A phone has emoji that Python does not yet."""
    return all(
        x.isprintable() or x in "\u200c\u200d" or unicodedata.category(x) == "Cn" for x in text
    )


def add_note(history: History, person: str, text: str, day: date | None = None) -> Message:
    """Stores a note about `day`, by default today, and returns it as `notes_of` does.

    The text has up to `LONGEST_NOTE` characters, and becomes one line. A new person is added.
    """
    text = " ".join(text.split())
    if not (is_printable(text) and 0 < len(text) <= LONGEST_NOTE):
        raise UserError(f"That cannot be a note. Give 1 to {LONGEST_NOTE} printable characters.")
    note_id = secrets.token_hex(4)
    with connect(history.path) as db, transaction(db):
        row = note_id, add_person(db, person)[0], (day or date.today()).isoformat(), text
        db.execute("INSERT INTO notes VALUES (?, ?, ?, ?)", row)
    return next(each for each in notes_of(history, person) if each["id"] == note_id)


def notes_of(history: History, person: str) -> list[Message]:
    """A person's notes, the oldest first.

    Each has `id`, `date` in ISO 8601, `day` in words, `text`, and the `number` that marks it on the
    charts. The notes of one day share a number.
    """
    rows = history.rows(
        "SELECT id, day, text, dense_rank() OVER (ORDER BY day) FROM notes WHERE person = ? "
        "ORDER BY day, rowid",
        person_id(person),
    )
    return [
        {
            "id": note_id,
            "date": day,
            "day": day_text(date.fromisoformat(day)),
            "text": text,
            "number": number,
        }
        for note_id, day, text, number in rows
    ]


def find_note(history: History, note_id: str) -> str:
    """Describes a note, or raises `NotInHistory`."""
    rows = history.rows(
        "SELECT name, day, text FROM notes JOIN people ON people.id = person WHERE notes.id = ?",
        note_id.lower(),
    )
    if not rows:
        raise NotInHistory(
            f"There is no note {note_id!r}. See the ids with: cogmeter history note list"
        )
    name, day, text = rows[0]
    return f"{name}'s note of {day_text(date.fromisoformat(day))}: {text}"


def remove_note(history: History, note_id: str) -> None:
    """Deletes a note, or raises `NotInHistory`."""
    find_note(history, note_id)
    with connect(history.path) as db, transaction(db):
        db.execute("DELETE FROM notes WHERE id = ?", (note_id.lower(),))
        forget_people_without_rows(db)

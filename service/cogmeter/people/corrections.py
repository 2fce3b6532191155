"""What a person decides about stored sittings: leave out, bring back, confirm, move and delete.

A sitting is named by its `sitting_id`, or by the start of it. The dismissals of flags are kept
here too. The runs just after a resting sitting move with it. If they were held with it, they follow
whatever is decided about it.
"""

import json
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime
from itertools import takewhile

from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.people.filing import NOT_A_WEARER
from cogmeter.people.history import (
    SAME_WEARER_S,
    Entry,
    History,
    NotInHistory,
    add_person,
    connect,
    transaction,
)
from cogmeter.people.person import person_id
from cogmeter.people.trend import Device, day_text, local_day

SHORT_ID = 8
_SHORTEST_ID = 4
_LONGEST_REASON = 200
_BY_ID = (
    "SELECT kind, unix_s, message, day FROM sittings WHERE substr(id, 1, length(?1)) = ?1 LIMIT 2"
)
_WORDS = {"held": "Held", "left_out": "Left out", "failed": "Failed"}
_RUN_TITLES = {"oddball": "P300 run", "assr": "40 Hz run"}


def describe_sitting(sitting: Entry) -> Message:
    """A sitting as the lists show it, with no probability in it."""
    fields, sitting_id = sitting.fields, sitting.fields["sitting_id"]
    features, source = fields.get("features") or {}, fields.get("source", "amplifier")
    has_failed = sitting.is_counted and not sitting.is_usable
    status = "failed" if has_failed else sitting.status
    why = fields["reason"] if has_failed else fields.get("history_reason")
    offered = {
        "confirm": status == "held",
        "leave-out": status != "left_out",
        "bring-back": status == "left_out" and not _had_no_wearer(fields),
        "move": True,
        "delete": True,
    }
    return {
        "id": sitting_id,
        "short_id": sitting_id[:SHORT_ID],
        "kind": sitting.kind,
        "title": _RUN_TITLES.get(sitting.kind),
        "person": fields["person"],
        "time": sitting.time.isoformat(),
        "when": f"{day_text(local_day(sitting))}, {sitting.time.astimezone():%H:%M}",
        "state": fields["state"],
        "reason": fields["reason"],
        "source": source,
        "status": status,
        "words": ": ".join(filter(None, (_WORDS.get(status, status.capitalize()), why))),
        "device": str(Device.of(fields)),
        "theta_alpha_ratio": features.get("theta_alpha_ratio"),
        "peak_alpha_hz": features.get("peak_alpha_hz"),
        "actions": [action for action, is_offered in offered.items() if is_offered],
    }


def find_sitting(history: History, sitting_id: str) -> Entry:
    """Looks a sitting up, whoever's it is, by at least the first four characters of its id.

    Raises `UserError` if no sitting has such an id, or several do.
    """
    return _only(history.rows(_BY_ID, sitting_id.lower()), sitting_id)


def leave_out(history: History, sitting_id: str, reason: str | None = None) -> Entry:
    """Keeps a sitting, but out of the trend. `sitting_id` is as in `find_sitting`."""
    reason = " ".join((reason or "").split())
    if len(reason) > _LONGEST_REASON or not reason.isprintable():
        raise UserError(f"Give a reason of up to {_LONGEST_REASON} printable characters.")
    with _changing(history, sitting_id) as (_, sitting):
        if not _had_no_wearer(sitting.fields):
            sitting.fields.update(history_status="left_out", history_reason=reason or "by hand")
    return sitting


def bring_back(history: History, sitting_id: str) -> Entry:
    """Counts a sitting that was left out or held."""
    with _changing(history, sitting_id) as (_, sitting):
        if not sitting.is_counted:
            _vouch_for(sitting.fields)
    return sitting


def confirm(history: History, sitting_id: str) -> Entry:
    """Says that a sitting is the person's own. It counts, and later ones like it are not held."""
    with _changing(history, sitting_id) as (_, sitting):
        _vouch_for(sitting.fields)
    return sitting


def move(history: History, sitting_id: str, person: str) -> Entry:
    """Files a sitting under another person, who may be new. A held one then counts as theirs."""
    with _changing(history, sitting_id) as (db, sitting):
        key, name = add_person(db, person)
        for each in (sitting, *_runs_after(db, sitting)):
            each.fields["person"] = name
            _store(db, each.fields)
            row = key, each.fields["sitting_id"]
            db.execute("UPDATE sittings SET person = ? WHERE id = ?", row)
        if sitting.status == "held":
            _vouch_for(sitting.fields)
    return sitting


def change_date(history: History, sitting_id: str, fields: Message) -> Entry:
    """Puts a sitting at the `time` among `fields`, all of which it takes."""
    moment = datetime.fromisoformat(fields["time"])
    with _changing(history, sitting_id) as (db, sitting):
        sitting.fields.update(fields)
        row = moment.timestamp(), str(moment.astimezone().date()), sitting.fields["sitting_id"]
        db.execute("UPDATE sittings SET unix_s = ?, day = ? WHERE id = ?", row)
    return find_sitting(history, sitting_id)


def delete(history: History, sitting_id: str) -> Entry:
    """Removes a sitting for good, from the delivery queue too."""
    with _changing(history, sitting_id) as (db, sitting):
        db.execute("DELETE FROM sittings WHERE id = ?", (sitting.fields["sitting_id"],))
        if sitting.status == "held":
            sitting.fields.update(history_status="left_out", history_reason="by hand")
    return sitting


def forget_people_without_rows(db: sqlite3.Connection) -> None:
    """Removes names that nothing is kept about, such as misspelt ones. Needs a transaction."""
    db.execute(
        "DELETE FROM people WHERE id NOT IN (SELECT person FROM sittings "
        "UNION SELECT person FROM summaries UNION SELECT person FROM notes)"
    )


def dismissals_of(history: History, person: str) -> dict[str, date]:
    """For each `Device.id`, the day up to which its flags have been dismissed."""
    query = "SELECT device, last_day FROM dismissals WHERE person = ?"
    return {key: date.fromisoformat(day) for key, day in history.rows(query, person_id(person))}


def store_dismissal(history: History, person: str, device_id: str, last_day: date) -> None:
    """Notes that a person has seen the flags of a `Device.id` that was last used on `last_day`."""
    with connect(history.path) as db, transaction(db):
        row = add_person(db, person)[0], device_id, last_day.isoformat(), time.time()
        db.execute("INSERT OR REPLACE INTO dismissals VALUES (?, ?, ?, ?)", row)


def _had_no_wearer(fields: Message) -> bool:
    reason = NOT_A_WEARER.get(fields.get("source", ""))
    return reason is not None and fields.get("history_reason") == reason


def _vouch_for(fields: Message) -> None:
    if _had_no_wearer(fields):
        raise UserError(
            f"That sitting was {fields['history_reason']}, so it cannot count. To add a recording "
            "under its own date, use: cogmeter history import FILE"
        )
    fields.update(history_status="confirmed", history_reason=None)


@contextmanager
def _changing(history: History, sitting_id: str) -> Iterator[tuple[sqlite3.Connection, Entry]]:
    """Yields a sitting under the write lock, and stores what the block made of its fields."""
    find_sitting(history, sitting_id)  # A wrong id must not create the file.
    with connect(history.path) as db, transaction(db):
        sitting = _only(db.execute(_BY_ID, (sitting_id.lower(),)).fetchall(), sitting_id)
        runs = [x for x in _runs_after(db, sitting) if x.status == sitting.status == "held"]
        yield db, sitting
        decided = ("person", "history_status", "history_reason")
        for run in runs if sitting.status != "held" else ():
            _store(db, run.fields | {name: sitting.fields[name] for name in decided})
        _store(db, sitting.fields)
        forget_people_without_rows(db)


def _runs_after(db: sqlite3.Connection, sitting: Entry) -> list[Entry]:
    if sitting.kind != "rest":
        return []
    rows = db.execute(
        "SELECT kind, unix_s, message FROM sittings WHERE unix_s BETWEEN ?2 AND ?2 + ?3 "
        "AND id != ?1 AND person = (SELECT person FROM sittings WHERE id = ?1) ORDER BY unix_s",
        (sitting.fields["sitting_id"], sitting.time.timestamp(), SAME_WEARER_S),
    )
    return list(takewhile(lambda each: each.kind != "rest", [Entry.of_row(*row) for row in rows]))


def _store(db: sqlite3.Connection, fields: Message) -> None:
    text = json.dumps(fields, separators=(",", ":"))
    db.execute("UPDATE sittings SET message = ? WHERE id = ?", (text, fields["sitting_id"]))


def _only(rows: list[tuple[str, float, str, str]], sitting_id: str) -> Entry:
    if not rows:
        raise NotInHistory(
            f"There is no sitting {sitting_id!r}. See the ids with: cogmeter history sittings"
        )
    if len(rows) > 1 or len(sitting_id) < _SHORTEST_ID:
        raise UserError(
            f"{sitting_id!r} is too short to name one sitting. Give more of its id: the export has "
            "all of it."
        )
    return Entry.of_row(*rows[0])

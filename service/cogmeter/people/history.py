"""The history: one SQLite file of people's sittings and summaries, and undelivered sittings.

The schema and the connection come first, and then `History`. What a person changes by hand is in
`corrections`, `notes` and `backup`.

`sittings` holds one whole message for each resting sitting and each run of `oddball` or `assr`,
with its kind and the local day on which it was taken. `outbox` has the resting sittings yet to be
delivered, which go once their headset's id runs again. `summaries` has the mean response to each
marker in each run of `erp` estimates, and of `assr` before version 3. The schema's version is
SQLite's `user_version`, and `MIGRATIONS` upgrade it in one transaction.
"""

import json
import os
import sqlite3
import threading
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any, Literal, NamedTuple

from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.folders import DATA_DIR_VARIABLE, data_dir, make_private
from cogmeter.people.person import clean_name, person_id
from cogmeter.people.summaries import pooled_run

FILE_NAME = "history.sqlite3"
RUN_KINDS = ("oddball", "assr")
"""The kinds whose runs are stored as sittings, beside `rest`."""

MIGRATIONS: tuple[tuple[str, ...], ...] = (
    (
        "CREATE TABLE people (id TEXT PRIMARY KEY, name TEXT NOT NULL)",
        """CREATE TABLE sittings (
            id TEXT PRIMARY KEY,
            person TEXT NOT NULL REFERENCES people ON DELETE CASCADE,
            unix_s REAL NOT NULL,
            message TEXT NOT NULL)""",
        "CREATE INDEX sittings_by_person ON sittings (person, unix_s)",
        """CREATE TABLE outbox (
            position INTEGER PRIMARY KEY,
            sitting TEXT NOT NULL UNIQUE REFERENCES sittings ON DELETE CASCADE,
            headset TEXT NOT NULL)""",
        """CREATE TABLE summaries (
            person TEXT NOT NULL REFERENCES people ON DELETE CASCADE,
            kind TEXT NOT NULL,
            unix_s REAL NOT NULL,
            fields TEXT NOT NULL)""",
        "CREATE INDEX summaries_by_person ON summaries (person, unix_s)",
    ),
    # From here on a sitting's message may have `history_status`, which version 1 would ignore.
    (
        """CREATE TABLE notes (
            id TEXT PRIMARY KEY,
            person TEXT NOT NULL REFERENCES people ON DELETE CASCADE,
            day TEXT NOT NULL,
            text TEXT NOT NULL)""",
        """CREATE TABLE dismissals (
            person TEXT NOT NULL REFERENCES people ON DELETE CASCADE,
            device TEXT NOT NULL,
            last_day TEXT NOT NULL,
            unix_s REAL NOT NULL,
            PRIMARY KEY (person, device))""",
        "CREATE TABLE settings (name TEXT PRIMARY KEY, value NOT NULL)",
    ),
    # The day is stored, so that a hub or a machine in another time zone counts the same days.
    (
        "ALTER TABLE sittings ADD COLUMN kind TEXT NOT NULL DEFAULT 'rest'",
        "ALTER TABLE sittings ADD COLUMN day TEXT NOT NULL DEFAULT ''",
        "UPDATE sittings SET day = date(CAST(unix_s AS INTEGER), 'unixepoch', 'localtime')",
        "CREATE INDEX sittings_by_kind ON sittings (person, kind, unix_s)",
    ),
)
"""Entry n takes the schema from version n to n + 1. Append; never change a released entry."""

STALE_AFTER_DAYS = 7
"""The default. Somebody who sits twice a week can miss one sitting without passing it."""
_LONGEST_STALE_AFTER_DAYS = 365
_LOCK_WAIT_S = 15.0
SAME_WEARER_S = 900.0
"""A run this soon after a resting sitting is taken to be from the same head."""
_CREATING = threading.Lock()

Status = Literal["counted", "confirmed", "held", "left_out"]
"""Only the first two reach the trend. A confirmed sitting is one that a person has vouched for."""


class DamagedHistory(UserError):
    """The file is not a database, or is a broken one."""


class NotInHistory(UserError):
    """No sitting, note or flag has the id that was given."""


@contextmanager
def connect(path: Path) -> Iterator[sqlite3.Connection]:
    """Opens the database, creating or migrating it if need be.

    Only its owner can read the file. The connection is in autocommit mode, and is the caller's own,
    so threads share nothing. Raises `UserError` if the file is locked, damaged, not writable, or
    from a newer cogmeter.
    """
    try:
        _create(path)
        if os.name == "posix" and path.stat().st_mode & 0o077:
            path.chmod(0o600)  # As after a restore from a backup. The journal inherits the mode.
        with closing(sqlite3.connect(path, timeout=_LOCK_WAIT_S, isolation_level=None)) as db:
            # A rollback journal ends with its transaction; a write-ahead log keeps erased rows.
            db.execute("PRAGMA journal_mode = DELETE")
            db.execute("PRAGMA synchronous = EXTRA")
            db.execute("PRAGMA secure_delete = ON")
            db.execute("PRAGMA temp_store = MEMORY")
            db.execute("PRAGMA foreign_keys = ON")
            _migrate(db, path)
            yield db
    except (OSError, sqlite3.OperationalError) as error:
        raise UserError(
            f"Cannot use the history in {path}: {getattr(error, 'strerror', None) or error}. "
            f"Free some space, close other programs that hold it, or set {DATA_DIR_VARIABLE} "
            "to a folder that you can write to."
        ) from None
    except sqlite3.DatabaseError as error:
        if type(error) is not sqlite3.DatabaseError:
            raise
        raise DamagedHistory(
            f"The history in {path} is damaged: {error}. Restore a backup with `cogmeter history "
            "restore FILE`, or move it away to start a new one."
        ) from None


@contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    """Commits the block's writes together, or rolls them back if it raises.

    It takes the write lock first: two readers that both went on to write would deadlock.
    """
    db.execute("BEGIN IMMEDIATE")
    with db:
        yield


def _create(path: Path) -> None:
    make_private(path.parent)
    # Closing a descriptor drops every lock that this process has on the file, so none may be held.
    with _CREATING, suppress(FileExistsError):
        os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))


def _migrate(db: sqlite3.Connection, path: Path) -> None:
    if _version(db, path) == len(MIGRATIONS):
        return
    with transaction(db):
        # Read again under the lock: another process may have been first.
        for statements in MIGRATIONS[_version(db, path) :]:
            for statement in statements:
                db.execute(statement)
        db.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")


def _version(db: sqlite3.Connection, path: Path) -> int:
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if version > len(MIGRATIONS):
        raise UserError(
            f"The history in {path} has schema version {version}, and this cogmeter knows up to "
            f"{len(MIGRATIONS)}. Upgrade cogmeter, or set {DATA_DIR_VARIABLE} to another folder."
        )
    return version


class Entry(NamedTuple):
    """A sitting (of kind `rest` or one of `RUN_KINDS`, with its whole message) or a summary."""

    kind: str
    time: datetime
    fields: Message
    day: date | None = None
    """The day where it was taken. A summary has none."""

    @classmethod
    def of_row(cls, kind: str, unix_s: float, text: str, day: str | None = None) -> "Entry":
        """From the columns `kind, unix_s, message, day`."""
        local_day = date.fromisoformat(day) if day else None
        return cls(kind, _instant(unix_s), json.loads(text), local_day)

    @property
    def is_sitting(self) -> bool:
        return "sitting_id" in self.fields

    @property
    def status(self) -> Status:
        status: Status = self.fields.get("history_status", "counted")
        return status

    @property
    def is_counted(self) -> bool:
        """Whether it is taken for the person's own. It may have failed all the same."""
        return self.status in ("counted", "confirmed")

    @property
    def is_usable(self) -> bool:
        """Whether the trend uses this sitting."""
        return self.is_counted and self.fields["state"] == "ok"


class KnownPerson(NamedTuple):
    """A person in the history, with the numbers of their resting sittings and stimulus runs."""

    name: str
    sittings: int
    summaries: int
    last_sitting: datetime | None


class History:
    """People's sittings and summaries.

    Every call blocks on the disk, is durable when it returns, and may come from any thread or
    process. Any trouble with the file is a `UserError`. The first write creates the SQLite file, by
    default in the data folder. Storing something about a new person adds them.
    """

    def __init__(self, path: Path | None = None) -> None:
        self.path = path or data_dir() / FILE_NAME

    def check(self) -> None:
        """Raises now what the first use would: a damaged file, or a newer schema."""
        self.rows("SELECT 1 FROM people LIMIT 1")

    def add_sitting(
        self, person: str, message: Message, sitting_id: str | None = None, *, queue: bool = True
    ) -> Message:
        """Stores a sitting, failed or not, and with `queue` queues it for its headset's broker.

        Returns the `rest` message as stored, with `sitting_id` and `person` added. The id is a new
        one, unless the sitting has been published under one already.
        """
        with connect(self.path) as db, transaction(db):
            kept = _insert_sitting(db, person, message, sitting_id)
            if queue:
                db.execute(
                    "INSERT INTO outbox (sitting, headset) VALUES (?, ?)",
                    (kept["sitting_id"], message["id"]),
                )
        return kept

    def add_run(
        self,
        person: str,
        messages: Sequence[Message],
        device: Message,
        source: str = "amplifier",
        left_out_reason: str | None = None,
    ) -> Message:
        """Stores a finished run, failed or not, as one sitting. It is queued for no broker.

        `messages` are one model's: the one of an `oddball` run, or all of an `assr` run. `device`
        has `profile` and `electrodes`, as in a `rest` message. The run is held if it follows a
        resting sitting that is held. Returns it as stored.
        """
        run = {**pooled_run(messages), "device": device, "source": source}
        unix_s = _unix_s(run["time"])
        with connect(self.path) as db, transaction(db):
            before = db.execute(
                "SELECT kind, unix_s, message FROM sittings WHERE person = ? AND kind = 'rest' "
                "AND unix_s BETWEEN ? AND ? ORDER BY unix_s DESC LIMIT 1",
                (person_id(person), unix_s - SAME_WEARER_S, unix_s),
            ).fetchone()
            status, reason = ("left_out" if left_out_reason else "counted"), left_out_reason
            follows_held = before and Entry.of_row(*before).status == "held"
            if follows_held and not reason and run["state"] == "ok":
                status, reason = "held", "the resting sitting before it was held"
            filed = {**run, "history_status": status, "history_reason": reason}
            return _insert_sitting(db, person, filed)

    def add_past_sittings(self, person: str, messages: Iterable[Message]) -> list[Message]:
        """Stores sittings in one transaction, and queues none for a broker.

        Each message has the `time` that it counts for. Returns them as stored.
        """
        with connect(self.path) as db, transaction(db):
            return [_insert_sitting(db, person, message) for message in messages]

    def undelivered(self, headset_id: str) -> list[Message]:
        """A headset's sittings that the broker has not acknowledged, in the order of storing."""
        rows = self.rows(
            "SELECT message FROM outbox JOIN sittings ON sittings.id = sitting "
            "WHERE headset = ? ORDER BY position",
            headset_id,
        )
        return [json.loads(text) for (text,) in rows]

    def mark_delivered(self, sitting_id: str) -> None:
        """Takes a sitting out of the delivery queue. It stays in the history."""
        with connect(self.path) as db:
            db.execute("DELETE FROM outbox WHERE sitting = ?", (sitting_id,))

    def last_sitting(self, person: str) -> Message | None:
        """The stored message of a person's newest resting sitting, whether or not it counts."""
        rows = self.rows(
            "SELECT message FROM sittings WHERE person = ? AND kind = 'rest' "
            "ORDER BY unix_s DESC, rowid DESC LIMIT 1",
            person_id(person),
        )
        return json.loads(rows[0][0]) if rows else None

    def add_summary(self, person: str, kind: str, time: str | None, fields: Message) -> None:
        """Stores `RunSummary.fields` for a run of stimuli, whose messages were of this `kind`.

        `time` is when the run began, in ISO 8601 as in a message. None means the present.
        """
        with connect(self.path) as db, transaction(db):
            db.execute(
                "INSERT INTO summaries VALUES (?, ?, ?, ?)",
                (add_person(db, person)[0], kind, _unix_s(time), _json(fields)),
            )

    def sittings(self, person: str, kind: str | None = "rest") -> list[Entry]:
        """A person's sittings, oldest first, even failed or uncounted ones; none for a stranger.

        A `kind` of None gives those of every kind.
        """
        rows = self.rows(
            "SELECT kind, unix_s, message, day FROM sittings "
            "WHERE person = ? AND kind = coalesce(?, kind) ORDER BY unix_s, rowid",
            person_id(person),
            kind,
        )
        return [Entry.of_row(*row) for row in rows]

    def summaries(self, person: str) -> list[Entry]:
        """A person's summaries of stimulus runs, oldest first; none for a stranger."""
        rows = self.rows(
            "SELECT kind, unix_s, fields FROM summaries WHERE person = ? ORDER BY unix_s, rowid",
            person_id(person),
        )
        return [Entry.of_row(*row) for row in rows]

    def people(self) -> list[KnownPerson]:
        """Everybody in the history, sorted by name."""
        rows = self.rows(
            "SELECT name, count(CASE kind WHEN 'rest' THEN 1 END), "
            "count(nullif(kind, 'rest')) + "
            "(SELECT count(*) FROM summaries WHERE summaries.person = people.id), "
            "max(CASE kind WHEN 'rest' THEN unix_s END) "
            "FROM people LEFT JOIN sittings ON person = people.id GROUP BY people.id"
        )
        known = [
            KnownPerson(name, sittings, summaries, None if last_s is None else _instant(last_s))
            for name, sittings, summaries, last_s in rows
        ]
        return sorted(known, key=lambda each: each.name.casefold())

    def find(self, person: str) -> KnownPerson | None:
        """Looks a person up, in any letter case. None if nothing is stored about them."""
        wanted = person_id(person)
        return next((each for each in self.people() if person_id(each.name) == wanted), None)

    def erase(self, person: str) -> None:
        """Deletes a person's name and rows, leaving no trace. An unknown name is not an error."""
        if self.path.exists():
            with connect(self.path) as db:
                db.execute("DELETE FROM people WHERE id = ?", (person_id(person),))
                db.execute("VACUUM")  # Also drops what another program's edits left in free pages.

    def stale_after_days(self) -> int:
        """After how many days without a usable sitting a trend has no recent sittings."""
        rows = self.rows("SELECT value FROM settings WHERE name = 'stale_after_days'")
        return int(rows[0][0]) if rows else STALE_AFTER_DAYS

    def set_stale_after_days(self, days: int) -> None:
        """Stores 1 to 365 days for everybody, so that the daemon and the commands agree on it."""
        if not 1 <= days <= _LONGEST_STALE_AFTER_DAYS:
            raise UserError(f"Give a number of days from 1 to {_LONGEST_STALE_AFTER_DAYS}.")
        with connect(self.path) as db:
            db.execute("INSERT OR REPLACE INTO settings VALUES ('stale_after_days', ?)", (days,))

    def rows(self, query: str, *values: object) -> list[Any]:
        """Runs a `SELECT`. Without a file there are no rows, and none is made."""
        if not self.path.exists():
            return []
        with connect(self.path) as db:
            return db.execute(query, values).fetchall()


def _insert_sitting(
    db: sqlite3.Connection, person: str, message: Message, sitting_id: str | None = None
) -> Message:
    key, name = add_person(db, person)
    kept = {**message, "sitting_id": sitting_id or str(uuid.uuid4()), "person": name}
    unix_s = _unix_s(message["time"])
    day = date.fromtimestamp(unix_s).isoformat()
    db.execute(
        "INSERT INTO sittings VALUES (?, ?, ?, ?, ?, ?)",
        (kept["sitting_id"], key, unix_s, _json(kept), message.get("kind", "rest"), day),
    )
    return kept


def add_person(db: sqlite3.Connection, person: str) -> tuple[str, str]:
    """A person's id and first spelling, after adding them if new. Call it in a transaction."""
    key = person_id(person)
    db.execute("INSERT OR IGNORE INTO people VALUES (?, ?)", (key, clean_name(person)))
    return key, db.execute("SELECT name FROM people WHERE id = ?", (key,)).fetchone()[0]


def _unix_s(time: str | None) -> float:
    return (datetime.fromisoformat(time) if time else datetime.now(UTC)).timestamp()


def _instant(unix_s: float) -> datetime:
    return datetime.fromtimestamp(unix_s, UTC)


def _json(fields: Message) -> str:
    return json.dumps(fields, allow_nan=False, separators=(",", ":"))

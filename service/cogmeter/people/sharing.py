"""A history cut into parts that are named by their digests, so that a copy can be kept equal to it.

A home lists the digests, and a hub fetches the parts that it lacks. Nothing records what has
changed, so an import, a correction, a restored backup and an erasure all travel in the same way.
A part has one person's rows of one table and one month, so a new sitting changes one part.
"""

import hashlib
import json
import secrets
import sqlite3
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from cogmeter.people.history import History, connect, transaction

PART_BYTES = 32 << 10
"""A slow line must carry a part within the few seconds that a broker is given to answer."""

_MONTH = "strftime('%Y-%m', unix_s, 'unixepoch')"
SHARED_TABLES = {
    "people": ("id", "''", "id"),
    "sittings": ("person", _MONTH, "unix_s"),
    "summaries": ("person", _MONTH, "unix_s"),
    "notes": ("person", "substr(day, 1, 7)", "day"),
    "dismissals": ("person", "''", "device"),
    "settings": ("''", "''", "name"),
}
"""For each table: whose a row is, its month, and its order. People come first, as the others refer
to them."""


class Snapshot(NamedTuple):
    """A history as it was at one moment."""

    people: list[str]
    """Their ids, which are digests of their names."""
    parts: dict[str, bytes]
    """By digest, in the order of storing. Each is JSON with `table` and `rows`."""


class Identity(NamedTuple):
    """Under which id a history is shared, and what tells it from another under the same id."""

    home: str
    history_id: str


def digest_of(part: bytes) -> str:
    return hashlib.sha256(part).hexdigest()[:24]


def snapshot_of(history: History) -> Snapshot:
    if not history.path.exists():
        return Snapshot([], {})
    parts = {}
    with connect(history.path) as db, db:
        db.execute("BEGIN")  # A sitting that is being moved is then in one place.
        people = [key for (key,) in db.execute("SELECT id FROM people ORDER BY id")]
        for table, (person, month, order) in SHARED_TABLES.items():
            query = f"SELECT {person}, {month}, * FROM {table} ORDER BY 1, {order}, rowid"
            for _, rows in groupby(db.execute(query), lambda row: row[:2]):
                for texts in _cut(json.dumps(row[2:], separators=(",", ":")) for row in rows):
                    part = f'{{"table":"{table}","rows":[{",".join(texts)}]}}'.encode()
                    parts[digest_of(part)] = part
    return Snapshot(people, parts)


def _cut(texts: Iterable[str]) -> Iterator[list[str]]:
    batch: list[str] = []
    n_bytes = 0
    for text in texts:
        if batch and n_bytes + len(text) > PART_BYTES:
            yield batch
            batch, n_bytes = [], 0
        batch.append(text)
        n_bytes += len(text)
    yield batch


def change_mark(history: History) -> object:
    """Differs after any process has written to the history, or replaced or removed its file."""
    try:
        found = history.path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_mtime_ns, found.st_size


def identity_of(history: History) -> Identity | None:
    """None if the history has never been shared."""
    if not history.rows("SELECT 1 FROM sqlite_master WHERE name = 'sharing'"):
        return None
    return next((Identity(*row) for row in history.rows("SELECT * FROM sharing")), None)


def begin_sharing(history: History, home: str) -> Identity:
    """Gives a history its identity at the first call, and keeps it from then on."""
    known = identity_of(history)
    identity = Identity(home, known.history_id if known else secrets.token_hex(12))
    if identity != known:
        with connect(history.path) as db, transaction(db):
            store_identity(db, identity)
    return identity


def store_identity(db: sqlite3.Connection, identity: Identity) -> None:
    """The table belongs to the file and not to its format, so a restore leaves it as it is."""
    db.execute("CREATE TABLE IF NOT EXISTS sharing (home TEXT NOT NULL, history_id TEXT NOT NULL)")
    db.execute("DELETE FROM sharing")
    db.execute("INSERT INTO sharing VALUES (?, ?)", identity)

"""Backs up and restores the history, while daemons go on writing to it."""

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path, PurePath
from typing import NamedTuple
from urllib.parse import quote

from cogmeter.errors import UserError
from cogmeter.folders import make_private
from cogmeter.people.history import MIGRATIONS, DamagedHistory, History, connect, transaction
from cogmeter.people.scratch import scratch_folder
from cogmeter.people.trend_text import count_text

SUFFIX = ".sqlite3"
_REPLACED = "history-replaced-"
_TABLES = ("people", "sittings", "outbox", "summaries", "notes", "dismissals", "settings")
"""Each comes after those that it refers to."""
_NO_ROOM = "Nothing was changed. Free some space there, and restore again."


def back_up(history: History, path: Path) -> None:
    """Writes the whole history, as it is at one moment, to a new file for its owner alone.

    No file is ever replaced, and the new one gets its name only once it is whole. Raises
    `UserError` if there is no history or a damaged one, or the file exists or cannot be written.
    """
    if path.suffix.lower() != SUFFIX:
        raise UserError(f"The name {path} must end in {SUFFIX}, as in {path.stem}{SUFFIX}.")
    if not history.path.exists():
        raise UserError(f"There is no history in {history.path} yet, so nothing to back up.")
    _write_copy(history, path, "Free some space there, or name a file in another folder.")


def _write_copy(history: History, path: Path, remedy: str) -> None:
    try:
        _refuse_existing(path)
        with scratch_folder(path.parent) as folder:
            (partial := folder / "partial").touch(0o600)
            with connect(history.path) as db, closing(sqlite3.connect(partial)) as copy:
                try:
                    db.backup(copy)
                except sqlite3.OperationalError as error:
                    raise UserError(f"Cannot write {path}: {error}. {remedy}") from None
                _check_pages(copy)
            try:
                os.link(partial, path)  # Unlike renaming, this never replaces a file.
            except OSError:  # The name was taken meanwhile, or the disk has no links, as with FAT.
                _refuse_existing(path)
                partial.rename(path)
    except OSError as error:
        raise UserError(f"Cannot write {path}: {error.strerror}. {remedy}") from None


def _refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise UserError(f"{path} exists, and a backup never replaces a file. Name a new file.")


def replaced_copies(history: History) -> list[Path]:
    """The copies that `restore` has kept beside a history."""
    return sorted(history.path.parent.glob(f"{_REPLACED}*{SUFFIX}"))


class Restoration(NamedTuple):
    """What a restore does, in sentences."""

    contents: str
    losses: list[str]
    copy: Path | None = None
    """Where the history that was replaced is kept."""


def restore(history: History, path: Path, *, dry_run: bool = False) -> Restoration:
    """Replaces the history with a backup, in one transaction.

    The backup is of this version or an earlier one, and is only read. A copy of the old history is
    kept beside it, even if it is damaged. `dry_run` only checks the backup, and says what would be
    lost. Raises `UserError` if the backup is not a whole history, or the disk has no room for
    both copies. Nothing is changed then.
    """
    stamp = f"{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}"
    copy = history.path.with_name(f"{_REPLACED}{stamp}{SUFFIX}")
    with _checked_copy(history, path) as staged:
        people = History(staged).people()
        counts = ", ".join(f"{x.name} ({count_text(x.sittings, 'sitting')})" for x in people)
        contents = f"The backup holds: {counts or 'nobody'}."
        is_new = not history.path.exists()
        if is_new and dry_run:
            return Restoration(contents, [])
        try:
            with connect(history.path) as db:
                _check_pages(db)
                db.execute("ATTACH ? AS backup", (str(staged),))
                try:
                    # Under the write lock, so that no sitting arrives between copy and change.
                    with transaction(db):
                        losses = _losses(db)
                        if not dry_run:
                            if not is_new:
                                _write_copy(history, copy, _NO_ROOM)
                            _replace_rows(db)
                except sqlite3.OperationalError as error:
                    if error.sqlite_errorcode == sqlite3.SQLITE_FULL:
                        copy.unlink(missing_ok=True)  # Or each attempt would leave less room.
                    raise
        except DamagedHistory:
            losses = ["everything in the current history, which is damaged and cannot be compared"]
            if not dry_run:
                _replace_file(history.path, staged, copy)
    return Restoration(contents, losses, None if is_new or dry_run else copy)


@contextmanager
def _checked_copy(history: History, path: Path) -> Iterator[Path]:
    """A copy of a backup in the data folder, at the present version."""
    if not path.is_file():
        raise UserError(f"There is no file {path}. Name one that `cogmeter history backup` wrote.")
    if history.path.exists() and path.samefile(history.path):
        raise UserError(f"{path} is the history itself. Name a backup.")
    with ExitStack() as stack:
        try:
            staged = _stage(path, stack, make_private(history.path.parent))
            with closing(sqlite3.connect(staged)) as db:
                version = db.execute("PRAGMA user_version").fetchone()[0]
                _check_pages(db)
                _check_rows(db)
            if version > len(MIGRATIONS):
                raise UserError(f"{path.name} is from a newer cogmeter. Upgrade this one first.")
            if version < 1:
                raise ValueError("it has no version")
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise _not_a_backup(path, error) from None
        with connect(staged) as db:
            found = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}
        if missing := set(_TABLES) - found:
            raise _not_a_backup(path, f"it has no table {min(missing)}")
        yield staged


def _stage(path: Path, stack: ExitStack, data_folder: Path) -> Path:
    """Copies a backup for as long as `stack` is open.

    Trouble with either disk is a `UserError`. A `sqlite3.Error` is the fault of the file's content.
    """
    try:
        source = stack.enter_context(closing(open_read_only(path.resolve())))
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_READONLY_ROLLBACK:
            raise sqlite3.DatabaseError("its writing was interrupted") from None
        raise UserError(
            f"Cannot read {path}: {error}. Nothing was changed. Copy it to a folder of your own on "
            "this machine, and restore that copy."
        ) from None
    try:
        staged = stack.enter_context(scratch_folder(data_folder)) / "backup"
        with closing(sqlite3.connect(staged)) as db:
            source.backup(db)
    except (OSError, sqlite3.OperationalError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UserError(f"Cannot copy {path.name} to {data_folder}: {cause}. {_NO_ROOM}") from None
    return staged


def open_read_only(path: PurePath) -> sqlite3.Connection:
    """Opens a database by its absolute path, and reads its header."""
    # Not `as_uri`, which makes a Windows share's server the URI's host. SQLite refuses any host.
    rooted = "/" + path.as_posix().removeprefix("/")
    db = sqlite3.connect(f"file://{quote(os.fsencode(rooted), '/:')}?mode=ro", uri=True)
    try:
        db.execute("PRAGMA user_version").fetchall()
    except sqlite3.Error:
        db.close()
        raise
    return db


def _not_a_backup(path: Path, cause: object) -> UserError:
    return UserError(
        f"{path.name} is not a complete backup of a history: {cause}. Nothing was changed. Name "
        "another that `cogmeter history backup` wrote."
    )


def _check_pages(db: sqlite3.Connection) -> None:
    (verdict,) = db.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        raise sqlite3.DatabaseError(" ".join(verdict.split()))


def _check_rows(db: sqlite3.Connection) -> None:
    if db.execute("PRAGMA foreign_key_check").fetchone():
        raise ValueError("rows are missing")
    for (text,) in db.execute(
        "SELECT message FROM sittings UNION ALL SELECT fields FROM summaries"
    ):
        json.loads(text)


def _losses(db: sqlite3.Connection) -> list[str]:
    """What the present history has, and the backup has not."""
    absent = "id NOT IN (SELECT id FROM backup.sittings)"
    kinds = (
        ("sitting", "", f"SELECT person FROM main.sittings WHERE {absent}"),
        (
            "message",
            " not yet delivered to the broker",
            f"SELECT person FROM main.outbox JOIN main.sittings ON id = sitting WHERE {absent}",
        ),
        (
            "correction",
            ", such as a sitting that was moved or left out",
            "SELECT now.person FROM main.sittings AS now JOIN backup.sittings AS old USING (id) "
            "WHERE now.message != old.message",
        ),
        *(
            (noun, "", f"SELECT * FROM main.{table} EXCEPT SELECT * FROM backup.{table}")
            for noun, table in [
                ("note", "notes"),
                ("ERP or ASSR run", "summaries"),
                ("dismissal", "dismissals"),
            ]
        ),
    )
    losses = [
        f"{name}: {count_text(n, noun)}{tail}"
        for noun, tail, query in kinds
        for name, n in db.execute(
            f"SELECT name, count(*) FROM ({query}) AS lost JOIN main.people "
            "ON people.id = lost.person GROUP BY name"
        )
    ]
    settings = db.execute("SELECT * FROM main.settings EXCEPT SELECT * FROM backup.settings")
    return losses + [f"the setting {name} = {value}" for name, value in settings]


def _replace_rows(db: sqlite3.Connection) -> None:
    # What was delivered since the backup is not sent again.
    db.execute(
        "DELETE FROM backup.outbox WHERE sitting IN "
        "(SELECT id FROM main.sittings EXCEPT SELECT sitting FROM main.outbox)"
    )
    for table in reversed(_TABLES):
        db.execute(f"DELETE FROM main.{table}")
    for table in _TABLES:
        db.execute(f"INSERT INTO main.{table} SELECT * FROM backup.{table} ORDER BY rowid")


def _replace_file(damaged: Path, staged: Path, copy: Path) -> None:
    try:
        damaged.rename(copy)
        staged.replace(damaged)
    except OSError as error:
        raise UserError(
            f"Cannot replace {damaged}: {error.strerror}. Stop the daemon, and restore again."
        ) from None

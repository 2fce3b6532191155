"""Temporary folders for personal data, and finding those that a killed process has left.

A folder is in use while a file in it is locked. The lock is SQLite's, which works on every system,
also between threads, and ends with its process.
"""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

_PREFIX, _LOCK = "cogmeter-unfinished-", "lock"
_EARLIER_CONTENTS = ("tmp????????/upload", "tmp????????/backup", "tmp????????/cogmeter-history-*")
"""How the folders of earlier releases, which have no lock, are told from other programs'."""


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A new folder for its owner alone, which is removed afterwards. May raise `OSError`."""
    remove_abandoned(parent)
    with (
        tempfile.TemporaryDirectory(prefix=_PREFIX, dir=parent, ignore_cleanup_errors=True) as name,
        closing(_open_lock(Path(name))) as lock,
    ):
        with suppress(sqlite3.Error):  # Some shares have no locks.
            _take(lock)
        yield Path(name)


def scratch_folders(parent: Path) -> list[Path]:
    """All that are there, in use or not, also those of earlier releases."""
    earlier = {path.parent for pattern in _EARLIER_CONTENTS for path in parent.glob(pattern)}
    return sorted({*parent.glob(f"{_PREFIX}*/"), *earlier})


def is_in_use(folder: Path) -> bool:
    """Whether the work that made a scratch folder is still going on."""
    try:
        if (folder / _LOCK).exists():
            with closing(_open_lock(folder)) as lock:
                _take(lock)
    except (OSError, sqlite3.Error):
        return True
    return False


def remove_abandoned(parent: Path) -> None:
    """Removes what killed processes have left, as far as that is permitted."""
    with suppress(OSError):
        for folder in parent.glob(f"{_PREFIX}*/"):
            # One that holds nothing yet may be about to get its lock.
            if any(x.name != _LOCK for x in folder.glob("*")) and not is_in_use(folder):
                shutil.rmtree(folder, ignore_errors=True)


def _open_lock(folder: Path) -> sqlite3.Connection:
    try:
        return sqlite3.connect(folder / _LOCK, timeout=0, isolation_level=None)
    except sqlite3.Error as error:
        raise OSError(None, str(error)) from None


def _take(lock: sqlite3.Connection) -> None:
    lock.execute("PRAGMA journal_mode = OFF")  # So that it needs no room on the disk.
    lock.execute("BEGIN EXCLUSIVE")

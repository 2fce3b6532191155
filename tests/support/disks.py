"""A full disk for SQLite, which needs no root."""

import sqlite3
from pathlib import Path


def fill_disk(monkeypatch, spare_pages):
    """From now on, a database may grow by only `spare_pages(path)` pages, unless that is None."""
    connect = sqlite3.connect

    def limited(path, **options):
        db = connect(path, **options)
        is_limited = isinstance(path, Path) and path.name != "lock"
        if is_limited and (spare := spare_pages(path)) is not None:
            (pages,) = db.execute("PRAGMA page_count").fetchone()
            db.execute(f"PRAGMA max_page_count = {max(pages + spare, 1)}")
        return db

    monkeypatch.setattr(sqlite3, "connect", limited)

"""The hub's copies: `homes/<id>-<digest>/history.sqlite3` in the data folder, an ordinary history.

The digest keeps ids apart that differ only in letter case, which some file systems ignore. The time
of the file `compared` is when the copy was last known to have every valid row of the home's.
"""

import hashlib
import json
import logging
import sqlite3
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing
from datetime import UTC, date, datetime, timedelta

from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.folders import data_dir, write_private
from cogmeter.hub.messages import HOME_ID, Index, Refused, read_part
from cogmeter.people.history import FILE_NAME, DamagedHistory, History, connect, transaction
from cogmeter.people.person import person_id, remove_folders
from cogmeter.people.report import (
    COLUMNS,
    csv_header,
    csv_lines,
    export_csv,
    export_rows,
    report_html,
)
from cogmeter.people.sharing import Identity, identity_of, snapshot_of, store_identity
from cogmeter.people.trend_text import describe_trend

log = logging.getLogger(__name__)

_FOLDER = "homes"
_VISIT_DAYS = 2
_EXPORTED = (*COLUMNS, "home")


class Copy:
    """One home's history at the hub. Every call blocks, and only one at a time may change it."""

    def __init__(self, home: str) -> None:
        self.home = home
        digest = hashlib.sha256(home.encode()).hexdigest()[:8]
        self.folder = data_dir() / _FOLDER / f"{home}-{digest}"
        self.history = History(self.folder / FILE_NAME)
        self._incoming = History(self.folder / "incoming.sqlite3")

    def compared(self) -> datetime | None:
        try:
            return datetime.fromtimestamp((self.folder / "compared").stat().st_mtime, UTC)
        except OSError:
            return None

    def prepare(self, index: Index) -> dict[str, bytes] | None:
        """Erases the people whom the home has erased, whatever becomes of the rest.

        Returns the parts that need not be fetched, or None if the copy is equal already.
        """
        self._drop_incoming()  # A hub that was killed may have left one.
        own, identity = snapshot_of(self.history), identity_of(self.history)
        is_same = identity is not None and identity.history_id == index.history_id
        if not is_same and not set(own.parts) <= set(index.parts):
            raise Refused(
                "Another history is offered under this id, and it lacks some of what the hub has. "
                "If two homes use the id, give each its own --id. If the home has a new computer "
                "or a new history, export what you need, and then remove the hub's copy."
            )
        if is_same and list(own.parts) == index.parts:
            write_private(self.folder / "compared", "")
            return None
        for person in self.history.people():
            if person_id(person.name) not in index.people:
                self.history.erase(person.name)
        return {digest: own.parts[digest] for digest in index.parts if digest in own.parts}

    def replace(self, index: Index, parts: Mapping[str, bytes]) -> tuple[list[Message], str]:
        """Takes the home's history in one step, so that no trend rests on half of it.

        A row that is not valid is left out, or it would hide every later sitting. Returns
        `standing`, and the words for any such rows.
        """
        try:
            left_out = self._fill_incoming(index, parts)
            try:
                people = standing(self._incoming, try_pages=True)
            except Exception as error:  # Whatever a home's numbers can make the trend raise.
                log.debug("The history of %s cannot be shown", self.home, exc_info=error)
                raise Refused(
                    f"The hub cannot show its sittings ({type(error).__name__}). Check that the "
                    "home runs the same cogmeter, and that its own trend page opens. If so, "
                    "`cogmeter -v hub` logs the cause."
                ) from None
            with (
                connect(self.history.path) as db,
                closing(sqlite3.connect(self._incoming.path)) as incoming,
            ):
                incoming.backup(db)
        finally:
            self._drop_incoming()
        write_private(self.folder / "compared", "")
        counts = ", ".join(f"{table}: {n}" for table, n in left_out.items() if n)
        return people, counts and (
            f"Rows that are not valid are left out ({counts}), and all else is copied. At the "
            "home, look for an impossible date, and check that it runs the same cogmeter."
        )

    def remove(self) -> None:
        if self.folder.exists():
            remove_folders([self.folder])

    def _fill_incoming(self, index: Index, parts: Mapping[str, bytes]) -> Counter[str]:
        left_out = Counter[str]()
        try:
            with connect(self._incoming.path) as db, transaction(db):
                store_identity(db, Identity(self.home, str(index.history_id)))
                for digest in dict.fromkeys(index.parts):
                    table, rows, n_invalid = read_part(parts[digest])
                    left_out[table] += n_invalid
                    for row in rows:
                        db.execute(f"INSERT INTO {table} VALUES ({','.join('?' * len(row))})", row)
                people = {key for (key,) in db.execute("SELECT id FROM people")}
        except (sqlite3.IntegrityError, UnicodeError):
            people = None
        if people != set(index.people):
            raise Refused(
                "Its rows do not fit together: some come twice, or belong to nobody. Check that "
                "the home runs the same cogmeter as the hub."
            )
        return left_out

    def _drop_incoming(self) -> None:
        try:
            for path in self.folder.glob(f"{self._incoming.path.name}*"):
                path.unlink()
        except OSError as error:
            raise UserError(f"Cannot remove {error.filename}: {error.strerror}.") from None


def stored_copies() -> list[Copy]:
    """By the home's id."""
    paths = (data_dir() / _FOLDER).glob(f"*/{FILE_NAME}")
    homes = {path.parent.name.rpartition("-")[0] for path in paths}
    copies = (Copy(home) for home in sorted(homes) if HOME_ID.fullmatch(home))
    return [copy for copy in copies if copy.history.path.exists()]


def export_everybody() -> Iterator[bytes]:
    """One CSV table of this machine's own history and every copy, a person at a time.

    Its last column is `home`. For a history that was never shared, that is the id under which the
    person last sat.
    """
    own = History()
    identity = identity_of(own)
    yield csv_header(_EXPORTED)
    yield from _export_home(own, identity and identity.home)
    for copy in stored_copies():
        try:
            # A machine that is both a home and the hub holds its own history twice.
            if not identity or identity_of(copy.history) != identity:
                yield from _export_home(copy.history, copy.home)
        except DamagedHistory:
            raise UserError(
                f"The hub's copy of {copy.home} is damaged, so there is no table. Remove that copy "
                "in the hub's console, and the home sends its history again."
            ) from None


def _export_home(history: History, home: str | None) -> Iterator[bytes]:
    for person in history.people():
        rows = list(export_rows(history, person.name))
        ids = (row["headset"] for row in reversed(rows) if row["headset"])
        named = {"home": home or next(ids, None)}
        yield csv_lines(_EXPORTED, (row | named for row in rows))


def standing(history: History, *, try_pages: bool = False) -> list[Message]:
    """Each person's line in the list of homes, in the words of their own trend page.

    `try_pages` also makes each report and export, and so raises whatever they would.
    """
    people = []
    for known in history.people():
        trend = describe_trend(history, known.name)
        if try_pages:
            json.dumps(trend, allow_nan=False)
            report_html(trend).encode()
            export_csv(history, known.name)
        shown = {x: trend[x] for x in ("state", "level", "headline", "recency", "stale")}
        held = trend["held"]["count"] if trend["held"] else 0
        simulated = trend["simulated"] is not None
        people.append({"name": known.name, **shown, "held": held, "simulated": simulated})
    visitors = _past_visitors(history)
    return [x | {"past_visitor": x["name"] in visitors} for x in people]


def _past_visitors(history: History) -> set[str]:
    """Those who sat on a day or two, and not lately, in a home where somebody has sat on more."""
    rows = history.rows(
        "SELECT name, count(DISTINCT day), max(day) FROM people "
        "JOIN sittings ON person = people.id GROUP BY people.id"
    )
    if all(n_days <= _VISIT_DAYS for _, n_days, _ in rows):
        return set()
    lately = str(date.today() - timedelta(history.stale_after_days()))
    return {name for name, n_days, last in rows if n_days <= _VISIT_DAYS and last < lately}

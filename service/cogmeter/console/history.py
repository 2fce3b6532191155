"""Routes that look after the history: corrections, notes, dismissals, imports and backups."""

import asyncio
import contextlib
import logging
import os
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from datetime import date
from pathlib import Path
from typing import Protocol

from aiohttp import web
from pydantic import BaseModel, ConfigDict, StrictInt

from cogmeter.console.access import TooLarge, read_body
from cogmeter.control import Headsets, NotFound, headset_of
from cogmeter.errors import UserError
from cogmeter.folders import make_private
from cogmeter.people import backup, corrections, notes
from cogmeter.people.history import History, NotInHistory
from cogmeter.people.person import clean_name, person_id
from cogmeter.people.scratch import scratch_folder
from cogmeter.people.trend_text import describe_trend, dismiss_flags
from cogmeter.process.background import run_command

log = logging.getLogger(__name__)

_LARGEST_UPLOAD_BYTES = 512 << 20
_Handler = Callable[[web.Request], Awaitable[object]]


class _Body(BaseModel):
    # A misspelt `date` would put a note on today.
    model_config = ConfigDict(extra="forbid")


class _ReasonBody(_Body):
    reason: str | None = None


class _PersonBody(_Body):
    person: str


class _NoteBody(_Body):
    text: str
    date: str | None = None


class _FlagBody(_Body):
    id: str


class _DaysBody(_Body):
    days: StrictInt


class HasHistory(Protocol):
    """A headset, or a home at the hub."""

    @property
    def history(self) -> History: ...

    @property
    def sitting_person(self) -> str: ...


async def history_and_person(
    request: web.Request, headsets: Mapping[str, HasHistory]
) -> tuple[History, str]:
    """The history, and who in it `?person=` names. Without that, it is the headset's person."""
    headset = headset_of(request, headsets)
    person = request.query.get("person", headset.sitting_person)
    is_wearer = person_id(person) == person_id(headset.sitting_person)
    if not is_wearer and await asyncio.to_thread(headset.history.find, person) is None:
        raise NotFound(f"Nothing is stored about {person!r}. See the names: cogmeter history list")
    return headset.history, person


def add_history_routes(app: web.Application, headsets: Headsets) -> None:
    """Adds the routes under `sittings`, `notes`, `backup` and `restore`, and two under `trend`."""
    importing = asyncio.Lock()  # Two imports of one file at once would not see each other.

    def route(method: str, tail: str) -> Callable[[_Handler], None]:
        def add(handler: _Handler) -> None:
            async def answer(request: web.Request) -> web.Response:
                try:
                    result = await handler(request)
                except NotInHistory as error:
                    raise NotFound(str(error)) from None
                return result if isinstance(result, web.Response) else web.json_response(result)

            app.router.add_route(method, f"/api/headsets/{{id}}/{tail}", answer)

        return add

    def history_of(request: web.Request) -> History:
        return headset_of(request, headsets).history

    @route("POST", "sittings/{sitting}/{action:leave-out|bring-back|confirm|move}")
    async def correct(request: web.Request) -> object:
        named = history_of(request), request.match_info["sitting"]
        match request.match_info["action"]:
            case "leave-out":
                reason = (await read_body(request, _ReasonBody)).reason
                sitting = await asyncio.to_thread(corrections.leave_out, *named, reason)
            case "move":
                person = (await read_body(request, _PersonBody)).person
                sitting = await asyncio.to_thread(corrections.move, *named, person)
            case "confirm":
                sitting = await asyncio.to_thread(corrections.confirm, *named)
            case _:
                sitting = await asyncio.to_thread(corrections.bring_back, *named)
        return corrections.describe_sitting(sitting)

    @route("DELETE", "sittings/{sitting}")
    async def delete(request: web.Request) -> object:
        named = history_of(request), request.match_info["sitting"]
        return {
            "deleted": (await asyncio.to_thread(corrections.delete, *named)).fields["sitting_id"]
        }

    @route("POST", "sittings/import")
    async def import_recording(request: web.Request) -> object:
        headset = headset_of(request, headsets)
        options = [f"--person={clean_name(request.query.get('person', headset.sitting_person))}"]
        if day := request.query.get("date"):
            options.append(f"--date={notes.parse_day(day)}")
        if not (name := request.query.get("name")):
            raise UserError("Give the file's name, which tells its format, as in ?name=rest.edf.")
        async with _uploaded(request, headset.history, name) as path, importing:
            log_path = path.parent.with_name("log")
            arguments = ["history", "import", *options, str(path)]
            try:
                await run_command(arguments, log_path, work="The import", retry="import again")
            except UserError as error:
                if str(log_path) not in str(error):
                    raise
                # That file is deleted together with the upload.
                said = await asyncio.to_thread(log_path.read_text, "utf-8", "replace")
                log.error("The import failed:\n%s", said)
                raise UserError(f"The import of {path} failed. See the daemon's log.") from None
            said = await asyncio.to_thread(log_path.read_text, "utf-8", "replace")
        # Only the command's warnings and its last line are for the user.
        *logged, outcome = said.strip().splitlines()
        warnings = [line.partition(" WARNING ")[2] for line in logged if " WARNING " in line]
        is_new = outcome.startswith(f"{path.name} is now ")
        text = _with_users_name(" ".join([outcome, *warnings]), path, name)
        return {"imported": is_new, "text": text}

    @route("POST", "notes")
    async def add_note(request: web.Request) -> object:
        about = await history_and_person(request, headsets)
        body = await read_body(request, _NoteBody)
        day = None if body.date is None else notes.parse_day(body.date)
        return await asyncio.to_thread(notes.add_note, *about, body.text, day)

    @route("DELETE", "notes/{note}")
    async def remove_note(request: web.Request) -> object:
        await asyncio.to_thread(notes.remove_note, history_of(request), request.match_info["note"])
        return {"deleted": request.match_info["note"]}

    @route("POST", "trend/dismiss")
    async def dismiss(request: web.Request) -> object:
        about = await history_and_person(request, headsets)
        await asyncio.to_thread(dismiss_flags, *about, (await read_body(request, _FlagBody)).id)
        return await asyncio.to_thread(describe_trend, *about)

    @route("POST", "trend/stale-after")
    async def stale_after(request: web.Request) -> object:
        history, person = await history_and_person(request, headsets)
        days = (await read_body(request, _DaysBody)).days
        await asyncio.to_thread(history.set_stale_after_days, days)
        return await asyncio.to_thread(describe_trend, history, person)

    @route("GET", "backup")
    async def download(request: web.Request) -> object:
        name = f"cogmeter-history-{date.today()}{backup.SUFFIX}"
        async with _scratch_folder(history_of(request)) as folder:
            await asyncio.to_thread(backup.back_up, history_of(request), folder / name)
            content = await asyncio.to_thread((folder / name).read_bytes)
        headers = {"Content-Disposition": f'attachment; filename="{name}"'}
        return web.Response(body=content, content_type="application/vnd.sqlite3", headers=headers)

    @route("POST", "restore")
    async def restore(request: web.Request) -> object:
        history, is_meant = history_of(request), request.query.get("confirm") == "yes"
        async with _uploaded(request, history, request.query.get("name") or "The file") as path:
            done = await asyncio.to_thread(backup.restore, history, path, dry_run=not is_meant)
        parts = [done.contents]
        if done.losses:
            lead = "The restore removed" if is_meant else "A restore removes what is not in it"
            parts.append(f"{lead}: {'; '.join(done.losses)}.")
        if done.copy:
            parts.append(f"The previous history is kept in the data folder, as {done.copy.name}.")
        return {"restored": is_meant, "text": " ".join(parts)}


@contextlib.asynccontextmanager
async def _scratch_folder(history: History) -> AsyncIterator[Path]:
    """In the data folder, since what it holds is as private as the history."""
    parent = await asyncio.to_thread(make_private, history.path.parent)
    try:
        with scratch_folder(parent) as folder:
            yield folder
    except OSError as error:
        cause = error.strerror or error
        raise UserError(f"Cannot keep the file in {parent}: {cause}. Free some space.") from None


@contextlib.asynccontextmanager
async def _uploaded(request: web.Request, history: History, name: str) -> AsyncIterator[Path]:
    """The request's body as a file, under a harmless form of its name.

    A `UserError` about that file is made to name the user's own.
    """
    _check_size(request.content_length or 0)
    async with _scratch_folder(history) as folder:
        path = folder / "upload" / (re.sub(r"[^\w. -]", "_", name)[-60:].strip(". ") or "file")
        path.parent.mkdir()
        with path.open("wb") as file:
            async for block in request.content.iter_chunked(1 << 20):
                _check_size(file.tell() + len(block))  # It need not declare its length.
                await asyncio.to_thread(file.write, block)
        try:
            yield path
        except UserError as error:
            error.args = (_with_users_name(str(error), path, name),)
            raise


def _check_size(n_bytes: int) -> None:
    if n_bytes > _LARGEST_UPLOAD_BYTES:
        raise TooLarge(
            f"The file is over {_LARGEST_UPLOAD_BYTES >> 20} MB. Use the command "
            "`cogmeter history` for it."
        )


def _with_users_name(text: str, upload: Path, name: str) -> str:
    """Puts the name that the user gave in place of the server's temporary file."""
    shown = "".join(filter(str.isprintable, name))[-255:]
    folders = "|".join(re.escape(f"{x}{os.sep}") for x in (upload.parent.resolve(), upload.parent))
    text = re.sub(folders, "", text)
    return re.sub(rf"(?<!\w){re.escape(upload.name)}(?!\w)", lambda _: shown, text)

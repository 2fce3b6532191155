"""Routes to start and stop a recording, and for past recordings and their reports.

Stopping answers with the status, and the files' names in `recorded`. `recordings` lists the
finished files, newest first, each with `name`, `time`, `bytes`, `report` (`ready`, `making` or
null) and `report_failure`. A request gives a name from that list, never a path.
"""

import asyncio
import contextlib
import re
from pathlib import Path

from aiohttp import web

from cogmeter.console.api import status_message
from cogmeter.control import Headsets, NotFound, PastRecording, headset_of
from cogmeter.eeg import Message
from cogmeter.errors import UserError
from cogmeter.process.background import run_command

# The page holds markers that anyone on the network may have written, so it runs no script.
_REPORT_HEADERS = {
    "Content-Type": "text/html; charset=utf-8",
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; "
        "form-action 'none'; frame-ancestors 'none'"
    ),
}
_ABOUT_OPTIONS = "The console takes no option: download the file, and run `cogmeter report` on it."


def _page_of(recording: Path) -> Path:
    return recording.with_suffix(".report.html")


def _has_report(recording: Path) -> bool:
    """A page that is older than its recording is of other contents."""
    try:
        return _page_of(recording).stat().st_mtime_ns >= recording.stat().st_mtime_ns
    except OSError:
        return False


class Reports:
    """Makes reports with `cogmeter report`, one at a time, and keeps each beside its recording."""

    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._making: dict[Path, asyncio.Task[None]] = {}
        self._failures: dict[Path, str] = {}

    async def describe(self, recordings: list[PastRecording]) -> list[Message]:
        """The entries of the list of recordings, in the given order."""
        # Copied first, or one that ends while the disk is read would show as never begun.
        making = set(self._making)
        are_ready = await asyncio.to_thread(lambda: [_has_report(x.path) for x in recordings])
        return [
            {
                "name": each.path.name,
                "time": each.started,
                "bytes": each.size_bytes,
                "report": "ready" if is_ready else "making" if each.path in making else None,
                "report_failure": None if is_ready else self._failures.get(each.path),
            }
            for each, is_ready in zip(recordings, are_ready, strict=True)
        ]

    def begin(self, recording: Path) -> asyncio.Task[None]:
        """Starts a finished recording's report, unless it is under way. It outlasts the request."""
        if recording not in self._making:
            self._failures.pop(recording, None)
            self._making[recording] = asyncio.create_task(self._make(recording))
        return self._making[recording]

    async def page(self, recording: Path) -> Path:
        """Waits for a finished recording's report, and returns its file or raises `UserError`."""
        await asyncio.shield(self.begin(recording))
        if failure := self._failures.get(recording):
            raise UserError(failure)
        return _page_of(recording)

    async def close(self) -> None:
        """Ends the process that runs, and drops the reports that wait."""
        tasks = list(self._making.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _make(self, recording: Path) -> None:
        try:
            if not await asyncio.to_thread(_has_report, recording):
                async with self._turn:
                    await _write_report(recording)
        except UserError as error:
            has_option = re.search(r" --[a-z]", str(error))
            self._failures[recording] = f"{error} {_ABOUT_OPTIONS}" if has_option else str(error)
        except OSError as error:
            self._failures[recording] = (
                f"The report could not be kept in {recording.parent}: {error.strerror}. "
                "Free some space, and ask for it again."
            )
        finally:
            del self._making[recording]


async def _write_report(recording: Path) -> None:
    # It gets its name once it is whole, so that a page cut short is never served.
    partial, log_path = (recording.with_suffix(x) for x in (".partial.html", ".report.log"))
    arguments = ["report", "--for-console", f"--output={partial}", "--", str(recording)]
    await asyncio.to_thread(partial.unlink, missing_ok=True)
    await run_command(arguments, log_path, work="The report", retry="ask for it again")
    await asyncio.to_thread(partial.replace, _page_of(recording))
    with contextlib.suppress(OSError):
        await asyncio.to_thread(log_path.unlink)


def add_recording_routes(app: web.Application, headsets: Headsets) -> None:
    """Adds the `recording` and `recordings` routes. Shutdown ends a report that is being made."""
    routes, reports = web.RouteTableDef(), Reports()

    async def named(request: web.Request) -> PastRecording:
        """The name is only compared with those of the list, so it can reach no other file."""
        name = request.match_info["name"]
        for each in await headset_of(request, headsets).past_recordings():
            if each.path.name == name:
                return each
        raise NotFound(
            f"There is no finished recording {name!r}. The headset's /recordings lists them."
        )

    @routes.post("/api/headsets/{id}/recording")
    async def start(request: web.Request) -> web.Response:
        headset = headset_of(request, headsets)
        await headset.start_recording()
        return web.json_response(status_message(headset))

    @routes.delete("/api/headsets/{id}/recording")
    async def stop(request: web.Request) -> web.Response:
        headset = headset_of(request, headsets)
        names = [path.name for path in await headset.stop_recording()]
        return web.json_response({**status_message(headset), "recorded": names})

    @routes.get("/api/headsets/{id}/recordings")
    async def list_past(request: web.Request) -> web.Response:
        past = await headset_of(request, headsets).past_recordings()
        return web.json_response({"recordings": await reports.describe(past)})

    @routes.get("/api/headsets/{id}/recordings/{name}")
    async def download(request: web.Request) -> web.FileResponse:
        path = (await named(request)).path
        file_name = re.sub(r"[^A-Za-z0-9_.-]+", "_", path.name)
        headers = {
            "Content-Type": "application/octet-stream",
            "Content-Disposition": f'attachment; filename="{file_name}"',
        }
        return web.FileResponse(path, headers=headers)

    @routes.post("/api/headsets/{id}/recordings/{name}/report")
    async def begin_report(request: web.Request) -> web.Response:
        recording = await named(request)
        reports.begin(recording.path)
        (entry,) = await reports.describe([recording])
        return web.json_response(entry)

    @routes.get("/api/headsets/{id}/recordings/{name}/report")
    async def report(request: web.Request) -> web.FileResponse:
        page = await reports.page((await named(request)).path)
        return web.FileResponse(page, headers=_REPORT_HEADERS)

    app.add_routes(routes)
    app.on_shutdown.append(lambda _: reports.close())

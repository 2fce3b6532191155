"""`--all-streams`: gives every LSL stream of EEG an id and a worker, for as long as it is there.

`--stream` is a pattern for the name or source id, in any letter case, and `--id` a prefix. The id
is the stream's name, with `-` for each run of characters that an id cannot hold. Streams that share
a name get a suffix made from their source id and host, but one that came first and alone keeps the
bare name.
"""

import asyncio
import hashlib
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from cogmeter.daemon.headset import Headset
from cogmeter.daemon.outputs import DaemonContext
from cogmeter.daemon.settings import Settings, id_from
from cogmeter.daemon.watchdog import LONGEST_ABSENCE_S
from cogmeter.daemon.worker import HeadsetWorker
from cogmeter.errors import UserError
from cogmeter.limits import MAX_HEADSETS
from cogmeter.process.waiting import wait_until_set
from cogmeter.sources.live import SourceOptions, printable
from cogmeter.sources.lsl.discovery import (
    NO_ANSWER,
    FoundStream,
    describe,
    describe_all,
    watching,
)
from cogmeter.sources.lsl.source import LslSource

log = logging.getLogger(__name__)

_LOOK_AGAIN_S = 5.0


class IdAllocator:
    """Gives each stream an id, so that one id is never two wearers at once.

    An id is the stream's name. Streams of one name get a suffix that is fixed for each sender.
    `prefix` goes before every id, with a hyphen. The `taken` ids are never given out.
    """

    def __init__(self, prefix: str | None, taken: Iterable[str]) -> None:
        self.streams: dict[str, FoundStream] = {}
        """For each id, the stream that was given it last."""
        self._prefix = f"{prefix}-" if prefix else ""
        self._taken = set(taken)

    def assign(
        self, arrivals: Sequence[FoundStream], is_gone: Callable[[FoundStream], bool]
    ) -> list[tuple[str, FoundStream]]:
        """Give ids to streams that have appeared together, in order. A known sender keeps its id.

        `is_gone` says whether a known stream has stopped answering, so that its id is free. It may
        block.
        """
        together = Counter(map(self._stem, arrivals))
        assigned = []
        for stream in arrivals:
            headset_id = self._id_for(stream, together[self._stem(stream)] == 1, is_gone)
            self.streams[headset_id] = stream
            assigned.append((headset_id, stream))
        return assigned

    def _id_for(
        self, stream: FoundStream, came_alone: bool, is_gone: Callable[[FoundStream], bool]
    ) -> str:
        stem = self._stem(stream)
        namesakes = {id_: x for id_, x in self.streams.items() if self._stem(x) == stem}
        for headset_id, known in namesakes.items():
            if known.sender == stream.sender:
                return headset_id
        if came_alone and stem not in self._taken:
            if not namesakes and stem not in self.streams:
                return stem
            # Some bridges make up a new source id at every start.
            if list(namesakes) == [stem]:
                known = namesakes[stem]
                if (known.name, known.host) == (stream.name, stream.host) and is_gone(known):
                    return stem
        return f"{stem}-{hashlib.sha256(repr(tuple(stream.sender)).encode()).hexdigest()[:6]}"

    def _stem(self, stream: FoundStream) -> str:
        return id_from(self._prefix + stream.name)


class _Served(NamedTuple):
    worker: HeadsetWorker
    source: LslSource
    task: asyncio.Task[None]


class FleetManager:
    """Starts a worker for each LSL stream of EEG, and stops it after a long absence.

    The setting `stream` is a pattern for names, and `id` a prefix. Configured streams are left
    alone.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._pattern = (settings.stream or "*").lower()
        self._listed = {headset.stream for headset in settings.headsets}
        prefix = settings.id if "id" in settings.model_fields_set else None
        self._ids = IdAllocator(prefix, (headset.id for headset in settings.headsets))
        self._served: dict[str, _Served] = {}
        self._seen_s: dict[str, float] = {}
        self._visible: Sequence[FoundStream] = ()
        self._handled_uids: set[str] = set()
        self._warned: set[str] = set()
        self._build("default")  # A wrong model or folder is refused now, and not hours later.

    async def serve(self, context: DaemonContext) -> None:
        """Follow the streams on the network until cancelled."""
        loop, changed = asyncio.get_running_loop(), asyncio.Event()

        def on_streams_changed(visible: Sequence[FoundStream]) -> None:
            self._visible = visible
            loop.call_soon_threadsafe(changed.set)

        log.info("Waiting for EEG streams called %r", self._pattern)
        try:
            with watching(on_streams_changed):
                while True:
                    await wait_until_set(changed, _LOOK_AGAIN_S)
                    changed.clear()
                    for headset_id, stream in await asyncio.to_thread(
                        self._assign_ids, self._visible
                    ):
                        await self._start_worker(headset_id, stream, context)
                    await self._stop_workers(self._departed())
        finally:
            await self._stop_workers(list(self._served))

    def _assign_ids(self, visible: Sequence[FoundStream]) -> list[tuple[str, FoundStream]]:
        uids = {stream.uid for stream in visible}
        self._handled_uids &= uids
        self._warned &= uids
        arrivals = []
        for stream in describe_all([x for x in visible if self._is_wanted(x)]):
            if stream.answered:
                self._handled_uids.add(stream.uid)
                arrivals += [stream] if stream.is_eeg else []
            elif stream.is_eeg:
                self._warn_once(stream, NO_ANSWER)
        return self._ids.assign(arrivals, lambda known: not describe(known).answered)

    def _is_wanted(self, stream: FoundStream) -> bool:
        names = (stream.name, stream.description.source_id)
        return (
            stream.uid not in self._handled_uids
            and not (stream.is_demo or stream.is_demand)
            and self._listed.isdisjoint(names)
            and any(fnmatchcase(name.lower(), self._pattern) for name in names)
        )

    async def _start_worker(
        self, headset_id: str, stream: FoundStream, context: DaemonContext
    ) -> None:
        if headset_id not in self._served:
            try:
                if len(self._served) >= MAX_HEADSETS:
                    raise UserError(f"a daemon takes {MAX_HEADSETS} headsets. Start another.")
                worker, source = await asyncio.to_thread(self._build, headset_id)
            except UserError as error:
                del self._ids.streams[headset_id]
                self._handled_uids.discard(stream.uid)
                self._warn_once(stream, f"is not served: {error}")
                return
            log.info("Serving %s as %s", printable(str(stream)), headset_id)
            self._served[headset_id] = _Served(
                worker, source, asyncio.create_task(worker.serve(context))
            )
        self._served[headset_id].source.sender = stream.sender
        self._seen_s[headset_id] = time.monotonic()

    def _build(self, headset_id: str) -> tuple[HeadsetWorker, LslSource]:
        settings = self._settings.defaults.model_copy(update={"id": headset_id})
        source = LslSource(
            SourceOptions(
                None, settings.profile, settings.markers, settings.label_levels, settings.rate_hz
            )
        )
        headset = Headset(settings, in_fleet=True, source=source)
        return HeadsetWorker(headset, self._settings.record), source

    def _departed(self) -> list[str]:
        now_s, senders = time.monotonic(), {stream.sender for stream in self._visible}
        for headset_id, (worker, source, _) in self._served.items():
            if worker.headset.stream or source.sender in senders:
                self._seen_s[headset_id] = now_s
        return [
            headset_id
            for headset_id, (_, _, task) in self._served.items()
            if task.done() or now_s - self._seen_s[headset_id] > LONGEST_ABSENCE_S
        ]

    async def _stop_workers(self, headset_ids: Sequence[str]) -> None:
        tasks = {headset_id: self._served[headset_id].task for headset_id in headset_ids}
        for task in tasks.values():
            if not task.cancelling():  # A second time would cut short its `offline`.
                task.cancel()
        for headset_id, task in tasks.items():
            await asyncio.wait([task])
            error = None if task.cancelled() else task.exception()
            log.info("No longer serving %s", headset_id, exc_info=error)
            self._handled_uids.discard(self._ids.streams.pop(headset_id).uid)
            del self._served[headset_id], self._seen_s[headset_id]

    def _warn_once(self, stream: FoundStream, trouble: str) -> None:
        if stream.uid not in self._warned:
            self._warned.add(stream.uid)
            log.warning("%s %s", printable(str(stream)), trouble)

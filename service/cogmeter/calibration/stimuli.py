"""Records a run of oddball stimuli, writes manifests for the `erp` recipe, and trains on them."""

import asyncio
import csv
import io
import logging
import os
import secrets
import shlex
import subprocess
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from cogmeter.calibration.training_process import read_result, run_training
from cogmeter.control import HeadsetControl
from cogmeter.errors import UserError
from cogmeter.folders import data_dir, make_private, write_private
from cogmeter.people.catalogue import choice_name
from cogmeter.sources.recordings import Recording, open_recording

log = logging.getLogger(__name__)

ABANDONED_S = 30.0
"""No rest between blocks is this long, so the page has gone."""

_LABELS = {"oddball/easy": "low", "oddball/hard": "high"}
_FEWEST_TARGETS = 10
"""Training needs this many targets in each class."""


class OddballBlock(NamedTuple):
    """One easy or hard block, with its limits in seconds from the start of its file."""

    path: Path
    label: str
    start_s: float
    stop_s: float
    n_targets: int


class OddballManifest(NamedTuple):
    """A manifest that was written for a run, and how to train on it."""

    name: str
    purpose: str
    path: Path
    options: tuple[str, ...]

    @property
    def model(self) -> Path:
        """The model's path: beside the recording, where the console finds it."""
        return self.path.with_name(f"erp-{self.name}.cogmodel")

    @property
    def arguments(self) -> list[str]:
        return [str(self.path), "--recipe", "erp", *self.options, "-o", str(self.model)]

    @property
    def command(self) -> str:
        join = subprocess.list2cmdline if os.name == "nt" else shlex.join
        return join(["cogmeter", "train", *self.arguments])


def write_manifests(
    folder: Path, recordings: Sequence[Path], subject: str
) -> list[OddballManifest]:
    """Writes a manifest for each model that a run has enough targets for.

    There are up to two: target against standard, and easy against hard. They are written to
    `folder`, which holds the run's XDF files.
    """
    blocks = [x for path in recordings for x in _blocks(open_recording(path)) if x.n_targets]
    n_targets: Counter[str] = Counter()
    for block in blocks:
        n_targets[block.label] += block.n_targets

    def write(name: str, purpose: str, *, by_load: bool) -> OddballManifest:
        text = io.StringIO()
        table = csv.writer(text)
        table.writerow(["path", "subject", "session", "label", "start", "stop", "event"])
        for block in blocks:
            label, event = (block.label, "target") if by_load else ("", "")
            times = f"{block.start_s:.4f}", f"{block.stop_s:.4f}"
            table.writerow([block.path.name, subject, folder.name, label, *times, event])
        path = folder / f"{name}.csv"
        write_private(path, text.getvalue())
        return OddballManifest(
            name, purpose, path, () if by_load else ("--classes", "standard,target")
        )

    manifests = []
    if n_targets.total() >= _FEWEST_TARGETS:
        manifests.append(write("targets", "Target against standard", by_load=False))
    if min(n_targets["low"], n_targets["high"]) >= _FEWEST_TARGETS:
        manifests.append(write("load", "Easy against hard", by_load=True))
    return manifests


def _blocks(recording: Recording) -> Iterator[OddballBlock]:
    """A block whose end was never marked runs to the next one, or to the end of the file."""
    edges = [x for x in recording.markers if x.text in (*_LABELS, "oddball/end")]
    targets_s = [x.time_s for x in recording.markers if x.text == "target"]
    for edge, next_s in zip(edges, [*(x.time_s for x in edges[1:]), None], strict=False):
        if edge.text in _LABELS:
            start_s = max(edge.time_s, 0.0)
            stop_s = min(recording.duration_s if next_s is None else next_s, recording.duration_s)
            n_targets = sum(start_s <= time_s < stop_s for time_s in targets_s)
            yield OddballBlock(recording.path, _LABELS[edge.text], start_s, stop_s, n_targets)


class RecordedRun:
    """A run of stimuli. Recording starts when it is made, and manifests follow however it ends."""

    def __init__(self, headset: HeadsetControl, subject: str) -> None:
        name = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(2)}"
        self.folder = data_dir() / "oddball" / name
        self._is_simulated = headset.status().input.source == "simulated"
        self._manifests: list[OddballManifest] = []
        self._training = asyncio.Lock()
        self._recording, self._ending = asyncio.Event(), asyncio.Event()
        self._timer = asyncio.get_running_loop().call_later(ABANDONED_S, self._ending.set)
        self._task = asyncio.create_task(self._record(headset, subject))
        self._task.add_done_callback(self._ended)

    @property
    def is_over(self) -> bool:
        return self._ending.is_set()

    async def begun(self) -> None:
        """Waits until the recording has started, and raises what kept it from starting."""
        await self._recording.wait()
        if self._task.done():
            self._task.result()

    def keep_alive(self) -> None:
        """Gives the page another `ABANDONED_S` before the run ends by itself."""
        self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(ABANDONED_S, self._ending.set)

    async def close(self) -> None:
        self._ending.set()
        await asyncio.wait([self._task])

    async def finish(self) -> dict[str, object]:
        """Ends the run, and returns its folder, manifests and any fault, for the HTTP API."""
        await self.close()
        return self._task.result()

    async def train(self, name: str) -> dict[str, object]:
        """Trains a model on the finished run's manifest `name`: "targets" or "load".

        Returns the model's name among `model_choices`, and the verdict on it. Raises `UserError` if
        the run has no such manifest, or training fails.
        """
        manifest = next((each for each in self._manifests if each.name == name), None)
        if manifest is None:
            raise UserError(f"The last run has no manifest {name!r}. Record a whole run first.")
        async with self._training:
            log_path = manifest.model.with_suffix(".log")
            await run_training(manifest.arguments, log_path, is_simulated=self._is_simulated)
            result = await asyncio.to_thread(read_result, manifest.model)
        return {"model": choice_name(manifest.model), "result": result.model_dump()}

    async def _record(self, headset: HeadsetControl, subject: str) -> dict[str, object]:
        await asyncio.to_thread(make_private, self.folder)
        async with headset.record(self.folder) as recording:
            self._recording.set()
            await self._ending.wait()
        manifests = await asyncio.to_thread(write_manifests, self.folder, recording.paths, subject)
        self._manifests = manifests
        for manifest in manifests:
            log.info("%s: %s", manifest.purpose, manifest.command)
        gaps = "the disk was too slow, so it has gaps" if recording.dropped else None
        return {
            "folder": str(self.folder),
            "manifests": [
                {"name": x.name, "purpose": x.purpose, "path": str(x.path), "command": x.command}
                for x in manifests
            ],
            "fault": recording.failure or gaps,
        }

    def _ended(self, task: asyncio.Task[dict[str, object]]) -> None:
        self._recording.set()
        self._ending.set()
        if not task.cancelled() and (error := task.exception()):
            log.error("The run in %s has no manifest: %s", self.folder, error)

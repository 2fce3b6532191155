"""Records a run of oddball stimuli, writes manifests for the `erp` recipe, and trains on them."""

import asyncio
import csv
import io
import logging
import os
import secrets
import shlex
import subprocess
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cogmeter.calibration.training_process import read_result, run_training
from cogmeter.control import HeadsetControl
from cogmeter.eeg import Marker, Message
from cogmeter.errors import UserError
from cogmeter.folders import data_dir, make_private, write_private
from cogmeter.models.bundle import Model, load_model
from cogmeter.people.catalogue import choice_name
from cogmeter.sources.recordings import Recording, open_recording

log = logging.getLogger(__name__)

ABANDONED_S = 30.0
"""No rest between blocks is this long, so the page has gone."""

_LABELS = {"oddball/easy": "low", "oddball/hard": "high"}
_FEWEST_TARGETS = 10
"""Training needs this many targets in each class."""
_SOUNDS = ("target", "standard")
_IN_TRANSIT_S = 1.5
"""The EEG of a sound this close to the end of a run may not have arrived yet."""
_NEAREST_SAMPLE_S = 0.1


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
    folder: Path, blocks: Sequence[OddballBlock], subject: str
) -> list[OddballManifest]:
    """Writes a manifest for each model that a run has enough targets for.

    There are up to two: target against standard, and easy against hard. They are written to
    `folder`, which holds the run's XDF files.
    """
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


def read_run(paths: Sequence[Path]) -> tuple[list[OddballBlock], int]:
    """The blocks that hold targets, and the number of sounds. Only sounds with EEG count."""
    blocks: list[OddballBlock] = []
    n_sounds = 0
    for recording in map(open_recording, paths):
        sounds = _sounds_with_signal(recording)
        targets_s = [x.time_s for x in sounds if x.text == "target"]
        blocks += [x for x in _blocks(recording, targets_s) if x.n_targets]
        n_sounds += len(sounds)
    return blocks, n_sounds


def _sounds_with_signal(recording: Recording) -> list[Marker]:
    pieces = [times_s[np.isfinite(uv).any(axis=1)] for uv, times_s in recording.chunks()]
    times_s = np.sort(np.concatenate([*pieces, [np.inf]]))
    return [
        x
        for x in recording.markers
        if x.text in _SOUNDS
        and times_s[np.searchsorted(times_s, x.time_s)] - x.time_s < _NEAREST_SAMPLE_S
    ]


def _blocks(recording: Recording, targets_s: Sequence[float]) -> Iterator[OddballBlock]:
    """A block whose end was never marked runs to the next one, or to the end of the file."""
    edges = [x for x in recording.markers if x.text in (*_LABELS, "oddball/end")]
    for edge, next_s in zip(edges, [*(x.time_s for x in edges[1:]), None], strict=False):
        if edge.text in _LABELS:
            start_s = max(edge.time_s, 0.0)
            stop_s = min(recording.duration_s if next_s is None else next_s, recording.duration_s)
            n_targets = sum(start_s <= time_s < stop_s for time_s in targets_s)
            yield OddballBlock(recording.path, _LABELS[edge.text], start_s, stop_s, n_targets)


@dataclass
class _Training:
    """How the last training on one manifest went."""

    task: asyncio.Task[Message] | None = None
    answer: Message | None = None
    failure: str | None = None
    model: Model | None = None

    @property
    def is_running(self) -> bool:
        return self.task is not None and not self.task.done()

    def is_among(self, models: Sequence[Model]) -> bool:
        """Every run's models have the same names, so the contents are compared."""
        return self.model is not None and any(
            (x.name, x.members) == (self.model.name, self.model.members) for x in models
        )


class RecordedRun:
    """A run of stimuli. Recording starts when it is made, and manifests follow however it ends."""

    def __init__(self, headset: HeadsetControl, subject: str) -> None:
        self._began, self._subject = datetime.now(UTC), subject
        self.id = f"{self._began:%Y%m%dT%H%M%SZ}-{secrets.token_hex(2)}"
        self.folder = data_dir() / "oddball" / self.id
        self._is_simulated = headset.status().input.source == "simulated"
        self._trainings: dict[OddballManifest, _Training] = {}
        self._training_turn = asyncio.Lock()
        self._sounds_s: list[float] = []
        """When the marker of each sound came, on `time.monotonic`."""
        self._fault: str | None = None
        self.is_finished = False
        """Whether it has ended, and its manifests are written."""
        self._recording, self._ending = asyncio.Event(), asyncio.Event()
        self._timer = asyncio.get_running_loop().call_later(ABANDONED_S, self._ending.set)
        self._task = asyncio.create_task(self._record(headset))
        self._task.add_done_callback(self._ended)

    @property
    def is_over(self) -> bool:
        return self._ending.is_set()

    async def begun(self) -> None:
        """Waits until the recording has started, and raises what kept it from starting."""
        await self._recording.wait()
        if self._task.done():
            self._task.result()

    def on_marker(self, text: str) -> None:
        """Counts a sound, and gives the page another `ABANDONED_S` before the run ends."""
        if self.is_over:
            return
        if text in _SOUNDS:
            self._sounds_s.append(time.monotonic())
        self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(ABANDONED_S, self._ending.set)

    async def close(self) -> None:
        self._ending.set()
        await asyncio.wait([self._task])

    async def finish(self) -> None:
        """Ends the run, and raises what kept its manifests from being written."""
        await self.close()
        self._task.result()

    def describe(self, live_models: Sequence[Model]) -> Message:
        """The finished run, as the HTTP API gives it."""
        return {
            "run": self.id,
            "began": self._began.isoformat(),
            "subject": self._subject,
            "folder": str(self.folder),
            "fault": self._fault,
            "manifests": [
                {
                    "name": manifest.name,
                    "purpose": manifest.purpose,
                    "path": str(manifest.path),
                    "command": manifest.command,
                    "is_training": training.is_running,
                    "training": training.answer,
                    "failure": training.failure,
                    "is_live": training.is_among(live_models),
                }
                for manifest, training in self._trainings.items()
            ],
        }

    async def train(self, name: str) -> Message:
        """Trains a model on the finished run's manifest `name`: "targets" or "load".

        Returns the model's name among `model_choices`, and the verdict on it. A second call joins
        the training that is under way. Raises `UserError` if the run has no such manifest, or
        training fails.
        """
        manifest = next((each for each in self._trainings if each.name == name), None)
        if manifest is None:
            raise UserError(f"That run has no manifest {name!r}. Record a whole run first.")
        training = self._trainings[manifest]
        if training.task is None or training.task.done():
            training.task = asyncio.create_task(self._train(manifest, training))
        return await training.task

    async def _train(self, manifest: OddballManifest, training: _Training) -> Message:
        training.answer = training.failure = None
        try:
            async with self._training_turn:
                log_path = manifest.model.with_suffix(".log")
                await run_training(manifest.arguments, log_path, is_simulated=self._is_simulated)
                result = await asyncio.to_thread(read_result, manifest.model)
                training.model = await asyncio.to_thread(load_model, manifest.model)
        except Exception as error:
            is_known = isinstance(error, UserError)
            training.failure = str(error) if is_known else "Training failed. See the log."
            raise
        training.answer = {"model": choice_name(manifest.model), "result": result.model_dump()}
        return training.answer

    async def _record(self, headset: HeadsetControl) -> None:
        await asyncio.to_thread(make_private, self.folder)
        async with headset.record(self.folder) as recording:
            self._recording.set()
            await self._ending.wait()
            n_due = sum(time_s < time.monotonic() - _IN_TRANSIT_S for time_s in self._sounds_s)
        blocks, n_recorded = await asyncio.to_thread(read_run, recording.paths)
        manifests = await asyncio.to_thread(write_manifests, self.folder, blocks, self._subject)
        for manifest in manifests:
            log.info("%s: %s", manifest.purpose, manifest.command)
        if recording.failure:
            self._fault = recording.failure
        elif recording.dropped:
            self._fault = "the disk was too slow, so it has gaps"
        elif not recording.paths:
            self._fault = "no signal came from the amplifier"
        elif n_recorded < n_due:
            n_played = len(self._sounds_s)
            self._fault = (
                f"the signal was lost, so {n_played - n_recorded} of {n_played} sounds have no EEG"
            )
        self._trainings = {manifest: _Training() for manifest in manifests}
        self.is_finished = True

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._recording.set()
        self._ending.set()
        if not task.cancelled() and (error := task.exception()):
            log.error("The run in %s has no manifest: %s", self.folder, error)

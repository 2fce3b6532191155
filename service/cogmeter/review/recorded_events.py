"""Reads the events that the daemon recorded, and applies them to a pipeline at their samples."""

import base64
import logging
import tempfile
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from cogmeter.dsp.preprocessing import LONGEST_BRIDGED_GAP_S
from cogmeter.eeg import Chunk, Marker, Message
from cogmeter.errors import UserError
from cogmeter.kinds import KINDS
from cogmeter.models.bundle import Model, is_built_in, load_model, shipped_models
from cogmeter.scoring import events
from cogmeter.scoring.events import Event, PlacedEvent, RecordedModel, wearer_alias
from cogmeter.scoring.levels import LABEL_PREFIX
from cogmeter.scoring.pipeline import Pipeline
from cogmeter.sources.recordings.recording import Recording, recorded_changes

log = logging.getLogger(__name__)

_UNSCORED_LABEL_S = 2.0
"""A label this near the end may be among the markers, and yet have no event."""
_CARRIED_OVER_S = 1e-3
"""A label this near the start is from before the file, and the recorded state has it."""


class _Entry(NamedTuple):
    sample: int
    event: Event
    shift_s: float
    """Add it to a time in the event to get the time in the file."""


@dataclass(frozen=True)
class Followed:
    """Which kinds of event count. Each is false where an option takes its place."""

    models: bool
    state: bool
    labels: bool
    learning: bool


class RecordedEvents:
    """The events of one recording. Damaged ones raise `UserError`, here or while it is played.

    Only the daemon's recordings, from format 2 on, have any. Without them, `start` is None.
    """

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        changes, self._convert, self._n_columns = recorded_changes(recording)
        with self._checked():
            placed = [(PlacedEvent.model_validate_json(text), x) for text, x in changes]
        entries = [_Entry(x.sample, x.change, shift_s) for x, shift_s in placed]
        self.splits = [x.event for x in entries if isinstance(x.event, events.Split)]
        self._entries = [x for x in entries if not isinstance(x.event, events.Split)]
        first = self._entries[0].event if self._entries else None
        self.start = first if isinstance(first, events.Start) else None
        if first and not self.start:
            log.warning("The recording lacks its first settings, so its events are left out.")
        self._is_resuming = False
        self._skipped_until = 0
        self._last_time_s = 0.0

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, UserError) as error:
            cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else str(error)
            cause = "".join(filter(str.isprintable, cause[:300])).rstrip(".")
            raise UserError(
                f"Cannot follow the events in {self._recording.path}: {cause}. "
                "To score its signal without them, give --ignore-events."
            ) from None

    def load_models(
        self, recorded: Sequence[RecordedModel], running: Sequence[Model]
    ) -> list[Model]:
        """An event's models, some perhaps `running`. An embedded one is checked as any is."""
        with self._checked():
            return [_load(x, running) for x in recorded]

    def summary(self, followed: Followed) -> str:
        """A sentence on what is followed."""
        later = Counter(type(x.event) for x in self._entries if x.sample)
        counts = {
            "new baselines": later[events.NewBaseline],
            "changes of model": followed.models * later[events.Models],
            "changes of wearer": followed.models * later[events.WearerChanged],
            "learning turned on or off": followed.learning * later[events.Learning],
            "labels": followed.labels
            * sum(isinstance(x.event, events.Labelled) for x in self._entries),
        }
        parts = ["its settings"]
        if any(isinstance(x.event, events.LeadIn) for x in self._entries):
            parts.append("the baseline from before its start")
        parts += [f"{name} ({count})" for name, count in counts.items() if count]
        return (
            f"Following the recording: {'; '.join(parts)}. "
            "An option replaces what was recorded, and --ignore-events turns this off."
        )

    def play(
        self,
        pipeline: Pipeline,
        chunks: Iterable[Chunk],
        markers: Sequence[Marker],
        followed: Followed,
    ) -> Iterator[Message]:
        """As `Pipeline.play`, with each event applied before the sample that followed it live.

        The pipeline is built from `start`, and begun. If labels are followed, it has no label
        rules. The markers are in order of time.
        """
        entries, waiting = deque(self._entries), deque(markers)
        has_lead_in = any(isinstance(x.event, events.LeadIn) for x in entries)
        while entries and entries[0].sample == 0:
            self._apply(pipeline, entries.popleft(), followed)
        if has_lead_in:
            pipeline.restart_counts()
            _start_sitting(pipeline, pipeline.models)
        position = 0
        for samples_uv, times_s in chunks:
            while len(times_s):
                while entries and entries[0].sample <= position:
                    self._apply(pipeline, entries.popleft(), followed)
                is_skipped = position < self._skipped_until
                stops = [position + len(times_s), *([entries[0].sample] if entries else [])]
                n = min(stops + [self._skipped_until] * is_skipped) - position
                while waiting and waiting[0].time_s <= times_s[n - 1]:
                    yield from _mark(pipeline, waiting.popleft(), followed)
                if not is_skipped:
                    yield from self._push(pipeline, Chunk(samples_uv[:n], times_s[:n]))
                samples_uv, times_s, position = samples_uv[n:], times_s[n:], position + n
        for entry in entries:
            self._apply(pipeline, entry, followed)
        for marker in waiting:
            yield from _mark(pipeline, marker, followed)
        yield from pipeline.finish()

    def _push(self, pipeline: Pipeline, chunk: Chunk) -> list[Message]:
        # A long gap restarts the filters by itself, and is then reported as `no_signal`.
        longest_s = LONGEST_BRIDGED_GAP_S + 1 / self._recording.info.rate_hz
        if self._is_resuming and chunk.times_s[0] - self._last_time_s <= longest_s:
            pipeline.begin(self._recording.info)
        self._is_resuming, self._last_time_s = False, float(chunk.times_s[-1])
        return pipeline.push(*chunk)

    def _apply(self, pipeline: Pipeline, entry: _Entry, followed: Followed) -> None:
        if isinstance(entry.event, events.Models):
            if followed.models:
                running = pipeline.models
                models = self.load_models(entry.event.models, running)
                with self._checked():
                    pipeline.set_models(models)
                _start_sitting(pipeline, [x for x in models if x not in running])
            return
        with self._checked():
            match entry.event:
                case events.LeadIn() as signal:
                    times_s = signal.times_s.array(-1)
                    raw = signal.samples_uv.array(len(times_s), self._n_columns)
                    pipeline.push(self._convert(raw), times_s + entry.shift_s)
                case events.Resume(rate_hz=rate_hz) if entry.sample == 0:
                    pipeline.begin(replace(self._recording.info, rate_hz=rate_hz))
                case events.Resume():
                    self._is_resuming = True
                case events.Skip(n_samples=n_samples):
                    self._skipped_until = entry.sample + n_samples
                case events.NewBaseline():
                    pipeline.retake_baseline()
                case events.Joined(names=names) if followed.models:
                    pipeline.set_models(
                        [replace(x) if x.name in names else x for x in pipeline.models]
                    )
                case events.State() as state if followed.state:
                    pipeline.restore(state, entry.shift_s)
                case events.WearerChanged(wearer=number) if followed.models:
                    pipeline.set_person(wearer_alias(number))
                case events.Learning(learn=learn) if followed.learning:
                    pipeline.set_learning(learn)
                case events.Labelled(time_s=time_s, label=label) if followed.labels:
                    pipeline.mark(Marker(time_s + entry.shift_s, LABEL_PREFIX + label))

    def add_last_labels(self, labels: Iterable[Marker]) -> None:
        """Of all the file's `label/...` markers, takes those that came too late for an event."""
        after_s = max(self._recording.duration_s - _UNSCORED_LABEL_S, _CARRIED_OVER_S)
        for _, event, shift_s in self._entries:
            if isinstance(event, events.Labelled):
                after_s = max(after_s, event.time_s + shift_s + 1e-6)
        for time_s, text, _ in labels:
            if time_s > after_s:
                fields = {"time_s": time_s, "label": text.removeprefix(LABEL_PREFIX)}
                self._entries.append(_Entry(2**53, events.Labelled.model_validate(fields), 0.0))


def _mark(pipeline: Pipeline, marker: Marker, followed: Followed) -> list[Message]:
    is_among_events = followed.labels and marker.text.strip().startswith(LABEL_PREFIX)
    return [] if is_among_events else pipeline.mark(marker)


def _start_sitting(pipeline: Pipeline, joining: Sequence[Model]) -> None:
    """A sitting must not take in the signal from before the file, or before its model."""
    if any(KINDS[x.kind].timing == "sitting" for x in joining):
        with suppress(UserError):  # The model cannot use these electrodes, as the log has said.
            pipeline.start_sitting()


def _load(recorded: RecordedModel, running: Sequence[Model]) -> Model:
    if recorded.is_running and (found := [x for x in running if x.name == recorded.name]):
        return found[0]
    if recorded.bundle is not None:
        with tempfile.TemporaryDirectory(prefix="cogmeter-") as folder:
            path = Path(folder, "embedded.cogmodel")
            path.write_bytes(base64.b64decode(recorded.bundle))
            try:
                return load_model(path)
            except UserError as error:
                cause = str(error).replace(str(path), "the model in it").partition(" Copy it")[0]
                raise UserError(cause) from None
    # A name in a file is never taken for a path.
    if not (is_built_in(recorded.name) or recorded.name in shipped_models()):
        raise UserError(f"its model {recorded.name[:60]!r} does not come with this cogmeter")
    model = load_model(recorded.name)
    if events.model_digest(model) != recorded.digest:
        log.warning(
            "The shipped model '%s' has changed since this recording, so the estimates differ "
            "from those that were published.",
            model.name,
        )
    return model

"""A recording through the live pipeline, for `score`, `report` and `export`.

The events in a daemon's recording are followed, and nothing is stored. Options replace them:

- `--model`, `--person`: the recorded models and wearers, and what was learnt before the file.
- `--window-seconds`, `--montage`: that setting, and the labelled blocks from before the file.
- `--baseline-seconds`, `--mains-hz`: that setting. The baseline is still retaken where it was.
- `--fixed-baseline`, `--no-fixed-baseline`: that setting.
- `--label`: the recorded label rules.
- `--learn`, `--no-learn`: each time that learning was turned on or off.
- `--ignore-events`: all of them. The file's first signal is then the baseline.

A file that starts in the middle of a session holds the signal of the baseline and of the 20 s
before its start. ERP averages, groups of trials and a sitting start again with each file. Estimates
that the daemon dropped as too late are given too. A file of format 1 has no events: see `format_1`.
"""

import difflib
import hashlib
import logging
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from cogmeter.dsp.preprocessing import LONGEST_BRIDGED_GAP_S
from cogmeter.eeg import Chunk, Marker, Message
from cogmeter.errors import UserError
from cogmeter.kinds import KINDS, has_load, timing_of
from cogmeter.models.bundle import Model, load_model
from cogmeter.people.catalogue import choose_models
from cogmeter.people.learnt import LearntFrom
from cogmeter.people.person import clean_name
from cogmeter.people.saving import LearntSaver
from cogmeter.review import format_1
from cogmeter.review.conditions import absent_warning
from cogmeter.review.events import Events, is_label_range, read_events
from cogmeter.review.recorded_events import Followed, RecordedEvents
from cogmeter.scoring.events import Start, wearer_alias
from cogmeter.scoring.feature_options import GivenBands
from cogmeter.scoring.labels import LabelRules, parse_label_rules
from cogmeter.scoring.levels import LABEL_PREFIX
from cogmeter.scoring.pipeline import BASELINE_SECONDS, Pipeline, check_has_output
from cogmeter.sources.live import printable
from cogmeter.sources.recordings import Recording, open_recording
from cogmeter.sources.recordings.recording import RecordingSource, format_1_estimates

log = logging.getLogger(__name__)

_PROGRESS_FROM_S = 600.0
"""A shorter recording is scored too quickly to need a progress bar."""
_FIELDS = {"model": "models", "label": "labels", "rate": "rate_hz"}
"""The options whose field of `PlaybackOptions` has another name."""


@dataclass(frozen=True)
class PlaybackOptions:
    """The options of `score`. One that is None or empty follows the recording, or the default."""

    models: Sequence[str | Model] = ()
    person: str | None = None
    profile: str | None = None
    montage: str | None = None
    stream: str | None = None
    baseline_seconds: float | None = None
    window_seconds: float | None = None
    fixed_baseline: bool | None = None
    events: Any = None
    """A table of events: a path, in which `{name}` is the recording's, or a `pandas.DataFrame`."""
    labels: Sequence[str] = ()
    """Each is `MARKER=LEVEL`, or `COLUMN=LOW..HIGH` for a column of `events`."""
    learn: bool | None = None
    mains_hz: int | None = None
    screening: bool = False
    ignore_events: bool = False
    rate_hz: float | None = None
    features: bool | None = None
    feature_bands: GivenBands | None = None
    feature_window_seconds: float | None = None
    feature_extras: Sequence[str] = ()

    @classmethod
    def by_option_names(cls, **given: Any) -> Self:
        """From the command's options, with `_` for `-`. One that repeats may be a single value."""
        defaults = {field.name: field.default for field in fields(cls)}
        values: dict[str, Any] = {}
        for option, value in given.items():
            name = _FIELDS.get(option, option)
            if option.startswith("no_") and option[3:] in defaults:
                name, value = option[3:], False if value else None
            if name not in defaults:
                known = [*_FIELDS, *(x for x in defaults if x not in _FIELDS.values())]
                near = difflib.get_close_matches(option, known, n=1)
                remedy = f"Did you mean {near[0]!r}?" if near else f"Use {', '.join(known)}."
                raise UserError(f"There is no option {option!r}. {remedy}")
            if value is not None:
                values[name] = _as_items(value) if defaults[name] == () else value
        if isinstance(values.get("profile"), Path):
            values["profile"] = str(values["profile"])
        return cls(**values)

    def open(self, path: RecordingSource) -> Recording:
        return open_recording(
            path, self.profile, self.montage, stream=self.stream, rate_hz=self.rate_hz
        )

    @property
    def levels(self) -> dict[str, str]:
        return parse_label_rules(x for x in self.labels if not is_label_range(x))

    def add_events(self, recording: Recording) -> Events:
        """Adds the markers, labels and notes of `events` to a recording.

        Its own markers stay, except those whose text the table has too.
        """
        source, events = self.events, Events()
        if isinstance(source, str | Path):
            source = Path(str(source).replace("{name}", recording.path.stem))
        if source is not None:
            events = read_events(source, recording)
        ranges = filter(is_label_range, self.labels)
        if added := [*events.markers, *events.label_markers(LabelRules(self.levels), ranges)]:
            texts = {x.text for x in events.markers}
            kept = [x for x in recording.markers if x.text not in texts]
            if n_replaced := len(recording.markers) - len(kept):
                events.notes.append(f"The events replace {n_replaced} markers of the same text.")
            recording.markers = sorted([*kept, *added])
        recording.notes = (*recording.notes, *events.notes)
        return events


def _as_items(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [f"{key}={each}" for key, each in value.items()]
    items = value if isinstance(value, list | tuple | set) else [value]
    return [x if isinstance(x, Model) else str(x) for x in items]


class Playback:
    """Scores one recording as the daemon would, or as it did if the daemon recorded it.

    The options that are given win over the recording's events. `followed` is a sentence on what is
    taken from those, if anything is. Making one raises `UserError` if the file, a model or an
    option cannot be used.
    """

    def __init__(self, path: RecordingSource, options: PlaybackOptions) -> None:
        self._options, self._longest_part_s = options, 0.0
        person = None if options.person is None else clean_name(options.person)
        levels = options.levels
        self.recording = recording = options.open(path)
        self.table = options.add_events(recording)
        self.conditions = self.table.conditions(LabelRules(levels))
        for note in recording.notes:
            is_plain = note in self.table.plain_notes
            log.log(logging.INFO if is_plain else logging.WARNING, "%s", printable(note))
        self._events = None if options.ignore_events else RecordedEvents(recording)
        start = self._events.start if self._events else None
        self.has_events = start is not None
        self.splits = self._events.splits if self._events else []
        self._is_as_recorded = start is not None and not options.models and person is None
        stored = None if options.ignore_events else format_1_estimates(recording)
        self._published = None if stored is None else format_1.PublishedEstimates(stored)
        self._runs_model_of_format_1 = stored is not None and not options.models and person is None
        settings = _settings(options, start or self._published, recording)
        self.baseline_seconds: float = settings["baseline_seconds"]
        self.window_seconds: float | None = settings["window_seconds"]
        models, wearer = self._choose_models(person, learn=settings["learn"])
        labels = self._find_labels(levels, start)
        digest = _digest(recording) if labels and not self._is_as_recorded else None
        self._seen_by = _has_learnt_from(models, recording, digest, labels)
        if self._seen_by:
            self._leave_out_labels()
            levels, labels = {}, []
        self._has_labels = bool(labels)
        self._follow_events(labels)
        # A daemon that ran no model published features.
        had_features = True if self._is_as_recorded and not models else None
        self.pipeline = Pipeline(
            models,
            person=wearer,
            labels=levels,
            features=had_features if options.features is None else options.features,
            feature_bands=options.feature_bands,
            feature_window_seconds=options.feature_window_seconds,
            feature_extras=options.feature_extras,
            **settings,
        )
        check_has_output(self.pipeline)
        is_stored = options.learn and not self._is_as_recorded
        self._saver = LearntSaver(self.pipeline, digest) if is_stored else None
        self.pipeline.begin(recording.info)
        self.pipeline.unix_offset_s = recording.unix_start_s

    def _choose_models(self, person: str | None, *, learn: bool) -> tuple[list[Model], str | None]:
        """The models and their wearer."""
        if self._is_as_recorded and self._events and (start := self._events.start):
            models, person = self._events.load_models(start.models, ()), wearer_alias(start.wearer)
        elif self._runs_model_of_format_1:
            models = [load_model(format_1.MODEL)]
        else:
            named = self._options.models
            models = choose_models(named, person, learn=learn, window_s=self.window_seconds)
        if self._options.screening and not any(KINDS[x.kind].timing == "sitting" for x in models):
            log.warning("--screening does nothing without a resting model. Add --model rest.")
        return models, person

    def _find_labels(self, levels: dict[str, str], start: Start | None) -> list[Marker]:
        """The markers that are labels, as `label/...`."""
        self._markers = markers = self.recording.markers
        for absent in sorted(levels.keys() - {x.text.strip() for x in markers}):
            log.warning("The marker %r of --label never occurs. %s", absent, _listed(markers))
        self.label_rules = LabelRules(levels or (start.labels if start else {}))
        return [
            Marker(x.time_s, LABEL_PREFIX + label)
            for x in markers
            if (label := self.label_rules.label_of(x.text))
        ]

    def _leave_out_labels(self) -> None:
        log.warning(
            "The model '%s' has already learnt from this recording, so its labels are left out, "
            "and these estimates are no test of it. To start again: cogmeter learnt erase PERSON",
            self._seen_by,
        )
        self.label_rules = LabelRules({})
        self._markers = [x for x in self._markers if not self.label_rules.label_of(x.text)]

    def _follow_events(self, labels: Sequence[Marker]) -> None:
        options = self._options
        self._followed = Followed(
            models=self._is_as_recorded,
            # What a model has learnt holds only for its own features.
            state=self._is_as_recorded and not options.montage and options.window_seconds is None,
            labels=not (options.labels or self._seen_by or self.table.has_labels),
            learning=options.learn is None,
        )
        self.followed: str | None = None
        if self._events and self._events.start:
            self._events.add_last_labels(labels)
            self.followed = self._events.summary(self._followed)
            log.info("%s", self.followed)
            if not self._events.start.has_whole_baseline:
                log.warning(
                    "The recording holds only part of the baseline, which was too large to keep, "
                    "so the estimates differ from those that were published."
                )
        elif self._published and self._runs_model_of_format_1:
            self.followed = self._published.log_model()

    def warn_of_absent(self, conditions: Collection[str]) -> None:
        if warning := absent_warning(conditions, (x.text for x in self.recording.markers)):
            log.warning("%s", warning)

    def finish_saving(self) -> None:
        """Waits for what has been learnt to reach the disk. `messages` does so by itself.

        Raises `UserError` if it cannot be stored.
        """
        if self._saver and (lost := self._saver.close()):
            raise UserError(" ".join([*lost, "Then run this again."]))

    def messages(self, *, progress: bool = True) -> Iterator[Message]:
        """The estimates and quality reports, made as they are read. Call it once.

        With `progress`, a long file shows a bar on a terminal. At the end, the log says why there
        were fewer estimates than one would expect, if there were.
        """
        outcomes, before = _OutcomeCounts(), self.pipeline.label_status()
        console = Console(stderr=True)
        is_shown = progress and console.is_terminal
        try:
            with Progress(
                console=console,
                transient=True,
                redirect_stdout=False,
                disable=not is_shown or self.recording.duration_s < _PROGRESS_FROM_S,
            ) as bar:
                for message in self._play(self._chunks(bar)):
                    # Features would hide that a model's estimates were withheld.
                    if "power_uv2" not in message or not self.pipeline.models:
                        outcomes.add(message)
                    yield message
        finally:
            self.finish_saving()
        self._log_outcome(outcomes, before)

    def _play(self, chunks: Iterator[Chunk]) -> Iterator[Message]:
        if self._events and self._events.start:
            return self._events.play(self.pipeline, chunks, self._markers, self._followed)
        messages, options = self.pipeline.play(chunks, self._markers), self._options
        is_changed = options.learn or options.montage or options.window_seconds or options.rate_hz
        if self._published and self._runs_model_of_format_1 and not is_changed:
            return self._compared(messages, self._published)
        return messages

    def _compared(
        self, messages: Iterator[Message], published: format_1.PublishedEstimates
    ) -> Iterator[Message]:
        for message in messages:
            if has_load(message):
                published.compare(message)
            yield message
        if difference := published.difference():
            log.warning("%s", difference)
            self.followed = f"{self.followed} {difference}"

    def _chunks(self, bar: Progress) -> Iterator[Chunk]:
        task = bar.add_task(escape(self.recording.path.name), total=self.recording.duration_s)
        began_s = last_s = 0.0
        for chunk in self.recording.chunks(contact=True):
            times_s = np.append(last_s, chunk.times_s)
            pauses = np.flatnonzero(np.diff(times_s) > LONGEST_BRIDGED_GAP_S)
            starts_s, last_s = np.append(began_s, times_s[pauses + 1]), times_s[-1]
            lengths_s, began_s = np.append(times_s[pauses], last_s) - starts_s, starts_s[-1]
            self._longest_part_s = max(self._longest_part_s, float(lengths_s.max()))
            yield chunk
            bar.update(task, completed=float(chunk.times_s[-1]))

    def _log_outcome(self, outcomes: "_OutcomeCounts", before: dict[str, Message]) -> None:
        has_trials = any(KINDS[x.kind].timing in ("marker", "run") for x in self.pipeline.models)
        if has_trials and not outcomes.has_trials:
            log.warning("No marker-locked estimate. %s", _listed(self.recording.markers))
        elif not outcomes.n_given and self._longest_part_s < 4 < self.recording.duration_s - 1:
            log.warning(
                "No estimate: one takes 4 s, and the longest part without a pause lasts %.1f s. "
                "Give the continuous recording.",
                self._longest_part_s,
            )
        elif warning := outcomes.warning(self.recording.duration_s, self.baseline_seconds):
            log.warning("%s", warning)
        if self._options.learn and not (self._has_labels or self._seen_by):
            log.warning(
                "--learn had no labelled block. Say which markers begin one, as in "
                "--label 11=high. %s",
                _listed(self._markers),
            )
        for name, status in self.pipeline.label_status().items() if self._has_labels else ():
            _log_evidence(name, status, before.get(name, {"blocks": 0, "recent": []}))


def _settings(
    options: PlaybackOptions, held: Start | format_1.PublishedEstimates | None, recording: Recording
) -> dict[str, Any]:
    """Keywords for `Pipeline`. An option wins over a recorded setting, and that over the usual."""
    usual = {
        "baseline_seconds": BASELINE_SECONDS,
        "estimates_per_second": 4,
        "mains_hz": recording.mains_hz,
        "window_seconds": None,
        "fixed_baseline": False,
        "learn": False,
    }
    if isinstance(held, Start):
        recorded = held.model_dump(include=set(usual))
    else:
        recorded = held.settings() if held else {}
    given = {name: x for name in usual if (x := getattr(options, name, None)) is not None}
    return {**usual, **recorded, **given, "sittings": "once", "screening": options.screening}


def _listed(markers: Sequence[Marker]) -> str:
    texts = ", ".join(list(dict.fromkeys(repr(x.text) for x in markers))[:8])
    return f"The file's markers are: {texts or 'none'}."


def _digest(recording: Recording) -> str:
    """Of the samples, so that a copy under another name is known too."""
    digest = hashlib.sha256()
    for chunk in recording.chunks():
        digest.update(chunk.samples_uv.tobytes())
    return digest.hexdigest()[:16]


def _has_learnt_from(
    models: Sequence[Model],
    recording: Recording,
    digest: str | None,
    labels: Sequence[Marker],
) -> str | None:
    """The name of a model that has met these blocks before, in this file or live."""
    start_s = recording.unix_start_s
    unix_times_s = [] if start_s is None else [start_s + x.time_s for x in labels]
    for model in models:
        source = LearntFrom.of(model)
        was_live = any(first < t < last for first, last in source.live for t in unix_times_s)
        if was_live or digest in source.recordings:
            return model.name
    return None


def _log_evidence(name: str, status: Message, before: Message) -> None:
    if status["label"]:
        log.warning("No label ends the last block, so it does not count for trust or learning.")
    if status["learning"] and (status["blocks"], status["recent"]) == (
        before["blocks"],
        before["recent"],
    ):
        log.warning("--learn had no labelled block that counts for '%s'.", name)
    log.info(
        "Evidence for '%s': right on %d of %d labelled blocks (%d more did not count), e-value %g "
        "of %g needed, trust %s.%s",
        *(name, status["right"], status["blocks"], status["not_counted"], status["e_value"]),
        *(status["e_value_needed"], status["trust"], f" {status['needed']}".rstrip()),
    )


class _OutcomeCounts:
    """Says afterwards why a file gave less than one would expect."""

    def __init__(self) -> None:
        self._reasons: Counter[str | None] = Counter()
        self._baseline = 1.0
        self.has_trials = False

    @property
    def n_given(self) -> int:
        """How many estimates were not withheld."""
        return self._reasons[None]

    def add(self, message: Message) -> None:
        if timing_of(message):
            self.has_trials |= timing_of(message) in ("marker", "run")
            self._reasons[message["reason"]] += 1
            self._baseline = message.get("baseline", self._baseline)

    def warning(self, duration_s: float, baseline_seconds: float) -> str | None:
        """A sentence on missing, withheld or provisional estimates, or None if all is well."""
        if not self._reasons:
            return f"No estimate: the file lasts {duration_s:.1f} s, and one takes 4 s."
        n_withheld = self._reasons.total() - self._reasons[None]
        if n_withheld > self._reasons[None]:
            reason = next(reason for reason, _ in self._reasons.most_common() if reason)
            count = f"{n_withheld} of {self._reasons.total()}"
            return f"{count} estimates were withheld: {reason.rstrip('.')}."
        if self._baseline < 1:
            return (
                f"Every estimate is provisional: the file gave {self._baseline:.0%} of the "
                f"{baseline_seconds:g} s baseline. Shorten it with --baseline-seconds."
            )
        return None

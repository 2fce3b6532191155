"""What the console and calibration may know about a headset, and do with it.

The daemon implements `HeadsetControl` in `daemon.worker`.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias, TypeVar

from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Marker, Message, SignalInfo
from cogmeter.errors import UserError
from cogmeter.models.bundle import Model
from cogmeter.people.history import History
from cogmeter.scoring.levels import Label
from cogmeter.scoring.trust import Trust, TrustTracker
from cogmeter.sinks.broadcast import LoadPoint, Subscription

if TYPE_CHECKING:
    from aiohttp import web

_T = TypeVar("_T")


@dataclass(frozen=True)
class RecordingStatus:
    failure: str | None
    """Why the recording has stopped."""
    dropped: int
    """Pieces left out because the disk was too slow."""
    files: tuple[str, ...] = ()
    """The names of its files so far, oldest first; none before a sample."""
    seconds: float = 0.0
    """How long it has been running."""
    split: str | None = None
    """Why its newest file began, such as "the montage changed". None while it has one file."""
    signal_s: float = 0.0
    """How much EEG has been written."""
    silent_s: float | None = None
    """How long ago EEG was last written; None before the first sample."""


@dataclass(frozen=True)
class PastRecording:
    """One finished file in a headset's folder of recordings."""

    path: Path
    started: str
    """In ISO 8601 UTC."""
    size_bytes: int


@dataclass(frozen=True)
class StreamStatus:
    """How a headset's input is doing. Counts are since the daemon started."""

    measured_rate_hz: float | None = None
    """The sampling rate by the timestamps; None while no stream is attached."""
    declared_rate_hz: float | None = None
    """What the stream declares, where it is read at another rate; 0 if it declares none."""
    dropped_samples: int = 0
    """Samples that were never scored, because the daemon was too far behind."""
    stale_messages: int = 0
    """Messages that came too late to be published."""
    marker_stream: str | None = None
    markers: int = 0
    dropped_markers: int = 0
    """Markers that were too long, or came too fast."""
    source: Literal["amplifier", "replay", "simulated"] | None = None
    """What the stream that was attached last comes from."""
    montage: str | None = None
    unlabelled_channels: int | None = None
    """The stream's channel count, while it waits for a montage."""


@dataclass(frozen=True)
class HeadsetStatus:
    id: str
    stream: str | None
    """The name of the attached stream."""
    broker: str
    broker_connected: bool
    latest: Mapping[str, Message]
    """The newest estimate of each kind. Of several workload models, it is the first one's."""
    silent_s: float
    """How long ago the last message of any kind or state was produced."""
    estimates: Mapping[tuple[str, str], int]
    """Counts by kind and state."""
    mqtt_dropped: int
    sink_failures: Mapping[str, int]
    recording: RecordingStatus | None = None
    """None unless a recording has been started, and not stopped."""
    input: StreamStatus = StreamStatus()
    runs_stored: int = 0
    history_failure: str | None = None
    """What is wrong with the database."""
    save_failure: str | None = None
    """Why what is learnt is not being stored."""
    id_clash: bool = False
    """Another daemon publishes under this id on the same broker."""
    broker_failure: Mapping[str, str] | None = None
    """Why the broker is not connected, or does not stay so: a `cause` and its `text`."""
    demand: Message | None = None
    """What labels the session by itself, as `daemon/demand.py` describes it."""
    label_rules: Mapping[str, str] = field(default_factory=dict)
    """The user's own markers that are labels, each with its label."""


class ActiveRecording(Protocol):
    @property
    def paths(self) -> tuple[Path, ...]:
        """The XDF files so far, oldest first; none before a sample. Complete after the block."""

    @property
    def failure(self) -> str | None:
        """Why writing has stopped."""

    @property
    def dropped(self) -> int:
        """Pieces left out because the disk was too slow."""


PageSays = Literal["hold", "begin", "finish", "leave"]


@dataclass(frozen=True)
class Pace:
    """How long a routine's steps are. All three parts take about 8 minutes."""

    instruction_s: float = 10.0
    tones: int = 180
    tone_interval_s: float = 0.9
    trains: int = 75
    train_interval_s: float = 1.0
    train_jitter_s: float = 0.3


class RoutineControl(Protocol):
    """The guided routine, which `daemon.routine` describes."""

    pace: Pace

    @property
    def parts(self) -> tuple[str, ...]:
        """What the carer chose, as it was last read."""

    @property
    def status(self) -> Message | None:
        """The routine that is running, or else the last one."""

    async def read_parts(self) -> tuple[str, ...]: ...

    async def choose_parts(self, parts: Sequence[str]) -> None: ...

    async def start_routine(self, person: str | None = None, page: str | None = None) -> None:
        """Without a `page` to guide it, it waits for one. Rest alone is an ordinary sitting."""

    def hear(self, page: str, says: PageSays, turn: int) -> None:
        """Take a page's word about the step that `turn` counts, unless another page guides."""


class HeadsetControl(Protocol):
    """Call it on the event loop, with or without signal. A refusal is a `UserError`."""

    @property
    def id(self) -> str: ...

    @property
    def info(self) -> SignalInfo | None:
        """The signal that is attached now."""

    @property
    def models(self) -> tuple[Model, ...]: ...

    @property
    def configured_models(self) -> tuple[str, ...]:
        """The names and paths that the daemon was started with."""

    @property
    def baseline_seconds(self) -> float: ...

    @property
    def window_seconds(self) -> float | None:
        """The window that replaces the models' own, if one does."""

    @property
    def fixed_baseline(self) -> bool: ...

    def status(self) -> HeadsetStatus: ...

    async def retake_baseline(self) -> None: ...

    async def use_model(self, name_or_path: str | Path) -> Model:
        """Load a model in place of those of its kind, without a gap in the estimates.

        While learning, it goes on from what it has learnt from the wearer. Never pass a path that
        came from a browser.
        """

    async def set_candidate(self, model: Model | None) -> None:
        """Score a model unpublished, on labels of its own, in place of any other candidate."""

    async def with_candidate(self, action: Callable[[TrustTracker], _T]) -> _T:
        """Label the candidate's blocks, or read what they show. `action` runs in a thread."""

    async def promote_candidate(self, model: Model) -> None:
        """As `use_model`, for the candidate, which keeps its session and so its trust."""

    def trust_in(self, model: Model) -> Trust:
        """How far a model can be trusted for the present wearer."""

    def label(self, label: Label) -> None:
        """Send a label, stamped now, as `mark` does. It shows in `label_status` a second later."""

    def label_status(self) -> dict[str, Message]:
        """By model name, `Pipeline.label_status` with `unsaved_blocks` and `save_failure`."""

    async def set_learning(self, learn: bool) -> None:
        """Start or stop learning. What is learnt stays, and is stored if there is a `wearer`."""

    async def learnt_models(self) -> list[Model]:
        """Each workload model with what it has learnt from the wearer, ready to be saved."""

    async def wait_until_saved(self) -> None:
        """Return once what has been learnt is on the disk, or has failed to get there."""

    async def reset_learning(self, model_name: str | None = None) -> None:
        """Make one model, or all, forget their labels, and remove the wearer's learnt copies.

        A calibration stays. A model with nothing to forget keeps its trust.
        """

    @property
    def wearer(self) -> str | None:
        """Whom `trust` is about; None if nobody has been named."""

    async def set_wearer(self, name: str) -> None:
        """Say whom `trust` is about from now on. Sittings still go to the usual wearer."""

    async def set_montage(self, text: str) -> None:
        """Name the stream's channels, as `--montage` does, and open it again."""

    @property
    def history(self) -> History:
        """Its calls block on the disk: make them in a thread."""

    @property
    def sitting_person(self) -> str:
        """Whose sitting is running; otherwise the usual wearer, as `--person` names them."""

    @property
    def sitting_progress(self) -> float | None:
        """0 to 1 while a sitting runs."""

    @property
    def sitting_left_out(self) -> str | None:
        """Why the running or next sitting will not count, such as "a replay"."""

    async def start_sitting(self, person: str | None = None) -> None:
        """Start a sitting of `person`, or else the usual wearer, in place of any in progress.

        It loads `rest` if need be. Subscribers get the result once it is in the history. It is
        refused during a routine.
        """

    async def cancel_sitting(self) -> None:
        """Nothing is stored or published. It stops a routine too, whose finished parts stay."""

    @property
    def routine(self) -> RoutineControl: ...

    def recent_hops(self) -> list[Hop]:
        """The last 11 s of filtered signal with its quality, oldest first."""

    def subscribe(self) -> AbstractContextManager[Subscription]:
        """Every message from now on. A reader that falls behind loses the oldest."""

    def load_history(self) -> list[LoadPoint]:
        """The workload estimates of the last minutes, oldest first."""

    def marker_history(self) -> list[tuple[float, str]]:
        """The `t` and `text` of the markers of the last minutes, in the order taken."""

    def last_results(self) -> list[Message]:
        """The newest quality report, and the newest scored answer to each kind of marker."""

    def mark(self, marker: Marker) -> None:
        """Send a stimulus, on this machine's LSL clock, to the pipeline, the recordings and LSL."""

    def mark_now(self, text: str) -> None:
        """As `mark`, stamped as `label` stamps."""

    async def start_recording(self) -> None:
        """Record into the `--record` folder, or else the data folder. Refused while one runs."""

    async def stop_recording(self) -> tuple[Path, ...]:
        """Finish the recording, and return its files, oldest first. Refused if there is none."""

    async def past_recordings(self) -> list[PastRecording]:
        """This headset's files in that folder, newest first, less the one being written."""

    def record(self, folder: Path) -> AbstractAsyncContextManager[ActiveRecording]:
        """Record signal, markers and estimates into a folder, for the length of the block."""


Headsets: TypeAlias = Mapping[str, HeadsetControl]
"""By id. It changes while the console runs, so look a headset up for each request."""


class NotFound(UserError):
    """Answered with 404 instead of 400."""


_Headset = TypeVar("_Headset")


def headset_of(request: "web.Request", headsets: Mapping[str, _Headset]) -> _Headset:
    """The headset of a request's `{id}`. Raises `NotFound`."""
    wanted = request.match_info["id"]
    if wanted not in headsets:
        raise NotFound(f"There is no headset {wanted!r}. /api/headsets lists them.")
    return headsets[wanted]

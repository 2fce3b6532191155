"""The changes that a pipeline announces. Each `Event` is also part of the recording format.

Times are on the recording machine's LSL clock. A file may come from anyone, so every field is
checked as it is read. No event holds a person's name.
"""

import base64
import hashlib
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, AliasChoices, BaseModel, ConfigDict, Field

from cogmeter.dsp.preprocessing import Hop
from cogmeter.eeg import Chunk, Floats
from cogmeter.errors import UserError
from cogmeter.limits import MAX_RATE_HZ, MIN_RATE_HZ
from cogmeter.models.bundle import Model
from cogmeter.models.manifest import MOST_LABELLED_BLOCKS, BlockScore
from cogmeter.scoring.levels import Grade, Label, read_label

LATEST_TIME_S = 1e12
MOST_PATTERNS = 32
MOST_CHECKED_BLOCKS = 24
MOST_UNLABELLED_PARTS = 64

_Count = Annotated[int, Field(ge=0, lt=2**53)]
_Seconds = Annotated[float, Field(gt=-LATEST_TIME_S, lt=LATEST_TIME_S)]
_Logit = Annotated[float, Field(gt=-1e30, lt=1e30)]
_Bounded = Annotated[float, Field(gt=-1e9, lt=1e9)]
Cause = Literal["signal_changed", "zero_point_lost"]
"""Why `works` fell."""
SplitCause = Literal["montage", "stream", "size"]
"""Why a recording went on in a new file: other electrodes, another signal, or a full file."""
SPLIT_REASONS: dict[SplitCause, str] = {
    "montage": "the montage changed",
    "stream": "the stream or its sampling rate changed",
    "size": "a file reached its greatest length",
}


def _check_label(text: str) -> Label:
    try:
        return read_label(text)
    except UserError as error:
        raise ValueError(str(error)) from None


_Label = Annotated[str, AfterValidator(_check_label)]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Numbers(_Part):
    """An array, flattened row by row."""

    type: Literal["<f4", "<f8"]
    base64: str

    @classmethod
    def of(cls, array: Floats) -> Self:
        """Stores an array of any shape without rounding."""
        kind: Literal["<f4", "<f8"] = "<f4" if array.dtype == np.float32 else "<f8"
        return cls(type=kind, base64=base64.b64encode(array.astype(kind).tobytes()).decode())

    def array(self, *shape: int) -> Floats:
        """The numbers in this shape. Raises `ValueError` if they do not fit it."""
        return np.frombuffer(base64.b64decode(self.base64), self.type).reshape(shape).copy()

    def finite(self, length: int) -> Floats:
        """As `array`, for a vector in which no value may be lost."""
        if not np.all(abs(vector := self.array(length)) < 1e12):
            raise ValueError("a number is not finite, or far too large")
        return vector


class RecordedModel(_Part):
    """A model that runs from here on."""

    name: str
    is_running: bool = False
    """It ran before this event, and keeps its state."""
    digest: str | None = None
    """Of a shipped model's graphs, which a later release may replace."""
    bundle: str | None = None
    """The `.cogmodel` file in base64, unless the model is shipped or running."""


class RecentEstimate(_Part):
    """An estimate that a label may yet put in a block."""

    time_s: _Seconds
    load: float = Field(ge=0, le=1)
    base_logit: float = Field(gt=-1e6, lt=1e6)
    features: Numbers | None


class OpenBlockState(_Part):
    """The fields of `labels.OpenBlock`."""

    level: float = Field(ge=0, le=1, validation_alias=AliasChoices("level", "is_high"))
    start_s: _Seconds
    n_estimates: _Count
    load: float = Field(ge=0)
    base_logit: float
    features: Numbers | None
    n_with_features: _Count
    spoilt_by: str | None = Field(max_length=200, pattern=r"^[ -~]*$")


class CollectorState(_Part):
    """The labels and estimates that are not yet in a finished block."""

    open: OpenBlockState | None
    waiting: list[tuple[_Seconds, _Label]]
    recent: list[RecentEstimate]
    unlabelled: list[OpenBlockState] = Field([], max_length=MOST_UNLABELLED_PARTS)
    unlabelled_since_s: _Seconds | None = None


class HistoryState(_Part):
    """The wearer's finished blocks, and what they have taught the model."""

    blocks: list[tuple[BlockScore, Numbers | None]] = Field(max_length=MOST_LABELLED_BLOCKS)
    n_earlier: int = Field(ge=0, lt=2**31)
    session: int = Field(ge=0, lt=2**30)
    adaptation: Numbers | None
    for_new_session: Numbers | None


class CheckedBlock(_Part):
    """The mean and the variance of a block's log odds. Without estimates it has no mean."""

    is_high: bool | None
    """None for a label too near the middle to be part of a pair."""
    logit: _Logit | None
    variance: float = Field(ge=0)


class CheckState(_Part):
    """What a `check.Check` holds."""

    n_blocks: _Count
    n_earlier_tries: _Count
    blocks: list[CheckedBlock] = Field(max_length=MOST_CHECKED_BLOCKS)
    passed_at: _Count | None
    logits: list[tuple[_Seconds, _Logit]] = Field(max_length=1000)


class SignalState(_Part):
    """What a `signal_change.SignalComparison` holds."""

    n_hops: _Count
    latest: list[tuple[_Seconds, Numbers]] = Field(max_length=MOST_PATTERNS)
    reference: list[Numbers] = Field(max_length=MOST_PATTERNS)
    n_compared: _Count | None
    n_spoilt: _Count = 0


class TrustState(_Part):
    """What `works` rests on in this session, beside the blocks."""

    check: CheckState
    signal: SignalState
    cause: Cause | None
    has_fallen: bool = False


class TrackingState(_Part):
    """What a `tracking.TrackedLoad` holds."""

    gap: float = Field(gt=1e-3, lt=1e6)
    middle: _Bounded
    spread: float = Field(gt=0.1, lt=10)
    probabilities: Numbers
    evidence: float | None = Field(gt=-20, lt=20)
    variance: float = Field(ge=0, lt=1e15)
    n_hops: _Count
    step: list[_Bounded]
    spectra: Numbers | None
    n_spectra: _Count
    labelled_at: list[tuple[float, _Count]] = Field(max_length=3)
    known_zero: _Bounded
    is_graded: bool = False


class State(_Part):
    """What a workload model remembers that does not follow from the lead-in."""

    event: Literal["state"] = "state"
    model: str
    level: Literal["low", "high"] | None
    grade: Grade | None = None
    n_hops: _Count
    collector: CollectorState
    history: HistoryState
    trust: TrustState | None = None
    """Format 2 lacks it."""
    tracking: TrackingState | None = None
    tracking_before_label: TrackingState | None = None


class Start(_Part):
    """The settings at a file's first sample. The lead-in and each model's `State` follow it."""

    event: Literal["start"] = "start"
    models: list[RecordedModel] = Field(max_length=64)
    """Empty if the daemon published only features."""
    baseline_seconds: float = Field(gt=0)
    estimates_per_second: Literal[1, 2, 4]
    mains_hz: Literal[50, 60] | None
    window_seconds: float | None = Field(ge=2, le=10)
    fixed_baseline: bool = True
    """Format 2 lacks it: no model tracked the zero point then."""
    labels: dict[str, _Label]
    learn: bool
    wearer: _Count | None
    """Wearers are numbered as they appear."""
    has_whole_baseline: bool


class LeadIn(_Part):
    """Raw signal from before the file's first sample: the baseline, or the last seconds."""

    event: Literal["lead_in"] = "lead_in"
    samples_uv: Numbers
    times_s: Numbers


class Resume(_Part):
    """The filters start again, and the baseline stays."""

    event: Literal["resume"] = "resume"
    rate_hz: float = Field(ge=MIN_RATE_HZ, le=MAX_RATE_HZ)


class NewBaseline(_Part):
    """The baseline is taken again, for as long as `Start` says."""

    event: Literal["baseline"] = "baseline"


class Models(_Part):
    """All the models that run from here on."""

    event: Literal["models"] = "models"
    models: list[RecordedModel] = Field(min_length=1, max_length=64)


class Joined(_Part):
    """The models have changed, and these began to run. A recording has it only in the lead-in."""

    event: Literal["joined"] = "joined"
    names: list[str]


class Learning(_Part):
    event: Literal["learning"] = "learning"
    learn: bool


class WearerChanged(_Part):
    event: Literal["wearer"] = "wearer"
    wearer: _Count | None


class Labelled(_Part):
    """A label arrived, perhaps long after its own time."""

    event: Literal["label"] = "label"
    time_s: _Seconds
    label: _Label


class Skip(_Part):
    """The next samples were recorded but not scored."""

    event: Literal["skip"] = "skip"
    n_samples: _Count


class Split(_Part):
    """The recording goes on in another file. Both files have it, and it changes no estimate."""

    event: Literal["split"] = "split"
    cause: SplitCause
    side: Literal["start", "end"]
    """The end of this file at which the other one lies."""


Event = (
    Start
    | LeadIn
    | State
    | Resume
    | NewBaseline
    | Models
    | Joined
    | Learning
    | WearerChanged
    | Labelled
    | Skip
    | Split
)


class NewSession(NamedTuple):
    """Another source begins, with a new baseline. A recording goes on in a new file."""


class Pushed(NamedTuple):
    """A chunk has been scored."""

    chunk: Chunk
    rate_hz: float
    samples_into_second: int
    """Where it ended on the grid of hops."""
    is_baseline: bool


class Preprocessed(NamedTuple):
    """A hop is about to be scored."""

    hop: Hop


class Restored(NamedTuple):
    """A model has taken over a recorded `state`, with `shift_s` added to its times."""

    state: State
    shift_s: float


class Learnt(NamedTuple):
    """A running model has learnt from a block, or has forgotten one."""

    model: str


Change = Event | NewSession | Pushed | Preprocessed | Restored | Learnt


class PlacedEvent(_Part):
    """One entry of a recording's stream of changes."""

    sample: _Count
    """How many of the file's samples came before it."""
    change: Annotated[Event, Field(discriminator="event")]


def wearer_alias(number: int | None) -> str | None:
    """What stands for the name of a recording's numbered wearer when it is scored again."""
    return None if number is None else f"wearer {number}"


def model_digest(model: Model) -> str:
    """Stands for a model's weights, so that a shipped one that has changed is noticed."""
    return hashlib.sha256(b"".join(x for _, x in sorted(model.members.items()))).hexdigest()[:16]

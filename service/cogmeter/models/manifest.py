"""The schema of `manifest.json` in a model bundle, and the list of feature types it may name."""

import hashlib
import re
import unicodedata
from collections.abc import Mapping
from functools import cache, reduce
from operator import or_
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    AliasChoices,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    SerializeAsAny,
    TypeAdapter,
    model_serializer,
    model_validator,
)

from cogmeter.electrodes import standard_name
from cogmeter.features.band_power import BandPowerSettings
from cogmeter.features.covariance import RecentredSettings, TangentSettings
from cogmeter.features.extractor import Features
from cogmeter.features.multitaper import MultitaperSettings
from cogmeter.features.oddball import OddballSettings
from cogmeter.features.raw import RawEpochSettings, RawWindowSettings
from cogmeter.features.resting import PowerAndCoherence, RegionalPower
from cogmeter.features.steady_state import HIGHEST_HZ, LOWEST_HZ, ItpcSettings, SteadyStateSettings
from cogmeter.features.trials import ErpSettings
from cogmeter.features.wsst import WsstSettings, WsstTensorSettings
from cogmeter.kinds import KINDS
from cogmeter.models.inference import Measure
from cogmeter.models.validation import Validation, Verdict

FEATURE_TYPES: list[type[Features]] = [
    TangentSettings,
    BandPowerSettings,
    MultitaperSettings,
    RecentredSettings,
    WsstSettings,
    WsstTensorSettings,
    ErpSettings,
    ItpcSettings,
    SteadyStateSettings,
    PowerAndCoherence,
    RegionalPower,
    RawWindowSettings,
    RawEpochSettings,
    OddballSettings,
]
"""The settings that a manifest may hold, told apart by `type`. List a new feature here."""

FORMAT_VERSION = 3
UNNAMED_SUBJECT = "its wearer"
"""A calibration's subject. Not the name: a model may be passed on, and its card quotes this."""
MOST_FREQUENCIES = 16
MOST_LABELLED_BLOCKS = 48
"""How many a model keeps. Older ones say little of how it does today."""
SHORTEST_WINDOW_S, LONGEST_WINDOW_S = 2.0, 9.75
"""With the filters' memory, the longest window reaches 10 s back."""
_FORMAT_1_CONCLUSION = re.compile(
    r"This model (?:works|is weak|does not work) for (.+?) \(balanced accuracy "
)


def _check_known_kind(kind: str) -> str:
    if kind not in KINDS:
        raise ValueError(f"it must be one of {', '.join(KINDS)}")
    return kind


def _parse_features(fields: object) -> Features:
    return _features_parser(tuple(FEATURE_TYPES)).validate_python(fields)


@cache
def _features_parser(types: tuple[type[Features], ...]) -> TypeAdapter[Features]:
    any_of_them: Any = Annotated[reduce(or_, types), Field(discriminator="type")]
    return TypeAdapter(any_of_them)


def _check_electrodes(names: tuple[str, ...]) -> tuple[str, ...]:
    if unknown := [name for name in names if standard_name(name) != name]:
        raise ValueError(f"{unknown[0][:20]!r} is not a standard electrode name")
    return names


def _check_distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(names)) < len(names):
        raise ValueError("a name occurs twice")
    return names


def _check_classes(names: tuple[str, ...]) -> tuple[str, ...]:
    if len(names) == 1:
        raise ValueError("one class is too few")
    return names


Name = Annotated[str, Field(min_length=1, max_length=100, pattern=r"^[^\x00-\x1f\x7f]+$")]
Names = Annotated[tuple[Name, ...], AfterValidator(_check_distinct)]
Electrodes = Annotated[Names, Field(min_length=1), AfterValidator(_check_electrodes)]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class AnchorsEntry(_Part):
    """Fitted covariances. The graph takes what is measured from them, in place of the features."""

    measure: Measure
    npy: Name
    """The bundle's member that holds them."""


class BlockScore(_Part):
    """What a model said of one labelled block, before it learnt from it."""

    level: float = Field(ge=0, le=1, validation_alias=AliasChoices("level", "is_high"))
    """Its label. A level of 0 or 1 is stored as `is_high`, which is all that format 2 has."""
    load: float = Field(ge=0, le=1)
    """The mean of its estimates."""
    session: int = Field(ge=0, lt=2**31)
    """Blocks with the same number share a baseline."""

    @property
    def is_graded(self) -> bool:
        return 0 < self.level < 1

    @property
    def is_high(self) -> bool | None:
        """The label's side of 0.5, or None if it is too near that to have one."""
        return None if abs(self.level - 0.5) < 0.05 else self.level > 0.5

    @property
    def is_on_its_side(self) -> bool:
        return (self.load > 0.5) == self.is_high

    @property
    def is_right(self) -> bool:
        return self.is_on_its_side or abs(self.load - self.level) <= 0.25

    @model_serializer
    def _stored(self) -> dict[str, object]:
        label = {"level": self.level} if self.is_graded else {"is_high": self.level == 1}
        return {**label, "load": self.load, "session": self.session}


class LearntEntry(_Part):
    """What a layout has learnt from one person's labelled blocks."""

    npy: Name
    """The bundle's member with a table of (1 + n_blocks, n_features + 2). Its first row is the
    `Adaptation`. Each other row has a block's mean features and base log odds, or only zeros."""
    blocks: tuple[BlockScore, ...] = Field(max_length=MOST_LABELLED_BLOCKS)
    n_earlier: int = Field(0, ge=0, lt=2**31)
    """How many blocks came before these."""


class Layout(_Part):
    """One classifier, fitted for one set of electrodes."""

    name: Name
    channels: Electrodes
    onnx: Name
    """The bundle's member that maps `features` (n, n_features) to `probabilities`."""
    anchors: AnchorsEntry | None = None
    prior_precision: float | None = Field(None, ge=1e-6, le=1e9)
    """How firmly learning holds each feature's weight to the graph's, which is the prior's mean."""
    learnt: LearntEntry | None = None


class Tracking(_Part):
    """Says that a workload model's zero point is tracked."""

    gaps: dict[Name, Annotated[float, Field(ge=0.1, le=24)]]
    """By layout: the usual distance from low to high in log odds, on signal left out of fitting."""

    @classmethod
    def of(cls, gaps: Mapping[str, float | None]) -> Self | None:
        """None if a layout has no gap. A tiny one would make the tracker take noise for load."""
        known = {x: round(min(max(gap, 0.5), 24), 3) for x, gap in gaps.items() if gap is not None}
        return cls(gaps=known) if len(known) == len(gaps) else None


class PersonRef(_Part):
    """Whom a personal model was made for."""

    id: str = Field(pattern=r"^[0-9a-f]{16}$")
    """The digest of their name."""
    name: Name | None = None
    """A calibration leaves it out."""

    @staticmethod
    def digest(name: str) -> str:
        """A person's id, which equals the history's `person_id`. Case and spacing do not count."""
        plain = " ".join(unicodedata.normalize("NFC", name).split()).casefold()
        return hashlib.sha256(plain.encode(errors="replace")).hexdigest()[:16]

    @classmethod
    def called(cls, subject: str) -> Self | None:
        """Refers to a subject of the training data by name. `UNNAMED_SUBJECT` gives None."""
        if subject == UNNAMED_SUBJECT:
            return None
        shown = "".join(x if x.isprintable() else "?" for x in subject[:100])
        return cls(id=cls.digest(subject), name=shown or None)


class Manifest(_Part):
    """Everything about a model except its fitted weights. Its `kind` is a key of `KINDS`."""

    format: Literal[1, 2, 3] = 3
    name: Name
    kind: Annotated[str, AfterValidator(_check_known_kind)]
    recipe: Name
    classes: Annotated[Names, Field(max_length=32), AfterValidator(_check_classes)]
    """Levels of load go from the lowest to the highest."""
    events: Annotated[Names, Field(max_length=256)] = ()
    """The markers that start a trial."""
    frequencies_hz: tuple[Annotated[float, Field(ge=LOWEST_HZ, le=HIGHEST_HZ)], ...] = Field(
        (), max_length=MOST_FREQUENCIES
    )
    """What an `assr` model reports on. Without any, the markers say."""
    rate_hz: Literal[256] = 256
    window_s: float = 9.5
    """The length of the sliding window, for the kinds that have one."""
    features: Annotated[SerializeAsAny[Features], BeforeValidator(_parse_features)]
    threshold: float = Field(0.5, gt=0, lt=1)
    """The expected level that is published as a `load` of 0.5."""
    layouts: tuple[Layout, ...] = Field(max_length=32)
    """The first has every electrode that the model was trained with. The built-in has none."""
    person: PersonRef | None = None
    """Whom a personal model was made for. Format 1 does not have this field."""
    tracking: Tracking | None = None
    """None keeps the zero point at the baseline. Formats 1 and 2 do not have this field."""
    provenance: dict[str, JsonValue] = {}
    evaluation: dict[str, JsonValue] = {}
    """As stored. Read it through `validation`, `verdict` and `conclusion`."""
    notes: tuple[str, ...] = ()
    """Credit and known limits, for the card."""

    def validation(self, layout: Layout | None = None) -> Validation:
        """What was measured of a layout, by default the first. All is None if nothing was."""
        layout = layout or next(iter(self.layouts), None)
        return Validation.read(self.evaluation.get(layout.name) if layout else None)

    @property
    def verdict(self) -> Verdict | None:
        """Whether a personal model's first layout worked for its own person, if that was tested."""
        return self.validation().personal_verdict

    @property
    def conclusion(self) -> str | None:
        """The card's sentence on whether the model works."""
        text = self.evaluation.get("conclusion")
        return text if isinstance(text, str) else None

    @property
    def made_for(self) -> PersonRef | None:
        """Whom the model was made for. Format 1 names them only in the conclusion."""
        found = _FORMAT_1_CONCLUSION.match(self.conclusion or "")
        return self.person or (PersonRef.called(found[1]) if found else None)

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if self.features.kind != self.kind:
            raise ValueError(f"features of type '{self.features.type}' are not for '{self.kind}'")
        return self

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if isinstance(self.features, RawWindowSettings):
            if self.window_s != self.features.window_s or self.tracking:
                raise ValueError("a network on raw windows has one window_s, and no tracking")
        elif not SHORTEST_WINDOW_S <= self.window_s <= LONGEST_WINDOW_S:
            raise ValueError(f"window_s must be from {SHORTEST_WINDOW_S} to {LONGEST_WINDOW_S}")
        return self

    @model_validator(mode="after")
    def _check_trained(self) -> Self:
        only_measures = not (self.features.needs_training or self.classes or self.layouts)
        if not only_measures and not (self.classes and self.layouts):
            raise ValueError("a trained model needs classes and layouts")
        return self

    @model_validator(mode="after")
    def _check_oddball(self) -> Self:
        n_events = len({x.casefold() for x in self.events})
        if isinstance(self.features, OddballSettings) and (
            self.layouts or not n_events == len(self.events) == 2
        ):
            raise ValueError(
                "an oddball has two events, the target and the standard, and no layout"
            )
        return self

    @model_validator(mode="after")
    def _check_layouts(self) -> Self:
        for layout in self.layouts:
            self.features.check_layout(layout.channels)
        return self

    @model_validator(mode="after")
    def _check_learnt(self) -> Self:
        if any(x.learnt for x in self.layouts) and not KINDS[self.kind].measures_load:
            raise ValueError("only a model of load can have learnt from labels")
        return self

    @model_validator(mode="after")
    def _check_tracking(self) -> Self:
        if self.tracking and not KINDS[self.kind].measures_load:
            raise ValueError("only a model of load has a zero point to track")
        if self.tracking and any(x.name not in self.tracking.gaps for x in self.layouts):
            raise ValueError("its tracking lacks the gap of a layout")
        return self

    @model_validator(mode="after")
    def _check_anchors(self) -> Self:
        if any(bool(layout.anchors) != self.features.needs_anchors for layout in self.layouts):
            raise ValueError("layouts have anchors if, and only if, the features are 'recentred'")
        return self

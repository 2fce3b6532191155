"""A calibration as data: the plan of its task blocks, and its folder on disk.

The folder holds the recordings, a manifest to train from, the model and the verdict on it.
`cogmeter.calibration` runs a calibration, and fills the folder.
"""

import csv
import io
import logging
import random
import secrets
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from cogmeter.folders import make_private, write_private
from cogmeter.models.manifest import UNNAMED_SUBJECT
from cogmeter.models.validation import Outcome
from cogmeter.people.person import Person
from cogmeter.scoring.labels import SHORTEST_BLOCK_S

log = logging.getLogger(__name__)

Level = Literal["low", "high"]
LEVELS: tuple[Level, Level] = ("low", "high")

FEWEST_BLOCKS_PER_LEVEL = 4
"""With three, even a perfect result is what luck gives one time in twenty."""
FEWEST_BLOCKS_TO_WORK = 16
"""With fewer, `cogmeter train` cannot rule out luck, and its best verdict is "weak"."""
_BLOCKS_PER_SET = 4


class CalibrationPlan(BaseModel):
    """What a calibration asks of the wearer: the task, and how many blocks of what length."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, strict=True)

    task: Literal["sequence", "nback"] = "sequence"
    blocks: int = Field(
        FEWEST_BLOCKS_TO_WORK, ge=2 * FEWEST_BLOCKS_PER_LEVEL, le=64, multiple_of=_BLOCKS_PER_SET
    )
    block_s: float = Field(25, ge=5, le=120)
    prepare_s: float = Field(7, ge=0.5, le=30)
    """The time before each block in which to learn its sequence."""
    baseline_s: float = Field(60, ge=4, le=600)
    span: int = Field(5, ge=3, le=6)
    """The figures in a sequence of high load."""
    seed: int = Field(default_factory=lambda: secrets.randbits(31), ge=0, lt=2**31)

    @property
    def has_labelled_blocks(self) -> bool:
        """Whether its blocks are long enough to learn from. If not, `cogmeter train` is used."""
        return self.block_s >= SHORTEST_BLOCK_S


@dataclass(frozen=True)
class TaskBlock:
    """One block of the task, with all that the page needs to draw it."""

    index: int
    level: Level
    items: int
    """How many figures are held: the sequence's length, or the n of n-back."""
    figure_set: int
    has_distractor: bool
    seed: int


def lay_out(plan: CalibrationPlan) -> list[TaskBlock]:
    """Puts a plan's blocks in a counterbalanced order.

    Labelled blocks follow ABAB BABA BABA ABAB, since their evidence lies in the changes of level.
    Every 8 cancel a steady drift, and every 16 a curved one. Shorter blocks, and all those of a
    record in format 1, follow ABBA BAAB, which does so in 4 and 8.
    """
    rng = random.Random(plan.seed)
    first = rng.randrange(2)
    items = _items(plan)
    blocks = []
    for start in range(0, plan.blocks, _BLOCKS_PER_SET):
        # Each set of figures serves both levels alike, and has one distractor for each.
        distractors = [rng.sample([True, False], 2) for _ in LEVELS]
        for index in range(start, start + _BLOCKS_PER_SET):
            place = index & ~2 if plan.has_labelled_blocks else index
            rank = (place.bit_count() + first) % 2
            figure_set, has_distractor = start // _BLOCKS_PER_SET, distractors[rank].pop()
            seed = rng.getrandbits(31)
            blocks.append(
                TaskBlock(index, LEVELS[rank], items[rank], figure_set, has_distractor, seed)
            )
    return blocks


_MOST_CHECKED_PAIRS = 3
"""A check ends as soon as it is clear, which is usually after the first."""


def check_blocks(plan: CalibrationPlan) -> list[TaskBlock]:
    """A check's pairs of an easy and a hard block. The baseline shows the easy task too."""
    rng = random.Random(f"check {plan.seed}")
    return [
        TaskBlock(2 * pair + rank, level, _items(plan)[rank], 0, False, rng.getrandbits(31))
        for pair in range(_MOST_CHECKED_PAIRS)
        for rank, level in enumerate(LEVELS)
    ]


def _items(plan: CalibrationPlan) -> tuple[int, int]:
    return (2, plan.span) if plan.task == "sequence" else (0, 2)


# What is stored about a calibration.

Event = Literal["target", "distractor", "hit", "miss", "false_alarm"]
_FOLDER, _FILE = "calibrations", "calibration.json"


class RecordedSpan(BaseModel):
    """Where the baseline or a block lies in a file, in seconds from the file's first sample."""

    label: Literal["baseline"] | Level
    file: str
    start_s: float
    stop_s: float
    events: dict[Event, int] = {}


class BlockEvidence(BaseModel):
    """How a model did on labelled blocks, each scored before it learnt from it."""

    blocks: int
    right: int
    not_counted: int
    e_value: float


class CalibrationResult(BaseModel):
    """The verdict on a model, with its `evidence` or else the figures from `cogmeter train`."""

    outcome: Outcome
    reason: str
    advice: str
    balanced_accuracy: float | None = None
    auc: float | None = None
    p_value: float | None = None
    withheld: float | None = None
    notes: list[str] = []
    evidence: BlockEvidence | None = None
    """Format 1 does not have this field."""


class CalibrationRecord(BaseModel):
    """The contents of `calibration.json`."""

    format: Literal[1, 2] = 2
    began: datetime
    plan: CalibrationPlan
    channels: list[str]
    is_simulated: bool
    stretches: list[RecordedSpan] = []
    """The baseline and the finished blocks. The field's name is a stored key."""
    result: CalibrationResult | None = None


@dataclass
class StoredCalibration:
    """One calibration's folder. Every change is written to the disk at once."""

    folder: Path
    record: CalibrationRecord

    @classmethod
    def begin(
        cls, person: Person, plan: CalibrationPlan, channels: list[str], *, is_simulated: bool
    ) -> Self:
        """Makes the folder of a new calibration."""
        began = datetime.now(UTC)
        folder = person.folder / _FOLDER / f"{began:%Y%m%dT%H%M%SZ}-{secrets.token_hex(2)}"
        record = CalibrationRecord(
            began=began, plan=plan, channels=channels, is_simulated=is_simulated
        )
        calibration = cls(make_private(folder), record)
        calibration._save()
        return calibration

    @property
    def id(self) -> str:
        return self.folder.name

    @property
    def person_id(self) -> str:
        return self.folder.parents[1].name

    @property
    def manifest(self) -> Path:
        return self.folder / "manifest.csv"

    @property
    def model(self) -> Path:
        """The model's path. Its stem is sent in every estimate, so it does not name the person."""
        return self.folder / f"personal-{self.id}.cogmodel"

    @property
    def is_usable(self) -> bool:
        """Whether its model exists, and has the verdict "works" or "weak"."""
        result = self.record.result
        return result is not None and result.outcome != "does not work" and self.model.is_file()

    def add(self, span: RecordedSpan) -> None:
        """Saves the baseline or a finished block, and rewrites the manifest that training reads."""
        self.record.stretches.append(span)
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["path", "subject", "session", "label", "start", "stop"])
        for number, spans in enumerate(self._sessions(), start=1):
            session = self.id if number == 1 else f"{self.id}-{number}"
            for each in spans:
                times = f"{each.start_s:.2f}", f"{each.stop_s:.2f}"
                writer.writerow([each.file, UNNAMED_SUBJECT, session, each.label, *times])
        write_private(self.manifest, text.getvalue())
        self._save()

    def _sessions(self) -> list[list[RecordedSpan]]:
        """Each baseline with the blocks that are measured against it, if there are any."""
        sessions: list[list[RecordedSpan]] = []
        for span in self.record.stretches:
            if span.label == "baseline" or not sessions:
                sessions.append([])
            sessions[-1].append(span)
        return [spans for spans in sessions if len(spans) > 1] or sessions

    def conclude(self, result: CalibrationResult) -> None:
        """Saves the verdict."""
        self.record.result = result
        self._save()

    def why_not_trainable(self) -> str | None:
        """A sentence for the user if too little was recorded, or else None."""
        counts = Counter(span.label for span in self.record.stretches)
        if not counts["baseline"]:
            return "It ended before the baseline was complete. Calibrate again."
        if min(counts[level] for level in LEVELS) < FEWEST_BLOCKS_PER_LEVEL:
            return (
                f"It has {counts['low']} easy and {counts['high']} hard blocks, and it takes "
                f"{FEWEST_BLOCKS_PER_LEVEL} of each to tell load from luck. Calibrate again."
            )
        return None

    def summary(self) -> dict[str, Any]:
        """The calibration as the HTTP API gives it."""
        performance: dict[str, Counter[Event]] = {level: Counter() for level in LEVELS}
        blocks = [each for each in self.record.stretches if each.label != "baseline"]
        for block in blocks:
            performance[block.label].update(block.events)
        return {
            "id": self.id,
            **self.record.model_dump(mode="json", exclude={"format", "stretches"}),
            "blocks_done": len(blocks),
            "performance": performance,
            "why_not_trainable": self.why_not_trainable(),
            "folder": str(self.folder),
        }

    def _save(self) -> None:
        write_private(self.folder / _FILE, self.record.model_dump_json(indent=1))


def calibrations_of(person: Person) -> list[StoredCalibration]:
    """A person's calibrations, the newest first. An unreadable one is skipped with a warning."""
    calibrations = []
    for path in person.folder.glob(f"{_FOLDER}/*/{_FILE}"):
        try:
            calibrations.append(
                StoredCalibration(
                    path.parent, CalibrationRecord.model_validate_json(path.read_bytes())
                )
            )
        except (OSError, ValueError) as error:
            log.warning("Skipping %s, which cannot be read: %s", path, type(error).__name__)
    return sorted(
        calibrations, key=lambda calibration: calibration.record.began.timestamp(), reverse=True
    )

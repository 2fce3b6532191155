"""What the daemon needs from a source of live EEG, and the registry of such sources.

To add a source, subclass `LiveSource`, let its `open` return a `LiveReader`, and add a line to
`LIVE_SOURCES`. A source never retries: it raises `StreamLost`, and `daemon.headset` reconnects.
"""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from cogmeter.eeg import Chunk, Marker, SignalInfo
from cogmeter.errors import UserError
from cogmeter.kinds import resolve
from cogmeter.sources.rate_watch import RateWatch
from cogmeter.sources.scale import Rescaling

LIVE_SOURCES = {
    "": "cogmeter.sources.lsl.source:LslSource",
}
"""Each `LiveSource` as `module:name`, by the prefix of the setting `stream` that selects it, such
as `tcp:`. The longest prefix wins, so every other name is that of an LSL stream."""

_BOARD_SOURCE = "cogmeter.sources.boards.source:BoardSource"

_MOST_CHARACTERS = 2000

Origin = Literal["amplifier", "replay", "simulated"]


class StreamLost(Exception):
    """The sender has gone. Find the stream again: it may come back as something else."""


class StreamNotFound(Exception):
    """The stream is not there yet. The text tells the user what is there instead."""


@dataclass(frozen=True)
class BoardOptions:
    """Which BrainFlow board to read, and how to reach it."""

    device: str
    serial_port: str | None = None
    mac_address: str | None = None
    ip_address: str | None = None
    ip_port: int | None = None
    serial_number: str | None = None
    file: Path | None = None
    master_board: str | None = None
    """The board whose signal the playback or the streaming board passes on."""
    other_info: str | None = None
    """Passed to BrainFlow, such as `fw:2` for a Ganglion with old firmware."""
    outlet_id: str | None = field(default=None, compare=False)
    """The headset's id, which names the outlets of raw EEG. None offers none."""


@dataclass(frozen=True)
class SourceOptions:
    """The settings of a headset that concern its source."""

    stream: str | None = None
    """Which stream or device to read, without the prefix. None leaves the choice to the source."""
    profile: str | None = None
    """The name or path of a device profile. None lets the source match one."""
    markers: str | None = None
    """A marker stream's name, or `off`. None leaves the choice to the source."""
    labels: Mapping[str, str] | None = None
    """The user's own markers that are labels, with their levels."""
    rate_hz: float | None = None
    """The sampling rate, if the user gave one. It overrules the declared and the measured rate."""
    board: BoardOptions | None = None
    """The board, if the headset is read through BrainFlow."""


@dataclass(frozen=True)
class LiveStream:
    """A stream that a source has found, and can try to open."""

    name: str
    uid: str = field(default_factory=lambda: uuid.uuid4().hex)
    """A silent stream stays open if it is found again with the same uid, and is reopened if not."""
    device_key: Hashable = None
    """Tells apart devices of one name. When it or the name changes, a new baseline is taken."""
    origin: Origin = "amplifier"
    channel_count: int | None = None
    """How many channels a montage has to name."""
    handle: Any = field(default=None, repr=False, compare=False)
    """Whatever the source needs in order to open it."""


class LiveReader(ABC):
    """An open stream: microvolts by electrode, timed by `cogmeter.process.liblsl.local_clock`.

    The headset's thread reads it. The event loop looks at its properties and may close it, so
    only `read` may block.
    """

    info: SignalInfo
    notes: tuple[str, ...] = ()
    """What was guessed or left out on opening. Each is logged as a warning."""
    overflowed_samples: int = 0
    """How many samples were lost because nobody read them in time."""
    rate_watch: RateWatch | None = None
    """For a source whose declared rate may be wrong. The reader feeds it the stamps, gives no
    samples while it is holding, and replaces `info` when its rate changes."""
    on_arrival: Callable[[], None] | None = None
    """`read` may call it before it works on the samples, if it will not wait again. It blocks."""

    @property
    def measured_rate_hz(self) -> float:
        """The sampling rate that the timestamps show."""
        return self.info.rate_hz

    @property
    def backlog_s(self) -> float:
        """How much signal has come and is still to be read."""
        return 0.0

    @property
    def rescaling(self) -> Rescaling | None:
        """The correction in force, where amplitudes contradict the declared unit."""
        return None

    @abstractmethod
    def read(self, min_samples: int, timeout_s: float) -> Chunk | None:
        """Wait for the next samples, and return them in new arrays; None if nothing came.

        `min_samples` would complete the pipeline's next hop, but more or fewer may be returned.
        Raises `StreamLost` if the sender has gone and all its samples have been read.
        """

    def take_markers(self) -> list[Marker]:
        """The markers that have come since the last call, on the clock of the samples."""
        return []

    @abstractmethod
    def close(self) -> None:
        """Disconnect, even from a sender that has gone."""


class LiveSource(ABC):
    """Finds and opens one headset's stream, as often as the daemon asks.

    Only `open` has to be written. `find` and `open` run in the headset's thread, and may block for
    some seconds. The constructor must not connect to anything.
    """

    def __init__(self, options: SourceOptions) -> None:
        self.options = options

    @property
    def marker_stream(self) -> str | None:
        """The name of the attached marker stream, if markers come apart from the EEG."""
        return None

    @property
    def dropped_markers(self) -> int:
        """How many markers were too long, or came too fast."""
        return 0

    def start(self) -> None:  # noqa: B027 (optional)
        """Start what outlasts one connection. Called on the event loop, so it must not block."""

    def stop(self) -> None:  # noqa: B027 (optional)
        """Undo `start`, after the last read. It may block."""

    def find(self) -> LiveStream:
        """Look for the stream. The default suits a device that has no discovery.

        Raises `StreamNotFound` if it is not there, and a stream that is open and silent then stays
        open. Raises `UserError` if the options fit more than one stream.
        """
        return LiveStream(self.options.stream or "EEG")

    @abstractmethod
    def open(self, stream: LiveStream, montage: str | None) -> LiveReader:
        """Connect to what `find` has just returned. The previous reader has been closed.

        `montage` is as `--montage` takes it. Raise `StreamLost` if the device is off or out of
        reach, and the daemon tries again. Raise `UserError` if only other settings can help: at the
        first attempt of a daemon with one headset, this stops the daemon.
        """

    def preview_montage(self, stream: LiveStream, montage: str) -> SignalInfo:
        """The signal that `open` would give with a montage, without connecting.

        Raises `UserError` if the montage does not suit the stream. By default, none does.
        """
        raise UserError(f"{stream.name!r} names its own electrodes, and takes no montage.")


def create_source(
    stream: str | None,
    profile: str | None,
    markers: str | None,
    labels: Mapping[str, str] | None = None,
    *,
    rate_hz: float | None = None,
    board: BoardOptions | None = None,
) -> LiveSource:
    """The source that a headset's settings select.

    The prefix of `stream` is looked up in `LIVE_SOURCES`, and the source is given the rest. A board
    takes the place of a stream.
    """
    text = stream or ""
    prefix = max(filter(text.startswith, LIVE_SOURCES), key=len)
    source_type: type[LiveSource] = resolve(_BOARD_SOURCE if board else LIVE_SOURCES[prefix])
    name = text.removeprefix(prefix) or None
    return source_type(SourceOptions(name, profile, markers, labels, rate_hz, board))


def printable(text: str) -> str:
    """Make text safe to show: one line of bounded length, without control characters.

    Text from a device or the network may hold commands that a terminal would obey.
    """
    shown = "".join(each if each.isprintable() else "?" for each in text[:_MOST_CHARACTERS])
    return shown if len(text) <= _MOST_CHARACTERS else f"{shown}..."

"""Finding LSL streams, reading what they say about themselves, and choosing the one to score.

Here too is the description that cogmeter's own streams carry, beside the code that reads it.
"""

import contextlib
import logging
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any, NamedTuple

from cogmeter.eeg import SignalInfo
from cogmeter.electrodes import standard_name
from cogmeter.errors import UserError
from cogmeter.limits import MAX_CHANNELS, MAX_RATE_HZ
from cogmeter.process.liblsl import load_pylsl, port_range_advice
from cogmeter.sources.channel_plan import contact_channel, reported_contact
from cogmeter.sources.live import StreamLost, printable
from cogmeter.sources.profiles import StreamDescription, is_eeg, positive_number
from cogmeter.sources.stream_header import describe_header

log = logging.getLogger(__name__)


# Text from the network may hold any bytes.


def decode(data: bytes) -> str:
    """Reads text as UTF-8, which LSL asks for, or else as Latin-1, which older programs send."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def fetch(getter: Callable[..., str], *arguments: str) -> str:
    """Call one of pylsl's text getters, which raise on anything but UTF-8."""
    try:
        return getter(*arguments)
    except UnicodeDecodeError as error:
        return decode(error.object)


# What an LSL stream says about itself, and what cogmeter's own streams add to that.

REPLAY_SOURCE_PREFIX = "cogmeter-replay:"
DEMO_SOURCE_PREFIX = "cogmeter-demo:"
"""Starts the source id of a demo's amplifier, which is never taken for a real headset."""
_MOST_TAGS = 32


def read_description(stream_info: Any) -> StreamDescription:
    """What a `pylsl.StreamInfo` says. Only an inlet's full one has labels, units and types."""
    is_text = stream_info.channel_format() == load_pylsl().cf_string
    return describe_header(
        {
            "name": [fetch(stream_info.name)],
            "type": [fetch(stream_info.type)],
            "source_id": [fetch(stream_info.source_id)],
            "nominal_srate": [repr(stream_info.nominal_srate())],
            "channel_count": [str(stream_info.channel_count())],
            "channel_format": ["string" if is_text else ""],
            "desc": [_tree(stream_info.desc(), depth=3)],
        }
    )


def _tree(element: Any, depth: int) -> dict[str, list[Any]] | str:
    """An XML element as pyxdf would give it, as far as it concerns the channels."""
    children: dict[str, list[Any]] = {}
    child = element.first_child()
    for _ in range(MAX_CHANNELS + 1 if depth > 1 else _MOST_TAGS * depth):
        if child.empty():
            break
        if tag := fetch(child.name):
            below = depth - 1 if tag.lower().startswith("ch") else 0
            children.setdefault(tag, []).append(_tree(child, below))
        child = child.next_sibling()
    return children or fetch(element.child_value)


def write_signal_info(stream_info: Any, info: SignalInfo) -> None:
    """Label a stream of microvolts, and record that its profile has already been applied.

    Call it before an outlet is made from the `pylsl.StreamInfo`.
    """
    channels = stream_info.desc().append_child("channels")
    electrodes = [(label, "EEG", "microvolts") for label in info.channels]
    for label, kind, unit in [*electrodes, *(x[:3] for x in info.auxiliary)]:
        entry = channels.append_child("channel")
        entry.append_child_value("label", label)
        entry.append_child_value("unit", unit)
        entry.append_child_value("type", kind)
    ours = stream_info.desc().append_child("cogmeter")
    ours.append_child_value("device", info.device)
    for tag, value in (("rail_uv", info.rail_uv), ("bandwidth_hz", info.bandwidth_hz)):
        if value is not None:
            ours.append_child_value(tag, repr(float(value)))


def read_signal_info(stream_info: Any, description: StreamDescription) -> SignalInfo | None:
    """What `write_signal_info` put in an inlet's full info; None if the stream is not ours."""
    ours = stream_info.desc().child("cogmeter")
    labels = description.labels
    if ours.empty() or not len(set(labels)) == len(labels) == description.channel_count:
        return None
    # Anyone can write the tag, and these names go into messages and files.
    electrodes = tuple(takewhile(lambda label: standard_name(label) == label, labels))
    auxiliary = []
    for label in labels[len(electrodes) :]:
        measure, _, electrode = label.partition("_")
        if reported_contact(label) != (measure, electrode) or electrode not in electrodes:
            return None
        auxiliary.append(contact_channel(measure, electrode))
    return SignalInfo(
        channels=electrodes,
        auxiliary=tuple(auxiliary),
        rate_hz=description.rate_hz,
        device=printable(fetch(ours.child_value, "device")) or "generic",
        rail_uv=positive_number(fetch(ours.child_value, "rail_uv")),
        bandwidth_hz=positive_number(fetch(ours.child_value, "bandwidth_hz")),
    )


# Looking once for streams, and choosing among them.

WAIT_S = 1.0
"""Long enough for liblsl's second round of queries, which goes to its known peers."""
_NOTHING_VISIBLE = (
    "No LSL streams are visible. Start the amplifier's LSL program. If it runs on another "
    "machine, or this is a container, check the firewall and KnownPeers in lsl_api.cfg."
)
NO_ANSWER = (
    "is announced but does not answer. "
    "A firewall on its machine may be blocking TCP ports 16572 to 16604."
)
_ANSWER_TIMEOUT_S = 3.0
_MOST_LISTED = 8


_demand_patterns: frozenset[str] = frozenset()


def reserve_for_demand(name: str) -> None:
    """From now on, no headset of this process takes this stream unasked for its EEG or markers.

    It is a name or a source id, in which `{id}` stands for any headset's id.
    """
    global _demand_patterns
    _demand_patterns |= {".+".join(map(re.escape, name.split("{id}")))}


class Sender(NamedTuple):
    """What stays the same when a program that sends a stream is started again."""

    name: str
    source_id: str
    host: str


@dataclass(frozen=True)
class FoundStream:
    """An LSL stream that has been resolved, and is not open."""

    description: StreamDescription
    host: str
    uid: str
    """New each time a sender starts, and never shared, unlike the source id."""
    handle: Any = field(repr=False, compare=False)
    """The resolved `pylsl.StreamInfo`, from which an inlet is opened."""
    answered: bool = True
    """False if the sender did not give its full description, so that labels are unknown."""
    prepared: SignalInfo | None = None
    """Set for cogmeter's own player, whose samples have been through a profile already."""

    @property
    def name(self) -> str:
        return self.description.name

    @property
    def sender(self) -> Sender:
        return Sender(self.name, self.description.source_id, self.host)

    @property
    def is_replay(self) -> bool:
        """Whether cogmeter plays it, with or without names for its electrodes."""
        source_id = self.description.source_id
        return self.prepared is not None or source_id.startswith(REPLAY_SOURCE_PREFIX)

    @property
    def is_demo(self) -> bool:
        return self.description.source_id.startswith(DEMO_SOURCE_PREFIX)

    @property
    def is_demand(self) -> bool:
        names = self.name, self.description.source_id
        return any(re.fullmatch(pattern, x) for pattern in _demand_patterns for x in names)

    @property
    def is_eeg(self) -> bool:
        return self.prepared is not None or is_eeg(self.description)

    @property
    def is_our_output(self) -> bool:
        """Whether this is an outlet on which a cogmeter daemon publishes."""
        ours = re.fullmatch(r"cogmeter-.+-(markers|load(-\d+)?|stimuli|features)", self.name)
        source_id = re.sub(r"(?<=-features)-\w+$", "", self.description.source_id)
        return ours is not None and source_id == self.name

    @property
    def size_error(self) -> str | None:
        """Why the stream is too large to open, if it is."""
        count, rate_hz = self.description.channel_count, self.description.rate_hz
        if not 1 <= count <= MAX_CHANNELS:
            return (
                f"The stream {self.name!r} has {count} channels, and the limit is {MAX_CHANNELS}. "
                "Change the channels in the program that sends it."
            )
        if not 0 <= rate_hz <= MAX_RATE_HZ:
            return (
                f"The stream {self.name!r} declares {rate_hz:g} Hz, and the limit is "
                f"{MAX_RATE_HZ}. Lower the rate in the program that sends it."
            )
        return None

    def __str__(self) -> str:
        # Quoted, since names come from the network and may hold control characters.
        return (
            f"{self.name!r} (type {self.description.type!r}, "
            f"source id {self.description.source_id!r}, on {self.host!r})"
        )


class EegChoice(NamedTuple):
    stream: FoundStream | None
    seen: str
    """With no stream, a sentence on what is there instead; otherwise empty."""
    visible: Sequence[FoundStream] = ()
    """Every stream that showed itself, without labels."""


class _SharedSweeps:
    """Threads that ask while a sweep runs share the next one: every outlet answers every sweep."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._begun = self._ended = 0
        self._visible: list[FoundStream] = []

    def resolve(self, wait_s: float) -> list[FoundStream]:
        """Finds the streams that are visible, in a sweep that begins after this call.

        `wait_s` counts only if this thread is the one that runs the sweep.
        """
        with self._changed:
            wanted = self._begun + 1
            self._changed.wait_for(lambda: self._ended >= min(wanted, self._begun))
            if self._ended >= wanted:
                return self._visible
            self._begun += 1
        visible = []
        try:
            visible = [from_resolved(handle) for handle in load_pylsl().resolve_streams(wait_s)]
        finally:
            with self._changed:
                self._visible, self._ended = visible, self._begun
                self._changed.notify_all()
        return visible


_sweeps = _SharedSweeps()


def list_streams(wait_s: float = WAIT_S) -> list[FoundStream]:
    """Every stream on the network, fully described and sorted by name."""
    return describe_all(_sweeps.resolve(wait_s))


def choose_eeg_stream(name: str | Sender | None, wait_s: float = WAIT_S) -> EegChoice:
    """Look for the stream to score. This blocks, and raises `UserError` if several fit.

    `name` is a stream's name or source id, or exactly one sender. None takes the only EEG stream.
    """
    visible = [each for each in _sweeps.resolve(wait_s) if not each.is_our_output]
    if name is None:
        wanted = [each for each in visible if not (each.is_demo or each.is_demand)]
    elif isinstance(name, Sender):
        wanted, name = [each for each in visible if each.sender == name], name.name
    else:
        wanted = [each for each in visible if each.name == name]
        wanted = wanted or [each for each in visible if each.description.source_id == name]

    streams = describe_all(wanted)
    candidates = [each for each in streams if each.is_eeg]
    if name is not None and not candidates:
        candidates = streams  # The user knows better than the stream's declared type.
    # A sender that has just quit may still be resolved; it must not make its successor ambiguous.
    answering = [each for each in candidates if each.answered]
    if len(answering) > 1:
        raise UserError(printable(_ambiguity(name, answering)))
    if answering:
        return EegChoice(answering[0], "", visible)
    if candidates:
        return EegChoice(None, f"{candidates[0]} {NO_ANSWER}", visible)
    return EegChoice(None, explain_absence(name, visible), visible)


def from_resolved(handle: Any) -> FoundStream:
    """What a resolver's `pylsl.StreamInfo` says without being asked, which leaves out labels."""
    return FoundStream(read_description(handle), fetch(handle.hostname), fetch(handle.uid), handle)


def open_inlet(inlet: Any, name: str) -> None:
    """Subscribe to a stream, or raise `StreamLost`."""
    try:
        inlet.open_stream(_ANSWER_TIMEOUT_S)
    except RuntimeError as error:  # All of pylsl's errors are these.
        raise StreamLost(f"The stream {name!r} could not be opened: {error}") from None


def describe_all(streams: Sequence[FoundStream]) -> list[FoundStream]:
    """`describe` several streams, and sort them by name."""
    # Side by side, so that senders that do not answer cost one timeout between them.
    with ThreadPoolExecutor(max_workers=16, thread_name_prefix="lsl-describe") as pool:
        return sorted(pool.map(describe, streams), key=str)


def describe(stream: FoundStream) -> FoundStream:
    """Ask a sender for its full description. This can block for seconds.

    The copy has labels, or `answered` false. A stream too large to open is left as it is.
    """
    if stream.size_error:
        return stream  # An inlet reserves memory in proportion to what the sender claims.
    try:
        inlet = load_pylsl().StreamInlet(stream.handle, max_buflen=1, recover=False)
        full = inlet.info(_ANSWER_TIMEOUT_S)
    except RuntimeError:
        return replace(stream, answered=False)
    description = read_description(full)
    return replace(stream, description=description, prepared=read_signal_info(full, description))


def _ambiguity(name: str | None, streams: Sequence[FoundStream]) -> str:
    if len({each.name for each in streams}) == len(streams):
        remedy = "Choose one with --stream NAME, or take all with --all-streams."
    elif len({each.description.source_id for each in streams} - {""}) == len(streams):
        remedy = "Choose one by giving its source id to --stream."
    else:
        remedy = "Rename or stop all but one in the programs that send them."
    what = "EEG streams" if name is None else f"streams called {name!r}"
    return f"There are {len(streams)} {what}: {listing([str(each) for each in streams])}. {remedy}"


def explain_absence(name: str | None = None, visible: Sequence[FoundStream] = ()) -> str:
    """What to tell a user whose stream is not among the visible ones."""
    return " ".join(filter(None, (_what_is_visible(name, visible), port_range_advice())))


def _what_is_visible(name: str | None, streams: Sequence[FoundStream]) -> str:
    if not streams:
        return _NOTHING_VISIBLE
    visible = listing(sorted(f"{x.name!r} (type {x.description.type!r})" for x in streams))
    if name is None:
        return f"No stream looks like a headset's EEG. Visible: {visible}. --stream takes a name."
    return f"No stream is called {name!r}. Visible: {visible}."


def listing(items: Sequence[str]) -> str:
    """The first few items with commas between them, and a count of the rest."""
    more = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(items[:_MOST_LISTED]) + more


# One continuous resolver for the whole process. Every outlet answers every resolver's queries, so
# one for each headset would cost the square of their number.

Watcher = Callable[[Sequence[FoundStream]], None]

_LOOK_EVERY_S = 0.5
# Our own outlets then do not answer at all.
_NOT_OURS = "not(starts-with(name,'cogmeter-') and source_id=name)"


class _SharedResolver:
    def __init__(self) -> None:
        self.watchers: list[Watcher] = []
        self.visible: Sequence[FoundStream] = ()
        self.stopping = threading.Event()
        resolver = load_pylsl().ContinuousResolver(pred=_NOT_OURS)
        self.thread = threading.Thread(target=self._run, args=[resolver], name="lsl", daemon=True)
        self.thread.start()

    def _run(self, resolver: Any) -> None:
        known: dict[str, FoundStream] = {}
        while not self.stopping.wait(_LOOK_EVERY_S):
            try:
                handles = {fetch(handle.uid): handle for handle in resolver.results()}
                if handles.keys() == known.keys():
                    continue
                known = {uid: known.get(uid) or from_resolved(x) for uid, x in handles.items()}
                with _lock:
                    self.visible = tuple(known.values())
                    for watcher in self.watchers:
                        watcher(self.visible)
            except Exception:
                log.debug("Looking for streams failed, and is tried again", exc_info=True)


_lock = threading.Lock()
_shared_resolver: _SharedResolver | None = None


@contextlib.contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Follow the visible streams for the length of a block.

    They have no labels. A sender stays among them for some seconds after it has quit. The watcher
    is called at once, and from a thread at every change. It must not block.
    """
    global _shared_resolver
    with _lock:
        shared = _shared_resolver = _shared_resolver or _SharedResolver()
        shared.watchers.append(watcher)
        watcher(shared.visible)
    try:
        yield
    finally:
        with _lock:
            shared.watchers.remove(watcher)
            if is_last := not shared.watchers:
                _shared_resolver = None
        if is_last:
            shared.stopping.set()
            shared.thread.join()

"""Which sinks a headset has (`SINKS`), their lifetime, and the counts of what they were sent."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self
from xml.etree import ElementTree

from cogmeter.control import HeadsetControl, HeadsetStatus
from cogmeter.daemon.headset import Headset
from cogmeter.daemon.home import Home
from cogmeter.daemon.recordings import Recordings
from cogmeter.daemon.routine import Routine
from cogmeter.daemon.settings import Settings
from cogmeter.eeg import Marker, Message, SignalInfo
from cogmeter.folders import data_dir
from cogmeter.kinds import KINDS, has_load, timing_of
from cogmeter.process.liblsl import load_pylsl, local_clock
from cogmeter.scoring.messages import MessageHeaders
from cogmeter.sinks.broadcast import Broadcast
from cogmeter.sinks.home_assistant import HomeAssistant
from cogmeter.sinks.lsl import LslSink
from cogmeter.sinks.lsl_features import FeatureOutlet
from cogmeter.sinks.mqtt.address import BrokerAddress
from cogmeter.sinks.mqtt.hub import Commands
from cogmeter.sinks.mqtt.publisher import MqttHandler, MqttSink
from cogmeter.sinks.recorder import Recorder
from cogmeter.sinks.sink import Sink
from cogmeter.sources.lsl.discovery import write_signal_info


@dataclass(frozen=True)
class DaemonContext:
    """What all of a daemon's headsets share."""

    settings: Settings
    broker: BrokerAddress
    before_mqtt_retry: Callable[[], Awaitable[None]] | None
    console_url: str | None
    controls: dict[str, HeadsetControl]


class MarkerMessages(Sink):
    """Turns each marker into a message, for the sinks that do not take markers themselves."""

    name = "markers"

    def __init__(self, headset_id: str, sinks: Sequence[Sink]) -> None:
        self._headers, self._sinks = MessageHeaders(headset_id), sinks

    async def start(self) -> None:
        self._loop = asyncio.get_running_loop()

    def marker(self, marker: Marker) -> None:
        # The schema asks every message for a state and a quality.
        fields = {"state": "ok", "reason": None, "quality": 1.0, "text": marker.text}
        message = self._headers.wrap("marker", marker.time_s, time.time() - local_clock(), fields)
        for sink in self._sinks:
            self._loop.call_soon_threadsafe(sink.publish, message)


class Outputs:
    """Runs a headset's sinks for the length of an `async with` block.

    `home` stores each sitting before any sink sees it. The caller builds the `recorder`, so that a
    wrong folder is refused before anything listens.
    """

    def __init__(
        self, headset: Headset, daemon: DaemonContext, home: Home, recorder: Recorder | None = None
    ) -> None:
        self.id, self.settings = headset.id, headset.settings
        self.daemon, self.home, self._first_recorder = daemon, home, recorder
        self.has_console = daemon.console_url is not None
        self.recordings = Recordings(headset, daemon.settings.record or data_dir() / "recordings")
        headset.journal.keeps_lead_in = self.has_console or recorder is not None
        self.broadcast, self.routine = Broadcast(), Routine(headset, home)
        self.label, self.feature_options = headset.label, headset.feature_options
        self._headset, self.demand = headset, headset.demand
        sinks = [sink for build in SINKS if (sink := build(self)) is not None]
        handlers = [sink for sink in sinks if isinstance(sink, MqttHandler)]
        self._mqtt = MqttSink(
            daemon.broker,
            self.id,
            daemon.before_mqtt_retry,
            handlers,
            prefix=self.settings.mqtt_prefix,
            client_id=daemon.settings.client_id_of(self.settings),
        )
        # They stop in reverse order, so what the history stores last still reaches the others,
        # and the connection outlasts its handlers.
        markers = MarkerMessages(self.id, [self._mqtt, self.broadcast])
        self._sinks = [self._mqtt, markers, *sinks, home, home.summaries, self.routine]
        self._latest: dict[str, Message] = {}
        self._estimates: Counter[tuple[str, str]] = Counter()
        self._published_s = time.monotonic()

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(self.recordings.close)
            if self._first_recorder:
                await self.recordings.start(self._first_recorder)
            for sink in self._sinks:
                await stack.enter_async_context(self._headset.sinks.running(sink))
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def publish(self, messages: Sequence[Message]) -> None:
        """Send messages to every sink, on the event loop. A sitting is stored first."""
        if results := [message for message in messages if timing_of(message) == "sitting"]:
            self.home.store_sitting(results, then=self._send)
        for message in messages:
            if timing_of(message) != "sitting":
                self._send(message)

    def _send(self, message: Message) -> None:
        self._headset.sinks.publish(message)
        self._published_s = time.monotonic()
        if timing_of(message) is not None:
            if not (has_load(message) and message["model"] in self.load_models()[1:]):
                self._latest[message["kind"]] = message
            self._estimates[message["kind"], message["state"]] += 1

    def load_models(self) -> list[str]:
        """The names of the running workload models. Where only one fits, the first is shown."""
        return [x.name for x in self._headset.pipeline.models if KINDS[x.kind].measures_load]

    def has_id_clash(self) -> bool:
        return self._mqtt.clash.is_clashing

    def status(self) -> HeadsetStatus:
        trouble = self._mqtt.trouble
        save_failures = (x["save_failure"] for x in self._headset.pipeline.label_status().values())
        return HeadsetStatus(
            id=self.id,
            stream=self._headset.stream,
            input=self._headset.stream_status,
            broker=str(self.daemon.broker),
            broker_connected=self._mqtt.connected,
            broker_failure=trouble._asdict() if trouble else None,
            latest=dict(self._latest),
            silent_s=time.monotonic() - self._published_s,
            estimates=dict(self._estimates),
            mqtt_dropped=self._mqtt.dropped,
            sink_failures={**self._headset.sinks.failures, "history": self.home.writer.failures},
            history_failure=self.home.writer.failure,
            runs_stored=self.home.writer.runs_stored,
            save_failure=next(filter(None, save_failures), None),
            id_clash=self.has_id_clash(),
            recording=self.recordings.status,
            demand=self.demand.status() if self.demand else None,
            label_rules=self.settings.label_levels,
        )


def _history_sharing(outputs: Outputs) -> Sink | None:
    """The headsets have one history between them, and the first one offers it."""
    shared, own = outputs.daemon.settings, outputs.settings
    if not shared.share_history or outputs.id != shared.headsets[0].id:
        return None
    from cogmeter.sinks.mqtt.sharing import HistorySharing

    return HistorySharing(
        outputs.home.writer.history,
        outputs.id,
        own.mqtt_prefix,
        takes_commands=own.takes_commands,
        has_clash=outputs.has_id_clash,
    )


SINKS: list[Callable[[Outputs], Sink | None]] = [
    lambda x: (
        LslSink(x.id, x.load_models, with_stimuli=x.has_console)
        if x.daemon.settings.lsl_out
        else None
    ),
    lambda x: (
        FeatureOutlet(x.id, x.feature_options, x.settings.estimates_per_second)
        if x.daemon.settings.lsl_out and x.feature_options
        else None
    ),
    lambda x: x.broadcast if x.has_console else None,
    lambda x: x.home.delivery,
    _history_sharing,
    lambda x: x.demand.topic if x.demand else None,
    lambda x: (
        Commands(x.settings.topic_root, x.routine, x.label) if x.settings.takes_commands else None
    ),
    lambda x: (
        HomeAssistant(
            x.id,
            x.home.wearer,
            has_commands=x.settings.takes_commands,
            prefix=x.settings.mqtt_prefix,
        )
        if x.settings.home_assistant
        else None
    ),
]
"""Each gives a sink for one headset's `Outputs`, or None if the settings do not ask for it."""


def build_recorder(folder: Path, headset_id: str) -> Recorder:
    """A recorder whose files read as a replay does. An unwritable folder raises `UserError`."""
    return Recorder(folder, headset_id, describe_signal)


def describe_signal(info: SignalInfo) -> str:
    """The `<desc>` element that a replay of a signal would have, as XML."""
    stream_info = load_pylsl().StreamInfo("recording", "EEG", info.n_columns, source_id="")
    device = "".join(filter(str.isprintable, info.device))  # XML cannot hold control codes.
    write_signal_info(stream_info, replace(info, device=device))
    (desc,) = ElementTree.fromstring(stream_info.as_xml()).findall("desc")
    return ElementTree.tostring(desc, encoding="unicode")

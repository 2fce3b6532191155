"""The demo's parts, wired together: an amplifier, the daemon, and a subscriber with a meter."""

import asyncio
import contextlib
import json
import logging
import secrets
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import aiomqtt
from pydantic import ValidationError

from cogmeter.daemon.service import Daemon
from cogmeter.daemon.settings import Settings
from cogmeter.demo import home
from cogmeter.demo.meter import open_meter
from cogmeter.demo.wearer import BLOCK_S, INFO, DemoWearer, read_markers
from cogmeter.eeg import Chunk, Marker, Message, SignalInfo
from cogmeter.errors import UserError
from cogmeter.folders import temporary_data_dir
from cogmeter.people.history import History
from cogmeter.sinks.mqtt.address import BrokerAddress
from cogmeter.sinks.mqtt.client import connect
from cogmeter.sources.lsl.discovery import DEMO_SOURCE_PREFIX
from cogmeter.sources.lsl.player import Player
from cogmeter.sources.recordings import open_recording

log = logging.getLogger(__name__)

HEADSET_ID = "demo"
BASELINE_S = 6.0
_TOPIC = f"cogmeter/{HEADSET_ID}/workload"
_STIMULI = f"cogmeter-{HEADSET_ID}-stimuli"
_CONNECT_TIMEOUT_S = 60.0
_LINGER_S = 0.9  # Enough for the last estimate.
_ENDED = "The recording has ended."
_RETRY_S = 0.5


@dataclass(frozen=True)
class Amplifier:
    """The signal that the demo plays: the simulator's, or a recording's."""

    kind: str
    """One word, for the stream's name."""
    caption: str
    info: SignalInfo
    chunks: Callable[[], Iterable[Chunk]]
    markers: Sequence[Marker] = ()
    wearer: DemoWearer | None = None


def simulated_amplifier(*, responds: bool = True) -> Amplifier:
    """An endless signal from a `DemoWearer`: eight channels at 250 Hz."""
    wearer = DemoWearer(responds=responds)
    caption = "simulated, not a person" if responds else "simulated, and unresponsive to tasks"
    return Amplifier("simulated", caption, INFO, wearer.chunks, wearer=wearer)


def recorded_amplifier(
    path: Path, profile: str | None = None, montage: str | None = None
) -> Amplifier:
    """A recording's signal and markers. It has no wearer, so it does not respond to tasks.

    The stream carries the electrodes that `profile` and `montage` give.
    """
    recording = open_recording(path, profile, montage)
    for note in recording.notes:
        log.warning("%s", note)
    caption = f"a replay of {path.name}"
    chunks = partial(recording.chunks, contact=True)
    return Amplifier("replay", caption, recording.info, chunks, recording.markers)


async def run_demo(
    amplifier: Amplifier,
    seconds: float | None,
    mqtt: str | None,
    http: str | None,
    models: Sequence[str] = (),
    baseline_seconds: float | None = None,
    origins: Sequence[str] = (),
    mqtt_websocket: str | None = None,
    features: bool = False,
    demand: str | None = None,
    demand_range: str | None = None,
) -> None:
    """Plays the signal over LSL into a daemon, and shows what comes out of the broker.

    It ends with the signal, after `seconds` of it, or when cancelled. The other arguments follow
    the options of `cogmeter run`. By default the broker is embedded, on a free port if need be, the
    model is `workload`, and the baseline is `BASELINE_S`. The meter shows the first workload model.
    """
    token = secrets.token_hex(3)
    stream = f"cogmeter-{amplifier.kind}-{token}"
    settings = partial(
        Settings,
        id=HEADSET_ID,
        stream=stream,
        models=tuple(models) or ("workload",),
        features=features,
        demand=demand,
        demand_range=demand_range,
        count_replays=True,  # Its history is a temporary one.
        baseline_seconds=baseline_seconds or BASELINE_S,
        mqtt_websocket=mqtt_websocket,
        http=http,
        allow_origins=tuple(origins),
    )
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(temporary_data_dir())  # Its people are not real ones.
        player = Player(stream, amplifier.info, source_id=DEMO_SOURCE_PREFIX + token)
        stack.enter_context(player)
        daemon = await _start_daemon(stack, settings, mqtt)
        show = stack.enter_context(open_meter())
        print(_banner(amplifier, stream, daemon, baseline_seconds or BASELINE_S), flush=True)

        def on_estimate(estimate: Message) -> None:
            if player.started_s is not None and estimate["t"] > player.started_s:
                wearer, control = amplifier.wearer, daemon.controls.get(HEADSET_ID)
                asked = control.status().demand if control and demand else None
                if wearer and asked and asked["level"] is not None:
                    wearer.on_demand(estimate["t"] - player.started_s, asked["level"])
                scripted = wearer.load(estimate["t"] - player.started_s) if wearer else None
                evidence = control.label_status() if control else {}
                if estimate["model"] == next(iter(evidence), estimate["model"]):
                    show(estimate, scripted, evidence.get(estimate["model"]))

        await _until_one_ends(
            daemon.wait(),
            _subscribe(daemon.broker, on_estimate),
            _play(player, amplifier, seconds, daemon),
            *([_forward_stimuli(player, amplifier.wearer)] if amplifier.wearer else []),
        )


async def run_home_demo(
    seconds: float | None,
    mqtt: str | None,
    http: str | None,
    origins: Sequence[str] = (),
    mqtt_websocket: str | None = None,
) -> None:
    """Plays a home wearer into a daemon whose history has months of simulated sittings.

    It runs for `seconds`, or until cancelled. The other arguments are as in `run_demo`.
    """
    token = secrets.token_hex(3)
    stream = f"cogmeter-simulated-{token}"
    settings = partial(
        Settings,
        id=HEADSET_ID,
        stream=stream,
        models=("rest",),
        person=home.PERSON,
        auto_sittings=False,
        count_replays=True,
        mqtt_websocket=mqtt_websocket,
        http=http,
        allow_origins=tuple(origins),
    )
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(temporary_data_dir())  # Before the history is opened.
        home.fill_history(History(), HEADSET_ID)
        player = Player(
            stream, INFO, speed=home.SITTING_SPEED, source_id=DEMO_SOURCE_PREFIX + token
        )
        stack.enter_context(player)
        daemon = await _start_daemon(stack, settings, mqtt)
        control, wearer = daemon.controls[HEADSET_ID], home.HomeWearer()
        control.routine.pace = home.PACE
        await control.routine.choose_parts(home.PARTS)
        print(_home_banner(daemon), flush=True)
        chunks = partial(wearer.chunks, lambda: control.sitting_progress is not None)
        amplifier = Amplifier("simulated", "simulated, not a person", INFO, chunks)
        await _until_one_ends(
            daemon.wait(),
            _play(player, amplifier, seconds, daemon),
            _forward_stimuli(player, wearer),
        )


async def _until_one_ends(*work: Coroutine[Any, Any, None]) -> None:
    """Not a TaskGroup: the first to end ends them all, and a UserError must stay unwrapped."""
    tasks = [asyncio.create_task(each) for each in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _start_daemon(
    stack: contextlib.AsyncExitStack, settings: Callable[..., Settings], mqtt: str | None
) -> Daemon:
    def build(broker: str) -> Daemon:
        try:
            valid = settings(mqtt=broker)
        except ValidationError as error:
            first = error.errors()[0]
            cause = first["msg"].removeprefix("Value error, ")
            raise UserError(f"The setting '{first['loc'][0]}' is not valid: {cause}.") from None
        return Daemon(valid)

    daemon = build("embedded" if mqtt is None else mqtt)
    shared = await _has_a_demo(daemon.broker)
    if mqtt is not None:
        if shared:
            log.warning("Another demo is online at %s: their estimates will mix", daemon.broker)
        return await stack.enter_async_context(daemon)
    if not shared:
        # If the port was not the trouble, the second try raises the same error.
        with contextlib.suppress(UserError):
            return await stack.enter_async_context(daemon)
    daemon = await stack.enter_async_context(build("embedded:0"))
    log.info("The usual MQTT port is in use, so this demo has a broker of its own")
    return daemon


async def _has_a_demo(broker: BrokerAddress) -> bool:
    if broker.port:
        with contextlib.suppress(aiomqtt.MqttError):
            async with connect(broker, _client_id()) as client:
                await client.subscribe(f"cogmeter/{HEADSET_ID}/status")
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(1.0):
                        status = await anext(client.messages)
                    return status.payload == b"online"
    return False


async def _subscribe(broker: BrokerAddress, on_estimate: Callable[[Message], None]) -> None:
    """What any integrator does: the meter's estimates come through the broker."""
    while True:
        # The daemon reports a broker that is away; we need only come back with it.
        with contextlib.suppress(aiomqtt.MqttError):
            async with connect(broker, _client_id()) as client:
                await client.subscribe(_TOPIC)
                async for message in client.messages:
                    on_estimate(json.loads(message.payload))
        await asyncio.sleep(_RETRY_S)


async def _forward_stimuli(player: Player, wearer: DemoWearer | home.HomeWearer) -> None:
    def forward() -> None:
        for stamp_s, text in read_markers(_STIMULI, player.stop):
            if player.started_s is not None:
                wearer.on_marker(stamp_s - player.started_s, text)

    await player.in_thread(forward)


def _chunks_with_labels(player: Player, amplifier: Amplifier) -> Iterator[Chunk]:
    """Sends the wearer's labels as LSL markers, each once its signal has been played."""
    for chunk in amplifier.chunks():
        yield chunk
        if amplifier.wearer and player.started_s is not None:
            for label in amplifier.wearer.take_labels(float(chunk.times_s[-1])):
                player.mark(Marker(player.started_s + label.time_s, label.text))


async def _play(
    player: Player, amplifier: Amplifier, seconds: float | None, daemon: Daemon
) -> None:
    try:
        # The baseline is the start of the signal, so the daemon must not miss it.
        async with asyncio.timeout(_CONNECT_TIMEOUT_S):
            await player.in_thread(player.wait_for_consumer)
    except TimeoutError:
        raise UserError(
            "The daemon could not reach the demo's stream. Allow Python through the firewall "
            "on 127.0.0.1, UDP and TCP ports 16571 to 16604."
        ) from None
    chunks = partial(_chunks_with_labels, player, amplifier)
    try:
        async with asyncio.timeout(seconds):
            await player.in_thread(lambda: player.play(chunks, amplifier.markers, linger_s=0.0))
    except TimeoutError:
        daemon.expect_silence("The demo has ended.")
        return
    daemon.expect_silence(_ENDED)
    await asyncio.sleep(_LINGER_S)
    log.info(_ENDED)


def _banner(amplifier: Amplifier, stream: str, daemon: Daemon, baseline_s: float) -> str:
    info = amplifier.info
    script = (
        f"The wearer labels high and low blocks of {BLOCK_S:g} s. Trust gets its verdict from them "
        "in under three minutes.\n"
        "Simulated signal shows that the parts work together, and nothing about accuracy.\n"
    )
    return (
        f"Amplifier  {amplifier.caption}: {len(info.channels)} channels at {info.rate_hz:g} Hz\n"
        f"LSL        {stream}\n"
        f"Broker     {daemon.broker}\n"
        f"Topic      {_TOPIC}\n"
        f"Console    {daemon.http or 'off'}\n"
        f"The first {baseline_s:g} s are the baseline. Ctrl-C ends the demo, and deletes its "
        f"calibrations and recordings.\n{script if amplifier.wearer else ''}"
    )


def _home_banner(daemon: Daemon) -> str:
    return (
        f"Home view  {daemon.http}/#/home/{HEADSET_ID}   (for the wearer)\n"
        f"Trend      {daemon.http}/#/trend/{HEADSET_ID}  (for the carer)\n"
        f"Broker     {daemon.broker}\n"
        "The wearer and all past sittings are simulated. They say nothing about accuracy.\n"
        f"The routine takes eight minutes. Here the rest is played {home.SITTING_SPEED:g} times as "
        "fast, and there are fewer sounds.\n"
        "Ctrl-C ends the demo and deletes its history. Your own data is not touched.\n"
    )


def _client_id() -> str:
    return f"cogmeter-meter-{secrets.token_hex(4)}"

"""Tries the configured broker once, without disturbing a daemon that is running on it."""

import asyncio
import contextlib
import socket
from typing import NamedTuple

import aiomqtt

from cogmeter.daemon.settings import HeadsetSettings, Settings
from cogmeter.sinks.home_assistant import BIRTH_TOPIC
from cogmeter.sinks.mqtt.address import BrokerAddress
from cogmeter.sinks.mqtt.broker import PORT_REMEDY, listens, speaks_mqtt
from cogmeter.sinks.mqtt.client import connect, spare_client_id
from cogmeter.sinks.mqtt.diagnosis import diagnose

ECHO_TIMEOUT_S = 1.5


class Finding(NamedTuple):
    ok: bool
    text: str
    """A pass, or a cause with its remedy. It names no user, client id, prefix or headset."""


def check_broker(settings: Settings) -> list[Finding]:
    """Connect, and try whether the user may publish and read under each headset's topics.

    It blocks for a few seconds at most. It has a client id of its own and no will, and publishes
    only on `<prefix>/<id>/ping`, not retained. Raises `UserError` if a certificate or password file
    cannot be used.
    """
    address = settings.broker()
    # aiomqtt needs add_reader, which Windows' default loop lacks.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        if address.embedded:
            return [runner.run(_check_port(address))]
        return runner.run(_check_login(address, settings.headsets or (settings.defaults,)))


async def _check_port(address: BrokerAddress) -> Finding:
    if address.port and await listens(address):
        if await speaks_mqtt(address):
            return Finding(True, f"A broker already listens at {address}, and will be used.")
        cause = "is taken by a program that is not an MQTT broker"
        return Finding(False, f"Port {address.port} {cause}. {PORT_REMEDY}")
    try:
        socket.create_server((address.host, address.port)).close()
    except OSError as error:
        cause = f"cannot be opened ({error.strerror})"
        return Finding(False, f"Port {address.port} {cause}. {PORT_REMEDY}")
    return Finding(True, f"The embedded broker can listen on port {address.port}.")


async def _check_login(
    address: BrokerAddress, headsets: tuple[HeadsetSettings, ...]
) -> list[Finding]:
    findings: list[Finding] = []
    chosen_id = headsets[0].mqtt_client_id
    try:
        async with connect(address, spare_client_id(chosen_id)) as client:
            findings.append(Finding(True, f"The MQTT broker at {address} accepts the connection."))
            findings.append(await _check_topics(client, headsets))
    except aiomqtt.MqttError as error:
        if not findings:
            trouble = await diagnose(error, address)
            is_doubtful = chosen_id and trouble.cause in ("client_id", "login", "no_login")
            doubt = " This check adds letters to the client id, and that alone can be the cause."
            return [Finding(False, trouble.text + (doubt if is_doubtful else ""))]
        if len(findings) == 1:
            findings.append(_not_allowed("stopped answering when asked for <prefix>/<id>/"))
    return findings


async def _check_topics(client: aiomqtt.Client, headsets: tuple[HeadsetSettings, ...]) -> Finding:
    shown = {BIRTH_TOPIC: BIRTH_TOPIC} if any(x.home_assistant for x in headsets) else {}
    for headset in headsets:
        for level in ("status", "quality", "rest", "ping", *["command"] * headset.takes_commands):
            shown[f"{headset.topic_root}/{level}"] = f"<prefix>/<id>/{level}"
    codes = await client.subscribe([(topic, 0) for topic in shown])
    for name, code in zip(shown.values(), codes, strict=False):
        if getattr(code, "is_failure", False):
            return _not_allowed(f"refuses a subscription to {name}")
    # Under MQTT 3.1.1, silence is the only sign that an access list refuses a message.
    awaited = {f"{headset.topic_root}/ping" for headset in headsets}
    for topic in awaited:
        await client.publish(topic, "{}")
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(ECHO_TIMEOUT_S):
            while awaited:
                awaited.discard((await anext(client.messages)).topic.value)
    if awaited:
        return _not_allowed("did not send back a test message on <prefix>/<id>/ping")
    untried = " Publishing to homeassistant/ was not tried." * (BIRTH_TOPIC in shown)
    return Finding(True, f"A test message under <prefix>/<id>/ was published and read.{untried}")


def _not_allowed(fact: str) -> Finding:
    return Finding(
        False,
        f"The MQTT broker {fact}. Let the user publish and read <prefix>/<id>/#, or give "
        "--mqtt-prefix topics that it may use.",
    )

import asyncio
import contextlib
import logging
import socket

import aiomqtt
import pytest

from cogmeter.daemon.service import run_until_signalled
from cogmeter.errors import UserError
from cogmeter.sinks.mqtt.broker import EmbeddedBroker
from cogmeter.sinks.mqtt.client import connect
from cogmeter.sinks.mqtt.publisher import MqttSink
from support.processes import eventually


async def next_payload(client):
    return (await anext(client.messages)).payload


def test_it_carries_messages_to_the_last_and_keeps_out_of_the_log(caplog):
    async def scenario():
        async with contextlib.AsyncExitStack() as outlives_broker:
            async with EmbeddedBroker(0) as broker, MqttSink(broker.address, "ann") as sink:
                await eventually(lambda: sink.connected)
                # A port scanner, say, which connects and never speaks.
                _, idle = await asyncio.open_connection("127.0.0.1", broker.address.port)
                outlives_broker.callback(idle.close)
                client = aiomqtt.Client("127.0.0.1", broker.address.port)
                await outlives_broker.enter_async_context(client)
                await client.subscribe("elsewhere")
                assert len(client.messages) == 0, "sent a topic that it had not asked for"
                await client.subscribe("cogmeter/#")
                assert await next_payload(client) == b"online"
                sink.publish({"kind": "workload"})
            assert await next_payload(client) == b'{"kind":"workload"}'
            assert await next_payload(client) == b"offline"
            with pytest.raises(aiomqtt.MqttError):
                await next_payload(client)

    run_until_signalled(scenario())
    assert [r for r in caplog.records if r.levelno >= logging.WARNING and r.name != "mqtt"] == []


def test_a_broker_already_there_is_used_and_replaced_when_it_goes(caplog):
    caplog.set_level(logging.INFO, "cogmeter")

    async def scenario():
        async with contextlib.AsyncExitStack() as first_daemon:
            port = (await first_daemon.enter_async_context(EmbeddedBroker(0))).address.port
            async with (
                EmbeddedBroker(port) as second,
                MqttSink(second.address, "ann", second.take_over) as sink,
            ):
                assert "already listens" in caplog.text
                await eventually(lambda: sink.connected)
                await first_daemon.aclose()
                await eventually(lambda: caplog.text.count("Publishing") == 2)
                async with aiomqtt.Client("127.0.0.1", port) as client:
                    await client.subscribe("cogmeter/ann/status")
                    assert await next_payload(client) == b"online"

    run_until_signalled(scenario())


def test_a_listener_that_is_no_broker_is_an_error():
    async def scenario(port):
        async with EmbeddedBroker(port):
            pass

    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        pytest.raises(UserError, match=r"not an MQTT broker.*embedded:PORT"),
    ):
        run_until_signalled(scenario(listener.getsockname()[1]))


def test_a_hub_that_was_away_gets_its_sittings_and_no_live_estimate(caplog):
    caplog.set_level(logging.INFO, "cogmeter")
    rest = "cogmeter/ann/rest"

    async def scenario():
        async with EmbeddedBroker(0) as broker, connect(broker.address, "daemon") as daemon:
            port = broker.address.port

            def hub():
                return aiomqtt.Client("127.0.0.1", port, identifier="hub", clean_session=False)

            await daemon.publish(rest, "before any hub", qos=1)
            await eventually(lambda: "No hub gets this sitting" in caplog.text)
            async with hub() as first_visit:
                await first_visit.subscribe("cogmeter/#", qos=1)
            await asyncio.sleep(1.1)  # amqtt looks for sessions to forget once a second.
            for text in ("one", "two"):
                await daemon.publish("cogmeter/ann/workload", "live")
                await daemon.publish(rest, text, qos=1)

            # A hub that freezes before it acknowledges, and is then started again.
            reader, frozen = await asyncio.open_connection("127.0.0.1", port)
            frozen.write(b"\x10\x0f\x00\x04MQTT\x04\x00\x00\x00\x00\x03hub")
            await reader.readuntil(b"one")
            async with hub() as second_visit:
                kept = [await anext(second_visit.messages) for _ in range(2)]
                assert [(x.payload, x.retain) for x in kept] == [(b"one", False), (b"two", False)]
                await daemon.publish("cogmeter/ann/workload", "now")
                assert await next_payload(second_visit) == b"now"
            frozen.close()
            await daemon.subscribe(rest)
            await daemon.publish(rest, "too late", qos=1)
            assert await next_payload(daemon) == b"too late"

    run_until_signalled(scenario())
    assert "'hub' will not get the sittings that were kept for it (1)" in caplog.text


@pytest.mark.parametrize("version", [aiomqtt.ProtocolVersion.V5, aiomqtt.ProtocolVersion.V31])
def test_a_client_of_another_version_is_told_so_and_named_once(version, caplog):
    async def scenario():
        async with EmbeddedBroker(0) as broker:
            client = aiomqtt.Client(
                "127.0.0.1", broker.address.port, identifier="node-red", protocol=version
            )
            for _ in range(2):
                if version is aiomqtt.ProtocolVersion.V5:
                    with pytest.raises(aiomqtt.MqttError, match="Unsupported protocol version"):
                        await client.__aenter__()
                else:  # paho would not pass the answer on.
                    reader, writer = await asyncio.open_connection("127.0.0.1", broker.address.port)
                    writer.write(b"\x10\x16\x00\x06MQIsdp\x03\x02\x00\x00\x00\x08node-red")
                    assert await reader.read() == b"\x20\x02\x00\x01"
                    writer.close()
            async with connect(broker.address, "node-red"):
                pass

    run_until_signalled(scenario())
    (complaint,) = [r.message for r in caplog.records if "embedded broker" in r.message]
    assert "refused the client 'node-red'" in complaint
    assert complaint.index("Mosquitto") < complaint.index("set that client to MQTT 3.1.1")
    assert "Home Assistant" in complaint


def test_a_broker_that_still_delivers_is_given_longer_to_answer():
    async def scenario():
        async with EmbeddedBroker(0) as broker, connect(broker.address, "busy") as client:
            client.timeout, answer = 200, asyncio.Event()
            await client.subscribe("burst")
            waiting = asyncio.create_task(client._wait_for(answer.wait(), None))
            (deadline,) = await eventually(lambda: client._deadlines)
            before = deadline.when()
            client.publish_now("burst", b"label/low")
            await anext(client.messages)
            assert deadline.when() > before
            answer.set()
            await waiting
            assert not client._deadlines

    run_until_signalled(scenario())

"""The MQTT sink against a real Mosquitto."""

import asyncio
import logging
import os
import signal
import sys
from types import SimpleNamespace

import aiomqtt
import pytest

from cogmeter.daemon.service import run_until_signalled
from cogmeter.sinks.mqtt import client as mqtt_client
from cogmeter.sinks.mqtt import publisher as mqtt
from cogmeter.sinks.mqtt.address import parse_broker
from cogmeter.sinks.mqtt.publisher import MqttSink
from support.mosquitto import Mosquitto, Subscriber
from support.processes import eventually, free_port


def estimate(seq):
    return {"kind": "workload", "seq": seq}


def warnings_in(caplog):
    return [record.message for record in caplog.records if record.levelno >= logging.WARNING]


def test_the_status_is_retained_and_estimates_are_not(tmp_path):
    async def scenario(broker, early):
        async with MqttSink(parse_broker(broker.url), "ann") as sink:
            await eventually(lambda: sink.connected)
            sink.publish(estimate(1))
            await eventually(early.messages)

    with Mosquitto(tmp_path) as broker, Subscriber(broker.port) as early:
        run_until_signalled(scenario(broker, early))
        early.until(lambda: early.statuses() == ["online", "offline"])
        assert early.received("workload")[0].topic == "cogmeter/ann/workload"
        with Subscriber(broker.port) as late:
            assert late.received("status") == [("cogmeter/ann/status", True, "offline")]
            assert late.messages() == []


def test_an_absent_broker_is_reported_once_and_nothing_arrives_late(tmp_path, caplog):
    port, retries = free_port(), []

    async def count_retry():
        retries.append(1)

    async def scenario():
        async with MqttSink(parse_broker(f"mqtt://127.0.0.1:{port}"), "ann", count_retry) as sink:
            await eventually(lambda: len(retries) >= 2)
            (complaint,) = warnings_in(caplog)
            assert f"Cannot reach the MQTT broker at mqtt://127.0.0.1:{port}" in complaint
            for seq in (1, 2):  # The second round is a restart of the broker.
                sink.publish(estimate(-seq))
                with Mosquitto(tmp_path, port), Subscriber(port) as subscriber:
                    await eventually(lambda: sink.connected and subscriber.statuses())
                    sink.publish(estimate(seq))
                    assert await eventually(subscriber.messages) == [estimate(seq)]
                    assert subscriber.statuses() == ["online"]
                await eventually(lambda: not sink.connected)
            assert sink.dropped == 2

    run_until_signalled(scenario())


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_a_stalled_broker_is_not_sent_a_backlog(tmp_path, monkeypatch):
    now_s, usual_timeout_s = [0.0], mqtt_client.REPLY_TIMEOUT_S
    monkeypatch.setattr(mqtt, "time", SimpleNamespace(monotonic=lambda: now_s[0]))
    monkeypatch.setattr(mqtt_client, "REPLY_TIMEOUT_S", 1.5)

    async def scenario(broker, subscriber):
        async with MqttSink(parse_broker(broker.url), "ann") as sink:
            await eventually(lambda: sink.connected)
            broker.process.send_signal(signal.SIGSTOP)
            await asyncio.to_thread(os.waitpid, broker.process.pid, os.WUNTRACED)
            for seq in range(15):
                now_s[0] = seq * mqtt.MAX_AGE_S / 2
                sink.publish(estimate(seq))
                await asyncio.sleep(0)  # The sink gets its turn between estimates.
            await eventually(lambda: not sink.connected)
            monkeypatch.setattr(mqtt_client, "REPLY_TIMEOUT_S", usual_timeout_s)
            broker.process.send_signal(signal.SIGCONT)
            await eventually(lambda: sink.connected)
            sink.publish(estimate(-1))
            await eventually(lambda: subscriber.messages(seq=-1))

    with Mosquitto(tmp_path) as broker, Subscriber(broker.port) as subscriber:
        run_until_signalled(scenario(broker, subscriber))
        assert max(message["seq"] for message in subscriber.messages()) <= 3


def test_a_late_will_from_an_earlier_run_is_undone(tmp_path):
    async def scenario(broker, subscriber):
        async with MqttSink(parse_broker(broker.url), "ann") as sink:
            await eventually(lambda: sink.connected)
            async with aiomqtt.Client("127.0.0.1", broker.port) as earlier_run:
                await earlier_run.publish("cogmeter/ann/status", "offline", qos=1, retain=True)
            await eventually(lambda: subscriber.statuses() == ["online", "offline", "online"])

    with Mosquitto(tmp_path) as broker, Subscriber(broker.port) as subscriber:
        run_until_signalled(scenario(broker, subscriber))


def test_a_refusal_is_explained_without_the_password(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)

    async def scenario(broker):
        async with MqttSink(parse_broker(f"mqtt://ann:hunter2@127.0.0.1:{broker.port}"), "ann"):
            await eventually(lambda: warnings_in(caplog))

    with Mosquitto(tmp_path, allow_anonymous=False) as broker:
        run_until_signalled(scenario(broker))
    (complaint,) = warnings_in(caplog)
    assert "refused the connection" in complaint
    assert "hunter2" not in caplog.text


def test_a_connection_lost_with_a_write_pending_logs_no_traceback(tmp_path, caplog):
    async def scenario(broker):
        async with mqtt_client.connect(parse_broker(broker.url), "ann") as client:
            paho = client._client
            broker.process.kill()
            broker.process.wait()
            # Both in one turn of the event loop, as when a broker dies during a publish.
            paho.publish("cogmeter/ann/workload", "{}")
            while paho.socket() is not None:
                paho.loop_read()
            await anext(client.messages)

    with Mosquitto(tmp_path) as broker, pytest.raises(aiomqtt.MqttError):
        run_until_signalled(scenario(broker))
    assert warnings_in(caplog) == []


def test_a_request_that_is_cancelled_as_its_answer_comes_stays_cancelled(tmp_path):
    async def scenario(broker):
        async with mqtt_client.connect(parse_broker(broker.url), "ann") as client:
            request = asyncio.create_task(client.subscribe("cogmeter/ann/quality"))
            answer = client._client.on_subscribe

            def answer_and_cancel(*arguments):
                answer(*arguments)
                request.cancel()

            client._client.on_subscribe = answer_and_cancel
            await asyncio.wait([request])
            assert request.cancelled()

    with Mosquitto(tmp_path) as broker:
        run_until_signalled(scenario(broker))

"""Prints each headset's load. Usage: python subscriber.py [HOST [PORT]]"""

import asyncio
import contextlib
import json
import os
import sys

import aiomqtt

USER, PASSWORD = os.environ.get("MQTT_USER"), os.environ.get("MQTT_PASSWORD")
PREFIX = os.environ.get("MQTT_PREFIX", "cogmeter")


async def follow(host: str = "127.0.0.1", port: str = "1883") -> None:
    while True:
        try:
            async with aiomqtt.Client(host, int(port), username=USER, password=PASSWORD) as client:
                await client.subscribe([(f"{PREFIX}/+/workload", 0), (f"{PREFIX}/+/status", 1)])
                async for message in client.messages:
                    *_, headset, kind = message.topic.value.split("/")
                    print(f"{headset}: {describe(kind, message.payload)}", flush=True)
        except aiomqtt.MqttError as error:
            print(f"No broker at {host}:{port} ({error}). Is cogmeter running?", file=sys.stderr)
            await asyncio.sleep(1)


def describe(kind: str, payload: bytes) -> str:
    if kind == "status":
        return payload.decode()
    estimate = json.loads(payload)
    if estimate["state"] != "ok":  # The scores are null.
        return f"{estimate['state']} ({estimate['reason']})"
    provisional = ", provisional" if estimate["baseline"] < 1 else ""
    trust = estimate["trust"]  # Let a program act by itself only while this is "works".
    word = estimate.get("grade") or estimate["level"]  # Three steps, once it tells them apart.
    load = f"load {estimate['load']:.2f}, {word}{provisional}"
    remedy = "" if trust == "works" else f" {estimate['trust_reason']}"
    return f"{load}, drift {estimate['drift']:+.2f} (trust: {trust}){remedy}"


if __name__ == "__main__":
    # aiomqtt needs the selector loop, which is not the default on Windows.
    runner = asyncio.Runner(loop_factory=asyncio.SelectorEventLoop)
    with contextlib.suppress(KeyboardInterrupt), runner:
        runner.run(follow(*sys.argv[1:3]))

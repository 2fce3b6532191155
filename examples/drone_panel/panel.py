"""An operator panel that sheds detail under high load: subscribes to MQTT and serves one page."""

import argparse
import asyncio
import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import aiohttp
import aiomqtt
from aiohttp import web
from aiohttp.typedefs import Handler
from mission import DEMAND_RANGE, Mission
from policy import Policy

STATIC = Path(__file__).with_name("static")
TICK_S = 0.2
USER, PASSWORD = os.environ.get("MQTT_USER"), os.environ.get("MQTT_PASSWORD")
PREFIX = os.environ.get("MQTT_PREFIX", "cogmeter")
TOKEN = os.environ.get("COGMETER_HTTP_TOKEN")


async def follow(policy: Policy, mission: Mission, host: str, port: int, topic_root: str) -> None:
    estimates, status = f"{topic_root}/workload", f"{topic_root}/status"
    while True:
        try:
            async with aiomqtt.Client(
                host, port, username=USER, password=PASSWORD, keepalive=5
            ) as client:
                await client.subscribe([(estimates, 0), (status, 1)])
                policy.fall_back(f"Waiting for estimates on {estimates}.")
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(mission.send(client))
                    async for message in client.messages:
                        if message.topic.matches(estimates):
                            policy.on_estimate(message.payload, time.monotonic())
                        elif message.payload == b"offline":
                            policy.fall_back("cogmeter is offline.")
        except* aiomqtt.MqttError:
            policy.fall_back(f"No broker at {host}:{port}. Is cogmeter running?")
            await asyncio.sleep(1)


def build_app(policy: Policy, mission: Mission) -> web.Application:
    @web.middleware
    async def check_host(request: web.Request, handler: Handler) -> web.StreamResponse:
        # Another site could point its own name at 127.0.0.1, and read the operator's load.
        if request.url.host not in ("127.0.0.1", "localhost"):
            raise web.HTTPForbidden(text="Use localhost or 127.0.0.1 as the host name.\n")
        return await handler(request)

    async def page(_: web.Request) -> web.FileResponse:
        return web.FileResponse(STATIC / "index.html")

    async def decisions(request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        mission.n_watching += 1
        try:
            while True:  # Repeated, so that the page can tell when this server has gone quiet.
                policy.check_silence(time.monotonic())
                flight = {"vehicles": mission.vehicles, "evidence": mission.evidence}
                data = json.dumps({**policy.decision._asdict(), **flight})
                await response.write(f"retry: 1000\ndata: {data}\n\n".encode())
                await asyncio.sleep(TICK_S)
        except ConnectionError:
            return response
        finally:
            mission.n_watching -= 1

    app = web.Application(middlewares=[check_host])
    app.add_routes([web.get("/", page), web.get("/decisions", decisions), web.static("/", STATIC)])
    return app


async def serve(options: argparse.Namespace) -> None:
    policy = Policy(options.model)
    session = aiohttp.ClientSession(
        headers={"Authorization": f"Bearer {TOKEN}"} if TOKEN else None,
        timeout=aiohttp.ClientTimeout(total=3),
    )
    url = f"{options.console.rstrip('/')}/api/headsets/{options.id}"
    topic_root = f"{'cogmeter' if options.demo else PREFIX}/{options.id}"  # A demo's is fixed.
    mission = Mission(options.demand, options.phase_seconds)
    runner = web.AppRunner(build_app(policy, mission), shutdown_timeout=TICK_S)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", options.port).start()
        print(f"Panel at http://127.0.0.1:{runner.addresses[0][1]}/", file=sys.stderr)
        async with asyncio.TaskGroup() as tasks:
            broker = options.mqtt_host, options.mqtt_port
            tasks.create_task(follow(policy, mission, *broker, topic_root))
            tasks.create_task(mission.fly())
            if options.console:
                tasks.create_task(mission.follow_evidence(session, url, options.model))
    finally:
        await session.close()
        await runner.cleanup()


@contextlib.contextmanager
def demo(options: argparse.Namespace) -> Iterator[None]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        http = f"127.0.0.1:{free.getsockname()[1]}"
    options.console = f"http://{http}"
    command = [sys.executable, "-m", "cogmeter", "demo", "--http", http]
    command += ["--mqtt", f"embedded:{options.mqtt_port}"]
    command += ["--demand", options.demand, "--demand-range", DEMAND_RANGE]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        try:
            yield
        finally:
            child.terminate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--demo", action="store_true", help="start `cogmeter demo` too")
    parser.add_argument("--id", help="the operator's headset: default, or demo with --demo")
    parser.add_argument("--model", help="the one to follow, where several are running")
    parser.add_argument("--console", default="", metavar="URL", help="cogmeter's, for the evidence")
    parser.add_argument("--demand", metavar="TOPIC", help="default: drones/ID/vehicles")
    parser.add_argument("--phase-seconds", type=float, help="default: 30, or 20 with --demo")
    parser.add_argument("--mqtt-host", default="127.0.0.1")
    parser.add_argument("--mqtt-port", type=int, default=1883)
    parser.add_argument("--port", type=int, default=8760, help="the page's; 0 takes a free one")
    options = parser.parse_args()
    options.id = options.id or ("demo" if options.demo else "default")
    options.demand = options.demand or f"drones/{options.id}/vehicles"
    if options.phase_seconds is None:
        options.phase_seconds = 20 if options.demo else 30
    if not options.phase_seconds >= 1:
        parser.error("--phase-seconds is too short. A phase needs 10 s or more to count.")
    if options.console and not options.console.startswith(("http://", "https://")):
        parser.error("--console is not a URL. Write it as in http://127.0.0.1:8750.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the demo ends with us.
    try:
        with (
            demo(options) if options.demo else contextlib.nullcontext(),
            contextlib.suppress(KeyboardInterrupt),
            # aiomqtt needs the selector loop, which is not the default on Windows.
            asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner,
        ):
            runner.run(serve(options))
    except (OSError, OverflowError) as error:
        parser.error(f"cannot serve on port {options.port} ({error}). Choose another with --port.")


if __name__ == "__main__":
    main()

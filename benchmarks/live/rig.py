"""What the live benchmarks measure with: a broker, a subscriber and watched processes. Linux."""

import json
import os
import platform
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import paho.mqtt.client as mqtt
import psutil
from amplifiers import PushLog

from cogmeter.eeg import Floats, Message
from cogmeter.folders import temporary_data_dir
from cogmeter.process.liblsl import local_clock, loopback_config

ESTIMATES_PER_SECOND = 4
PATIENCE_S = 180.0
LAST_ARRIVALS_S = 1.0
"""How long the estimates of a measured period are waited for after it."""
LSL_USUAL_PORTS = 32
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Failed(Exception):
    """There is nothing to measure."""


class Usage(NamedTuple):
    start_s: float
    stop_s: float
    cpu_percent: float
    """Of one core."""
    rss_mb: list[float]
    """Of each process in the tree."""
    others_percent: float
    """What the rest of the machine used meanwhile, the harness included."""


class Program:
    """A child process and its descendants."""

    def __init__(
        self, command: Sequence[object], log: Path, environment: Mapping[str, str] | None = None
    ) -> None:
        self._log = log
        self.launched_s = local_clock()
        with log.open("wb") as file:
            self._process = subprocess.Popen(
                [str(x) for x in command],
                stdout=file,
                stderr=file,
                cwd=log.parent,
                env={**os.environ, **(environment or {})},
                process_group=0,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(self._process.pid, signal.SIGTERM)
            self._process.wait(10)
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()

    def until(self, condition: Callable[[], object], what: str) -> None:
        deadline_s = local_clock() + PATIENCE_S
        while not condition():
            if self._process.poll() is not None or local_clock() > deadline_s:
                raise self._failure(f"did not {what}")
            time.sleep(0.01)

    def watch(self, seconds: float) -> Usage:
        """Sleeps, so as to take no CPU from what is being measured."""
        root = psutil.Process(self._process.pid)
        tree = [root, *root.children(recursive=True)]
        psutil.cpu_percent()
        start_s, before_s = local_clock(), sum(cpu_time_s(x.pid) for x in tree)
        time.sleep(seconds)
        if self._process.poll() is not None or {root, *root.children(recursive=True)} != {*tree}:
            raise self._failure("began or ended a process while it was measured")
        stop_s, after_s = local_clock(), sum(cpu_time_s(x.pid) for x in tree)
        percent = 100 * (after_s - before_s) / (stop_s - start_s)
        others = max(0.0, psutil.cpu_percent() * psutil.cpu_count() - percent)
        return Usage(start_s, stop_s, percent, [x.memory_info().rss / 1e6 for x in tree], others)

    def cpu_time_s(self) -> float:
        return cpu_time_s(self._process.pid)

    def peak_memory_mb(self) -> float:
        status = Path(f"/proc/{self._process.pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e6

    def threads_and_files(self) -> tuple[int, int]:
        process = psutil.Process(self._process.pid)
        return process.num_threads(), process.num_fds()

    def _failure(self, what: str) -> Failed:
        tail = self._log.read_text(errors="replace")[-2000:]
        return Failed(f"{self._log.stem} {what}. Its log ends:\n{tail}")


def cpu_time_s(pid: int) -> float:
    """By the kernel's nanosecond clock for a process, which counts every thread it has had."""
    return time.clock_gettime((~pid << 3) | 2)  # what clock_getcpuclockid(3) returns


class Arrival(NamedTuple):
    at_s: float
    message: Message


class Rig:
    """A scratch folder, and a subscriber to every workload estimate on the broker at `port`."""

    def __init__(self, folder: Path, port: int) -> None:
        self.folder, self.port = folder, port
        self.arrivals: dict[str, list[Arrival]] = defaultdict(list)
        """By the id in the topic."""
        self._client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        self._client.on_message = self._note

    def __enter__(self) -> Self:
        subscribed = threading.Event()
        self._client.on_subscribe = lambda *_: subscribed.set()
        self._client.connect("127.0.0.1", self.port)
        self._client.subscribe("cogmeter/+/workload")
        self._client.loop_start()
        if not subscribed.wait(PATIENCE_S):
            raise Failed("Mosquitto did not take the subscription.")
        return self

    def __exit__(self, *_: object) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def daemon(self, *options: object) -> list[object]:
        """`cogmeter run` as it comes: the console, the LSL outlets and every check are on."""
        places = ("--mqtt", f"mqtt://127.0.0.1:{self.port}", "--http", "127.0.0.1:0")
        return [sys.executable, "-m", "cogmeter", "run", *places, *options]

    def is_settled(self, headset_id: str) -> bool:
        """Estimates have come for a second since any baseline was completed."""
        recent = self.arrivals[headset_id][-ESTIMATES_PER_SECOND:]
        return sum(x.message.get("baseline", 1) == 1 for x in recent) == ESTIMATES_PER_SECOND

    def _note(self, _client: object, _data: object, packet: mqtt.MQTTMessage) -> None:
        arrival = Arrival(local_clock(), json.loads(packet.payload))
        self.arrivals[packet.topic.split("/")[1]].append(arrival)


def _keep_lsl_apart(folder: Path, n_ports: int) -> None:
    """On loopback, in a session of its own: a reader that finds a stream has obeyed this file."""
    first = random.randrange(20_000, 30_000)  # above liblsl's usual ports, below ephemeral ones
    ports = range(first + 1, first + 1 + n_ports)
    config = folder / "lsl_api.cfg"
    config.write_text(loopback_config(uuid.uuid4().hex, ports))
    os.environ["LSLAPICFG"] = str(config)


@contextmanager
def open_rig(n_lsl_ports: int = LSL_USUAL_PORTS) -> Iterator[Rig]:
    """Without multicast, liblsl finds only the outlets within its range of ports, one on each."""
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    if sys.platform != "linux" or not program:
        sys.exit("This benchmark needs Linux, with Mosquitto installed.")
    for name in [x for x in os.environ if x.startswith("COGMETER_")]:
        del os.environ[name]
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Stopped."))
    with ExitStack() as stack:
        stack.enter_context(temporary_data_dir())
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cogmeter-")))
        _keep_lsl_apart(folder, n_lsl_ports)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        config, log = folder / "mosquitto.conf", folder / "mosquitto.log"
        config.write_text(
            f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
        )
        try:
            broker = stack.enter_context(Program([program, "-c", config], log))
            broker.until(lambda: " running" in log.read_text(), "start")
            yield stack.enter_context(Rig(folder, port))
        except Failed as error:
            sys.exit(str(error))


class Delivery(NamedTuple):
    """The estimates whose `t` lies in a measured period."""

    n_ok: int
    delays_ms: Floats
    """From the push of the chunk that held sample `t`."""
    ages_ms: Floats
    """From `t` itself."""
    seqs: list[int]


def delivery(arrivals: Sequence[Arrival], log: PushLog, usage: Usage) -> Delivery:
    kept = [
        x
        for x in arrivals
        if usage.start_s <= x.message["t"] < usage.stop_s and x.message["state"] != "no_signal"
    ]
    stamps_s, at_s = np.array([x.message["t"] for x in kept]), np.array([x.at_s for x in kept])
    delays_ms = 1000 * (at_s - log.push_times_s(stamps_s))
    places = log.place(stamps_s)
    if kept and (np.abs(places - np.rint(places)).max() > 0.4 or not delays_ms.min() > 0):
        warn("Some `t` is not the stamp of a sample that was sent: its delay may be a chunk off.")
    n_ok = sum(x.message["state"] == "ok" for x in kept)
    return Delivery(n_ok, delays_ms, 1000 * (at_s - stamps_s), [x.message["seq"] for x in kept])


def warn(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    lines = (header, ["---"] * len(header), *rows)
    print("".join(f"| {' | '.join(map(str, line))} |\n" for line in lines), flush=True)


def hardware() -> str:
    model = re.search(r"^(?:model name|Model)\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.M)
    return (
        f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} cores, "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB, Linux {platform.release()}, "
        f"Python {platform.python_version()}"
    )

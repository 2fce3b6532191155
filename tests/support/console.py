"""A whole daemon in a thread of the test's process, and plain requests to its console."""

import asyncio
import contextlib
import http.client
import json
import threading
from types import SimpleNamespace

import pytest

from cogmeter.daemon import headset
from cogmeter.daemon.service import Daemon
from cogmeter.daemon.settings import Settings
from cogmeter.folders import DATA_DIR_VARIABLE
from cogmeter.process.liblsl import local_clock
from cogmeter.sources.simulator import SimulatedWearer
from support.lsl import unique_name
from support.processes import PATIENCE_S
from support.rig import ELECTRODES, Amplifier, wait_for


@contextlib.contextmanager
def in_background(manager):
    """Enters an async context manager on a loop of its own. Gives its value, and `run`."""
    loop = asyncio.SelectorEventLoop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()

    def run(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result(PATIENCE_S)

    try:
        value = run(manager.__aenter__())
        try:
            yield value, run
        finally:
            run(manager.__aexit__(None, None, None))
    finally:
        run(loop.shutdown_default_executor())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def ask(address, method, path, body=None, headers=None):
    connection = http.client.HTTPConnection(address.host, address.port, timeout=PATIENCE_S)
    with contextlib.closing(connection):
        payload = json.dumps(body) if isinstance(body, dict) else body
        connection.request(method, path, payload, headers or {})
        with connection.getresponse() as response:
            text = response.read().decode()
    is_json = "json" in response.headers.get("Content-Type", "")
    return SimpleNamespace(
        status=response.status,
        headers=response.headers,
        text=text,
        json=json.loads(text) if is_json else None,
    )


class Console:
    def __init__(self, daemon, run):
        self.daemon, self.run, self.url = daemon, run, str(daemon.http)
        (self.control,) = daemon.controls.values()
        self.path = f"/api/headsets/{self.control.id}"

    def get(self, tail=""):
        return ask(self.daemon.http, "GET", self.path + tail)

    def post(self, tail, body=None):
        return ask(self.daemon.http, "POST", self.path + tail, body)

    def until_estimate(self, **fields):
        def found():
            estimate = self.control.status().latest.get("workload")
            return estimate if estimate and fields.items() <= estimate.items() else None

        return wait_for(found)


@contextlib.contextmanager
def running_console(stream, **settings):
    usual = {"mqtt": "embedded:0", "http": "127.0.0.1:0", "baseline_seconds": 5, "markers": "off"}
    daemon = Daemon(Settings(stream=stream, **{**usual, **settings}))
    with in_background(daemon) as (_, run):
        yield Console(daemon, run)


@contextlib.contextmanager
def sending(amplifier, **options):
    """The amplifier keeps sending, at about its own pace, for the length of the block."""
    stop = threading.Event()

    def send():
        while not stop.wait(0.25):
            if amplifier.outlet.have_consumers():
                amplifier.send(0.25, **options)

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


class Task:
    """A wearer whose signal runs faster than real time. Labels are stamped on its clock."""

    def __init__(self, monkeypatch, data_dir, electrodes=ELECTRODES):
        self.name, self.load = unique_name(), 0.0
        self.amplifier = Amplifier(self.name, electrodes)
        self.amplifier._wearer = SimulatedWearer(electrodes, 250.0, load=lambda _: self.load)
        self.amplifier.next_stamp_s = local_clock()
        monkeypatch.setattr(headset, "local_clock", lambda: self.amplifier.next_stamp_s)
        monkeypatch.setenv(DATA_DIR_VARIABLE, str(data_dir))

    def work(self, console, level, seconds):
        self.load = float(level == "high")
        end_s = self.amplifier.send(seconds)[-1]
        history = console.control.load_history
        wait_for(
            lambda: any(
                point[0] > end_s - 0.6 and point.load is not None for point in history()[-20:]
            )
        )


@pytest.fixture
def task(monkeypatch, tmp_path):
    return Task(monkeypatch, tmp_path / "data")

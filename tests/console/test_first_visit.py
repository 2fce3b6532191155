"""The console's port is open at once, and its code is loaded for the first visitor."""

import asyncio
import contextlib
import errno
import os
import socket
import threading

import aiohttp
import pytest

from cogmeter.console.address import HttpAddress
from cogmeter.console.application import add_console_routes
from cogmeter.console.server import serve_routes
from cogmeter.errors import UserError
from cogmeter.process import deferred_server
from cogmeter.sinks.mqtt.address import BrokerAddress
from cogmeter.sinks.mqtt.broker import listens
from support.processes import PATIENCE_S, eventually, free_port

TOKEN = "a-token-of-sufficient-length"


def serving(before_load=lambda: None, port=0):
    def add_routes(app):
        before_load()
        add_console_routes(app, {})

    return serve_routes(HttpAddress("127.0.0.1", port), add_routes, TOKEN)


async def status_of(address, path="/healthz"):
    async with aiohttp.request("GET", f"{address}{path}") as answer:
        return answer.status


def test_first_visitors_that_come_together_are_all_served_by_one_guarded_console():
    loads = []

    async def visit():
        async with serving(lambda: loads.append(1)) as address:
            paths = ["/", "/healthz", "/api/headsets"] * 5
            return await asyncio.gather(*(status_of(address, x) for x in paths))

    assert asyncio.run(visit()) == [200, 200, 401] * 5
    assert loads == [1]


def test_a_stop_during_the_loading_frees_the_port_and_hangs_up():
    is_loading, may_finish, port = threading.Event(), threading.Event(), free_port()

    async def visit():
        async with serving(lambda: is_loading.set() or may_finish.wait(PATIENCE_S), port):
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            await eventually(is_loading.is_set)
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            assert await reader.read() == b""
        async with serving(port=port) as address:
            may_finish.set()
            return await status_of(address)

    assert asyncio.run(visit()) == 200


def test_a_port_in_use_is_refused_before_any_visit():
    async def start(port):
        async with serving(port=port):
            pass

    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(UserError, match=r"Cannot serve .* Choose another address"),
    ):
        asyncio.run(start(taken.getsockname()[1]))


def test_a_passing_lack_of_file_descriptors_does_not_end_the_console(monkeypatch, caplog):
    monkeypatch.setattr(deferred_server, "_RETRY_S", 0)
    errors = [OSError(errno.EMFILE, os.strerror(errno.EMFILE))]

    def fail_once():
        if errors:
            raise errors.pop()

    async def visit():
        async with serving(fail_once) as address:
            return await status_of(address)

    assert asyncio.run(visit()) == 200
    assert os.strerror(errno.EMFILE) in caplog.text


def test_a_console_that_cannot_be_loaded_says_why_and_leaves_nobody_waiting(caplog):
    def fail():
        raise ImportError("cannot import name 'newer'")

    async def visit():
        async with serving(fail) as address:
            with pytest.raises(aiohttp.ClientConnectionError):
                await status_of(address)
            return await listens(BrokerAddress(address.host, address.port))

    assert not asyncio.run(visit())
    assert "has been updated since it started" in caplog.text
    assert "'newer'" in caplog.text

"""Homes and a hub inside the test's own process, joined by a real broker."""

import contextlib
import sqlite3

import numpy as np
import trend as simulation

from cogmeter.hub.copies import Copy
from cogmeter.hub.service import Hub
from cogmeter.people.history import History
from cogmeter.sinks.mqtt.address import parse_broker
from cogmeter.sinks.mqtt.publisher import MqttSink
from cogmeter.sinks.mqtt.sharing import HistorySharing
from support.home import fill
from support.processes import eventually


def history_of(folder, home, days=40, scenario=simulation.STABLE, person="Ann", **options):
    """A home's history, with one simulated person."""
    history = History(folder / home / "history.sqlite3")
    rng = np.random.default_rng(list(home.encode()))
    fill(history, person, simulation.simulate(rng, days, scenario), **options)
    return history


def sharing(url, home, history, *handlers, has_clash=lambda: False):
    """A home's connection, for `async with`."""
    share = HistorySharing(
        history, home, "cogmeter", takes_commands=bool(handlers), has_clash=has_clash
    )
    return MqttSink(parse_broker(url), home, handlers=[share, *handlers])


def hub_at(url):
    return Hub(parse_broker(url))


def contents(history):
    """Every row but those of the delivery queue, read without the code that shares them."""
    if not history.path.exists():
        return None
    with contextlib.closing(sqlite3.connect(history.path)) as db:
        db.execute("BEGIN")
        tables = {x for (x,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
        return {
            table: sorted(db.execute(f"SELECT * FROM {table}"))
            for table in tables - {"outbox", "sharing"}
        }


async def until_equal(home, history):
    await eventually(lambda: contents(Copy(home).history) == contents(history))


def entry(hub, home):
    return next((x for x in hub.describe()["homes"] if x["id"] == home), {})

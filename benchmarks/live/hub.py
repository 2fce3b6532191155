"""How the time and memory of `cogmeter hub` grow with the number of homes.

python benchmarks/live/hub.py [--homes 30 300] [--years 2]

Each home has one simulated person of benchmarks/trend.py, who does the whole routine on 85% of
days. The homes are the daemon's own sharing code, all in one other process, on Mosquitto at
127.0.0.1. They are connected before the hub starts. CPU time is the hub's alone.

  First copy    from starting an empty hub until every home has its trend in the list
  List          to fetch /api/homes: the median of 20 afterwards, and the longest during the copy
  Page          from the address to every home drawn, in a new Chromium page: the median of 3
  Trend         to fetch one person's trend: the median of 5 homes
  New sitting   from storing it at a home until the list has it: the median of 5 homes
  Restart       from starting the hub again until every copy is compared and has its trend
  Export        `cogmeter history export --all`
  Memory        the most that the first hub had resident

The exit status is 1 unless every copy ends equal to its home's history, row for row.
"""

import argparse
import asyncio
import contextlib
import http.client
import json
import os
import resource
import shutil
import socket
import sqlite3
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from statistics import median

import numpy as np
import psutil
from rig import Failed, Program, Rig, hardware, open_rig, print_table, warn

from cogmeter.eeg import Message
from cogmeter.folders import DATA_DIR_VARIABLE
from cogmeter.hub.copies import Copy
from cogmeter.people.history import FILE_NAME, History
from cogmeter.people.sharing import SHARED_TABLES
from cogmeter.sinks.mqtt.address import parse_broker
from cogmeter.sinks.mqtt.publisher import MqttSink
from cogmeter.sinks.mqtt.sharing import HistorySharing

sys.path.append(str(Path(__file__).parents[1]))
import trend as simulation

_COGMETER = (sys.executable, "-m", "cogmeter")
_PERSON = "Ann"
_MOST_HOMES = 1000
_N_SAMPLED = 5
_CHROMIUM = ("chromium-headless-shell", "chromium")
_STAY_LOCAL = (
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


def simulate_home(path: Path, seed: int, n_days: int) -> int:
    """Stores a history that ends yesterday, and gives its number of sittings and runs."""
    rng = np.random.default_rng(seed)
    entries = simulation.simulate(rng, n_days)
    entries += simulation.simulate_runs(rng, [(x.time - simulation.START).days for x in entries])
    shift = date.today() - timedelta(n_days) - simulation.START.astimezone().date()
    messages = [
        {**x.fields, "time": (x.time + shift).isoformat(), "reason": None, "source": "simulated"}
        for x in entries
    ]
    return len(History(path).add_past_sittings(_PERSON, messages))


async def share(folder: Path, url: str) -> None:
    async with contextlib.AsyncExitStack() as stack:
        for home in sorted(x.name for x in folder.iterdir()):  # noqa: ASYNC240
            history = History(folder / home / FILE_NAME)
            handler = HistorySharing(
                history, home, "cogmeter", takes_commands=False, has_clash=lambda: False
            )
            await stack.enter_async_context(MqttSink(parse_broker(url), home, handlers=[handler]))
        print("Connected", flush=True)
        await asyncio.Event().wait()


class Console:
    """A running hub's HTTP."""

    def __init__(self, hub: Program, port: int) -> None:
        self.hub, self.port = hub, port
        self.longest_s = 0.0

    def get(self, path: str) -> tuple[Message, float]:
        """The answer, and the seconds that it took."""
        start_s = time.monotonic()
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port)) as connection:
            connection.request("GET", path)
            answer = connection.getresponse()
            if answer.status != 200:
                raise Failed(f"{path} gave {answer.status}")
            return json.load(answer), time.monotonic() - start_s

    def until(self, n_homes: int, applies: Callable[[Message], object], pause_s: float) -> None:
        """Waits until something applies to that many homes, for as long as their number grows."""
        n_done = 0

        def has_grown() -> bool:
            nonlocal n_done
            time.sleep(pause_s)
            try:
                listed, took_s = self.get("/api/homes")
            except ConnectionRefusedError:
                return False
            self.longest_s = max(self.longest_s, took_s)
            n_before, n_done = n_done, sum(bool(applies(x)) for x in listed["homes"])
            return n_done > n_before

        while n_done < n_homes:
            self.hub.until(has_grown, f"get beyond {n_done} homes")


@contextlib.contextmanager
def started_hub(rig: Rig, n_homes: int) -> Iterator[tuple[Console, str]]:
    """Yields once every home is up to date, with the time that this took."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = ("--mqtt", f"mqtt://127.0.0.1:{rig.port}", "--http", f"127.0.0.1:{port}")
    since, start_s = datetime.now(UTC).isoformat(timespec="seconds"), time.monotonic()
    with Program([*_COGMETER, "hub", *options], rig.folder / "hub.log") as hub:
        console = Console(hub, port)
        console.until(n_homes, lambda x: x["people"] and (x["compared"] or "") > since, 0.5)
        yield console, f"{time.monotonic() - start_s:.0f} ({hub.cpu_time_s():.0f})"


def page_s(port: int, n_homes: int) -> float:
    from playwright.sync_api import sync_playwright

    if not (program := next(filter(None, map(shutil.which, _CHROMIUM)), None)):
        raise Failed("This benchmark needs Chromium.")
    times_s = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_STAY_LOCAL)
        for _ in range(3):
            page, start_s = browser.new_page(), time.monotonic()
            page.goto(f"http://127.0.0.1:{port}", wait_until="commit")
            page.wait_for_function(
                f"() => document.querySelectorAll('.person').length == {n_homes}"
            )
            times_s.append(time.monotonic() - start_s)
            page.close()
    return median(times_s)


def new_sitting_s(console: Console, home: str, history: History) -> tuple[float, float]:
    """The time, and the hub's CPU time."""
    usable = next(x for x in reversed(history.sittings(_PERSON)) if x.is_usable)
    start_s, start_cpu_s = time.monotonic(), console.hub.cpu_time_s()
    history.add_sitting(_PERSON, {**usable.fields, "time": None}, queue=False)
    console.until(1, lambda x: x["id"] == home and "today" in str(x["people"]), 0.2)
    return time.monotonic() - start_s, console.hub.cpu_time_s() - start_cpu_s


def export(path: Path) -> str:
    start_s = time.monotonic()
    with subprocess.Popen([*_COGMETER, "history", "export", "--all", "-o", path]) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise Failed("The export failed.")
    return f"{time.monotonic() - start_s:.0f} ({usage.ru_utime + usage.ru_stime:.0f})"


def rows_of(history: History) -> list[list[object]]:
    with contextlib.closing(sqlite3.connect(history.path)) as db:
        return [sorted(db.execute(f"SELECT * FROM {table}")) for table in SHARED_TABLES]


def measure(n_homes: int, n_days: int) -> dict[str, object]:
    with open_rig() as rig:
        folder, copies = rig.folder / "homes", Path(os.environ[DATA_DIR_VARIABLE])
        homes = {f"home{n}": History(folder / f"home{n}" / FILE_NAME) for n in range(n_homes)}
        n_rows = sum(simulate_home(x.path, n, n_days) for n, x in enumerate(homes.values()))
        sampled, log = list(homes)[:_N_SAMPLED], rig.folder / "homes.log"
        url = f"mqtt://127.0.0.1:{rig.port}"
        with Program(
            [sys.executable, Path(__file__).resolve(), "--share", folder, url], log
        ) as all_:
            all_.until(lambda: "Connected" in log.read_text(), "connect")
            psutil.cpu_percent()
            with started_hub(rig, n_homes) as (console, first_copy):
                busy_percent, longest_s = psutil.cpu_percent(), console.longest_s
                list_s = median(console.get("/api/homes")[1] for _ in range(20))
                drawn_s = page_s(console.port, n_homes)
                paths = (f"/api/headsets/{x}/trend?person={_PERSON}" for x in sampled)
                trend_s = median(console.get(path)[1] for path in paths)
                new_s = np.median([new_sitting_s(console, x, homes[x]) for x in sampled], axis=0)
                memory_mb = console.hub.peak_memory_mb()
            with started_hub(rig, n_homes) as (_, restart):
                pass
        if unequal := [x for x in homes if rows_of(Copy(x).history) != rows_of(homes[x])]:
            raise Failed(f"These copies differ from their homes: {', '.join(unequal)}")
        return {
            "Sittings and runs": f"{n_rows:,}",
            "First copy, s (CPU)": first_copy,
            "List, ms": f"{1000 * list_s:.0f}",
            "List during the first copy, longest, s": f"{longest_s:.2f}",
            "Page, s": f"{drawn_s:.2f}",
            "Trend, s": f"{trend_s:.2f}",
            "New sitting, s (CPU)": f"{new_s[0]:.1f} ({new_s[1]:.1f})",
            "Restart, s (CPU)": restart,
            "Export, s (CPU)": export(rig.folder / "all.csv"),
            "Memory, MB": f"{memory_mb:.0f}",
            "Disk, MB": f"{sum(x.stat().st_size for x in copies.rglob(FILE_NAME)) / 1e6:.0f}",
            "Machine in use during the first copy, %": f"{busy_percent:.0f}",
        }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--homes", type=int, nargs="+", default=[30, 300])
    parser.add_argument("--years", type=float, default=2)
    parser.add_argument("--share", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.share:
        asyncio.run(share(Path(options.share[0]), options.share[1]))
    if not all(1 <= n <= _MOST_HOMES for n in options.homes) or not 0.1 <= options.years <= 10:
        parser.error(f"Give 1 to {_MOST_HOMES} homes, and 0.1 to 10 years.")
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 16384), most_files))
    print(f"{hardware()}\n")
    results = []
    for n_homes in options.homes:
        warn(f"Measuring {n_homes} homes")
        results.append(measure(n_homes, round(365 * options.years)))
    rows = [[name, *(each[name] for each in results)] for name in results[0]]
    print_table(["", *(f"{n} homes" for n in options.homes)], rows)


if __name__ == "__main__":
    main()

"""Run the real daemon through hours of accelerated signal, with faults.

`cogmeter run` is a child process with the shipped model, a real broker and real LSL. It tracks the
zero point, learns for a person, records, and publishes features. A simulated wearer with 10
electrodes, and a marker every 5 s, are sent as fast as the daemon scores. The load is low or high,
drawn for each minute. One minute in ten is labelled.

Each minute of signal starts with one fault. Every kind comes once in the first five minutes. After
that the seed draws them, gaps and NaN each 30 times as often as each of the others.

  gap      the stamps skip about 0.05, 0.5, 3 or 30 s
  nan      one electrode or all are NaN for up to 5 s, twice
  silence  nothing is sent until the daemon says `no_signal`; the stamps then skip 2 to 400 s
  sender   the outlets close, and new ones open at 250, 256, 500 or 1000 Hz
  broker   Mosquitto is killed, and started again after that minute

The exit status is 1 if the daemon ends or logs a traceback, no estimate comes for 6 s of wall time,
none is `ok` in the second half of a minute, or estimates do not reach a restarted broker. It is 1
too if a measure grows: its median over the last tenth of the run is set against that over the tenth
after warm-up, which is the first quarter.

  Memory, open files, threads   of the daemon, at the end of each minute
  Cost of a minute              its CPU time, over that of making the signal here: both follow the
                                rate and the machine's speed, so each rate is compared with itself
  Drift                         the size of the zero point's shift, in gaps between low and high
"""

import argparse
import json
import random
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil  # type: ignore[import-untyped]

from cogmeter.eeg import Message
from cogmeter.folders import temporary_data_dir
from cogmeter.process.liblsl import load_pylsl, local_clock, lsl_on_this_machine
from cogmeter.sources.simulator import SimulatedWearer

ELECTRODES = ("Fp1", "Fp2", "F3", "Fz", "F4", "Cz", "P3", "Pz", "P4", "Oz")
RATES_HZ = (250, 256, 500, 1000)
FAULT_WEIGHTS = {"gap": 30, "nan": 30, "silence": 1, "sender": 1, "broker": 1}
EPISODE_S = 60
PIECE_S = 5
LONGEST_SILENCE_S = 6.0
PATIENCE_S = 60.0
WARM_UP_SHARE = 0.25
LABELLED_SHARE = 0.1
MOST_GROWTH = {"memory_mb": 1.05, "open_files": 1.1, "threads": 1.2, "cost": 1.25}
MOST_DRIFT = 1.0


class Minute(NamedTuple):
    memory_mb: float
    open_files: int
    threads: int
    cost: float
    rate_hz: int
    drift: float
    is_right: bool
    """Whether the last `level` was the simulated one."""


class SoakFailed(Exception):
    """The daemon did not survive."""


class Broker:
    """Mosquitto on a free loopback port, which it keeps across restarts."""

    def __init__(self, folder: Path) -> None:
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self.port: int = listener.getsockname()[1]
        self._config = folder / "mosquitto.conf"
        self._config.write_text(f"listener {self.port} 127.0.0.1\nallow_anonymous true\n")
        self.start()

    def start(self) -> None:
        command = [_program("mosquitto"), "-c", str(self._config)]
        self._process = subprocess.Popen(command, stderr=subprocess.DEVNULL)

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def carries_estimates(self) -> bool:
        where = ["-h", "127.0.0.1", "-p", str(self.port), "-t", "cogmeter/soak/workload"]
        command = [_program("mosquitto_sub"), *where, "-C", "1", "-W", "3"]
        return bool(subprocess.run(command, capture_output=True).stdout)


class Witness:
    """Follows the daemon on its LSL outlet, which stays up while the broker is down."""

    def __init__(self, daemon: "subprocess.Popen[bytes]") -> None:
        self.states: Counter[str] = Counter()
        self.newest_s: dict[str, float] = {}
        """The `t` of the last estimate in each state."""
        self.last_ok: Message = {}
        self.longest_silence_s = 0.0
        self._daemon = daemon
        self._heard_s: float | None = None
        self._stopping = threading.Event()
        pylsl = load_pylsl()
        found = self.until(
            lambda: pylsl.resolve_byprop("name", "cogmeter-soak-markers", timeout=1), "it to start"
        )
        self._inlet = pylsl.StreamInlet(found[0])
        self._thread = threading.Thread(target=self._follow)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()

    def until(self, condition: Callable[[], Any], what: str) -> Any:
        deadline_s = time.monotonic() + PATIENCE_S
        while True:
            if self._daemon.poll() is not None:
                raise SoakFailed(f"the daemon ended with status {self._daemon.returncode}")
            if self.longest_silence_s > LONGEST_SILENCE_S:
                raise SoakFailed(f"the daemon said nothing for {self.longest_silence_s:.1f} s")
            if result := condition():
                return result
            if time.monotonic() > deadline_s:
                raise SoakFailed(f"gave up waiting for {what}")
            time.sleep(0.005)

    def _follow(self) -> None:
        while not self._stopping.is_set():
            sample, _ = self._inlet.pull_sample(0.2)
            now_s = time.monotonic()
            if self._heard_s is not None:
                self.longest_silence_s = max(self.longest_silence_s, now_s - self._heard_s)
            if sample and (estimate := json.loads(sample[0]))["kind"] == "workload":
                self._heard_s = now_s
                if estimate["state"] == "ok":
                    self.last_ok = estimate
                self.states[estimate["state"]] += 1
                self.newest_s[estimate["state"]] = estimate["t"]


class Sender:
    """An amplifier and its markers. Stamps are in signal time, so they run ahead of the clock."""

    def __init__(self, witness: Witness, rng: random.Random) -> None:
        self._witness, self._rng = witness, rng
        self.rate_hz = rng.choice(RATES_HZ)
        self.level, self.making_s = "low", 0.0
        self._wearer = SimulatedWearer(
            ELECTRODES, self.rate_hz, load=lambda _: self.level == "high"
        )
        pylsl = load_pylsl()
        markers = pylsl.StreamInfo("soak-markers", "Markers", 1, 0, "string", "soak-markers")
        eeg = pylsl.StreamInfo("soak", "EEG", len(ELECTRODES), self.rate_hz, "float32", "soak")
        eeg.set_channel_labels(list(ELECTRODES))
        eeg.set_channel_units("microvolts")
        self._markers, self._eeg = pylsl.StreamOutlet(markers), pylsl.StreamOutlet(eeg)
        witness.until(self._eeg.have_consumers, "the daemon to attach")
        witness.newest_s.clear()
        self.stamp_s = local_clock()
        self._unbroken_pieces = 0

    def send(self, seconds: int, with_nan: bool = False) -> None:
        """As fast as the daemon scores it."""
        for _ in range(seconds // PIECE_S):
            started_s = time.thread_time()
            samples_uv = self._wearer.read(PIECE_S * self.rate_hz).astype(np.float32)
            self.making_s += time.thread_time() - started_s
            if with_nan:
                one = self._rng.randrange(len(ELECTRODES))
                columns = self._rng.choice([slice(None), slice(one, one + 1)])
                samples_uv[: self._rng.randrange(1, len(samples_uv)), columns] = np.nan
            stamps_s = self.stamp_s + np.arange(len(samples_uv)) / self.rate_hz
            self._eeg.push_chunk(samples_uv, stamps_s.tolist())
            self._markers.push_sample(["cue"], self.stamp_s)
            self.stamp_s += PIECE_S
            self._unbroken_pieces += 1
            if self._unbroken_pieces > 2:  # After a break, the first estimate needs a full window.
                self._until_scored(self.stamp_s - 2 * PIECE_S)

    def label(self, text: str) -> None:
        self._markers.push_sample([f"label/{text}"], self.stamp_s)

    def skip(self, seconds: float) -> None:
        self.stamp_s += seconds
        self._unbroken_pieces = 0

    def close(self) -> None:
        del self._eeg, self._markers

    def _until_scored(self, time_s: float) -> None:
        newest_s = self._witness.newest_s
        self._witness.until(
            lambda: max(newest_s.get("ok", 0), newest_s.get("poor_signal", 0)) >= time_s,
            "the daemon to score what was sent",
        )


def soak(hours: float, seed: int, folder: Path) -> None:
    rng = random.Random(seed)
    n_episodes = round(hours * 3600 / EPISODE_S)
    # Every kind comes once at the start, so that what it first allocates counts as warm-up.
    faults = [
        *FAULT_WEIGHTS,
        *rng.choices([*FAULT_WEIGHTS], [*FAULT_WEIGHTS.values()], k=n_episodes),
    ]
    faults = faults[:n_episodes]
    minutes = []
    with ExitStack() as stack:
        stack.enter_context(temporary_data_dir())
        broker = Broker(folder)
        stack.callback(broker.kill)
        options = f"--stream soak --id soak --http off --mqtt mqtt://127.0.0.1:{broker.port}"
        options += " --learn --person Simulated --record recordings --features"
        log = stack.enter_context((folder / "daemon.log").open("wb"))
        command = [sys.executable, "-m", "cogmeter", "run", *options.split()]
        daemon = stack.enter_context(subprocess.Popen(command, stderr=log, cwd=folder))
        stack.callback(daemon.kill)
        witness = Witness(daemon)
        stack.callback(witness.stop)
        sender = Sender(witness, rng)
        process, recorded_bytes = psutil.Process(daemon.pid), 0
        for episode, fault in enumerate(faults, start=1):
            before_s = sum(process.cpu_times()[:2])
            # The baseline is taken at rest.
            level = rng.choice(["low", "high"]) if episode > 2 else "low"
            sender = _run_episode(fault, level, sender, broker, witness, rng)
            cost = (sum(process.cpu_times()[:2]) - before_s) / sender.making_s
            held = process.memory_info().rss / 1e6, process.num_fds(), process.num_threads()
            drift, is_right = abs(witness.last_ok["drift"]), witness.last_ok["level"] == level
            minutes.append(Minute(*held, cost, sender.rate_hz, drift, is_right))
            if episode % 60 == 0:
                print(f"{episode} of {n_episodes} min: {minutes[-1]}", file=sys.stderr)
                recorded_bytes += _delete_finished_recordings(folder / "recordings")
        witness.until(broker.carries_estimates, "estimates on MQTT")

    print(f"Signal: {n_episodes / 60:.2f} h, seed {seed}; faults: {dict(Counter(faults))}")
    print(f"Estimates: {dict(witness.states)}; longest silence {witness.longest_silence_s:.1f} s")
    print(f"Recorded and deleted: {recorded_bytes / 1e9:.1f} GB; trust: {witness.last_ok['trust']}")
    _compare_tenths(minutes)
    if "Traceback" in (folder / "daemon.log").read_text(errors="replace"):
        raise SoakFailed("the daemon logged a traceback")


def _delete_finished_recordings(folder: Path) -> int:
    """A month of them would fill the disk. Returns their size in bytes."""
    finished = sorted(folder.glob("*.xdf"), key=lambda x: x.stat().st_mtime)[:-1]
    n_bytes = sum(x.stat().st_size for x in finished)
    for path in finished:
        path.unlink()
    return n_bytes


def _compare_tenths(minutes: list[Minute]) -> None:
    warm, tenth = round(WARM_UP_SHARE * len(minutes)), len(minutes) // 10
    usual = {
        rate_hz: statistics.median(x.cost for x in minutes if x.rate_hz == rate_hz)
        for rate_hz in {x.rate_hz for x in minutes}
    }
    minutes = [x._replace(cost=x.cost / usual[x.rate_hz]) for x in minutes]
    parts, grown = (minutes[warm : warm + tenth], minutes[-tenth:]), []
    for name in (*MOST_GROWTH, "drift"):
        early, late = (statistics.median(getattr(x, name) for x in part) for part in parts)
        print(f"{name}: {early:.2f} after warm-up, {late:.2f} at the end")
        if late > (MOST_DRIFT if name == "drift" else early * MOST_GROWTH[name]):
            grown.append(name)
    early, late = (statistics.mean(x.is_right for x in part) for part in parts)
    print(f"Simulated level right: {early:.2f} after warm-up, {late:.2f} at the end")
    print(f"Largest drift: {max(x.drift for x in minutes):.2f}")
    if grown:
        raise SoakFailed(f"these grew: {', '.join(grown)}")


def _run_episode(
    fault: str, level: str, sender: Sender, broker: Broker, witness: Witness, rng: random.Random
) -> Sender:
    """A minute of signal with one fault at its start. Gives the sender that is then in use."""
    if fault == "gap":
        sender.skip(rng.choice([0.05, 0.5, 3.0, 30.0]) * rng.uniform(0.8, 1.2))
    elif fault == "silence":
        before = witness.states["no_signal"]
        witness.until(lambda: witness.states["no_signal"] > before + 1, "no_signal")
        sender.skip(rng.uniform(2, 400))
    elif fault == "sender":
        sender.close()
        sender = Sender(witness, rng)
    elif fault == "broker":
        broker.kill()
    sender.level, sender.making_s = level, 0.0
    sender.send(2 * PIECE_S, with_nan=fault == "nan")
    if is_labelled := rng.random() < LABELLED_SHARE:
        sender.label(level)
    sender.send(EPISODE_S - 2 * PIECE_S)
    if is_labelled:
        sender.label("none")
    recent_s = sender.stamp_s - EPISODE_S / 2
    witness.until(lambda: witness.newest_s.get("ok", 0) > recent_s, f"`ok` after a {fault} fault")
    if fault == "broker":
        broker.start()
        witness.until(broker.carries_estimates, "estimates on the restarted broker")
    return sender


def _program(name: str) -> str:
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    if found is None:
        sys.exit(f"{name} is not installed. Install Mosquitto and its clients.")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--hours", type=float, default=8.0, help="of signal; default 8")
    parser.add_argument("--seed", type=int, default=0, help="chooses the faults; default 0")
    options = parser.parse_args()
    if not 0.3 <= options.hours <= 1000:
        parser.error("give --hours from 0.3, which is just enough to warm up, to 1000")
    with tempfile.TemporaryDirectory() as name, lsl_on_this_machine(f"soak-{uuid.uuid4().hex}"):
        try:
            soak(options.hours, options.seed, Path(name))
        except SoakFailed as failure:
            log = (Path(name) / "daemon.log").read_text(errors="replace")
            sys.exit(f"{log[-4000:]}\nFailed: {failure}.")
    print("Passed.")


if __name__ == "__main__":
    main()

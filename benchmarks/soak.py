"""Run the real daemon through hours of accelerated signal, with faults.

`cogmeter run` is a child process with the shipped model, a real broker and real LSL. A simulated
wearer with 10 electrodes, and a marker every 5 s, are sent as fast as the daemon scores.

Each minute of signal starts with one fault. Every kind comes once in the first five minutes. After
that the seed draws them, gaps and NaN each eight times as often as each of the others.

  gap      the stamps skip about 0.05, 0.5, 3 or 30 s
  nan      one electrode or all are NaN for up to 5 s, twice
  silence  nothing is sent until the daemon says `no_signal`; the stamps then skip 2 to 400 s
  sender   the outlets close, and new ones open at 250, 256, 500 or 1000 Hz
  broker   Mosquitto is killed, and started again after that minute

The exit status is 1 if the daemon ends or logs a traceback, no estimate comes for 6 s of wall time,
none is `ok` in the second half of a minute, estimates do not reach a restarted broker, or the
memory ratio exceeds 1.05. That ratio is the median resident size over the last tenth of the run,
divided by that over the tenth that follows warm-up. Warm-up is the first quarter.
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
from typing import Any

import numpy as np
import psutil  # type: ignore[import-untyped]

from cogmeter.eeg import Message
from cogmeter.process.liblsl import load_pylsl, local_clock, lsl_on_this_machine
from cogmeter.sources.simulator import SimulatedWearer

ELECTRODES = ("Fp1", "Fp2", "F3", "Fz", "F4", "Cz", "P3", "Pz", "P4", "Oz")
RATES_HZ = (250, 256, 500, 1000)
FAULT_WEIGHTS = {"gap": 8, "nan": 8, "silence": 1, "sender": 1, "broker": 1}
EPISODE_S = 60
PIECE_S = 5
LONGEST_SILENCE_S = 6.0
PATIENCE_S = 60.0
WARM_UP_SHARE = 0.25
MOST_GROWTH = 1.05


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
            if sample:
                estimate: Message = json.loads(sample[0])
                self._heard_s = now_s
                self.states[estimate["state"]] += 1
                self.newest_s[estimate["state"]] = estimate["t"]


class Sender:
    """An amplifier and its markers. Stamps are in signal time, so they run ahead of the clock."""

    def __init__(self, witness: Witness, rng: random.Random) -> None:
        self._witness, self._rng = witness, rng
        self._rate_hz = rng.choice(RATES_HZ)
        self._wearer = SimulatedWearer(ELECTRODES, self._rate_hz, seed=rng.randrange(2**32))
        pylsl = load_pylsl()
        markers = pylsl.StreamInfo("soak-markers", "Markers", 1, 0, "string", "soak-markers")
        eeg = pylsl.StreamInfo("soak", "EEG", len(ELECTRODES), self._rate_hz, "float32", "soak")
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
            samples_uv = self._wearer.read(PIECE_S * self._rate_hz).astype(np.float32)
            if with_nan:
                one = self._rng.randrange(len(ELECTRODES))
                columns = self._rng.choice([slice(None), slice(one, one + 1)])
                samples_uv[: self._rng.randrange(1, len(samples_uv)), columns] = np.nan
            stamps_s = self.stamp_s + np.arange(len(samples_uv)) / self._rate_hz
            self._eeg.push_chunk(samples_uv, stamps_s.tolist())
            self._markers.push_sample(["cue"], self.stamp_s)
            self.stamp_s += PIECE_S
            self._unbroken_pieces += 1
            if self._unbroken_pieces > 2:  # After a break, the first estimate needs a full window.
                self._until_scored(self.stamp_s - 2 * PIECE_S)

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
    resident_mb = []
    with ExitStack() as stack:
        broker = Broker(folder)
        stack.callback(broker.kill)
        options = f"--stream soak --id soak --http off --mqtt mqtt://127.0.0.1:{broker.port}"
        log = stack.enter_context((folder / "daemon.log").open("wb"))
        command = [sys.executable, "-m", "cogmeter", "run", *options.split()]
        daemon = stack.enter_context(subprocess.Popen(command, stderr=log, cwd=folder))
        stack.callback(daemon.kill)
        witness = Witness(daemon)
        stack.callback(witness.stop)
        sender = Sender(witness, rng)
        for episode, fault in enumerate(faults, start=1):
            sender = _run_episode(fault, sender, broker, witness, rng)
            resident_mb.append(psutil.Process(daemon.pid).memory_info().rss / 1e6)
            if episode % 10 == 0:
                print(f"{episode} of {n_episodes} min, {resident_mb[-1]:.1f} MB", file=sys.stderr)
        witness.until(broker.carries_estimates, "estimates on MQTT")

    warm, tenth = round(WARM_UP_SHARE * n_episodes), n_episodes // 10
    warm_mb = statistics.median(resident_mb[warm : warm + tenth])
    end_mb = statistics.median(resident_mb[-tenth:])
    print(f"Signal: {n_episodes / 60:.2f} h, seed {seed}; faults: {dict(Counter(faults))}")
    print(f"Estimates: {dict(witness.states)}; longest silence {witness.longest_silence_s:.1f} s")
    print(f"Memory: {warm_mb:.1f} MB after warm-up, {end_mb:.1f} MB at the end")
    print(f"Memory ratio: {end_mb / warm_mb:.3f}")
    if "Traceback" in (folder / "daemon.log").read_text(errors="replace"):
        raise SoakFailed("the daemon logged a traceback")
    if end_mb / warm_mb > MOST_GROWTH:
        raise SoakFailed(f"memory grew by more than {MOST_GROWTH - 1:.0%}")


def _run_episode(
    fault: str, sender: Sender, broker: Broker, witness: Witness, rng: random.Random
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
    sender.send(2 * PIECE_S, with_nan=fault == "nan")
    sender.send(EPISODE_S - 2 * PIECE_S)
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

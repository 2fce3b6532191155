"""cogmeter beside a lab's script, a Timeflux graph and a bare relay, on the same live streams.

A simulated amplifier, in its own process, pushes float32 chunks of 20 ms over LSL. The contenders
take turns on that stream, each alone, in its own process and with one BLAS thread, and publish four
estimates a second through Mosquitto on 127.0.0.1.

On a shared machine, the speed can change by a quarter from one turn to the next. So compare light
contenders with --together: they then run at once, each on a stream of its own, whose hops are due
between the others'.

  cogmeter          `cogmeter run` as it comes: console, LSL outlets, quality checks, blink removal
  cogmeter-console  the same, after one request to the console, which is loaded only then
  cogmeter-tangent  the same, with the recipe `tangent` trained on all of the stream's channels
  cogmeter-learn    the default model with --learn and --person, and a label every 10 s over LSL
  cogmeter-features the default model with --features, sent to the broker and to an LSL inlet
  before            `cogmeter run` from the checkout that --before names, such as the last release
  script            lab_script.py, without PyTorch; MNE-LSL acquires in its thread, as by default
  script-manual     the same, acquiring only when an estimate is due, which is cheaper
  timeflux          timeflux.yaml, in an environment of its own, which pip makes at the first run
  relay             relay.py, which computes nothing

Measuring begins once the window is full and the baseline complete. Memory is steady 20 s later.

  CPU        the kernel's CPU clocks of the whole process tree, as a share of one core
  Memory     the tree's resident memory at the end
  Delay      from just before the push of the chunk that held the newest sample consumed, which is
             the message's `t`, to the message's arrival at the subscriber
  Age of t   from that sample's own time, so with its wait for the rest of its chunk
  Age of window  from the end of the scored window. cogmeter's lies before `t`, by its resampler's
             delay and by the hop that its blink filter looks ahead; the others' end at `t`
  Reading    from launch until the amplifier has a reader: imports, model, finding the stream
  First estimate  from launch, so with the wait for enough signal too
  Others     the CPU that the rest of the machine took, amplifier and broker included
"""

import argparse
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from http.client import HTTPConnection
from importlib.metadata import version
from itertools import cycle
from pathlib import Path
from sys import executable
from typing import NamedTuple

import numpy as np
from amplifiers import Amplifiers
from preparation import timeflux_program, train_lab_model, train_tangent
from rig import (
    ESTIMATES_PER_SECOND,
    LAST_ARRIVALS_S,
    Delivery,
    Failed,
    Program,
    Rig,
    Usage,
    delivery,
    hardware,
    open_rig,
    print_table,
    warn,
)
from signals import STREAMS, Stream, endless_uv

from cogmeter.eeg import SignalInfo
from cogmeter.models.bundle import load_model
from cogmeter.process.liblsl import load_pylsl, local_clock
from cogmeter.scoring.pipeline import Pipeline

HERE = Path(__file__).resolve().parent
LABEL_EVERY_S = 10
PRODUCTS = (
    "cogmeter",
    "cogmeter-console",
    "cogmeter-tangent",
    "cogmeter-learn",
    "cogmeter-features",
)
RIVALS = ("before", "script", "script-manual", "timeflux", "relay")


class Launch(NamedTuple):
    command: Sequence[object]
    environment: dict[str, str] | None = None


class Turn(NamedTuple):
    usage: Usage
    reading_s: float
    first_estimate_s: float


@contextmanager
def sending_labels() -> Iterator[None]:
    """Low and high in turn, on the LSL stream `labels`. Its type keeps other contenders off it."""
    pylsl, stop = load_pylsl(), threading.Event()
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo("labels", "Labels", 1, 0, "string", "labels"))

    def send() -> None:
        for level in cycle(("low", "high")):
            if stop.wait(LABEL_EVERY_S):
                return
            outlet.push_sample([f"label/{level}"])

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextmanager
def reading_features(headset_id: str) -> Iterator[None]:
    """An outlet that nobody reads costs the daemon nothing."""
    pylsl = load_pylsl()
    found = pylsl.resolve_byprop("name", f"cogmeter-{headset_id}-features", timeout=30)
    if not found:
        raise Failed("The features have no LSL outlet.")
    inlet = pylsl.StreamInlet(found[0], recover=False)
    inlet.open_stream(30)
    yield
    if not inlet.pull_chunk()[1]:
        raise Failed("No features came over LSL.")


def visit_console(log: Path) -> None:
    [port] = re.findall(r"Console at http://127.0.0.1:(\d+)", log.read_text())
    with closing(HTTPConnection("127.0.0.1", int(port))) as connection:
        connection.request("GET", "/")
        connection.getresponse().read()


def prepare(
    name: str, stream: Stream, source: str, options: argparse.Namespace, rig: Rig
) -> Launch:
    """How to start a contender on the LSL stream `source`, with its model trained."""
    daemon = rig.daemon(
        "--stream", source, "--id", name, "--baseline-seconds", options.baseline_seconds
    )
    window_s = options.window_seconds
    if name in ("cogmeter", "cogmeter-console"):
        return Launch(daemon)
    if name == "cogmeter-tangent":
        return Launch([*daemon, "--model", train_tangent(stream, rig.folder)])
    if name == "cogmeter-learn":
        return Launch([*daemon, "--markers", "labels", "--learn", "--person", "Simulated"])
    if name == "cogmeter-features":
        return Launch([*daemon, "--features"])
    if name == "before":
        return Launch(daemon, {"PYTHONPATH": str(options.before.resolve() / "service")})
    if name == "relay":
        return Launch([executable, HERE / "relay.py", source, rig.port, name])
    model = train_lab_model(stream, window_s, rig.folder)
    if name != "timeflux":
        mode = "thread" if name == "script" else "manual"
        command = [
            executable,
            HERE / "lab_script.py",
            source,
            rig.port,
            name,
            model,
            window_s,
            mode,
        ]
        return Launch(command, {"PYTHONPATH": str(HERE / "without_torch")})
    variables = {
        "STREAM": source,
        "RATE_HZ": stream.rate_hz,
        "WINDOW_SAMPLES": round(window_s * stream.rate_hz),
        "MODEL_FILE": model,
        "PORT": rig.port,
        "ID": name,
        "PYLSL_LIB": load_pylsl().lib.lib._name,  # Its pylsl comes without liblsl.
    }
    command = [timeflux_program(), HERE / "timeflux.yaml"]
    return Launch(command, {key: str(value) for key, value in variables.items()})


def take_turn(
    name: str, launch: Launch, has_reader: Callable[[], bool], seconds: int, rig: Rig
) -> Turn:
    with (
        sending_labels() if name == "cogmeter-learn" else nullcontext(),
        Program(launch.command, rig.folder / f"{name}.log", launch.environment) as program,
    ):
        program.until(has_reader, "read the stream")
        reading_s = local_clock() - program.launched_s
        if name == "cogmeter-console":
            visit_console(rig.folder / f"{name}.log")
        program.until(lambda: rig.is_settled(name), "publish settled estimates")
        with reading_features(name) if name == "cogmeter-features" else nullcontext():
            usage = program.watch(seconds)
        time.sleep(LAST_ARRIVALS_S)
    deadline_s = local_clock() + 10
    while has_reader():
        if local_clock() > deadline_s:
            raise Failed(f"The stream still has a reader after {name} has ended.")
        time.sleep(0.01)
    first = next(x for x in rig.arrivals[name] if x.message["state"] != "no_signal")
    return Turn(usage, reading_s, first.at_s - program.launched_s)


def window_lag_ms(stream: Stream) -> float:
    """How long before a message's `t` the signal that cogmeter has scored ends."""
    pipeline = Pipeline([load_model("workload")])
    pipeline.begin(SignalInfo(stream.channels, stream.rate_hz))
    samples_uv = endless_uv(stream, 0)[: 3 * stream.rate_hz]
    pipeline.push(samples_uv, np.arange(len(samples_uv)) / stream.rate_hz)
    return 1000 * float(np.mean([x.newest_time_s - x.times_s[-1] for x in pipeline.recent_hops()]))


def compared(turn: Turn, got: Delivery) -> list[float]:
    """CPU, memory, median delay and its 99th percentile."""
    return [turn.usage.cpu_percent, sum(turn.usage.rss_mb), *np.percentile(got.delays_ms, (50, 99))]


def report(stream: Stream, results: dict[str, tuple[Turn, Delivery]], seconds: int) -> None:
    lag_ms, expected = window_lag_ms(stream), seconds * ESTIMATES_PER_SECOND
    rows = []
    for name, (turn, got) in results.items():
        cpu, memory, median, worst = compared(turn, got)
        age_ms, parts_mb = np.median(got.ages_ms), turn.usage.rss_mb
        parts = f" ({' + '.join(f'{x:.0f}' for x in parts_mb)})" if len(parts_mb) > 1 else ""
        rows.append([
            name, f"{cpu:.2f}", f"{memory:.0f}{parts}", f"{median:.2f}", f"{worst:.2f}",
            f"{age_ms:.1f}", f"{age_ms + lag_ms * (name in (*PRODUCTS, 'before')):.0f}",
            f"{turn.reading_s:.1f}", f"{turn.first_estimate_s:.1f}",
            f"{got.n_ok} / {len(got.seqs)} / {expected}", f"{turn.usage.others_percent:.0f}",
        ])  # fmt: skip
        if got.n_ok < len(got.seqs):
            warn(f"{name} withheld estimates, which costs less: its figures do not count.")
    print(f"### {stream}\n")
    header = (
        "Contender|CPU, %|Memory, MB|Median delay, ms|99th percentile, ms|Age of `t`, ms|"
        "Age of window, ms|Reading, s|First estimate, s|Ok / received / expected|Others, % CPU"
    )
    print_table(header.split("|"), rows)
    figures = {name: np.array(compared(*result)) for name, result in results.items()}
    ratios = [
        [f"{ours} ÷ {theirs}", *(f"{x:.2f}" for x in figures[ours] / figures[theirs])]
        for ours in PRODUCTS
        for theirs in (*RIVALS, "cogmeter")
        if ours != theirs and ours in figures and theirs in figures
    ]
    if ratios:
        print_table(["Ratio", "CPU", "Memory", "Median delay", "99th percentile"], ratios)


def compare(stream: Stream, options: argparse.Namespace, rig: Rig) -> None:
    rig.arrivals.clear()
    names = list(dict.fromkeys(options.contenders))
    n_streams = len(names) if options.together else 1
    outlets = {name: number % n_streams for number, name in enumerate(names)}
    phases_s = [x / n_streams / ESTIMATES_PER_SECOND for x in range(n_streams)]
    with Amplifiers(stream, phases_s) as amplifiers:
        launches = {
            x: prepare(x, stream, amplifiers.names[outlets[x]], options, rig) for x in names
        }

        def turn_of(name: str) -> Turn:
            warn(f"{stream}: {name}")
            has_reader = partial(amplifiers.has_reader.__getitem__, outlets[name])
            return take_turn(name, launches[name], has_reader, options.seconds, rig)

        if options.together:
            with ThreadPoolExecutor(n_streams) as pool:
                turns = list(pool.map(turn_of, names))
        else:
            turns = [turn_of(name) for name in names]
        logs = amplifiers.finish()
    results = {
        name: (turn, delivery(rig.arrivals[name], logs[outlets[name]], turn.usage))
        for name, turn in zip(names, turns, strict=True)
    }
    if silent := [name for name, (_, got) in results.items() if not got.seqs]:
        raise Failed(f"No estimate came from {', '.join(silent)} while it was measured.")
    report(stream, results, options.seconds)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    everyone = (*PRODUCTS, *RIVALS)
    parser.add_argument("--seconds", type=int, default=30, help="measured, for each contender")
    parser.add_argument("--streams", nargs="+", choices=STREAMS, default=list(STREAMS))
    parser.add_argument("--contenders", nargs="+", choices=everyone, default=everyone)
    parser.add_argument(
        "--window-seconds", type=float, default=4.0, help="of the script and of Timeflux"
    )
    parser.add_argument("--baseline-seconds", type=int, default=60, help="60 is cogmeter's default")
    parser.add_argument("--before", type=Path, metavar="FOLDER", help="another checkout")
    parser.add_argument("--together", action="store_true", help="all at once, and not in turn")
    options = parser.parse_args()
    if not options.before:
        options.contenders = [name for name in options.contenders if name != "before"]
    if not (1 <= options.seconds <= 600 and 1 <= options.window_seconds <= 20):
        parser.error("give --seconds from 1 to 600, and --window-seconds from 1 to 20")
    packages = ("numpy", "scipy", "mne-lsl", "pyriemann", "pylsl")
    with open_rig() as rig:
        print(f"{hardware()}; {', '.join(f'{x} {version(x)}' for x in packages)}.")
        print(
            f"Simulated signal, {options.seconds} s measured for each contender. The script and "
            f"Timeflux score windows of {options.window_seconds:g} s, and cogmeter of about 10 s.\n"
        )
        for key in options.streams:
            compare(STREAMS[key], options, rig)


if __name__ == "__main__":
    main()

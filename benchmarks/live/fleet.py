"""How the cost of one daemon grows with the number of eight-channel headsets that it serves.

Simulated amplifiers, all in one other process, push chunks of 20 ms at 250 Hz over LSL, and
`cogmeter run --all-streams` publishes through Mosquitto on 127.0.0.1. Their hops end at phases
drawn with a fixed seed, as in a room; --in-step makes them all end at once, the worst case.
Measuring begins once every baseline is complete. CPU, memory and delay are as in compare.py.

  Lost, by seq    numbers missing from each headset's `seq`, within the measured period
  Lost, by count  hops of signal that were sent in that period, less the estimates received for them
  Withheld        estimates whose state is not `ok`; they cost less, so there should be none

The limit on open files is raised for the daemon. The exit status is 1 if an estimate was lost.
"""

import argparse
import os
import resource
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from amplifiers import Amplifiers
from rig import (
    ESTIMATES_PER_SECOND,
    LAST_ARRIVALS_S,
    LSL_USUAL_PORTS,
    Arrival,
    Delivery,
    Program,
    Rig,
    Usage,
    delivery,
    hardware,
    open_rig,
    print_table,
    warn,
)
from signals import STREAMS

from cogmeter.process.liblsl import local_clock

_STREAM = STREAMS["8x250"]
_BASELINE_S = 10  # shorter than the default, to save time
_MOST_HEADSETS = 200
_OUTLETS_EACH = 4  # the amplifier's, and the daemon's three
_HOP_S = 1 / ESTIMATES_PER_SECOND


class Outcome(NamedTuple):
    usage: Usage
    deliveries: list[Delivery]
    """Of each headset that was sending."""
    n_expected: int
    start_up_s: float
    n_threads: int
    n_files: int

    @property
    def lost_by_seq(self) -> int:
        return sum(
            max(x.seqs) - min(x.seqs) + 1 - len({*x.seqs}) for x in self.deliveries if x.seqs
        )

    @property
    def lost_by_count(self) -> int:
        return sum(max(0, self.n_expected - len({*x.seqs})) for x in self.deliveries)


def whole_hops(arrivals: Sequence[Arrival], usage: Usage, seconds: int) -> Usage:
    """The period moved to begin between two of a headset's estimates, for an exact count."""
    settled_s = max(x.message["t"] for x in arrivals if x.at_s < usage.start_s)
    start_s = settled_s + (np.floor((usage.start_s - settled_s) / _HOP_S) + 0.5) * _HOP_S
    return usage._replace(start_s=start_s, stop_s=start_s + seconds)


def serve(n_headsets: int, options: argparse.Namespace, rig: Rig) -> Outcome:
    rig.arrivals.clear()
    n_streams = n_headsets + options.stalled
    phases_s = np.random.default_rng(0).uniform(0, 0 if options.in_step else _HOP_S, n_streams)
    command = rig.daemon("--all-streams", "--baseline-seconds", _BASELINE_S)
    if options.one_core:
        command = ["taskset", "--cpu-list", max(os.sched_getaffinity(0)), *command]
    environment = (
        {"PYTHONPATH": str(options.before.resolve() / "service")} if options.before else {}
    )
    with (
        Amplifiers(_STREAM, phases_s.tolist()) as amplifiers,
        Program(command, rig.folder / "cogmeter.log", environment) as daemon,
    ):
        names = amplifiers.names
        daemon.until(lambda: all(amplifiers.has_reader), "read every stream")
        start_up_s = local_clock() - daemon.launched_s
        daemon.until(lambda: all(map(rig.is_settled, names)), "settle every headset")
        amplifiers.stalled[n_headsets:] = [1] * options.stalled
        usage = daemon.watch(options.seconds)
        resources = daemon.threads_and_files()
        time.sleep(LAST_ARRIVALS_S + _HOP_S)
        arrivals = [list(rig.arrivals[name]) for name in names[:n_headsets]]
        logs = amplifiers.finish()
    deliveries = [
        delivery(own, log, whole_hops(own, usage, options.seconds))
        for own, log in zip(arrivals, logs, strict=False)
    ]
    n_expected = options.seconds * ESTIMATES_PER_SECOND
    return Outcome(usage, deliveries, n_expected, start_up_s, *resources)


def row(outcome: Outcome) -> list[object]:
    usage, deliveries, n_headsets = outcome.usage, outcome.deliveries, len(outcome.deliveries)
    delays_ms = np.concatenate([x.delays_ms for x in deliveries])
    median, worst = np.percentile(delays_ms, (50, 99)) if len(delays_ms) else (np.nan, np.nan)
    return [
        n_headsets, f"{usage.cpu_percent:.1f}", f"{usage.cpu_percent / n_headsets:.2f}",
        f"{sum(usage.rss_mb):.0f}", f"{median:.2f}", f"{worst:.2f}",
        outcome.n_expected * n_headsets, outcome.lost_by_seq, outcome.lost_by_count,
        sum(len(x.seqs) - x.n_ok for x in deliveries), f"{outcome.start_up_s:.1f}",
        outcome.n_threads, outcome.n_files, f"{usage.others_percent:.0f}",
    ]  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--headsets", type=int, nargs="+", default=[1, 10, 40])
    parser.add_argument("--seconds", type=int, default=30, help="measured, for each count")
    parser.add_argument("--in-step", action="store_true", help="every hop ends at the same time")
    parser.add_argument("--before", type=Path, metavar="FOLDER", help="run this checkout instead")
    parser.add_argument("--one-core", action="store_true", help="keep the daemon on one core")
    parser.add_argument(
        "--stalled",
        type=int,
        default=0,
        help="further headsets, silent while the rest are measured",
    )
    options = parser.parse_args()
    most = max(options.headsets) + options.stalled
    if min(options.headsets) < 1 or options.stalled < 0 or most > _MOST_HEADSETS:
        parser.error(f"give from 1 to {_MOST_HEADSETS} headsets, the stalled ones included")
    if not 1 <= options.seconds <= 600:
        parser.error("give --seconds from 1 to 600")
    # Each LSL outlet holds about a dozen descriptors, and the usual soft limit is 1,024.
    resource.setrlimit(resource.RLIMIT_NOFILE, resource.getrlimit(resource.RLIMIT_NOFILE)[1:] * 2)
    outcomes = []
    for n_headsets in options.headsets:
        warn(f"Headsets: {n_headsets}")
        with open_rig(LSL_USUAL_PORTS + _OUTLETS_EACH * (n_headsets + options.stalled)) as rig:
            outcomes.append(serve(n_headsets, options, rig))
    print(
        f"{hardware()}.\nSimulated headsets, {_STREAM}, {'in' if options.in_step else 'out of'} "
        f"step, beside {options.stalled} stalled; {options.seconds} s measured for each count.\n"
    )
    header = (
        "Headsets|CPU, %|CPU each, %|Memory, MB|Median delay, ms|99th percentile, ms|Expected|"
        "Lost, by `seq`|Lost, by count|Withheld|Reading all, s|Threads|Open files|Others, % CPU"
    )
    print_table(header.split("|"), [row(x) for x in outcomes])
    sys.exit(any(x.lost_by_seq or x.lost_by_count for x in outcomes))


if __name__ == "__main__":
    main()

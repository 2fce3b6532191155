"""When `works` falls, and what passes a check, on real recordings.

  python benchmarks/trust.py DATA [--sections NAME ...] [--people N] [--fixed-baseline]

screen    screen-tasks: who keeps `works` on their own signal, and who loses it on a changed one
others    the same on the other sets
check     how often the check passes, with real labels and with labels that mean nothing

Everybody is taken to have earned `works`, on the blocks that the table names. What follows is never
from those blocks. It is repeated to fill its time, and is preprocessed with the first wearer's
baseline. The faults of the cap and the fatigue are simulated, on the wearer's own real signal.

In `check`, the shipped model is given the verdict "works". It was trained on screen-tasks.
"""

import argparse
import copy
import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from workload import BASELINE_S, show

from cogmeter import SignalInfo, load_model, open_recording
from cogmeter.dsp.filters import HOP_S, HOPS_PER_SECOND
from cogmeter.dsp.preprocessing import Hop, Preprocessor
from cogmeter.eeg import Floats
from cogmeter.electrodes import positions
from cogmeter.scoring.scorer import ScoringOptions
from cogmeter.scoring.signal_change import SignalComparison
from cogmeter.scoring.trust import Trust, TrustTracker
from cogmeter.scoring.workload import WorkloadScorer

CAPS = {
    "32": None,
    "16": "Fp1 Fp2 F3 Fz F4 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 Oz",
    "8": "Fz C3 Cz C4 Pz P7 Oz P8",
}
CYCLE_HOPS, STEP_HOPS, FULL_HOPS = 16, 96, 1056
"""Repeated signal is cut to whole cycles. It is compared at each step, once there is enough."""
Span = tuple[float, float]


class Signal:
    """A recording's raw signal, (n_samples, n_channels)."""

    def __init__(self, *paths: Path) -> None:
        self.info = open_recording(paths[0]).info
        self.uv = np.vstack([x.samples_uv for path in paths for x in open_recording(path).chunks()])

    def cut(self, *spans: Span) -> Floats:
        rate_hz = self.info.rate_hz
        return np.vstack([self.uv[round(a * rate_hz) : round(b * rate_hz)] for a, b in spans])


class Wearing:
    """One session's preprocessor, on the electrodes of `cap`."""

    def __init__(self, info: SignalInfo, cap: str | None = None) -> None:
        self.info = replace(info, channels=tuple(cap.split())) if cap else info
        self._columns = [info.channels.index(x) for x in self.info.channels]
        self._preprocessor, self._n_samples = Preprocessor(self.info, BASELINE_S, None), 0

    def hops(self, samples_uv: Floats) -> list[Hop]:
        times_s = (self._n_samples + np.arange(len(samples_uv))) / self.info.rate_hz
        self._n_samples += len(samples_uv)
        pieces = self._preprocessor.push(samples_uv[:, self._columns], times_s)
        return [x for x in pieces if isinstance(x, Hop)]

    def instead(self, samples_uv: Floats) -> list[Hop]:
        """As `hops`, without moving on."""
        return copy.deepcopy(self).hops(samples_uv)


class Tally:
    """Plays continuations after a reference, and counts those on which `works` falls."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._is_tracked = not options.fixed_baseline
        self._falls_s: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))

    def add(
        self,
        column: str,
        tested: Sequence[Hop],
        blocks: Sequence[Span],
        continuations: Mapping[tuple[str, int], Sequence[Hop]],
    ) -> None:
        """`continuations` are by their name and the minutes for which they are played."""
        earned = SignalComparison(tested[0].samples_uv.shape[1], is_tracked=self._is_tracked)
        played = 0
        for start_s, stop_s in blocks:
            for hop in tested[played : (played := round(stop_s / HOP_S))]:
                earned.push(hop)
            earned.add_block(start_s, stop_s, is_right=True)
        earned.start()
        for (name, minutes), hops in continuations.items():
            going_on = copy.deepcopy(earned)
            # Once the comparison is full, repeated signal only repeats its results.
            n_cycle = len(hops) // CYCLE_HOPS * CYCLE_HOPS
            n_hops = min(minutes * 60 * HOPS_PER_SECOND, FULL_HOPS + math.lcm(n_cycle, STEP_HOPS))
            repeated = islice(cycle(hops[:n_cycle]), n_hops)
            falls = (n * HOP_S for n, hop in enumerate(repeated) if going_on.push(hop))
            self._falls_s[f"{name}, {minutes} min"][column].append(next(falls, np.inf))

    def show(self, title: str) -> None:
        columns = list(dict.fromkeys(x for row in self._falls_s.values() for x in row))
        rows = [
            [
                name,
                *(
                    f"{np.isfinite(row[x]).sum()} of {len(row[x])}" if row[x] else ""
                    for x in columns
                ),
            ]
            for name, row in self._falls_s.items()
        ]
        show(f"{title}: how many lose `works`", ("Then comes", *columns), rows)


def turned(samples_uv: Floats, channels: Sequence[str], degrees: float) -> Floats:
    """The signal under a cap that is turned about Cz, by interpolation between the electrodes."""
    before, (cos, sin) = positions(channels), (f(np.radians(degrees)) for f in (np.cos, np.sin))
    after = before @ [[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]
    known, wanted = (np.exp(-np.linalg.norm(x[:, None] - before, axis=2)) for x in (before, after))
    return samples_uv @ np.linalg.solve(known, wanted.T)


def with_gains(samples_uv: Floats, rate_hz: float, theta: float, alpha: float) -> Floats:
    """The gains are of power."""
    hz = np.fft.rfftfreq(len(samples_uv), 1 / rate_hz)
    gains = np.select([hz < 4, hz < 8, hz < 13], [1, theta, alpha], 1) ** 0.5
    return np.fft.irfft(np.fft.rfft(samples_uv, axis=0) * gains[:, None], len(samples_uv), axis=0)


def faults(samples_uv: Floats, info: SignalInfo, rng: np.random.Generator) -> dict[str, Floats]:
    n_channels, noise = samples_uv.shape[1], rng.normal(size=samples_uv.shape)
    is_dead = np.array(info.channels) == rng.choice(str(CAPS["8"]).split())
    # Dry gel lowers each electrode's gain to between 0.6 and 1, and adds up to 6 µV of noise.
    dryness = rng.uniform(size=n_channels)
    return {
        "An electrode goes flat": samples_uv * ~is_dead,
        "An electrode gives only 3 µV of noise": np.where(is_dead, 3 * noise, samples_uv),
        "Theta +29%, alpha +44%, 2 µV of noise": with_gains(samples_uv, info.rate_hz, 1.29, 1.44)
        + 2 * noise,
        "Theta and alpha times 3": with_gains(samples_uv, info.rate_hz, 3, 3),
        "The cap is turned by 10 degrees": turned(samples_uv, info.channels, 10),
        "The cap dries": samples_uv * (1 - 0.4 * dryness) + 6 * dryness * noise,
    }


def screen(options: argparse.Namespace) -> None:
    people = [Signal(x) for x in sorted(options.data.glob("screen-tasks/*.edf"))[: options.people]]
    tally, rng = Tally(options), np.random.default_rng(0)
    for index, person in enumerate(people):
        for name, cap in CAPS.items():
            wearing = Wearing(person.info, cap)
            tested, own_uv = wearing.hops(person.cut((0, 200))), person.cut((200, 300))
            own, n_rest = wearing.instead(own_uv), 25 * HOPS_PER_SECOND
            then = {
                ("Their own round 3", 60): own,
                ("Only its rest", 15): own[:n_rest],
                ("Only its work", 15): own[n_rest:],
                ("Another person", 5): wearing.instead(people[index - 1].cut((100, 300))),
            }
            tally.add(f"{name}, check", tested, [(100, 125), (125, 150)], then)
            if name == "16":
                then |= {
                    (k, 5): wearing.instead(x) for k, x in faults(own_uv, person.info, rng).items()
                }
            tally.add(f"{name}, 8 blocks", tested, [(x, x + 25) for x in range(0, 200, 25)], then)
    tally.show("screen-tasks, by electrodes and reference")


def sessions(data: Path) -> Iterator[tuple[str, str, Signal, list[Span], list[Floats]]]:
    """Each session's set, person, signal and tested blocks, and the person's other signal."""
    for path in sorted(data.glob("sequences/*-1.edf")):
        own = Signal(path)
        yield "sequences, check", path.stem, own, [(45, 75), (75, 105)], [own.cut((105, 900))]
    for path in sorted(data.glob("arithmetic/*-rest.edf")):
        own = Signal(path, path.with_name(path.name.replace("rest", "task")))
        rest_s = len(own.uv) / own.info.rate_hz - 62
        if rest_s > 170:
            later_uv = own.cut((90, rest_s), (rest_s + 32, rest_s + 58))
            own.uv = own.cut((0, 90), (rest_s + 2, rest_s + 32))
            yield "arithmetic, check", path.stem, own, [(60, 90), (90, 120)], [later_uv]
    for path in sorted(data.glob("nback-runs/*.edf")):
        runs = [
            Signal(x).uv for x in sorted(path.parent.glob(f"{path.stem[:-1]}?.edf")) if x != path
        ]
        blocks = [(x, x + 30.0) for x in range(40, 190, 30)]
        yield "nback-runs, one run", path.stem[:2], Signal(path), blocks, runs
    for path in sorted(data.glob("nback-long/s?-1-back.edf")):
        own, tasks = Signal(path), sorted(path.parent.glob(f"{path.stem[:3]}*.edf"))
        blocks = [(x, x + 30.0) for x in range(20, 170, 30)]
        yield (
            "nback-long, one task",
            path.stem,
            own,
            blocks,
            [Signal(x).uv for x in tasks if x != path],
        )


def others(options: argparse.Namespace) -> None:
    tally, found = Tally(options), list(sessions(options.data))
    for index, (name, person, signal, blocks, later) in enumerate(found):
        wearing = Wearing(signal.info)
        tested = wearing.hops(signal.cut((0, blocks[-1][1] + HOP_S)))
        other = next(x[2] for x in found[index:] + found if x[0] == name and x[1] != person)
        for own_uv in later:
            tally.add(name, tested, blocks, {("Their own signal", 60): wearing.instead(own_uv)})
        tally.add(
            name, tested, blocks, {("Another person", 5): wearing.instead(other.cut((0, 300)))}
        )
    tally.show("Other sets")


class WorkedBefore(TrustTracker):
    def _from_verdict(self) -> Trust:
        return Trust("works", "")


def pairs_to_pass(
    info: SignalInfo,
    hops: Sequence[Hop],
    blocks: Sequence[tuple[Span, bool]],
    options: ScoringOptions,
    *,
    learn: bool,
) -> float:
    """Infinite if the check never passes. Each block is a span, and whether it is labelled high."""
    model = load_model("workload")
    tracker = WorkedBefore(model, None, None, options.estimates_per_second, is_learning=learn)
    scorer = WorkloadScorer(model, info, options)
    scorer.report_to(tracker)
    for (start_s, stop_s), is_high in blocks:
        tracker.label(start_s, "high" if is_high else "low")
        tracker.label(stop_s, "none")
    for hop in hops[: round((blocks[-1][0][1] + 2) / HOP_S)]:
        tracker.advance(hop.newest_time_s)
        scorer.push(hop)
        if tracker.trust.level == "works":
            break
    tracker.apply_waiting_labels()
    return np.ceil(tracker.status["blocks"] / 2) if tracker.trust.level == "works" else np.inf


def checks(data: Path) -> Iterator[tuple[str, Signal, str | None, list[tuple[Span, bool]]]]:
    def in_turn(name: str, signal: Signal, n_blocks: int) -> Iterator[tuple]:
        for first in (0, 1):
            blocks = [((20 + 30 * n, 50 + 30 * n), n % 2 != first) for n in range(n_blocks)]
            yield name, signal, None, blocks

    for path in sorted(data.glob("screen-tasks/*.edf")):
        blocks = [((x, x + 25), x % 100 > 0) for x in (100, 125, 200, 225)]
        yield "Rest and work (screen-tasks, 8 electrodes)", Signal(path), CAPS["8"], blocks
    for path in sorted(data.glob("arithmetic/*-rest.edf")):
        yield from in_turn("Rest alone (arithmetic)", Signal(path), 4)
    for path in sorted(data.glob("sequences/*-1.edf")):
        yield from in_turn("Labels that ignore the task (sequences)", Signal(path), 12)
    noise = Signal(path)
    for seed in range(10):
        noise.uv = np.random.default_rng(seed).normal(0, 10, noise.uv.shape)
        yield from in_turn("White noise", noise, 12)


def check(options: argparse.Namespace) -> None:
    scoring = ScoringOptions(estimates_per_second=1, fixed_baseline=options.fixed_baseline)
    found, most_pairs, last_uv, hops = defaultdict(list), {}, None, []
    for name, signal, cap, blocks in checks(options.data):
        wearing, most_pairs[name] = Wearing(signal.info, cap), len(blocks) // 2
        if signal.uv is not last_uv:
            last_uv, hops = signal.uv, wearing.hops(signal.cut((0, blocks[-1][0][1] + 2)))
        for learn in (False, True):
            found[name, learn].append(
                pairs_to_pass(wearing.info, hops, blocks, scoring, learn=learn)
            )
    rows = [
        [
            *(name, "yes" if learn else "no", str(len(pairs))),
            *(
                str(np.sum(np.array(pairs) <= n)) if n <= most_pairs[name] else ""
                for n in (1, 2, 6)
            ),
        ]
        for (name, learn), pairs in found.items()
    ]
    show("Checks that pass", ("Signal", "`--learn`", "Runs", "1 pair", "2 pairs", "6 pairs"), rows)


def main() -> None:
    sections = {x.__name__: x for x in (screen, others, check)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--people", type=int, help="Only the first so many, in `screen`.")
    parser.add_argument("--fixed-baseline", action="store_true")
    options = parser.parse_args()
    logging.basicConfig(level=logging.ERROR)
    for name in options.sections:
        sections[name](options)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

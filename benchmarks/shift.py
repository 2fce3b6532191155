"""The workload model over a shift: simulated drift on real signal, and long steady load.

    python benchmarks/shift.py DATA [--sections NAME ...] [--folds N] [--people N] [--minutes N]

drift   a person's blocks of screen-tasks in uneven order, with each of four faults added
steady  their baseline, and then 15 minutes of only their work or only their rest

Both use 16 electrodes, a 20 s baseline and no labels, and whoever is played was left out of
fitting. Estimates count from 10 s into each block. Joined blocks repeat, and the drift is made up,
so this shows how tracking behaves, and not how accurate a real shift is. With `--people`, each
fault takes its own people in turn.
"""

import argparse
import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from mne.channels.interpolation import _make_interpolation_matrix
from scipy.interpolate import CubicSpline
from scipy.signal import butter, sosfiltfilt
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits
from workload import BASELINE_S, Block, Population, Run, figures, fixed, samples, show

from cogmeter import Model, Pipeline, SignalInfo, open_recording
from cogmeter.eeg import Floats
from cogmeter.electrodes import positions
from cogmeter.training.datasets.sessions import ReadOptions, Session
from cogmeter.training.datasets.workload import COUNTED_FROM_S, WorkloadDataset

CAP = ("Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2")
CAP += ("F7", "F8", "F3", "F4", "T7", "T8", "P3", "P4")
BLOCK_S, RATE_HZ = 25, 128
REST, WORK = (4, 8), (1, 2, 3, 5, 6, 7, 9, 10, 11)
"""The numbers of a recording's blocks. The first, which is the baseline, is not used again."""
HEADINGS = ("`workload`", "`--fixed-baseline`", "`plain`")

Fault = Callable[[Floats, Sequence[str], np.random.Generator], Floats]
"""From the whole cap's signal and electrodes to that of `CAP`, each (n_samples, n_channels)."""


def no_fault(samples_uv: Floats, channels: Sequence[str], _: object = None) -> Floats:
    return samples_uv[:, [channels.index(x) for x in CAP]]


def fatigue(samples_uv: Floats, channels: Sequence[str], rng: np.random.Generator) -> Floats:
    """Theta power rises steadily by 29%, alpha by 44%, and white noise to 2 µV."""
    clean = no_fault(samples_uv, channels)
    share = np.linspace(0, 1, len(clean))[:, None]
    changed = clean + 2 * share * rng.normal(size=clean.shape)
    for band_hz, power in (((4, 8), 1.29), ((8, 13), 1.44)):
        sections = butter(4, band_hz, "band", fs=RATE_HZ, output="sos")
        changed += share * (power**0.5 - 1) * sosfiltfilt(sections, clean, axis=0)
    return changed


def gains(samples_uv: Floats, channels: Sequence[str], rng: np.random.Generator) -> Floats:
    """Each electrode's gain takes a smooth random walk, to 20% off in the end."""
    knots = np.cumsum([np.zeros(len(CAP)), *rng.normal(0, 0.2 / 6**0.5, (6, len(CAP)))], axis=0)
    walk = CubicSpline(np.linspace(0, 1, len(knots)), knots)(np.linspace(0, 1, len(samples_uv)))
    return no_fault(samples_uv, channels) * np.exp(walk)


def moved_cap(samples_uv: Floats, channels: Sequence[str], rng: np.random.Generator) -> Floats:
    """Half-way through, the cap turns by 10 degrees about a random axis."""
    axis = rng.normal(size=3)
    turned = Rotation.from_rotvec(np.radians(10) * axis / np.linalg.norm(axis))
    mixing = _make_interpolation_matrix(positions(channels), turned.apply(positions(CAP)), 1e-9)
    before, after = np.array_split(samples_uv, 2)
    return np.vstack([no_fault(before, channels), after @ mixing.T])


def dead_electrode(samples_uv: Floats, channels: Sequence[str], rng: np.random.Generator) -> Floats:
    """Half-way through, one electrode goes flat."""
    changed = no_fault(samples_uv, channels)
    changed[len(changed) // 2 :, rng.integers(len(CAP))] = 0
    return changed


FAULTS: dict[str, Fault] = {
    "Theta +29%, alpha +44%, 2 µV of noise": fatigue,
    "Gains wander by 20%": gains,
    "The cap moves by 10 degrees": moved_cap,
    "An electrode dies": dead_electrode,
}


def uneven(rng: np.random.Generator) -> Iterator[int]:
    while True:
        yield from rng.choice(WORK, rng.integers(1, 7))
        yield from rng.choice(REST, rng.integers(1, 4))


def only(numbers: Sequence[int], rng: np.random.Generator) -> Iterator[int]:
    while True:
        yield from rng.permutation(numbers)


def play_joined(
    models: Sequence[Model], session: Session, order: Sequence[int], fault: Fault, seed: int
) -> list[Run]:
    """The baseline and then the blocks of `order`, through the tracked, fixed and plain model."""
    path = session.baseline[0].path
    blocks_uv = np.array_split(samples(path, 12 * BLOCK_S), 12)
    # Without its straight line, a block begins and ends at zero, and joins without a step.
    blocks_uv = [x - np.linspace(x[0], x[-1], len(x)) for x in blocks_uv]
    joined_uv = np.vstack([blocks_uv[n] for n in (0, *order)])
    signal_uv = fault(joined_uv, open_recording(path).info.channels, np.random.default_rng(seed))
    running = [models[0], fixed(models[0]), models[1]]
    pipeline = Pipeline(running, baseline_seconds=BASELINE_S, estimates_per_second=1)
    pipeline.begin(SignalInfo(CAP, RATE_HZ))
    rows = defaultdict(list)
    for x in pipeline.play([(signal_uv, np.arange(len(signal_uv)) / RATE_HZ)]):
        if x["kind"] == "workload":
            rows[x["model"]].append((x["t"], x["load"], 0))
    blocks = [Block(x in WORK, BLOCK_S * n, BLOCK_S * (n + 1)) for n, x in enumerate(order, 1)]
    return [Run(session.subject, blocks, *np.array(rows[x.name], float).T) for x in running]


def drift(people: list[tuple[Session, list[Model]]], options: argparse.Namespace) -> None:
    n_people, n_blocks = options.people or len(people), round(options.minutes * 60 / BLOCK_S) - 1
    rows = []
    for number, (name, fault) in enumerate(FAULTS.items()):
        runs = []
        for seed in range(number * n_people, (number + 1) * n_people):
            session, models = people[seed % len(people)]
            order = np.fromiter(uneven(np.random.default_rng(seed)), int, n_blocks)
            runs.append(play_joined(models, session, order, fault, seed))
        last_quarter = (
            [x._replace(blocks=x.blocks[-(n_blocks // 4) :]) for x in own]
            for own in zip(*runs, strict=True)
        )
        rows.append([name, *(f"{figures(x, COUNTED_FROM_S)[0]:.3f}" for x in last_quarter)])
    title = f"{options.minutes:g} minutes, {n_people} people each: accuracy in the last quarter"
    show(title, ("Simulated drift on real signal", *HEADINGS), rows)


def steady(people: list[tuple[Session, list[Model]]], options: argparse.Namespace) -> None:
    rows = []
    for name, numbers in (("Only work", WORK), ("Only rest", REST)):
        shares = []
        for seed, (session, models) in enumerate(people[: options.people]):
            order = np.fromiter(only(numbers, np.random.default_rng(seed)), int, 36)
            for run in play_joined(models, session, order, no_fault, seed):
                is_counted = (run.times_s > 625) & (run.times_s % BLOCK_S >= COUNTED_FROM_S)
                sides = np.sign(np.nan_to_num(run.load[is_counted] - 0.5))
                shares.append(0.5 + sides.mean() * ((numbers is WORK) - 0.5))
        rows.append([name, *(f"{x:.3f}" for x in np.reshape(shares, (-1, 3)).mean(axis=0))])
    show("The share read rightly in the last 5 of 15 minutes", ("Signal", *HEADINGS), rows)


def main() -> None:
    sections = {x.__name__: x for x in (drift, steady)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--folds", type=int, help="Leave people out in this many groups.")
    parser.add_argument("--people", type=int, help="Play only so many. All are fitted on.")
    parser.add_argument("--minutes", type=float, default=35, help="For `drift`.")
    options = parser.parse_args()
    logging.basicConfig(level=logging.ERROR)
    dataset = WorkloadDataset.open(options.data / "screen-tasks" / "manifest.csv", ReadOptions())
    people = list(Population(dataset, "workload", [CAP], options.folds).left_out(CAP))
    for name in options.sections:
        sections[name](people, options)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

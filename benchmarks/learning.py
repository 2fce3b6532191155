"""What labelled blocks do for the workload model, on real recordings.

  python benchmarks/learning.py DATA [--sections NAME ...] [--folds N] [--runs N]

accuracy  screen-tasks with rounds 1 and 2 labelled, judged on round 3, each person left out
verdicts  how soon `trust` reaches `works` with real labels, on arithmetic
luck      how often it ever does with labels that mean nothing, on resting signal

In `verdicts` each person has 16 blocks of 20 s but only 60 s of the task, so blocks repeat from the
eighth on. That flatters learning. In `luck` a run has 40 blocks from four people's rests, joined
under one baseline so that the signal drifts and jumps, on four electrodes. Half the runs learn.
Labels are random, or change every one, two or four blocks. Every eight runs share their signal.
"""

import argparse
import logging
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from workload import BASELINE_S, Block, Population, Run, figures, fixed, joined, samples, show

from cogmeter import Marker, Pipeline, load_model, open_recording
from cogmeter.dsp.filters import HOPS_PER_SECOND
from cogmeter.dsp.preprocessing import Preprocessor
from cogmeter.training.datasets.sessions import ReadOptions
from cogmeter.training.datasets.workload import WorkloadDataset

ROUND_3_S = 200.0
BLOCK_S = 20
ORDERS = {
    "in turn": np.arange(16) % 2,
    "ABBA BAAB": np.array([n.bit_count() % 2 for n in range(16)]),
}
LUCK_BLOCKS, LUCK_BLOCK_S, LUCK_CAP = 40, 15, ("F3", "F4", "P3", "P4")


def accuracy(options: argparse.Namespace) -> None:
    dataset = WorkloadDataset.open(options.data / "screen-tasks" / "manifest.csv", ReadOptions())
    people = Population(dataset, "workload", [dataset.channels], options.folds)
    runs = defaultdict(list)
    for session, models in people.left_out(dataset.channels):
        models.append(fixed(models[0]))
        recording = open_recording(session.baseline[0].path)
        labels = [
            Marker(x.time_s, "label/low" if x.text == "rest" else "label/high")
            for x in recording.markers
            if x.time_s < ROUND_3_S
        ]
        judged = [
            Block(x.label == "high", x.start_s, x.stop_s)
            for x in session.blocks
            if x.start_s >= ROUND_3_S
        ]
        for learn in (False, True):
            pipeline = Pipeline(models, baseline_seconds=BASELINE_S, learn=learn)
            pipeline.begin(recording.info)
            markers = [*labels, Marker(ROUND_3_S, "label/none")]
            messages = list(pipeline.play(recording.chunks(), markers))
            for model in models:
                rows = [(x["t"], x["load"], 0) for x in messages if x.get("model") == model.name]
                run = Run(session.subject, judged, *np.array(rows, float).T)
                runs[model.name, learn].append(run)
    rows = [
        [f"`{name}`", "yes" if learn else "no", *(f"{x:.3f}" for x in figures(own, 10)[:3])]
        for (name, learn), own in runs.items()
    ]
    show("screen-tasks, round 3", ("Model", "`--learn`", "Accuracy", "AUC", "Brier"), rows)


def verdicts(options: argparse.Namespace) -> None:
    """Each person has six pieces of rest after the baseline, and three of the task. Later blocks
    use them again, which flatters a model that has learnt from them."""
    model, found = load_model("workload"), defaultdict(list)
    for rest_file in sorted((options.data / "arithmetic").glob("*-rest.edf")):
        info = open_recording(rest_file).info
        rest_uv = samples(rest_file, 180)
        task_uv = samples(rest_file.with_name(rest_file.name.replace("rest", "task")), 60)
        n = round(BLOCK_S * info.rate_hz)
        pieces = [
            [x[start : start + n] for start in range(0, len(x) - n + 1, n)]
            for x in (rest_uv[3 * n :], task_uv)
        ]
        if not all(pieces):
            print(f"{rest_file.name} is left out: it is too short for a block after the baseline.")
            continue
        for name, learn in (("in turn", False), ("in turn", True), ("ABBA BAAB", True)):
            order = ORDERS[name]
            parts = [
                pieces[x][np.sum(order[:index] == x) % len(pieces[x])]
                for index, x in enumerate(order)
            ]
            texts = [*(("label/low", "label/high")[x] for x in order), "label/none"]
            pipeline = Pipeline([model], baseline_seconds=60, learn=learn)
            pipeline.begin(info)
            chunks = joined(info, rest_uv[: 3 * n], *parts, rest_uv[: n // 4])
            cut = ((uv[x : x + n], s[x : x + n]) for uv, s in chunks for x in range(0, len(s), n))
            markers = [Marker(60 + BLOCK_S * index, text) for index, text in enumerate(texts)]
            works = (x["t"] - 60 for x in pipeline.play(cut, markers) if x.get("trust") == "works")
            found[name, learn].append(next(works, np.inf))
    rows = []
    for (name, learn), times_s in found.items():
        median_s = np.median(times_s)
        reached = f"{np.isfinite(times_s).sum()} of {len(times_s)}"
        median = f"{median_s:.0f} s" if np.isfinite(median_s) else "-"
        rows.append([name, "yes" if learn else "no", reached, median])
    headings = ("Order", "`--learn`", "Reached `works`", "Median time")
    show(f"arithmetic, 16 blocks of {BLOCK_S} s", headings, rows)


def luck(options: argparse.Namespace) -> None:
    model, rng = load_model("workload"), np.random.default_rng(0)
    files = sorted((options.data / "arithmetic").glob("*-rest.edf"))
    steps, n_hops = np.arange(LUCK_BLOCKS), LUCK_BLOCKS * LUCK_BLOCK_S * HOPS_PER_SECOND
    n_works = {False: 0, True: 0}
    for run in range(options.runs):
        if run % 8 == 0:
            paths = rng.choice(files, 4, replace=False)
            whole = open_recording(paths[0]).info
            info, columns = (
                replace(whole, channels=LUCK_CAP),
                [*map(whole.channels.index, LUCK_CAP)],
            )
            [chunk] = joined(info, *(samples(x, 180)[:, columns] for x in paths))
            hops = list(Preprocessor(info, BASELINE_S, None).push(*chunk))
        is_high = [
            rng.integers(2, size=LUCK_BLOCKS),
            (steps + rng.integers(2)) % 2,
            (steps + rng.integers(4)) // 2 % 2,
            (steps + rng.integers(8)) // 4 % 2,
        ][run % 4]
        learn = run % 8 >= 4
        pipeline = Pipeline(
            [model], baseline_seconds=BASELINE_S, estimates_per_second=1, learn=learn
        )
        pipeline.begin(info)
        for number, label in enumerate([*np.where(is_high, "high", "low"), "none"]):
            pipeline.mark(Marker(BASELINE_S + number * LUCK_BLOCK_S, f"label/{label}"))
        played = (x for hop in hops[: n_hops + 100] for x in pipeline.push_hop(hop))
        n_works[learn] += any(x.get("trust") == "works" for x in played)
    rows = [["yes" if x else "no", f"{n} of {options.runs // 2}"] for x, n in n_works.items()]
    title = f"Labels that mean nothing, {LUCK_BLOCKS} blocks of {LUCK_BLOCK_S} s"
    show(title, ("`--learn`", "Ever reached `works`"), rows)


def main() -> None:
    sections = {x.__name__: x for x in (accuracy, verdicts, luck)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--folds", type=int, help="Leave people out in this many groups.")
    parser.add_argument("--runs", type=int, default=200, help="For `luck`, in eights.")
    options = parser.parse_args()
    logging.basicConfig(level=logging.ERROR)
    for name in options.sections:
        sections[name](options)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

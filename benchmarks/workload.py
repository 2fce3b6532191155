"""The workload models on unbroken recordings, played as `cogmeter score` plays them.

    python benchmarks/workload.py DATA [--sections NAME ...] [--folds N] [--people N]

DATA is the folder with screen-tasks/, arithmetic/, nback-runs/ and formats/. Whoever is played was
left out of fitting. Figures are means over people, and a withheld estimate counts as a coin toss.
`plain` is plain library code, trained on the same people.

The baseline lasts 20 s, or 60 s on arithmetic. `evaluate` and the cards count in the same way, but
take the manifest's whole baseline of 25 s on screen-tasks, and a card's small layouts share the
whole cap's blink removal. The runs of nback-runs are too short for a whole check, so a check takes
the first half of each block, 13 to 20 s, and few estimates remain.
"""

import argparse
import logging
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from live.signals import STREAMS
from scipy.special import logit
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits

import cogmeter
from cogmeter import Chunk, Model, Pipeline, SignalInfo, load_model, open_recording
from cogmeter.eeg import Floats, Marker
from cogmeter.models.layouts import best_layout, population_layouts
from cogmeter.models.manifest import LONGEST_WINDOW_S, Manifest, Tracking
from cogmeter.sources.simulator import SimulatedWearer
from cogmeter.training.datasets.dataset import Dataset
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.datasets.manifest import Row, read_manifest
from cogmeter.training.datasets.sessions import ReadOptions, Session
from cogmeter.training.datasets.workload import COUNTED_FROM_S, WorkloadDataset
from cogmeter.training.evaluation.validation import Trainer
from cogmeter.training.recipes import load_recipe
from cogmeter.training.studies import feature_spec

BASELINE_S = 20.0
IN_A_TASK_S = 75.0
SPLICE_GAP_S = 5.0
SMALL_CAPS = ("Fz C3 Cz C4 Pz P7 Oz P8", "Fp1 Fp2 T7 T8")
NEAR_THE_EYES = ("Fp1", "Fp2", "F7", "F8")
WINDOWS_S = (2, 4, 10)
SECTIONS = ("caps", "eyes", "task-baseline", "windows", "idle", "nback", "arithmetic", "personal")
SECTIONS += ("tensor-train",)
HEADINGS = ("All estimates: accuracy / AUC", "From 10 s: accuracy / AUC", "Brier", "Withheld")
FOLLOWING = ("Time to follow: quartiles", "Changes followed", "False switches a minute")

Cap = tuple[str, ...]


class Block(NamedTuple):
    is_high: bool
    start_s: float
    stop_s: float


class Run(NamedTuple):
    """What one model said about one recording."""

    person: str
    blocks: Sequence[Block]
    times_s: Floats
    load: Floats
    """NaN where withheld."""
    level: Floats
    """1 for high, 0 for low, and NaN where withheld."""


Runs = dict[str, list[Run]]
"""By model."""


def fixed(model: Model) -> Model:
    """The model as `--fixed-baseline` runs it, under a name of its own."""
    changes = {"name": f"{model.name} --fixed-baseline", "tracking": None}
    return replace(model, manifest=model.manifest.model_copy(update=changes))


def play(
    models: Sequence[Model],
    info: SignalInfo,
    chunks: Iterable[Chunk],
    person: str,
    blocks: Sequence[Block],
    baseline_s: float = BASELINE_S,
    window_s: float | None = None,
    labels: Sequence[Marker] = (),
    also_fixed: bool = True,
) -> Runs:
    pipeline = Pipeline(
        [*models, *(fixed(x) for x in models if x.manifest.tracking and also_fixed)],
        baseline_seconds=baseline_s,
        window_seconds=window_s,
        learn=bool(labels),
    )
    rows = defaultdict(list)
    pipeline.begin(info)
    for x in pipeline.play(chunks, labels):
        if x["kind"] == "workload":
            rows[x["model"]].append((x["t"], x["load"], x["level"] and x["level"] == "high"))
    return {name: [Run(person, blocks, *np.array(own, float).T)] for name, own in rows.items()}


def play_session(
    models: Sequence[Model],
    session: Session,
    cap: Cap | None = None,
    start_s: float = 0.0,
    **options: Any,
) -> Runs:
    """Of a session that lies in one file. Blocks count once the baseline's seconds are over."""
    recording = open_recording(session.baseline[0].path)
    info = replace(recording.info, channels=cap or recording.info.channels)
    columns = [recording.info.channels.index(name) for name in info.channels]
    chunks = (Chunk(uv[:, columns], s) for uv, s in recording.chunks(start_s))
    later = [x for x in session.blocks if x.start_s >= start_s + BASELINE_S]
    blocks = [Block(x.label == "high", x.start_s, x.stop_s) for x in later]
    return play(models, info, chunks, session.subject, blocks, **options)


def play_second_halves(models: Sequence[Model], session: Session, *, after_check: bool) -> Runs:
    """Of a run with one block of each level, which has too little signal for a whole check.

    The first halves of its blocks, of 13 to 20 s, are the check. The second halves follow, and are
    scored. A gap at each splice restarts the window, so none that counts holds labelled signal.
    """
    recording = open_recording(session.baseline[0].path)
    low, high = session.blocks
    low_middle_s, high_middle_s = ((x.start_s + x.stop_s) / 2 for x in session.blocks)
    chunks = list(recording.chunks(0, low_middle_s))
    blocks, clock_s = [Block(False, low.start_s, low_middle_s)], low_middle_s
    for is_high, start_s, stop_s in (
        (True, high.start_s, high_middle_s),
        (False, low_middle_s, low.stop_s),
        (True, high_middle_s, high.stop_s),
    ):
        shift_s = clock_s + SPLICE_GAP_S - start_s
        chunks += [Chunk(uv, s + shift_s) for uv, s in recording.chunks(start_s, stop_s)]
        clock_s = stop_s + shift_s
        blocks.append(Block(is_high, start_s + shift_s, clock_s))
    labels = []
    for is_high, start_s, stop_s in blocks[:2] if after_check else ():
        labels += [Marker(start_s, "label/high" if is_high else "label/low")]
        labels += [Marker(stop_s, "label/none")]
    return play(models, recording.info, chunks, session.subject, blocks[2:], labels=labels)


def gather(parts: Iterable[Runs]) -> Runs:
    runs: Runs = defaultdict(list)
    for part in parts:
        for name, own in part.items():
            runs[name] += own
    return runs


def figures(runs: Sequence[Run], from_s: float) -> Floats:
    """Balanced accuracy, AUC, Brier score and share withheld, from `from_s` into each block."""
    people = defaultdict(lambda: ([], []))
    for run in runs:
        for is_high, start_s, stop_s in run.blocks:
            rows = (run.times_s >= start_s + from_s) & (run.times_s < stop_s)
            people[run.person][is_high].extend(run.load[rows])
    found = []
    for both in people.values():
        low, high = (np.nan_to_num(x, nan=0.5) for x in both)
        accuracy = 0.5 + (np.sign(high - 0.5).mean() - np.sign(low - 0.5).mean()) / 4
        auc = roc_auc_score([0] * len(low) + [1] * len(high), [*low, *high])
        brier = (np.mean(low**2) + np.mean((1 - high) ** 2)) / 2
        found.append((accuracy, auc, brier, np.isnan(np.concatenate(both)).mean()))
    return np.mean(found, axis=0)


def cells(runs: Sequence[Run]) -> list[str]:
    every, settled = figures(runs, 0), figures(runs, COUNTED_FROM_S)
    pairs = [f"{x[0]:.3f} / {x[1]:.3f}" for x in (every, settled)]
    return [*pairs, f"{settled[2]:.3f}", f"{settled[3]:.1%}"]


def following(runs: Sequence[Run]) -> list[str]:
    """The time until `level` follows a change between rest and task, of the changes before
    which it was right. One that it misses for the whole next block counts as endless.
    A false switch is one to the wrong level of its block."""
    delays_s = []
    for run in runs:
        for before, after in zip(run.blocks, run.blocks[1:], strict=False):
            earlier = run.level[(run.times_s < after.start_s) & ~np.isnan(run.level)]
            if before.is_high != after.is_high and earlier[-1:].tolist() == [before.is_high]:
                inside = (run.times_s >= after.start_s) & (run.times_s < after.stop_s)
                followed_s = run.times_s[inside & (run.level == after.is_high)]
                delays_s.append(followed_s.min(initial=np.inf) - after.start_s)
    quartiles_s = np.quantile(delays_s or [np.inf], [0.25, 0.5, 0.75], method="lower")
    return [
        " / ".join(f"{x:.1f} s" if np.isfinite(x) else "-" for x in quartiles_s),
        f"{np.isfinite(delays_s).sum()} of {len(delays_s)}",
        f"{np.mean([false_switches(x) for x in runs]):.2f}",
    ]


def false_switches(run: Run) -> float:
    """Per minute."""
    times_s, level = (x[~np.isnan(run.level)] for x in (run.times_s, run.level))
    switches = np.flatnonzero(np.diff(level)) + 1
    n_false = sum(
        start_s <= times_s[n] < stop_s and level[n] != is_high
        for n in switches
        for is_high, start_s, stop_s in run.blocks
    )
    return 60 * n_false / sum(x.stop_s - x.start_s for x in run.blocks)


def offset_to_gap(runs: Sequence[Run]) -> float:
    """How far the middle between a run's levels lies from the boundary, over the gap between them.
    Both are in log odds, and means over runs. At 0.5, one level lies on the boundary."""
    means = []
    for run in runs:
        levels = ([], [])
        for is_high, start_s, stop_s in run.blocks:
            rows = (run.times_s >= start_s + COUNTED_FROM_S) & (run.times_s < stop_s)
            levels[is_high].extend(logit(run.load[rows].clip(1e-6, 1 - 1e-6)))
        means.append([np.nanmean(x) for x in levels])
    return float(np.abs(np.mean(means, axis=1)).mean() / np.diff(means).mean())


def share_of_a_core(model: Model, seconds: int = 120) -> float:
    """What the pipeline takes for the amplifier of `benchmarks/live`, without its waiting."""
    info = SignalInfo(STREAMS["64x1024"].channels, 1024)
    pipeline, wearer = (
        Pipeline([model], baseline_seconds=BASELINE_S),
        SimulatedWearer(info.channels, 1024),
    )
    chunks = [
        Chunk(wearer.read(256).copy(), np.arange(n * 256, n * 256 + 256) / 1024)
        for n in range(4 * seconds)
    ]
    pipeline.begin(info)
    started_s = time.process_time()
    n_scored = sum(x["kind"] == "workload" and x["state"] == "ok" for x in pipeline.play(chunks))
    assert n_scored > 3 * seconds, "withheld estimates cost less"
    return (time.process_time() - started_s) / seconds


def show(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n{title}\n")
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(row) + " |", flush=True)


def show_models(title: str, runs: Runs) -> None:
    show(title, ("Model", *HEADINGS), ([f"`{name}`", *cells(own)] for name, own in runs.items()))


def show_people(title: str, runs: Runs) -> None:
    rows = []
    for name, every in runs.items():
        for person in (*dict.fromkeys(x.person for x in every), "mean"):
            own = [x for x in every if person in (x.person, "mean")]
            rows.append([f"`{name}`", person, *cells(own), f"{offset_to_gap(own):.2f}"])
    show(title, ("Model", "Person", *HEADINGS, "Offset / gap"), rows)


class Population:
    """One set's features, extracted once, and each fold's models for each cap."""

    def __init__(
        self,
        dataset: Dataset,
        recipe: str,
        caps: Sequence[Cap],
        n_folds: int | None,
        settings: Mapping[str, object] | None = None,
        twin: str = "plain",
    ) -> None:
        self.dataset, self._names = dataset, (recipe, twin)
        self._n_folds = n_folds or len(dataset.subjects)
        layouts = list(population_layouts(load_recipe(recipe).channels(dataset.channels)).values())
        self._specs: dict[tuple[str, Cap], FeatureSpec] = {}
        for cap in caps:
            # The recipe gets the layout that `score` would choose; its twin is fitted to the cap.
            for name, channels in ((recipe, layouts[best_layout(layouts, cap)[0]]), (twin, cap)):
                spec = feature_spec(load_recipe(name), dataset, settings)
                self._specs[name, cap] = replace(spec, channels=channels, estimates_per_second=1)
        specs = list(dict.fromkeys(self._specs.values()))
        self._examples: dict[FeatureSpec, Examples] = dict(
            zip(specs, dataset.examples(specs, 1), strict=True)
        )
        self._fitted: dict[tuple[str, Cap, int], Model] = {}

    def left_out(self, cap: Cap) -> Iterator[tuple[Session, list[Model]]]:
        """Each session, with the recipe's model and its twin's, both fitted without it."""
        for session in self.dataset.sessions:
            fold = self.dataset.subjects.index(session.subject) % self._n_folds
            yield session, [self._model(name, cap, fold) for name in self._names]

    def _model(self, name: str, cap: Cap, fold: int) -> Model:
        if (name, cap, fold) not in self._fitted:
            spec, dataset = self._specs[name, cap], self.dataset
            examples = self._examples[spec]
            trainer = Trainer(load_recipe(name), spec, dataset.classes, dataset.subjects)
            fitted = trainer.fit(examples, examples.subject % self._n_folds != fold)
            layout, members = fitted.as_layout("fold", spec.channels)
            manifest = Manifest(
                name=name,
                kind="workload",
                recipe=name,
                classes=dataset.classes,
                window_s=spec.window_s,
                features=spec.settings,
                layouts=[layout],
                tracking=Tracking.of({layout.name: fitted.gap}),
            )
            self._fitted[name, cap, fold] = Model(manifest, members)
        return self._fitted[name, cap, fold]


@dataclass
class Benchmark:
    """A method for each of `SECTIONS`."""

    data: Path
    sections: Sequence[str]
    n_folds: int | None
    n_people: int | None

    def open(self, folder: str, channels: Cap | None = None) -> Dataset:
        dataset = WorkloadDataset.open(
            self.data / folder / "manifest.csv", ReadOptions(channels=channels)
        )
        kept = dataset.subjects[: self.n_people]
        return replace(dataset, sessions=tuple(x for x in dataset.sessions if x.subject in kept))

    @cached_property
    def screen(self) -> Population:
        dataset = self.open("screen-tasks")
        small = [tuple(cap.split()) for cap in SMALL_CAPS if "caps" in self.sections]
        return Population(dataset, "workload", [dataset.channels, *small], self.n_folds)

    @cached_property
    def on_all_electrodes(self) -> Runs:
        return self.with_window(None)

    def with_window(self, window_s: float | None) -> Runs:
        people = self.screen.left_out(self.screen.dataset.channels)
        return gather(play_session(models, x, window_s=window_s) for x, models in people)

    @cached_property
    def finished(self) -> list[Model]:
        """The shipped models, and plain code trained on screen-tasks."""
        rows = read_manifest(self.data / "screen-tasks" / "manifest.csv")
        kept = list(dict.fromkeys(row.subject for row in rows))[: self.n_people]
        plain = train_on([row for row in rows if row.subject in kept], "plain")
        return [load_model("workload"), load_model("workload-eyes-closed"), plain]

    def caps(self) -> None:
        by_cap = {"all": self.on_all_electrodes}
        for text in SMALL_CAPS:
            cap = tuple(text.split())
            by_cap[text] = gather(play_session(y, x, cap) for x, y in self.screen.left_out(cap))
        rows = (
            [text, f"`{name}`", *cells(runs[name]), *following(runs[name])]
            for text, runs in by_cap.items()
            for name in runs
        )
        show("screen-tasks", ("Electrodes", "Model", *HEADINGS, *FOLLOWING), rows)

    def tensor_train(self) -> None:
        dataset = self.open("screen-tasks")
        caps = [dataset.channels, tuple(SMALL_CAPS[0].split())]
        people, rows = (
            Population(dataset, "workload-tt", caps, self.n_folds, None, "workload-dense"),
            [],
        )
        for cap in caps:
            left_out = list(people.left_out(cap))
            runs = gather(play_session(y, x, cap, also_fixed=False) for x, y in left_out)
            for model in left_out[0][1]:
                own, size = runs[model.name], f"{len(model.members['fold.onnx']) / 1000:.1f} kB"
                rows.append([str(len(cap)), f"`{model.name}`", *cells(own), *following(own), size])
        show("screen-tasks", ("Electrodes", "Model", *HEADINGS, *FOLLOWING, "Graph"), rows)
        whole = [*next(people.left_out(caps[0]))[1], load_model("workload")]
        rows = ([f"`{x.name}`", f"{share_of_a_core(x):.1%}"] for x in whole)
        show("64 simulated channels at 1024 Hz, without LSL", ("Model", "Share of a core"), rows)

    def eyes(self) -> None:
        cap = tuple(x for x in self.open("screen-tasks").channels if x not in NEAR_THE_EYES)
        dataset = self.open("screen-tasks", cap)
        people = Population(dataset, "workload", [cap], self.n_folds, {"lowest_hz": 8})
        runs = gather(play_session(models, x, cap) for x, models in people.left_out(cap))
        show_models(f"screen-tasks, without {' '.join(NEAR_THE_EYES)} and under 8 Hz", runs)

    def task_baseline(self) -> None:
        people = self.screen.left_out(self.screen.dataset.channels)
        runs = gather(play_session(models, x, start_s=IN_A_TASK_S) for x, models in people)
        show_models(f"screen-tasks from {IN_A_TASK_S:g} s, so that the baseline is a task", runs)

    def windows(self) -> None:
        """The longest is the models' own: 9.5 s, or 10 s with the filters' memory."""
        rows = []
        for seconds in WINDOWS_S:
            is_own = seconds >= LONGEST_WINDOW_S
            played = self.on_all_electrodes if is_own else self.with_window(seconds)
            for name, runs in played.items():
                rows.append([f"{seconds} s", f"`{name}`", *cells(runs), *following(runs)])
        show("screen-tasks, by window", ("Window", "Model", *HEADINGS, *FOLLOWING), rows)

    def idle(self) -> None:
        rows = []
        for name in ("unicorn-eyes-open.xdf", "unicorn-eyes-closed.xdf"):
            recording = open_recording(self.data / "formats" / name)
            played = play(self.finished, recording.info, recording.chunks(), name, ())
            for model, [run] in played.items():
                after = run.times_s >= BASELINE_S
                scored = after & ~np.isnan(run.load)
                shares = (run.level[scored], run.load[scored] > 0.5, np.isnan(run.load[after]))
                rows.append([name, f"`{model}`", *(f"{np.mean(x):.1%}" for x in shares)])
        headings = ("File", "Model", "Level is high", "Load is over 0.5", "Withheld")
        show("Someone who does nothing, after the baseline", headings, rows)

    def nback(self) -> None:
        runs = gather(play_session(self.finished, x) for x in self.open("nback-runs").sessions)
        show_models("nback-runs, which these models have never seen", runs)

    def arithmetic(self) -> None:
        """Rest and task are separate files, and are joined here."""
        dataset = self.open("arithmetic")
        people = Population(dataset, "workload-eyes-closed", [dataset.channels], self.n_folds)
        usual, swapped = [], []
        for session, models in people.left_out(dataset.channels):
            high, low = sorted(session.blocks, key=lambda block: block.label)
            info, rest_s, who = open_recording(low.path).info, low.stop_s, session.subject
            rest_uv, task_uv = samples(low.path, rest_s), samples(high.path, 60)
            blocks = [Block(False, low.start_s, rest_s), Block(True, rest_s, rest_s + 60)]
            chunks = joined(info, rest_uv, *[task_uv] * 10)
            usual.append(play(models, info, chunks, who, blocks, low.start_s))
            blocks = [Block(True, 30, 60), Block(False, 60, 60 + rest_s)]
            swapped.append(play(models, info, joined(info, task_uv, rest_uv), who, blocks, 30))
        show_models("arithmetic, with a baseline of 60 s", gather(usual))
        show_models("arithmetic, with the baseline in the task's first 30 s", gather(swapped))
        rows = []
        for name, runs in gather(usual).items():
            minutes = [(x.times_s - x.blocks[1].start_s - COUNTED_FROM_S) // 60 for x in runs]
            shares = [
                np.mean([np.mean(x.load[y == n] > 0.5) for x, y in zip(runs, minutes, strict=True)])
                for n in (0, 9)
            ]
            rows.append([f"`{name}`", *(f"{x:.0%}" for x in shares)])
        show("arithmetic, the task looped: share high", ("Model", "Minute 1", "Minute 10"), rows)

    def personal(self) -> None:
        rows = read_manifest(self.data / "nback-runs" / "manifest.csv")
        whole, unchecked, checked = [], [], []
        for session in self.open("nback-runs").sessions:
            own = [x for x in rows if x.subject == session.subject and x.session != session.name]
            models = [train_on(own, name) for name in ("workload", "workload-eeg", "plain")]
            whole.append(play_session(models, session))
            unchecked.append(play_second_halves(models, session, after_check=False))
            checked.append(play_second_halves(models, session, after_check=True))
        show_people("nback-runs, a personal model from two runs, on the third", gather(whole))
        show_people("The second half of each block, with no labels", gather(unchecked))
        show_people("The same, after a check on the first halves", gather(checked))


def train_on(rows: Sequence[Row], recipe: str) -> Model:
    with tempfile.TemporaryDirectory() as scratch:
        manifest = Path(scratch, "manifest.csv")
        lines = [
            f'"{x.path.resolve()}",{x.subject},{x.session},{x.label},{x.start_s},{x.stop_s}'
            for x in rows
        ]
        manifest.write_text("\n".join(["path,subject,session,label,start,stop", *lines]))
        return cogmeter.train(manifest, recipe, validate=False, n_jobs=1)


def samples(path: Path, stop_s: float) -> Floats:
    return np.vstack([chunk.samples_uv for chunk in open_recording(path).chunks(0, stop_s)])


def joined(info: SignalInfo, *parts_uv: Floats) -> list[Chunk]:
    samples_uv = np.vstack(parts_uv)
    return [Chunk(samples_uv, np.arange(len(samples_uv)) / info.rate_hz)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--folds", type=int, help="Leave people out in this many groups.")
    parser.add_argument("--people", type=int, help="Only the first so many, to try it out.")
    options = parser.parse_args()
    if any(x is not None and x < 2 for x in (options.folds, options.people)):
        parser.error("--folds and --people take 2 or more, so that somebody can be left out")
    logging.basicConfig(level=logging.ERROR)
    benchmark = Benchmark(options.data, options.sections, options.folds, options.people)
    print(f"People: {options.people or 'all'}. Folds: {options.folds or 'one for each person'}.")
    print("Accuracy is balanced. Brier and Withheld are from 10 s into each block.")
    for section in options.sections:
        getattr(benchmark, section.replace("-", "_"))()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

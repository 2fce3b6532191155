"""What graded labels do, on real recordings.

    python benchmarks/grades.py DATA [--sections NAME ...] [--shuffles N]

nback      learns from two runs of nback-runs, and ranks the three levels of the third
sequences  how `trust` ends on sequences, with the true numbers of letters and with shuffled ones

In `nback`, a block is the 40 s after its marker, and counts from 10 s. Plain code is pyRiemann's
tangent space in three bands and ridge regression, on the same two runs and the same 10 s windows.
"""

import argparse
import itertools
import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy.signal import butter, sosfilt
from scipy.stats import spearmanr
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits
from workload import BASELINE_S, fixed, samples, show

from cogmeter import Marker, Model, Pipeline, Recording, load_model, open_recording
from cogmeter.dsp.preprocessing import Hop, Preprocessor
from cogmeter.eeg import Message
from cogmeter.training.datasets.workload import COUNTED_FROM_S

BLOCK_S = 40.0
LEVELS = {"0-back": 0.0, "2-back": 0.5, "3-back": 1.0}
LABELLINGS = {
    "0, 0.5 and 1": LEVELS,
    "Only 0-back and 3-back": {"0-back": 0.0, "3-back": 1.0},
    "None": {},
}


@cache
def hops_of(path: Path) -> tuple[Recording, list[Hop]]:
    recording = open_recording(path)
    preprocessor = Preprocessor(recording.info, BASELINE_S, None)
    pieces = (x for chunk in recording.chunks() for x in preprocessor.push(*chunk))
    return recording, [x for x in pieces if isinstance(x, Hop)]


def play(
    models: Sequence[Model], path: Path, labels: Sequence[Marker], *, learn: bool
) -> tuple[Pipeline, list[Message]]:
    recording, hops = hops_of(path)
    pipeline = Pipeline(models, baseline_seconds=BASELINE_S, estimates_per_second=1, learn=learn)
    pipeline.begin(recording.info)
    for label in labels:
        pipeline.mark(label)
    messages = [x for hop in hops for x in pipeline.push_hop(hop)] + pipeline.finish()
    return pipeline, [x for x in messages if x["kind"] == "workload"]


def level_at(path: Path, time_s: float) -> float | None:
    """None unless an estimate at this time counts."""
    for start_s, text, _ in hops_of(path)[0].markers:
        if max(start_s + COUNTED_FROM_S, BASELINE_S) <= time_s < start_s + BLOCK_S:
            return LEVELS[text]
    return None


def after_learning(
    models: Sequence[Model], taught: Sequence[Path], tested: Path, levels: Mapping[str, float]
) -> list[float]:
    """Each model's rank correlation. Every run is a session, with a baseline of its own."""
    for path in taught if levels else ():
        labels = [
            label
            for start_s, text, _ in hops_of(path)[0].markers
            if text in levels
            for label in (
                Marker(start_s, f"label/{levels[text]}"),
                Marker(start_s + BLOCK_S, "label/none"),
            )
        ]
        models = play(models, path, labels, learn=True)[0].learnt_models()
    table = pd.DataFrame(play(models, tested, (), learn=False)[1])
    table["truth"] = [level_at(tested, x) for x in table["t"]]
    own = (table[table["model"] == x.name].dropna(subset=["truth", "load"]) for x in models)
    return [spearmanr(x["truth"], x["load"]).statistic for x in own]


def plain_code(taught: Sequence[Path], tested: Path) -> float:
    def windows(path: Path) -> tuple[np.ndarray, list[float]]:
        recording = hops_of(path)[0]
        rate_hz, samples_uv = round(recording.info.rate_hz), samples(path, recording.duration_s)
        ends_s = [x for x in range(int(recording.duration_s)) if level_at(path, x) is not None]
        bands = (
            butter(4, x, "band", fs=rate_hz, output="sos") for x in ((4, 8), (8, 13), (13, 30))
        )
        filtered = np.array([sosfilt(x, (samples_uv - samples_uv[0]).T) for x in bands])
        cut = [filtered[..., (x - 10) * rate_hz : x * rate_hz] for x in ends_s]
        return np.swapaxes(cut, 0, 1), [level_at(path, x) for x in ends_s]

    parts, (test, truth) = [windows(x) for x in taught], windows(tested)
    train = np.concatenate([x for x, _ in parts], axis=1)
    spaces = [make_pipeline(Covariances("oas"), TangentSpace()).fit(x) for x in train]
    seen, unseen = (
        np.hstack([space.transform(band) for space, band in zip(spaces, x, strict=True)])
        for x in (train, test)
    )
    ridge = Ridge().fit(seen, np.concatenate([levels for _, levels in parts]))
    return spearmanr(truth, ridge.predict(unseen)).statistic


def nback(options: argparse.Namespace) -> None:
    models, found = [load_model("workload")], defaultdict(list)
    models.append(fixed(models[0]))
    paths = sorted((options.data / "nback-runs").glob("*.edf"))
    for _, group in itertools.groupby(paths, key=lambda x: x.name.split("-")[0]):
        for tested in (runs := list(group)):
            taught = [x for x in runs if x != tested]
            for name, levels in LABELLINGS.items():
                both = after_learning(models, taught, tested, levels)
                for model, correlation in zip(models, both, strict=True):
                    found[name, f"`{model.name}`"].append(correlation)
            found["0, 0.5 and 1", "Plain code"].append(plain_code(taught, tested))
    rows = (
        [*key, f"{np.mean(x):.2f}", " ".join(f"{y:.2f}" for y in x)] for key, x in found.items()
    )
    show(
        "nback-runs: rank correlation in the run left out",
        ("Labels", "Model", "Mean", "Runs"),
        rows,
    )


def sequences(options: argparse.Namespace) -> None:
    model, rng, counts = load_model("workload"), np.random.default_rng(0), defaultdict(Counter)
    for path in sorted((options.data / "sequences").glob("*.edf")):
        events = pd.read_csv(path.with_name(f"{path.stem}-events.csv"))
        levels = (events["letters"].to_numpy() - 3) / 6
        end = Marker(events["onset"].iloc[-1] + events["duration"].iloc[-1], "label/none")
        orders = [("True", levels)] * 2
        orders += [("Shuffled", rng.permutation(levels)) for _ in range(options.shuffles)]
        for number, (name, order) in enumerate(orders):
            labels = [Marker(t, f"label/{x}") for t, x in zip(events["onset"], order, strict=True)]
            learn = bool(number % 2)
            pipeline, messages = play([model], path, [*labels, end], learn=learn)
            count = counts[name, "yes" if learn else "no"]
            count.update(["runs", pipeline.trust_in(model).level])
            count["ever works"] += any(x["trust"] == "works" for x in messages)
            count["ever a grade"] += any(x["grade"] for x in messages)
        hops_of.cache_clear()
    columns = ("runs", "ever works", "ever a grade", "fails", "weak", "untested")
    rows = ([*key, *(str(count[x]) for x in columns)] for key, count in counts.items())
    show("sequences", ("Labels", "`--learn`", *columns), rows)


def main() -> None:
    sections = {x.__name__: x for x in (nback, sequences)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--shuffles", type=int, default=6, help="For each file of `sequences`.")
    options = parser.parse_args()
    logging.basicConfig(level=logging.ERROR)
    for name in options.sections:
        sections[name](options)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

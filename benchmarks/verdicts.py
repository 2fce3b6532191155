"""How often each verdict is given where the signal does not follow the labels, as Markdown tables.

python benchmarks/verdicts.py [--runs N] [TABLE ...]    (sequential, calibrations, oddballs, groups)

The features are simulated. The recipes, folds, permutation test and verdict are the real ones,
and so are the learning and the evidence in `sequential`, which is the console's calibration.

Two wearers do not follow the task. One has a new state in every block and little noise within it,
which is a hard case and stands for the longest blocks. The other drifts. A third wearer responds:
`cogmeter train` reaches an AUC near 0.94 on them at 16 blocks. In `sequential`, the starting model
has a correlation of 0.5 with the best one. The aim is a false "works" once in 100 runs at most.
"""

import argparse
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import get_args

import numpy as np
from sklearn import config_context
from threadpoolctl import threadpool_limits

from cogmeter.calibration.verdict import is_clear, outcome_of
from cogmeter.features.extractor import FeatureSettings
from cogmeter.models.bundle import Model, load_model
from cogmeter.people.calibrations import LEVELS, BlockEvidence, CalibrationPlan, lay_out
from cogmeter.scoring.evidence import has_right_boundary, weigh
from cogmeter.scoring.labels import ScoredWindow
from cogmeter.scoring.learning import FEATURES_VARIANCE, LabelHistory
from cogmeter.training.datasets.examples import FeatureSpec
from cogmeter.training.datasets.trials import Trials
from cogmeter.training.evaluation.confounds import Confounds
from cogmeter.training.evaluation.results import Result, assess
from cogmeter.training.evaluation.splits import SplitStrategy
from cogmeter.training.evaluation.validation import Trainer
from cogmeter.training.evaluation.verdict import Outcome
from cogmeter.training.recipes import load_recipe

CHANNELS = ("Fz", "Cz", "Pz", "Oz")
PERSONAL = SplitStrategy("block", most_folds=8, person=0)
"""As `cogmeter train` validates one session."""
BLOCKS = (8, 12, 16, 20, 24, 32, 64)
ROWS_PER_BLOCK = 3
N_SOURCES = 20
WEARERS = {
    # The spread of a window, of a block and of each block's step of drift; and the load's effect.
    "changes from block to block": (0.3, 1.0, 0.0, 0.0),
    "drifts": (0.5, 0.3, 1.0, 0.0),
    "responds": (1.0, 0.5, 0.1, 3.3),
}


def validate(
    name: str, strategy: SplitStrategy, features: np.ndarray, *places: np.ndarray
) -> Result:
    """`places` are each row's level, subject, session and block."""
    is_personal = strategy.person is not None
    spec, times_s = feature_spec(name, is_personal), np.arange(len(features), dtype=float)
    examples = Trials(features.astype(np.float32), times_s >= 0, *places, times_s)
    people = [str(x) for x in range(examples.subject.max() + 1)]
    trainer = Trainer(load_recipe(name).suited(is_personal), spec, LEVELS, people)
    table = trainer.cross_validate(examples, strategy.plan(examples), 1).predictions
    return assess(table, Confounds(), is_personal=is_personal)


def feature_spec(name: str, is_personal: bool) -> FeatureSpec:
    recipe = load_recipe(name).suited(is_personal)
    return FeatureSpec(recipe.features(64), recipe.window_s, CHANNELS)


def as_features(sources: np.ndarray, spec: FeatureSpec, rng: np.random.Generator) -> np.ndarray:
    """Spreads (n, N_SOURCES) over the recipe's features, which are alike in many ways."""
    [n_features] = spec.settings.shape(CHANNELS)
    return sources @ np.linalg.qr(rng.normal(size=(n_features, N_SOURCES)))[0].T


def calibration(n_blocks: int, wearer: str, rng: np.random.Generator) -> Result:
    of_window, of_block, of_drift, effect = WEARERS[wearer]
    plan = CalibrationPlan(blocks=n_blocks, block_s=6, seed=int(rng.integers(2**31)))
    levels = np.array([LEVELS.index(x.level) for x in lay_out(plan)])
    own, steps = rng.normal(size=(2, n_blocks, N_SOURCES))
    states = of_block * own + of_drift * steps.cumsum(axis=0)
    states[:, 0] += effect * levels
    block = np.repeat(np.arange(n_blocks), ROWS_PER_BLOCK)
    sources = states[block] + of_window * rng.normal(size=(len(block), N_SOURCES))
    features = as_features(sources, feature_spec("workload", True), rng)
    return validate("workload", PERSONAL, features, levels[block], 0 * block, 0 * block, block)


def sequential(
    model: Model, n_blocks: int, wearer: str, rng: np.random.Generator
) -> tuple[str, int]:
    """The verdict, and how many blocks it took.

    The population's model reads a direction that shares a quarter of its variance with the load's.
    """
    of_window, of_block, of_drift, effect = WEARERS[wearer]
    plan = CalibrationPlan(blocks=n_blocks, seed=int(rng.integers(2**31)))
    levels = np.array([LEVELS.index(x.level) for x in lay_out(plan)])
    own, steps, noise = rng.normal(size=(3, n_blocks, N_SOURCES))
    states = of_block * own + of_drift * steps.cumsum(axis=0)
    states += of_window * noise / np.sqrt(ROWS_PER_BLOCK)
    states[:, 0] += effect * levels
    base_logits = 0.5 * states[:, 0] + np.sqrt(0.75) * states[:, 1]
    # The prior suits the features' spread, as the shipped one does, and nobody blinks.
    precision = float(states.var(axis=0).sum()) / FEATURES_VARIANCE
    layout = model.manifest.layouts[0].model_copy(update={"prior_precision": precision})
    history = LabelHistory(model, layout, is_own=True)
    for level, state, base_logit in zip(levels, states, base_logits, strict=True):
        features, logit = np.append(state, 0.0), base_logit
        if learnt := history.adaptation:
            logit = learnt.gain * base_logit + features @ learnt.weights + learnt.offset
        load = 1 / (1 + np.exp(-logit))
        history.add(bool(level), ScoredWindow(float(load), float(base_logit), features))
        trust, e_value, *_ = weigh(history.scores)
        if trust == "works" and not has_right_boundary(history.scores, is_recentred=True):
            trust = "weak"
        if is_clear(trust):
            break
    n_taken, n_right = len(history.scores), sum(x.is_right for x in history.scores)
    evidence = BlockEvidence(blocks=n_taken, right=n_right, not_counted=0, e_value=e_value)
    return outcome_of(trust, evidence), n_taken


def oddball(n_targets: int, n_blocks: int, rng: np.random.Generator) -> Result:
    level = np.concatenate([rng.permutation(5) == 0 for _ in range(n_targets)]).astype(int)
    block = np.arange(len(level)) * n_blocks // len(level)
    epochs = rng.normal(size=(len(level), *feature_spec("erp", True).settings.shape(CHANNELS)))
    return validate("erp", PERSONAL, 10 * epochs, level, 0 * block, 0 * block, block)


def groups(n_people: int, n_sittings: int, rng: np.random.Generator) -> Result:
    person = np.repeat(np.arange(n_people), n_sittings)
    sources = rng.normal(size=(n_people, N_SOURCES))[person]
    sources += 0.3 * rng.normal(size=sources.shape)
    features = as_features(sources, feature_spec("rest", False), rng)
    sitting = np.arange(len(person))
    return validate(
        "rest", SplitStrategy("subject"), features, person % 2, person, sitting, sitting
    )


def verdict_cells(results: Sequence[Result]) -> list[str]:
    counts = Counter(x.people["0"].verdict.outcome for x in results)
    shares = (f"{counts[outcome] / len(results):.1%}" for outcome in get_args(Outcome))
    return [str(len(results)), f"{np.mean([x.figures.auc for x in results]):.2f}", *shares]


def calibration_rows(n_runs: int, blocks: Sequence[int]) -> Iterator[list[str]]:
    for number, wearer in enumerate(WEARERS):
        for n_blocks in blocks:
            rng = np.random.default_rng([number, n_blocks])
            share = (
                0.5 if wearer == "responds" else 5 if n_blocks == CalibrationPlan().blocks else 1
            )
            results = [calibration(n_blocks, wearer, rng) for _ in range(round(share * n_runs))]
            yield [wearer, str(n_blocks), *verdict_cells(results)]


def sequential_rows(n_runs: int, blocks: Sequence[int]) -> Iterator[list[str]]:
    model = load_model("workload")
    for number, wearer in enumerate(WEARERS):
        for n_blocks in blocks:
            rng = np.random.default_rng([number, n_blocks])
            runs = [sequential(model, n_blocks, wearer, rng) for _ in range(5 * n_runs)]
            counts = Counter(outcome for outcome, _ in runs)
            shares = (f"{counts[outcome] / len(runs):.1%}" for outcome in get_args(Outcome))
            median = np.median([n_taken for _, n_taken in runs])
            yield [wearer, str(n_blocks), str(len(runs)), f"{median:g}", *shares]


def oddball_rows(n_runs: int) -> Iterator[list[str]]:
    for n_targets, n_blocks in ((10, 2), (60, 4)):
        rng = np.random.default_rng(n_targets)
        results = [oddball(n_targets, n_blocks, rng) for _ in range(n_runs)]
        yield [str(n_targets), *verdict_cells(results)]


def group_rows(n_runs: int) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    n_runs *= 5
    share = np.mean([groups(12, 5, rng).chance.p_value <= 0.05 for _ in range(n_runs)])
    yield ["12", "5", str(n_runs), f"{share:.1%}"]


def print_table(headings: str, rows: Iterable[Sequence[str]]) -> None:
    print(f"| {headings} |\n" + "|---" * (headings.count("|") + 1) + "|")
    for cells in rows:
        print("| " + " | ".join(cells) + " |", flush=True)
    print()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", help="all, if none is named")
    parser.add_argument("--runs", type=int, default=60, help="for most rows")
    parser.add_argument("--blocks", type=int, nargs="+", default=BLOCKS)
    options = parser.parse_args()
    verdicts = "Runs | Mean AUC | " + " | ".join(get_args(Outcome))
    tables = {
        "sequential": (
            "The wearer | Most blocks | Runs | Median blocks | " + " | ".join(get_args(Outcome)),
            sequential_rows(options.runs, options.blocks),
        ),
        "calibrations": (
            f"The wearer | Blocks | {verdicts}",
            calibration_rows(options.runs, options.blocks),
        ),
        "oddballs": (f"Targets | {verdicts}", oddball_rows(options.runs)),
        "groups": ("People | Sittings each | Runs | p ≤ 0.05", group_rows(options.runs)),
    }
    if unknown := set(options.tables) - set(tables):
        parser.error(f"there is no table {', '.join(unknown)}. Choose from {', '.join(tables)}.")
    for name in options.tables or tables:
        print_table(*tables[name])


if __name__ == "__main__":
    # Working out the same shape again would be half of every fit.
    FeatureSettings.shape = cache(FeatureSettings.shape)
    with threadpool_limits(1), config_context(assume_finite=True, skip_parameter_validation=True):
        main()

"""What an evaluation holds, and how a table of predictions becomes a `Result`."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from cogmeter.eeg import Floats
from cogmeter.models.validation import Verdict
from cogmeter.training.evaluation.confounds import Confounds
from cogmeter.training.evaluation.correlation import Blocks, Correlation, correlate
from cogmeter.training.evaluation.metrics import Figures, Predictions, balanced_accuracy, measure
from cogmeter.training.evaluation.verdict import (
    Chance,
    Null,
    count_arrangements,
    decide_verdict,
    null_of_mean,
    relabelled_null,
)
from cogmeter.training.report.plot_types import PlotData

_RESAMPLES = 1000
_PERMUTATIONS = 1000
# A personal verdict hangs on a p-value of 0.0002. Trials are many, and each costs memory.
_PERMUTATIONS_OF_BLOCKS, _PERMUTATIONS_OF_TRIALS, _MOST_BLOCKS = 20_000, 5000, 500
_EVERYBODY = ""


@dataclass(frozen=True)
class PersonResult:
    """One person's figures on signal left out of fitting, with their chance level and verdict."""

    figures: Figures
    chance: Chance
    verdict: Verdict
    n_blocks: int


@dataclass(frozen=True)
class Result:
    """One recipe on one study."""

    figures: Figures
    """Means over people; or of all rows together, where each person has one class."""
    interval: tuple[Figures, Figures] | None
    """The ends of the 95% interval over people; None for one person."""
    chance: Chance
    people: dict[str, PersonResult]
    untested: dict[str, str]
    """The people who could not be tested, and why."""
    predictions: Predictions = field(repr=False)
    correlation: Correlation | None = None
    """Of each block's mean load with its label, where the labels are numbers."""


@dataclass(frozen=True)
class Comparison:
    """A two-sided Wilcoxon signed-rank test of two recipes' balanced accuracy, paired by person."""

    first: str
    second: str
    n_people: int
    mean_difference: float
    p_value: float
    smallest_p_value: float


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` found. `html_report` draws it, and `as_json` gives its figures.

    Attributes
    ----------
    study
        The manifest's folder and file name.
    split
        `subject`, `session` or `block`; `none` if only finished models were tested.
    classes
        In the order of the probabilities. Of two, the second is the positive one.
    results
        By the name of the recipe or model. Each has the mean `figures`, their 95% `interval`, the
        `chance` level, and `people` with each person's own figures and `verdict`. With numeric
        labels it also has their rank `correlation` with the load.
    comparisons
        A paired test of balanced accuracy for each pair of `results`.
    warnings
        Sentences on what could flatter the figures, such as labels that follow time.
    method
        Sentences that say how the figures were made.
    exhibits
        The data of the report's plots of the signal. Empty without `exhibits=True`.
    """

    study: str
    split: str
    classes: tuple[str, ...]
    results: dict[str, Result]
    comparisons: list[Comparison]
    warnings: list[str]
    method: list[str]
    exhibits: list[PlotData] = field(default_factory=list, repr=False)

    def as_json(self) -> dict[str, Any]:
        """Everything but the predictions and the plots, as `cogmeter evaluate --json` writes it."""
        return {
            "study": self.study,
            "split": self.split,
            "classes": list(self.classes),
            "recipes": {name: _result_as_json(x) for name, x in self.results.items()},
            "comparisons": [asdict(x) for x in self.comparisons],
            "warnings": self.warnings,
            "method": self.method,
        }


def usual_permutations(is_personal: bool, n_units: int) -> int:
    """Enough permutations of `n_units` blocks or trials for the p-value that a verdict needs.

    A personal verdict needs a far smaller one.
    """
    if not is_personal:
        return _PERMUTATIONS
    return _PERMUTATIONS_OF_BLOCKS if n_units <= _MOST_BLOCKS else _PERMUTATIONS_OF_TRIALS


def assess(
    table: Predictions,
    confounds: Confounds,
    *,
    is_personal: bool,
    untested: Mapping[str, str] | None = None,
    n_permutations: int | None = None,
    refitted: Sequence[Predictions] = (),
    seed: int = 0,
    amounts: Floats | None = None,
) -> Result:
    """Measures predictions on left-out signal, and gives each person a chance level and a verdict.

    `is_personal` says that the models were fitted on each person's other blocks. `untested` has the
    people without predictions, and why. A person whose labels follow time cannot get "works". Where
    each person has one class, the result is of all rows together and has no `people`.

    Chance is what the `refitted` cross-validations on permuted labels scored. Without any, labels
    are permuted under `table`, by default often enough for a verdict. `seed` is for the
    permutations and the bootstrap. `amounts` are the numeric labels, by the number of the block.
    """
    rng = np.random.default_rng(seed)
    if n_permutations is None:
        n_permutations = usual_permutations(is_personal, len(np.unique(table.block)))
    groups = _groups(table)
    figures = {name: measure(own) for name, own in groups.items()}
    mean = Figures(*np.mean(list(figures.values()), axis=0).tolist())
    if refitted:
        nulls, overall = _refitted_nulls(groups, refitted)
    else:
        nulls = {name: relabelled_null(own, n_permutations, rng) for name, own in groups.items()}
        overall = null_of_mean(list(nulls.values()), n_permutations, rng)
    left_out = dict(untested or {})
    correlation = None if amounts is None else _correlation(table, amounts)
    if _EVERYBODY in groups:
        interval = _bootstrap(table, rng)
        return Result(mean, interval, overall.chance(mean.auc), {}, left_out, table, correlation)
    people = {}
    for name, own in groups.items():
        chance = nulls[name].chance(figures[name].auc)
        verdict = decide_verdict(
            figures[name],
            chance,
            len(table.classes),
            follows_time=name in (*confounds.with_time, *confounds.with_few_spans),
            is_personal=is_personal,
            is_refitted=bool(refitted),
            n_arrangements=nulls[name].n_arrangements,
        )
        people[name] = PersonResult(figures[name], chance, verdict, len(np.unique(own.block)))
    left_out |= {x: "not every class was recorded" for x in table.by_person() if x not in groups}
    interval = _t_interval(list(figures.values()))
    tested = table[np.isin(table.person, list(groups))]
    return Result(mean, interval, overall.chance(mean.auc), people, left_out, tested, correlation)


def _correlation(table: Predictions, amounts: Floats) -> Correlation:
    people = {}
    for name, own in table[table.is_scored].by_person().items():
        blocks, index = np.unique(own.block, return_inverse=True)
        loads = np.bincount(index, own.score) / np.bincount(index)
        people[name] = Blocks(amounts[blocks], loads, loads)
    return correlate(people)


def compare(results: Mapping[str, Result]) -> list[Comparison]:
    """Tests each pair of one study's results on the people in both, if there are two or more."""
    accuracy = {recipe: _accuracy_by_person(result) for recipe, result in results.items()}
    comparisons = []
    for (first, a), (second, b) in combinations(accuracy.items(), 2):
        differences = np.round([a[name] - b[name] for name in a if name in b], 9)
        if len(differences) < 2:
            continue
        p_value = float(stats.wilcoxon(differences).pvalue) if differences.any() else 1.0
        n_people, mean = len(differences), float(differences.mean())
        comparisons.append(Comparison(first, second, n_people, mean, p_value, 2 / 2**n_people))
    return comparisons


def _accuracy_by_person(result: Result) -> dict[str, float]:
    """Where each person has one class, it is scaled so that every class weighs the same."""
    people = result.predictions.by_person()
    accuracy = {name: balanced_accuracy(own) for name, own in people.items()}
    if result.people:
        return accuracy
    sizes = Counter(own.truth[0] for own in people.values())
    even = len(people) / len(sizes)
    return {name: accuracy[name] * even / sizes[own.truth[0]] for name, own in people.items()}


def _groups(table: Predictions) -> dict[str, Predictions]:
    people = {name: own for name, own in table.by_person().items() if own.has_every_class}
    return people or {_EVERYBODY: table}


def _refitted_nulls(
    groups: Mapping[str, Predictions], refitted: Sequence[Predictions]
) -> tuple[dict[str, Null], Null]:
    # Labels that cannot be cross-validated count as a perfect score, which can only raise p.
    draws = np.ones((len(groups), len(refitted), 2))
    for column, table in enumerate(refitted):
        permuted = _groups(table)
        for row, name in enumerate(groups):
            if name in permuted and permuted[name].has_every_class:
                draws[row, column] = measure(permuted[name])[:2]
    counts = [count_arrangements(own) for own in groups.values()]
    nulls = {x: Null(draws[row], counts[row], is_exact=False) for row, x in enumerate(groups)}
    return nulls, Null(draws.mean(axis=0), math.prod(counts), is_exact=False)


def _t_interval(people: Sequence[Figures]) -> tuple[Figures, Figures] | None:
    """Student's, since a bootstrap over a handful of people is far too narrow."""
    if len(people) < 2:
        return None
    values = np.array(people)
    margin = stats.t.ppf(0.975, len(people) - 1) * values.std(axis=0, ddof=1) / len(people) ** 0.5
    low, high = np.clip(values.mean(axis=0) + np.outer([-1, 1], margin), 0, 1).tolist()
    return Figures(*low), Figures(*high)


def _bootstrap(table: Predictions, rng: np.random.Generator) -> tuple[Figures, Figures] | None:
    """Over people. A class of one person shows nothing of how its people differ."""
    if any(len(set(table.person[table.truth == x])) < 2 for x in range(len(table.classes))):
        return None
    rows = [np.flatnonzero(table.person == name) for name in np.unique(table.person)]
    picks = rng.integers(len(rows), size=(_RESAMPLES, len(rows)))
    samples = (table[np.concatenate([rows[x] for x in pick])] for pick in picks)
    figures = np.array([measure(sample) for sample in samples if sample.has_every_class])
    low, high = np.quantile(figures, [0.025, 0.975], axis=0).tolist()
    return Figures(*low), Figures(*high)


def _result_as_json(result: Result) -> dict[str, Any]:
    interval = result.interval and dict(
        zip(Figures._fields, map(list, zip(*result.interval, strict=True)), strict=True)
    )
    people = {
        name: {
            **person.figures._asdict(),
            "blocks": person.n_blocks,
            "chance": asdict(person.chance),
            "verdict": asdict(person.verdict),
        }
        for name, person in result.people.items()
    }
    found = result.correlation
    return {
        **result.figures._asdict(),
        **({"correlation": found.correlation, "amount": found.as_json()} if found else {}),
        "interval_95": interval,
        "chance": asdict(result.chance),
        "people": people,
        "untested": result.untested,
    }

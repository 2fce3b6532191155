"""Fits a recipe and its threshold in each fold, and scores the rest with the exported graph."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from cogmeter.eeg import Bools, Floats
from cogmeter.errors import UserError
from cogmeter.kinds import KINDS
from cogmeter.scoring.workload import load_from
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.evaluation.metrics import Predictions, is_upper
from cogmeter.training.evaluation.splits import Fold, FoldPlan, inner_folds
from cogmeter.training.jobs import Workers, run_jobs
from cogmeter.training.recipes.recipe import Fitted, Recipe

_MARGIN = 1e-7  # a threshold lies strictly between 0 and 1


@dataclass(frozen=True)
class Target:
    """A wanted sensitivity or specificity, which sets the threshold on a score."""

    figure: Literal["sensitivity", "specificity"]
    value: float

    @classmethod
    def of(cls, sensitivity: float | None, specificity: float | None) -> Self | None:
        """Reads `--sensitivity` and `--specificity`. At most one is given, between 0 and 1."""
        if sensitivity is not None and specificity is not None:
            raise UserError("one threshold cannot set both sensitivity and specificity. Give one.")
        value = specificity if sensitivity is None else sensitivity
        if value is None:
            return None
        target = cls("specificity" if sensitivity is None else "sensitivity", value)
        if not 0 < value < 1:
            raise UserError(f"a {target} cannot be aimed at. Give a share between 0 and 1, as 0.9.")
        return target

    def __str__(self) -> str:
        return f"{self.figure} of {self.value:g}"

    def threshold(
        self, score: Floats, is_positive: Bools, is_scored: Bools, weights: Floats
    ) -> float:
        """The threshold that just reaches the target, or comes nearest to it.

        All arrays are (n,). `score` is from 0 to 1, and positive above the threshold. Where
        `is_scored` is false the answer was withheld, which is right half of the time. The weights
        are on any scale.
        """
        sign, side = (-1, is_positive) if self.figure == "sensitivity" else (1, ~is_positive)
        withheld = float(np.average(~is_scored[side], weights=weights[side]))
        share = np.clip((self.value - withheld / 2) / (1 - withheld), 0, 1)
        rows = side & is_scored
        edge = np.quantile(sign * score[rows], share, weights=weights[rows], method="inverted_cdf")
        return float(np.clip(sign * (edge + _MARGIN), _MARGIN, 1 - _MARGIN))


class Validated(NamedTuple):
    predictions: Predictions
    thresholds: list[float]
    """The threshold that each fold used."""
    has_atoms: bool


@dataclass(frozen=True)
class Trainer:
    """Everything that is fitted to labels, so that a fold and the final model are made alike."""

    recipe: Recipe
    spec: FeatureSpec
    classes: Sequence[str]
    subjects: Sequence[str]
    target: Target | None = None

    def fit(self, examples: Examples, rows: Bools | bool = True) -> Fitted:
        """Fits the recipe to the scored examples in the mask `rows`, a second or more apart.

        Raises `UserError` if a class has fewer than two.
        """
        kept = examples[examples.is_for_fitting & rows]
        for level, name in enumerate(self.classes):
            if np.sum(kept.level == level) < 2:
                raise UserError(
                    f"there is too little usable signal labelled '{name}' to train on. Run "
                    "`cogmeter score` on its file to see why, and record more."
                )
        return self.recipe.fit(kept, self.spec)

    def threshold(self, examples: Examples, rows: Bools | bool = True) -> float:
        """The threshold on the load, from 0 to 1, that meets `target`. Without one it is 0.5.

        It comes from inner folds of the mask `rows`, (n_examples,), whose left-out examples must
        have every class.
        """
        if self.target is None:
            return 0.5
        examples = examples[examples.is_on_the_second & rows]
        level, tested = np.full(len(examples), 0.5), np.zeros(len(examples), bool)
        for fold in inner_folds(examples):
            probabilities = self._predict(self.fit(examples, fold.train), examples, fold.test)
            level[fold.test] = load_from(probabilities)
            tested |= fold.test
        tested &= examples.is_counted
        if examples.person is not None:
            tested &= examples.subject == examples.person
        left_out = examples[tested]
        if len(np.unique(left_out.level[left_out.is_scored])) < len(self.classes):
            raise UserError(
                f"there is too little signal to set a {self.target} on what is left out of "
                "fitting. Record three or more blocks of each level."
            )
        is_high = is_upper(left_out.level, len(self.classes))
        return self.target.threshold(level[tested], is_high, left_out.is_scored, left_out.weights())

    def cross_validate(
        self,
        examples: Examples,
        plan: FoldPlan,
        workers: Workers,
        thresholds: Sequence[float] | None = None,
        title: str = "Validating",
    ) -> Validated:
        """Fits in each fold, and predicts those of its test rows that count.

        `thresholds`, one for each fold, are used in place of finding them.
        """
        is_personal = plan.strategy.split != "subject"
        jobs = [
            (examples, fold, is_personal, thresholds[number] if thresholds else None)
            for number, fold in enumerate(plan.folds)
        ]
        outcomes = run_jobs(title, self._run_fold, jobs, workers)
        probabilities = np.zeros((len(examples), len(self.classes)))
        load, tested = np.zeros(len(examples)), np.zeros(len(examples), bool)
        for fold, (scored, threshold, _) in zip(plan.folds, outcomes, strict=True):
            probabilities[fold.test], load[fold.test] = scored, load_from(scored, threshold)
            tested |= fold.test
        table = Predictions(
            classes=tuple(self.classes),
            truth=examples.level,
            probabilities=probabilities,
            score=load,
            is_scored=examples.is_scored,
            person=np.array(self.subjects)[examples.subject],
            session=examples.session,
            block=examples.independent_units(),
            is_ordered=KINDS[self.recipe.kind].measures_load,
        )
        tested &= examples.is_counted
        return Validated(table[tested], [x[1] for x in outcomes], any(x[2] for x in outcomes))

    def _run_fold(
        self, examples: Examples, fold: Fold, is_personal: bool, threshold: float | None
    ) -> tuple[Floats, float, bool]:
        if is_personal:
            examples = replace(examples, person=int(examples.subject[fold.test][0]))
        fitted = self.fit(examples, fold.train)
        threshold = threshold or self.threshold(examples, fold.train)
        return self._predict(fitted, examples, fold.test), threshold, bool(fitted.atoms)

    def _predict(self, fitted: Fitted, examples: Examples, rows: Bools) -> Floats:
        probabilities = np.full((rows.sum(), len(self.classes)), 1 / len(self.classes))
        if (is_scored := examples.is_scored[rows]).any():
            features = examples.features[rows & examples.is_scored]
            predict = fitted.classifier().probabilities if fitted.graph else fitted.predict
            probabilities[is_scored] = predict(features)
        return probabilities

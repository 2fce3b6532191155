"""Trains a network reproducibly, calibrates its probabilities, and exports it.

1. About a quarter of the examples is set aside. Epochs overlap, so nothing is shuffled.
2. The network trains on the rest until the loss on that quarter stops falling. Batches draw every
   class, and within it every person, equally often.
3. The same quarter sets a gain and a bias on the logits, for equally likely classes.
4. The network trains again on everything, for the best number of steps, with that gain and bias.

Where a class is too rare to be on both sides, training has a fixed length and no calibration, and
the card says so. With a fixed seed and one thread, a machine makes the same graph each time.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor
from torch.nn.functional import cross_entropy

from cogmeter.eeg import Floats
from cogmeter.features.trials import TrialSettings
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.evaluation.splits import Fold, inner_folds
from cogmeter.training.export import Graph
from cogmeter.training.networks.layers import Layer
from cogmeter.training.recipes.recipe import Fitted, ProbabilityScaling, calibrate

_SEED = 0
_LABEL_SMOOTHING = 0.1
_ROWS_AT_ONCE = 128
_PARTS = 4


def holdout(examples: Examples, epoch_s: float) -> Fold | None:
    """Sets aside about a quarter of the examples, to tell a network when to stop.

    They are whole people, sessions or blocks if there are three or more, and else the end of each
    block. A gap of `epoch_s` is left between the training rows and that end. None if neither way
    leaves every class on both sides.
    """
    folds = inner_folds(examples, _PARTS)
    candidates = [*(reversed(folds) if len(folds) > 2 else []), _ends(examples, epoch_s)]
    levels = set(examples.level)
    for fold in candidates:
        if all(set(examples.level[rows]) == levels for rows in fold):
            return fold
    return None


def _ends(examples: Examples, epoch_s: float) -> Fold:
    past_cut_s = np.zeros(len(examples))
    for block in np.unique(examples.block):
        rows = examples.block == block
        times_s = examples.elapsed_s[rows]
        past_cut_s[rows] = times_s - np.quantile(times_s, 1 - 1 / _PARTS, method="higher")
    return Fold(past_cut_s <= -epoch_s, past_cut_s >= 0)


@dataclass(frozen=True)
class Design:
    """A network, and how it is trained."""

    build: Callable[[Floats, int], Layer]
    """From the training features and the number of classes, a network whose logits are
    (n_votes, n_classes). Each vote is trained by itself, and their mean is the answer."""
    optimiser: Callable[[Iterable[Tensor]], torch.optim.Optimizer]
    batch_size: int = 64
    steps_per_round: int = 20
    """Validation follows each round."""
    fewest_rounds: int = 5
    """A small validation set can favour an untrained network by luck."""
    most_rounds: int = 30
    patience: int = 6


def fit_network(design: Design, examples: Examples, spec: FeatureSpec) -> Fitted:
    """Finds when to stop on a holdout, and then trains that long on everything.

    The examples are scored trials or groups of trials, with every class among them. The
    probabilities are calibrated on the holdout.
    """
    assert isinstance(spec.settings, TrialSettings)
    fold = holdout(examples, spec.settings.stop_s - spec.settings.start_s)
    n_rounds = design.fewest_rounds
    scaling = ProbabilityScaling(1.0, np.zeros(_n_classes(examples)))
    if fold:
        with reproducibly():
            n_rounds, scaling = _stop_early(design, examples[fold.train], examples[fold.test])
    with reproducibly():
        network = next(islice(_rounds(design, examples), n_rounds - 1, None))
    graph = Graph(*examples.features.shape[1:])
    logits = graph.apply("ReduceMean", network.export(graph, Graph.INPUT), axes=[1], keepdims=0)
    n_parameters = sum(x.numel() for x in network.parameters() if x.requires_grad)
    stopping = (
        "which was best on trials left out of a first fit."
        if fold
        else "with too few trials to check that, or how sure it should be."
    )
    return Fitted(
        graph.finish(
            graph.affine(logits, scaling.gain * np.eye(len(scaling.bias)), scaling.bias),
            len(scaling.bias),
        ),
        lambda features: softmax(scaling.gain * _logits(network, features) + scaling.bias, axis=1),
        (
            f"The network has {n_parameters:,} parameters. It trained for "
            f"{n_rounds * design.steps_per_round} steps, {stopping}",
        ),
    )


@contextmanager
def reproducibly() -> Iterator[None]:
    """Sums depend on the number of threads. The caller gets its own settings back."""
    n_threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(_SEED)
            yield
    finally:
        torch.set_num_threads(n_threads)


def _n_classes(examples: Examples) -> int:
    return int(examples.level.max()) + 1


def _rounds(design: Design, examples: Examples) -> Iterator[Layer]:
    """The same network after each round, ready to score."""
    network = design.build(examples.features, _n_classes(examples))
    optimiser = design.optimiser(network.parameters())
    features = torch.tensor(examples.features, dtype=torch.float32)
    levels, weights = torch.tensor(examples.level).long(), torch.tensor(examples.weights())
    for _ in range(design.most_rounds):
        network.train()
        for _ in range(design.steps_per_round):
            rows = torch.multinomial(weights, design.batch_size, replacement=True)
            votes = network(features[rows])
            truth = levels[rows].repeat_interleave(votes.shape[1])
            loss = cross_entropy(votes.flatten(0, 1), truth, label_smoothing=_LABEL_SMOOTHING)
            optimiser.zero_grad()
            torch.autograd.backward(loss)
            optimiser.step()
        yield network.eval()


def _stop_early(
    design: Design, train: Examples, held_out: Examples
) -> tuple[int, ProbabilityScaling]:
    """The number of rounds with the least loss once calibrated."""
    tried: dict[int, ProbabilityScaling] = {}
    for n_rounds, network in enumerate(_rounds(design, train), 1):
        if n_rounds < design.fewest_rounds:
            continue
        tried[n_rounds] = calibrate(_logits(network, held_out.features), held_out)
        best = min(tried, key=lambda x: tried[x].loss)
        if n_rounds - best >= design.patience:
            break
    return best, tried[best]


def _logits(network: Layer, features: Floats) -> Floats:
    with torch.no_grad():
        batches = torch.split(torch.tensor(features, dtype=torch.float32), _ROWS_AT_ONCE)
        return torch.cat([network(x).mean(dim=1) for x in batches]).double().numpy()

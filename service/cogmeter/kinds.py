"""The table of the kinds of estimate. Other code asks a kind's row, and never tests its name.

A new kind is a scorer, a dataset that makes the same features for training, and a row here. They
are named as text and imported at first use, so that the daemon never loads a training library.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal

from cogmeter.eeg import Message

Timing = Literal["window", "marker", "run", "sitting"]


@dataclass(frozen=True)
class Kind:
    """What the rest of cogmeter needs to know about one kind of estimate."""

    name: str
    """The `kind` of its models and messages, and the last part of its MQTT topic."""
    timing: Timing
    """When it estimates: at a steady rate on a sliding window, after markers, once for a run of
    markers, or once a sitting. A late `window` estimate is dropped, and a `sitting` is stored and
    delivered however late."""
    scorer: str = ""
    """Its `Scorer`, as `module:name`. A kind that has no models has neither this nor a dataset."""
    dataset: str = ""
    """Its `Dataset`, as `module:name`. A kind that is never trained has none."""
    measures_load: bool = False
    """Whether its classes are levels in order, and its messages have `load` and `trust`."""


KINDS = {
    kind.name: kind
    for kind in (
        Kind(
            "workload",
            timing="window",
            scorer="cogmeter.scoring.workload:WorkloadScorer",
            dataset="cogmeter.training.datasets.workload:WorkloadDataset",
            measures_load=True,
        ),
        Kind(
            "erp",
            timing="marker",
            scorer="cogmeter.scoring.erp:ErpScorer",
            dataset="cogmeter.training.datasets.trials:ErpDataset",
        ),
        Kind(
            "assr",
            timing="marker",
            scorer="cogmeter.scoring.assr:AssrScorer",
            dataset="cogmeter.training.datasets.trials:AssrDataset",
        ),
        Kind(
            "rest",
            timing="sitting",
            scorer="cogmeter.scoring.rest:RestScorer",
            dataset="cogmeter.training.datasets.resting:SittingDataset",
        ),
        Kind("oddball", timing="run", scorer="cogmeter.scoring.oddball:OddballScorer"),
        Kind("features", timing="window"),
    )
}


def timing_of(message: Message) -> Timing | None:
    """When messages like this are made. None if it is no estimate, such as a quality report."""
    kind = KINDS.get(message["kind"])
    return kind.timing if kind else None


def has_load(message: Message) -> bool:
    """Whether this is an estimate with the fields `load`, `level` and `trust`, in any state."""
    kind = KINDS.get(message["kind"])
    return kind is not None and kind.measures_load


def resolve(reference: str) -> Any:
    """Imports a kind's scorer or dataset from its `module:name`."""
    module, _, name = reference.partition(":")
    return getattr(import_module(module), name)

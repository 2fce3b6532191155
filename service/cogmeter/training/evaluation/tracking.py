"""Whether tracking the zero point helps a personal model, on sessions left out of fitting."""

from collections.abc import Sequence

import numpy as np

from cogmeter.eeg import SignalInfo
from cogmeter.models.bundle import Model
from cogmeter.models.manifest import Manifest, Tracking
from cogmeter.scoring.scorer import ScoringOptions
from cogmeter.scoring.workload import WorkloadScorer
from cogmeter.training.datasets.dataset import Dataset
from cogmeter.training.datasets.examples import Examples
from cogmeter.training.datasets.manifest import BASELINE
from cogmeter.training.datasets.sessions import Session, play
from cogmeter.training.datasets.workload import COUNTED_FROM_S
from cogmeter.training.evaluation.validation import Trainer

_MOST_SESSIONS = 4
_LEAST_GAIN = 0.05
"""In balanced accuracy. A few runs cannot show less, and tracking has a cost where it errs."""


def tracking_helps(
    manifest: Manifest, dataset: Dataset, trainer: Trainer, examples: Examples
) -> tuple[bool, str]:
    """The answer, and a sentence for the card. The person's last sessions are each left out."""
    own = np.unique(examples.session[examples.subject == examples.person])
    accuracies = []
    for number in own[-_MOST_SESSIONS:] if len(own) > 1 else ():
        others = examples.session != number
        levels = (set(examples.level[x & examples.is_for_fitting]) for x in (others, ~others))
        if all(len(x) == len(dataset.classes) for x in levels):
            fitted = trainer.fit(examples, others)
            layout, members = fitted.as_layout("fold", trainer.spec.channels)
            changes = {"layouts": (layout,), "tracking": Tracking.of({"fold": fitted.gap})}
            model = Model(manifest.model_copy(update=changes), members)
            accuracies.append(_play(model, dataset, dataset.sessions[number]))
    if not accuracies:
        return (
            False,
            "Its zero point stays at the baseline: it takes two sessions to test tracking.",
        )
    fixed, tracked = np.mean(accuracies, axis=0)
    helps = bool(tracked >= fixed + _LEAST_GAIN) and all(b >= a for a, b in accuracies)
    return helps, (
        f"Its zero point {'is tracked' if helps else 'stays at the baseline'}. On "
        f"{len(accuracies)} sessions left out, the balanced accuracy was {tracked:.3f} with "
        f"tracking and {fixed:.3f} without."
    )


def _play(model: Model, dataset: Dataset, session: Session) -> Sequence[float]:
    """The balanced accuracy of the lowest against the highest level: fixed, and tracked."""
    info = SignalInfo(session.channels, model.manifest.rate_hz)
    scorers = [WorkloadScorer(model, info, ScoringOptions(fixed_baseline=x)) for x in (True, False)]
    signs = {dataset.classes[0]: -1, dataset.classes[-1]: 1}
    votes: dict[int, list[list[float]]] = {-1: [], 1: []}
    for span, lead_in, hops in play(session, dataset.read_options):
        counted_s = span.start_s + min(COUNTED_FROM_S, (span.stop_s - span.start_s) / 2)
        sign = None if span.label == BASELINE else signs.get(span.label)
        for hop in (*lead_in, *hops):
            loads = [x.fields["load"] for scorer in scorers for x in scorer.push(hop)]
            if sign and len(loads) == len(scorers) and hop.newest_time_s >= counted_s:
                votes[sign].append([0.5 if x is None else sign * (x - 0.5) > 0 for x in loads])
    return list(np.mean([np.mean(x or [[0.5, 0.5]], axis=0) for x in votes.values()], axis=0))

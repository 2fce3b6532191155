"""The verdict of a calibration that learns from labelled blocks, and the model that it leaves."""

import math
from dataclasses import replace

from cogmeter.eeg import Message
from cogmeter.models.bundle import Model, load_model
from cogmeter.models.validation import Outcome, Validation, Verdict
from cogmeter.people.calibrations import (
    FEWEST_BLOCKS_PER_LEVEL,
    BlockEvidence,
    CalibrationResult,
    StoredCalibration,
)
from cogmeter.scoring.evidence import TrustLevel

E_VALUE_FOR_WEAK = 3.0
"""The usual lower limit of "moderate evidence" for a Bayes factor."""
P_VALUE_FOR_WEAK = 0.05
"""Of the count of right blocks. With few blocks, the e-value can be low though all are right."""


def starting_model(stored: StoredCalibration) -> Model:
    """The population's model, whichever model runs, under the name of this calibration's."""
    model = load_model("workload")
    return replace(model, manifest=model.manifest.model_copy(update={"name": stored.model.stem}))


def is_clear(trust: TrustLevel) -> bool:
    """Whether a calibration can stop, given the trust that its blocks have earned."""
    return trust in ("works", "fails")


def outcome_of(trust: TrustLevel, evidence: BlockEvidence) -> Outcome:
    """The verdict of a calibration that has stopped.

    A trust of `weak` may mean only that the labelled blocks have shown nothing.
    """
    if trust == "works":
        return "works"
    n_blocks = evidence.blocks
    p_value = sum(math.comb(n_blocks, n) for n in range(evidence.right, n_blocks + 1)) / 2**n_blocks
    beats_luck = evidence.e_value >= E_VALUE_FOR_WEAK or p_value <= P_VALUE_FOR_WEAK
    return "weak" if beats_luck and trust != "fails" else "does not work"


def save(
    stored: StoredCalibration, population: Model, learnt: Model, status: Message
) -> CalibrationResult:
    """Writes what was learnt as a calibration's model, with the verdict in it.

    It started from `population`. `learnt` and `status` come from the `TrustTracker` that took its
    labels. The caller saves the verdict that is returned.
    """
    manifest, result = learnt.manifest, _result(status)
    simulated = ["It has learnt from simulated signal."] * stored.record.is_simulated
    result.notes = [x for x in manifest.notes if x not in population.manifest.notes] + simulated
    # The other layouts have learnt nothing, so the verdict is not about them.
    layout = next(x for x in manifest.layouts if x.learnt)
    members = {layout.onnx, *(x.npy for x in (layout.learnt, layout.anchors) if x)}
    verdict = Verdict(result.outcome, result.reason, result.advice)
    changes = {
        "name": stored.model.stem,
        "layouts": (layout,),
        "evaluation": {
            layout.name: Validation(split="block", verdict=verdict).as_entry(),
            "conclusion": f"The verdict of its calibration is '{result.outcome}'. {result.reason}",
        },
        "notes": (*manifest.notes, *simulated),
    }
    replace(
        learnt,
        manifest=manifest.model_copy(update=changes),
        members={name: learnt.members[name] for name in sorted(members)},
    ).save(stored.model)
    return result


def _result(status: Message) -> CalibrationResult:
    evidence = BlockEvidence.model_validate(status)
    outcome = outcome_of(status["trust"], evidence)
    record = f"It was right on {evidence.right} of {evidence.blocks} blocks that it had not seen"
    advice = "Make the conditions differ more, check the electrodes, and calibrate again."
    if outcome == "works":
        reason, advice = f"{record}, and luck is ruled out.", ""
    elif outcome == "weak":
        reason = f"{record}. That is more than luck usually gives, but not enough to rely on."
    elif evidence.blocks < 2 * FEWEST_BLOCKS_PER_LEVEL and evidence.not_counted:
        reason = "Too few blocks had usable signal to test it."
        advice = "Adjust the electrodes, keep still, and calibrate again."
    else:
        reason = f"{record}, and its scores follow the task no better than luck could."
    return CalibrationResult(outcome=outcome, reason=reason, advice=advice, evidence=evidence)

"""Runs `cogmeter train` in a process of low priority, and reads the verdict on its model."""

import asyncio
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from cogmeter.models.bundle import load_model
from cogmeter.models.manifest import PersonRef
from cogmeter.people.calibrations import CalibrationResult, StoredCalibration
from cogmeter.process.background import run_command

_FIGURES = {"balanced_accuracy", "auc", "p_value", "withheld"}
_UNTESTED = CalibrationResult(
    outcome="does not work",
    reason="Too few blocks had usable signal to test it.",
    advice="Adjust the electrodes, keep still, and calibrate again.",
)


async def run_training(arguments: Sequence[str], log_path: Path, *, is_simulated: bool) -> None:
    """Runs `cogmeter train` to its end. Cancelling ends the process.

    `arguments` follow `cogmeter train`. `is_simulated` is noted on the model's card. Raises
    `UserError` if the process cannot start, fails, or takes too long.
    """
    command = ["train", *arguments, "--jobs", "1"]
    if is_simulated:
        command += ["--note", "It was trained on simulated signal."]
    await run_command(command, log_path, work="Training", retry="train again")


async def train(calibration: StoredCalibration) -> CalibrationResult:
    """Trains a calibration's workload model into its folder. Cancelling ends the process.

    It needs a baseline and enough blocks. The caller saves the verdict. Raises `UserError` if no
    model comes of it.
    """
    arguments = [
        str(calibration.manifest),
        "--recipe",
        "workload",
        "--output",
        str(calibration.model),
    ]
    log_path = calibration.folder / "training.log"
    await run_training(arguments, log_path, is_simulated=calibration.record.is_simulated)
    await asyncio.to_thread(_record_person, calibration)
    return await asyncio.to_thread(read_result, calibration.model)


def _record_person(calibration: StoredCalibration) -> None:
    """Writes the person's digest into the model, so that a copy still knows whose it is."""
    model = load_model(calibration.model)
    manifest = model.manifest.model_copy(update={"person": PersonRef(id=calibration.person_id)})
    replace(model, manifest=manifest).save(calibration.model)


def read_result(model: Path) -> CalibrationResult:
    """Reads the verdict that training stored for a model's first layout.

    A model that could not be tested "does not work".
    """
    manifest = load_model(model).manifest
    if manifest.verdict is None:
        return _UNTESTED
    figures = manifest.validation().model_dump(include=_FIGURES)
    return CalibrationResult(**asdict(manifest.verdict), **figures, notes=list(manifest.notes))

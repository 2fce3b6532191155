"""Real-time mental workload from EEG.

The names in `__all__` are the public API. Each is imported at its first use, so that scoring does
not pay for the training libraries.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cogmeter.eeg import Chunk, Marker, SignalInfo
    from cogmeter.errors import UserError
    from cogmeter.models.bundle import Model, load_model
    from cogmeter.review.scores import Scores, score
    from cogmeter.scoring.pipeline import Pipeline
    from cogmeter.sources.recordings import Recording, open_recording
    from cogmeter.training.evaluation.evaluate import evaluate
    from cogmeter.training.evaluation.results import Evaluation
    from cogmeter.training.import_model import import_model
    from cogmeter.training.raw_windows import WindowSpec, model_inputs, read_windows
    from cogmeter.training.report.page import html_report
    from cogmeter.training.train import train

__all__ = [
    "Chunk",
    "Evaluation",
    "Marker",
    "Model",
    "Pipeline",
    "Recording",
    "Scores",
    "SignalInfo",
    "UserError",
    "WindowSpec",
    "evaluate",
    "html_report",
    "import_model",
    "load_model",
    "model_inputs",
    "open_recording",
    "read_windows",
    "score",
    "train",
]

_MODULES = {
    "eeg": ("Chunk", "Marker", "SignalInfo"),
    "errors": ("UserError",),
    "models.bundle": ("Model", "load_model"),
    "review.scores": ("Scores", "score"),
    "scoring.pipeline": ("Pipeline",),
    "sources.recordings": ("Recording", "open_recording"),
    "training.report.page": ("html_report",),
    "training.evaluation.results": ("Evaluation",),
    "training.evaluation.evaluate": ("evaluate",),
    "training.import_model": ("import_model",),
    "training.raw_windows": ("WindowSpec", "model_inputs", "read_windows"),
    "training.train": ("train",),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

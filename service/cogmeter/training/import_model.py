"""Makes a bundle of a user's ONNX network, which takes raw windows."""

import logging
import math
import time
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Literal, get_args

import numpy as np
from onnx import ModelProto, TensorProto, ValueInfoProto
from pydantic import ValidationError

from cogmeter.dsp.filters import HOP_S
from cogmeter.eeg import Floats
from cogmeter.errors import UserError
from cogmeter.kinds import KINDS
from cogmeter.limits import MAX_BUNDLE_BYTES
from cogmeter.models.bundle import Model, check_graphs, trial_inputs
from cogmeter.models.card import printable
from cogmeter.models.graph_check import check_graph
from cogmeter.models.inference import Classifier
from cogmeter.models.layouts import ALL
from cogmeter.models.manifest import Layout, Manifest
from cogmeter.training.datasets.manifest import as_names
from cogmeter.training.foreign_graph import ForeignGraph, ShapeError
from cogmeter.training.raw_windows import WindowSpec

log = logging.getLogger(__name__)

Outputs = Literal["auto", "logits", "probabilities"]

LONGEST_RUN_S = HOP_S / 2
"""The other half of a hop is for the rest of the daemon."""
_N_TIMED_RUNS = 5
_CHECK_OPTIONS = "Check --channels, --rate and --window-seconds"
_USE_LESS = "Use a smaller network, a lower rate or a shorter window"
_REMEDIES = {
    "external data": "Export it as one file: torch.onnx.export(..., external_data=False), or "
    "onnx.save(onnx.load(OLD), NEW)",
    "only batches": "Export it with one window as the example, such as windows[:1]",
    **dict.fromkeys(("operators", "multiplications", "memory"), _USE_LESS),
    "not probabilities": "Check --scale, and that the network gives finite numbers",
    "operator": "Export it in eval mode, and without that layer. The manual's page on your own "
    "models says which layers work",
}
_NOT_TESTED = (
    "This network was imported, so nothing here shows that it works. Test it with "
    "`cogmeter evaluate --model`."
)


def import_model(
    network: str | Path,
    windows: WindowSpec,
    classes: Sequence[str],
    *,
    events: Sequence[str] | None = None,
    outputs: Outputs = "auto",
    name: str | None = None,
    notes: Sequence[str] = (),
) -> Model:
    """Wraps an ONNX network that takes (batch, channels, samples), as `cogmeter import-model` does.

    Parameters
    ----------
    network
        The ONNX file, with its weights inside.
    windows
        The signal that it takes. With `start_seconds` the model is of the kind `erp`, and otherwise
        `workload`.
    classes
        The names of its outputs, in order: for workload, from the lowest load to the highest. A
        single output is about the second of two classes.
    events
        The markers that start an epoch. By default, the classes.
    outputs
        Whether it gives `logits`, which include log probabilities, or `probabilities`.
    name
        The `model` field of its messages. By default, the file's.
    notes
        Sentences for the card, such as credit or a known limit.

    Returns
    -------
    Model
        `Model.save` writes it, and a `Pipeline` runs it.

    Raises
    ------
    UserError
        If the network does not fit `windows` or `classes`, is unsafe, or is too slow.
    """
    path, spec, classes = Path(network), windows.feature_spec(), as_names(classes)
    _check_options(windows.kind, classes, events, outputs)
    shape = spec.settings.shape(spec.channels)
    trials = trial_inputs(spec.settings, shape)
    try:
        graph, reading = _convert(_read(path), trials, classes, outputs)
        manifest = Manifest(
            name=printable(name or path.stem),
            kind=windows.kind,
            recipe="imported",
            classes=tuple(map(printable, classes)),
            events=() if windows.start_seconds is None else as_names(events or classes),
            **({"window_s": spec.window_s} if windows.start_seconds is None else {}),
            features=spec.settings,
            layouts=(Layout(name=ALL, channels=spec.channels, onnx=f"{ALL}.onnx"),),
            provenance={"cogmeter": version("cogmeter"), "file": printable(path.name)},
            evaluation={"conclusion": _NOT_TESTED},
            notes=tuple(map(printable, [*([notes] if isinstance(notes, str) else notes), reading])),
        )
        check_graphs(model := Model(manifest, {f"{ALL}.onnx": graph}))
    except ValidationError as error:
        first = error.errors()[0]
        raise UserError(f"cannot use this {first['loc'][0]}: {first['msg']}.") from None
    except UserError:
        raise
    except (ValueError, TypeError, IndexError, KeyError) as error:  # A damaged graph gives any.
        cause = printable(str(error))[:400]
        usual = "Export it again in eval mode and float32, with a batch of 1"
        remedy = next((text for key, text in _REMEDIES.items() if key in cause), usual)
        raise UserError(f"cannot import {path}: {cause}. {remedy}.") from None
    _check_speed(path, Classifier(graph), trials[:1])
    return model


def _check_options(
    kind: str, classes: Sequence[str], events: Sequence[str] | None, outputs: str
) -> None:
    if not 2 <= len(set(classes)) == len(classes):
        raise UserError("--classes needs two or more different names, such as low,high.")
    if events and KINDS[kind].timing != "marker":
        raise UserError("--events is for epochs. Say where they start, as in --start-seconds 0.")
    if outputs not in get_args(Outputs):
        raise UserError(f"--outputs is {outputs!r}. Choose from {', '.join(get_args(Outputs))}.")
    if KINDS[kind].measures_load and "target" in map(str.lower, classes):
        log.warning(
            "This makes a workload model, with a sliding window. If `target` is a stimulus, add "
            "--start-seconds 0 for epochs at markers."
        )
    ranks = [x.lower() for x in classes if x.lower() in ("low", "medium", "high")]
    if KINDS[kind].measures_load and ranks != sorted(ranks, key=["low", "medium", "high"].index):
        raise UserError(
            "--classes must go from the lowest load to the highest, or the load would be upside "
            "down. Export the network with its outputs in that order, as with `logits.flip(1)`."
        )


def _read(path: Path) -> ModelProto:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BUNDLE_BYTES)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}. Name an ONNX file.") from None
    if len(content) == MAX_BUNDLE_BYTES:
        raise ValueError(f"it needs more than {MAX_BUNDLE_BYTES // 2**20} MiB of memory")
    model = ModelProto()
    try:
        model.ParseFromString(content)
    except Exception:  # Which errors protobuf raises depends on its backend.
        model.Clear()
    if not (model.graph.node and model.graph.output):
        raise UserError(f"{path} is not an ONNX network. Write one with torch.onnx.export.")
    return model


def _input(model: ModelProto) -> ValueInfoProto:
    weights = {x.name for x in model.graph.initializer}
    inputs: list[ValueInfoProto] = [x for x in model.graph.input if x.name not in weights]
    if len(inputs) != 1:
        raise UserError(f"the network has {len(inputs)} inputs. Export it with one: the window.")
    if (element := inputs[0].type.tensor_type.elem_type) != TensorProto.FLOAT:
        raise UserError(
            f"the network takes {TensorProto.DataType.Name(element).lower()} values. Export it in "
            "float32, as after `network.float()`."
        )
    return inputs[0]


def _own_shape(source: ValueInfoProto, n_channels: int, n_samples: int) -> tuple[int, ...]:
    """The shape in which the network takes one window, which may have an axis of size 1."""
    dims = source.type.tensor_type.shape.dim
    declared = [max(x.dim_value, 0) for x in dims[1:]] if dims else [0, 0]
    window = n_channels, n_samples
    for shape in (window, (*window, 1), (1, *window), (n_channels, 1, n_samples)):
        pairs = zip(declared, shape, strict=False)
        if len(declared) == len(shape) and all(size in (0, wanted) for size, wanted in pairs):
            return 1, *shape
    shown = ", ".join(["batch", *(str(size or "any") for size in declared[:8])])
    is_turned = [size for size in declared if size != 1] == [n_samples, n_channels]
    remedy = "Export it with channels before samples" if is_turned else _CHECK_OPTIONS
    raise UserError(
        f"the network takes the shape ({shown}), and the options give (batch, {n_channels}, "
        f"{n_samples}): {n_channels} channels of {n_samples} samples. {remedy}."
    )


def _convert(
    model: ModelProto, trials: Floats, classes: Sequence[str], outputs: Outputs
) -> tuple[bytes, str]:
    """The bundle's graph, and a sentence on how the network's output was read."""
    source, shape, n_classes = _input(model), trials.shape[1:], len(classes)
    try:
        graph = ForeignGraph(model, source.name, shape, _own_shape(source, *shape))
    except ShapeError as error:
        raise UserError(
            f"the network cannot take the shape (1, {shape[0]}, {shape[1]}): "
            f"{printable(str(error))}. {_CHECK_OPTIONS}, and export it with a batch of 1."
        ) from None
    batch = next((x.dim_value for x in source.type.tensor_type.shape.dim), 1)
    # PyTorch's newer exporter writes the example's batch into each Reshape.
    if batch > 1 and (graph.shape_of(graph.outputs[0]) or ())[:1] == (batch,):
        raise ValueError(f"it takes only batches of {batch} windows")
    result, n_values = _result(graph, n_classes)
    row = graph.as_row(result)
    if outputs == "auto":
        is_squashed = graph.last_operator(result) in ("Sigmoid", "Softmax")
        are_shares = is_squashed or (n_values > 1 and _add_up_to_one(graph.finish(row), trials))
        outputs = "probabilities" if are_shares else "logits"
    reading = f"Its output is read as {outputs} of {', '.join(classes)}."
    if n_values == 1:
        is_logit = outputs == "logits"
        what = "logit" if is_logit else "probability"
        reading = f"Its one output is read as the {what} of {classes[1]}."
        weights, bias = ([0.0, 1.0], [0.0, 0.0]) if is_logit else ([-1.0, 1.0], [1.0, 0.0])
        row = graph.affine(row, np.array([weights]), bias)
    if outputs == "logits":
        return graph.finish(graph.apply("Softmax", row, axis=1)), reading
    return graph.finish(graph.normalised(row, n_classes)), reading


def _result(graph: ForeignGraph, n_classes: int) -> tuple[str, int]:
    """The first output with a value for each class, or else with one for two; and its size."""
    shapes = {name: graph.shape_of(name) for name in graph.outputs}
    for size in (n_classes, 1)[: 1 + (n_classes == 2)]:
        for name, shape in shapes.items():
            if shape is not None and math.prod(shape) == max(shape, default=1) == size:
                return name, size
    graph.finish(first := graph.outputs[0])  # It names any operator that hid the shape.
    if shapes[first] is None:
        raise ValueError("the size of its output depends on the signal")
    raise UserError(
        f"the network's output has the shape {shapes[first]} for one window, and --classes names "
        f"{n_classes}. It must give one value for each class: check --classes and "
        "--window-seconds, or take the mean over time in the network."
    )


def _add_up_to_one(graph: bytes, trials: Floats) -> bool:
    check_graph(graph, trials.shape[1:])
    try:
        values = Classifier(graph).outputs(trials)
    except Exception as error:  # ONNX Runtime's errors share no base.
        raise ValueError(f"a trial run failed ({error})") from None
    return bool(values.min() >= 0 and np.allclose(values.sum(axis=1), 1, atol=1e-4))


def _check_speed(path: Path, classifier: Classifier, window: Floats) -> None:
    """Processor time, so that a busy machine refuses nothing."""
    started_s = time.thread_time()
    for _ in range(_N_TIMED_RUNS):
        classifier.outputs(window)
    if (each_s := (time.thread_time() - started_s) / _N_TIMED_RUNS) > LONGEST_RUN_S:
        raise UserError(
            f"cannot import {path}: one window takes {each_s:.2f} s, and over {LONGEST_RUN_S:g} s "
            f"is too slow for real time. {_USE_LESS}."
        )

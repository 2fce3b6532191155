"""Reads and writes `.cogmodel` files: a zip of a JSON manifest, ONNX and arrays. No pickle.

A bundle may come from anyone, so its size, its text and its graphs are checked before use. The
built-in model `assr` has no file: its manifest is made from its name.
"""

import errno
import io
import json
import re
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from cogmeter.eeg import Floats
from cogmeter.errors import UserError
from cogmeter.features.extractor import Features
from cogmeter.features.oddball import OddballSettings
from cogmeter.features.raw import RawSignal
from cogmeter.features.steady_state import (
    HIGHEST_HZ,
    LOWEST_HZ,
    MAINS_GUARD_HZ,
    SteadyStateSettings,
    is_measurable,
    steady_state_band,
)
from cogmeter.folders import shipped_folder
from cogmeter.limits import MAX_BUNDLE_BYTES, MAX_BUNDLE_MEMBERS, MAX_TEXT_FILE_BYTES
from cogmeter.models.inference import Adaptation, Anchors, Classifier, read_npy, read_points
from cogmeter.models.manifest import FORMAT_VERSION, MOST_FREQUENCIES, Layout, Manifest

SUFFIX = ".cogmodel"

BUILT_IN = ("assr", "oddball")

_MANIFEST_MEMBER = "manifest.json"
_MAX_JSON_DEPTH = 32
# Control codes but the line feed, changes of writing direction, and halves of surrogate pairs.
_UNPRINTABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


@dataclass(frozen=True)
class Model:
    """A trained model. It is data: nothing in it runs as code.

    Get one from `load_model` or `train`, and run it in a `Pipeline`.

    Parameters
    ----------
    manifest
        Its name, kind, classes, features, electrode layouts and measured accuracy.
    members
        The bundle's other files by name: an ONNX graph for each layout, and any arrays.
    """

    manifest: Manifest
    members: Mapping[str, bytes] = field(repr=False)

    @property
    def name(self) -> str:
        """The `model` in its messages."""
        return self.manifest.name

    @property
    def kind(self) -> str:
        """The `kind` of its messages, such as `workload` or `erp`."""
        return self.manifest.kind

    def classifier(self, layout: Layout, *, as_learnt: bool = True) -> Classifier:
        """Loads the graph that turns one layout's features into probabilities.

        Parameters
        ----------
        layout
            One of `manifest.layouts`.
        as_learnt
            Whether to apply what the layout has learnt from labelled blocks, if anything.
        """
        adaptation = read_learnt(self, layout)[0] if as_learnt and layout.learnt else None
        return Classifier(self.members[layout.onnx], _read_anchors(self, layout), adaptation)

    def save(self, path: str | Path) -> None:
        """Writes the bundle. An earlier file stays whole if writing fails.

        Parameters
        ----------
        path
            The file to write or replace, by convention with the suffix `.cogmodel`.

        Raises
        ------
        UserError
            If the file cannot be written.
        """
        path = Path(path)
        partial = path.with_name(path.name + ".partial")
        try:
            partial.write_bytes(self.as_bytes())
            partial.replace(path)
        except OSError as error:
            if partial.is_file():
                partial.unlink()
            raise write_failure(path, error) from None

    def as_bytes(self) -> bytes:
        """The bundle's file."""
        # A model that was read in an older format stays in it, without the fields added since.
        is_older = self.manifest.format < FORMAT_VERSION
        text = self.manifest.model_dump_json(indent=1, exclude_unset=is_older)
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            for name, content in {_MANIFEST_MEMBER: text.encode(), **self.members}.items():
                # Arrays hardly shrink, and what is learnt is saved after every block.
                method = zipfile.ZIP_STORED if name.endswith(".npy") else zipfile.ZIP_DEFLATED
                # ZipInfo's fixed date makes equal models equal files.
                archive.writestr(zipfile.ZipInfo(name), content, method)
        return file.getvalue()


def write_failure(path: Path, error: OSError) -> UserError:
    """The error for a bundle that cannot be written, with the remedy for its cause."""
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    remedy = "Free some space on that disk." if is_full else "Use a folder you can write to."
    return UserError(f"cannot write {path}: {error.strerror}. {remedy}")


def shipped_models() -> list[str]:
    """The names of the bundles that come with cogmeter."""
    return sorted(path.stem for path in shipped_folder("models").glob(f"*{SUFFIX}"))


def load_model(name_or_path: str | Path) -> Model:
    """Loads a model, and checks a file before anything in it is used.

    Parameters
    ----------
    name_or_path
        A shipped model's name, such as `workload` or `rest`; the built-in `assr`, which may name
        frequencies and a trial's length as in `assr:40,45@0.5`; the built-in `oddball`, which may
        name its two markers as in `oddball:2,1`; or a `.cogmodel` file.

    Returns
    -------
    Model
        Ready for a `Pipeline`.

    Raises
    ------
    UserError
        If there is no such model, or the file is damaged, unsafe or of a later format.
    """
    if is_built_in(name_or_path):
        return Model(built_in_manifest(str(name_or_path)), {})
    path = Path(name_or_path)
    is_shipped = name_or_path in shipped_models()
    if is_shipped:
        path = shipped_folder("models") / f"{name_or_path}{SUFFIX}"
    elif not path.is_file():
        raise UserError(
            f"unknown model '{name_or_path}': it is neither a shipped model "
            f"({', '.join(shipped_models())}) nor a file. Name one of those, the built-in "
            f"{' or '.join(BUILT_IN)}, or a {SUFFIX} file made by `cogmeter train`."
        )
    elif path.suffix.lower() == ".onnx" and not zipfile.is_zipfile(path):
        raise UserError(
            f"{path} is a bare ONNX network, which does not say what signal it takes. Make a "
            f"bundle of it first: cogmeter import-model {path} --channels A,B --rate HZ "
            f"--window-seconds N --band LOW,HIGH --classes low,high -o {path.stem}{SUFFIX}"
        )
    try:
        model = _read(path)
        # Shipped graphs are as trusted as this code, and the tests check them. That spares the
        # usual daemon the import of onnx.
        if not is_shipped:
            check_graphs(model)
        return model
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc'])) or 'a fault'} in its manifest: {first['msg']}"
    except (OSError, ValueError) as error:
        cause = str(error)
    cause = _UNPRINTABLE.sub("?", " ".join(cause[:400].split()))
    raise UserError(
        f"{path} is not a usable model bundle: {cause}. Copy it again, or make a new one with "
        "`cogmeter train`."
    )


def _read(path: Path) -> Model:
    members = unpack(path)
    fields = _parse_manifest(members.pop(_MANIFEST_MEMBER, None))
    version = fields.get("format") if isinstance(fields, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise UserError(
            f"{path} has bundle format {version}, and this cogmeter reads up to "
            f"{FORMAT_VERSION}. Upgrade cogmeter."
        )
    return Model(Manifest.model_validate(fields), members)


def _parse_manifest(content: bytes | None) -> object:
    if content is None:
        raise ValueError(f"it has no {_MANIFEST_MEMBER}")
    if len(content) > MAX_TEXT_FILE_BYTES:
        raise ValueError(f"its manifest is larger than {MAX_TEXT_FILE_BYTES // 2**20} MiB")
    try:
        fields = json.loads(content)
    except RecursionError:
        raise ValueError("its manifest is nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"its manifest is not JSON ({error})") from None
    _check_printable(fields, depth=0)
    return fields


def _check_printable(value: object, depth: int) -> None:
    """Any part of a manifest may end up on a card, in a log or in a message."""
    if depth > _MAX_JSON_DEPTH:
        raise ValueError("its manifest is nested too deeply")
    if isinstance(value, str) and _UNPRINTABLE.search(value):
        raise ValueError("its manifest has a control code in its text")
    if isinstance(value, int | float) and not abs(value) < 1e300:
        raise ValueError("its manifest has a number that is not finite")
    if isinstance(value, dict | list):
        for part in (*value, *value.values()) if isinstance(value, dict) else value:
            _check_printable(part, depth + 1)


def _read_anchors(model: Model, layout: Layout) -> Anchors | None:
    if not (entry := layout.anchors):
        return None
    if entry.npy not in model.members:
        raise ValueError(f"its member {entry.npy!r} is missing")
    n_points = len(model.manifest.classes) if entry.measure == "distance" else 1
    n_channels = len(layout.channels)
    shape = (n_points, len(model.manifest.features.bands_hz), n_channels, n_channels)
    try:
        return Anchors(entry.measure, read_points(model.members[entry.npy], shape))
    except ValueError as error:
        raise ValueError(f"in the array {entry.npy!r}, {error}") from None


def read_learnt(model: Model, layout: Layout) -> tuple[Adaptation, Floats]:
    """Reads and checks a layout's `learnt` entry. A missing or wrong member is a `ValueError`.

    Returns the adaptation for a new session, and (n_blocks, n_features + 1): each block's mean
    features and base log odds, or zeros.
    """
    entry = layout.learnt
    assert entry
    if entry.npy not in model.members:
        raise ValueError(f"its member {entry.npy!r} is missing")
    shape = (1 + len(entry.blocks), model.manifest.features.shape(layout.channels)[0] + 2)
    try:
        table = read_npy(model.members[entry.npy], shape, np.dtype("<f4"))
        if not np.all(abs(table) < 1e6):
            raise ValueError("a number is not finite, or far too large")
    except ValueError as error:
        raise ValueError(f"in the array {entry.npy!r}, {error}") from None
    return Adaptation.from_row(table[0]), table[1:, :-1]


def check_graphs(model: Model) -> None:
    """Raises `ValueError` with the cause, unless every graph is safe and gives probabilities."""
    from cogmeter.models.graph_check import check_graph

    manifest = model.manifest
    for layout in manifest.layouts:
        if layout.onnx not in model.members:
            raise ValueError(f"its member {layout.onnx!r} is missing")
        anchors = _read_anchors(model, layout)
        if layout.learnt:
            read_learnt(model, layout)
        shape = (anchors.n_outputs,) if anchors else manifest.features.shape(layout.channels)
        try:
            check_graph(model.members[layout.onnx], shape)
            trials = trial_inputs(manifest.features, shape)
            _test_run(model.members[layout.onnx], trials, len(manifest.classes))
        except ValueError as error:
            raise ValueError(f"in the graph {layout.onnx!r}, {error}") from None


def trial_inputs(features: Features, shape: tuple[int, ...]) -> Floats:
    """Two inputs, (2, *shape), to try a graph on. A network never gets a window of zeros."""
    noise = np.random.default_rng(0).standard_normal((2, *shape))
    if isinstance(features, RawSignal):
        return noise * {"microvolts": 10, "volts": 1e-5, "standardised": 1}[features.scale]
    return np.stack([np.zeros(shape), noise[0]])


def _test_run(graph: bytes, trials: Floats, n_classes: int) -> None:
    try:
        classifier = Classifier(graph)
        results = [classifier.probabilities(features[None]) for features in trials]
    except UserError:  # ONNX Runtime is broken, and not the bundle.
        raise
    except Exception as error:  # ONNX Runtime's errors share no base.
        raise ValueError(f"a trial run failed ({error})") from None
    for result in results:
        if result.shape != (1, n_classes):
            raise ValueError(f"the result has shape {result.shape}, for {n_classes} classes")


# Unpacking an untrusted zip into memory, within the limits on a bundle.

_PIECE_BYTES = 2**20
_ENCRYPTED = 0x1


class _BoundedFile(io.FileIO):
    def read(self, size: int | None = -1, /) -> bytes:
        # zipfile reads and parses the whole list of members before we could count them.
        if size is not None and size > _PIECE_BYTES:
            raise ValueError("its list of members is too long")
        return super().read(-1 if size is None else size)


def unpack(path: Path) -> dict[str, bytes]:
    """Reads an untrusted zip's members into memory, by name.

    Raises `ValueError` or `OSError` with the cause, if it is damaged, too large or unreadable.
    """
    try:
        with _BoundedFile(path) as file, zipfile.ZipFile(file) as archive:
            _check_listing(archive.infolist())
            members, room_bytes = {}, MAX_BUNDLE_BYTES
            for entry in archive.infolist():
                members[entry.filename] = _inflate(archive, entry, room_bytes)
                room_bytes -= len(members[entry.filename])
            return members
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OverflowError) as error:
        raise ValueError(f"it is damaged or not a zip ({str(error) or 'cut short'})") from None


def _check_listing(entries: list[zipfile.ZipInfo]) -> None:
    if len(entries) > MAX_BUNDLE_MEMBERS:
        raise ValueError(f"it has more than {MAX_BUNDLE_MEMBERS} members")
    if len({entry.filename for entry in entries}) < len(entries):
        raise ValueError("two members have the same name")
    if sum(entry.file_size for entry in entries) > MAX_BUNDLE_BYTES:
        raise _too_large()
    for entry in entries:
        if entry.flag_bits & _ENCRYPTED:
            raise ValueError("it is encrypted")
        # zipfile cannot bound what one read of bzip2 or LZMA expands to.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("it is compressed with another method than deflate")


def _inflate(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, room_bytes: int) -> bytes:
    """In pieces, since the size that an entry declares may be a lie."""
    content = io.BytesIO()
    with archive.open(entry) as member:
        while piece := member.read(_PIECE_BYTES):
            content.write(piece)
            if content.tell() > room_bytes:
                raise _too_large()
    return content.getvalue()


def _too_large() -> ValueError:
    return ValueError(f"it unpacks to more than {MAX_BUNDLE_BYTES // 2**20} MiB")


# The built-in models, which measure and do not classify.


def is_built_in(name: object) -> bool:
    """Whether a model's name means one of `BUILT_IN`. A `Path` always means a file."""
    return isinstance(name, str) and re.split("[:@]", name)[0] in BUILT_IN


def built_in_manifest(name: str) -> Manifest:
    return _assr_manifest(name) if name.startswith("assr") else _oddball_manifest(name)


def _oddball_manifest(name: str) -> Manifest:
    listed = "target,standard" if name == "oddball" else name.partition(":")[2]
    try:
        return Manifest(
            name=name,
            kind="oddball",
            recipe="none",
            classes=(),
            layouts=(),
            events=[x.strip() for x in listed.split(",")],
            features=OddballSettings(),
        )
    except ValueError:
        raise UserError(
            f"cannot read the model {name[:60]!r}. Write oddball, or name the target's marker "
            "and then the standard's, as in oddball:2,1."
        ) from None


def _assr_manifest(name: str) -> Manifest:
    """Describes `assr`, `assr:40,45`, or either with a trial's seconds, as in `assr:40@0.5`.

    Raises `UserError` if the name cannot be read, or a frequency is too near the mains.
    """
    rest, has_length, length_s = name.partition("@")
    _, has_list, listed = rest.partition(":")
    try:
        manifest = Manifest(
            name=name,
            kind="assr",
            recipe="none",
            classes=(),
            layouts=(),
            frequencies_hz=sorted({float(x) for x in listed.split(",")}) if has_list else (),
            features=SteadyStateSettings(
                bands_hz=(steady_state_band(HIGHEST_HZ),),
                stop_s=float(length_s) if has_length else 3.0,
            ),
        )
    except ValueError:
        raise UserError(
            f"cannot read the model {name[:60]!r}. Write assr, or up to {MOST_FREQUENCIES} "
            f"frequencies from {LOWEST_HZ:g} to {HIGHEST_HZ:g} Hz as in assr:40,45; a trial's "
            "length from 0.25 to 10 s may follow, as in assr:40@0.5."
        ) from None
    if hidden := [hz for hz in manifest.frequencies_hz if not is_measurable(hz)]:
        raise UserError(
            f"{hidden[0]:g} Hz is lost in the mains filter. Stimulate at least "
            f"{MAINS_GUARD_HZ:g} Hz away from 50 and 60 Hz."
        )
    return manifest

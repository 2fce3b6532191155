"""The windows of samples that a user's network or estimator is given, to train and check it on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from cogmeter.dsp.preprocessing import Preprocessor
from cogmeter.eeg import Floats, Ints
from cogmeter.electrodes import standard_name
from cogmeter.errors import UserError
from cogmeter.features import raw
from cogmeter.features.raw import RawEpochSettings, RawSignal, RawWindowSettings, Scale
from cogmeter.features.trials import Group, TrialGroups
from cogmeter.models.bundle import Model, load_model
from cogmeter.scoring.pipeline import BASELINE_SECONDS
from cogmeter.scoring.scorer import choose_layout
from cogmeter.scoring.workload import WorkloadFeatures
from cogmeter.sources.recordings import Recording, open_recording
from cogmeter.sources.recordings.recording import RecordingSource
from cogmeter.training.datasets.dataset import Dataset
from cogmeter.training.datasets.examples import FeatureSpec
from cogmeter.training.datasets.manifest import as_names
from cogmeter.training.datasets.sessions import ReadOptions, preprocess
from cogmeter.training.studies import dataset_class


@dataclass(frozen=True)
class WindowSpec:
    """Which signal a network or an estimator takes: the options of `cogmeter import-model`.

    Parameters
    ----------
    channels
        The electrodes, in the order of the input's rows. With a manifest, None takes all.
    rate_hz
        The input's sampling rate, whatever the amplifier's is.
    window_seconds
        The input has `round(window_seconds * rate_hz)` samples.
    band_hz
        The edges of the causal band-pass filter.
    scale
        `microvolts`, `volts`, or `standardised` for each electrode in each window.
    start_seconds
        Makes each window an epoch that starts this long after a marker. It may be negative.
    """

    channels: Sequence[str] | None = None
    rate_hz: float = 128
    window_seconds: float = 4
    band_hz: tuple[float, float] = (1, 40)
    scale: Scale = "microvolts"
    start_seconds: float | None = None

    @property
    def kind(self) -> str:
        """The kind of model that takes such windows."""
        return (RawWindowSettings if self.start_seconds is None else RawEpochSettings).kind

    def _electrodes(self, default: tuple[str, ...]) -> tuple[str, ...]:
        labels = default if self.channels is None else as_names(self.channels)
        names = tuple(standard_name(label) or "" for label in labels)
        if unknown := [label for label, name in zip(labels, names, strict=True) if not name]:
            raise UserError(
                f"{unknown[0][:20]!r} is no standard electrode. Give names such as Fz,Cz,Pz."
            )
        if not names or len(set(names)) < len(names):
            raise UserError("name each of the network's electrodes once, as in Fz,Cz,Pz.")
        return names

    def _settings(self) -> RawSignal:
        _check_range("rate", self.rate_hz, raw.LOWEST_RATE_HZ, raw.HIGHEST_RATE_HZ, "Hz")
        length_s, start_s = self.window_seconds, self.start_seconds
        _check_range("window", length_s, raw.SHORTEST_RAW_WINDOW_S, raw.LONGEST_RAW_WINDOW_S, "s")
        top_hz = min(self.rate_hz / 2, raw.HIGHEST_EDGE_HZ)
        low_hz, high_hz = self.band_hz if len(self.band_hz) == 2 else (math.nan, math.nan)
        if not (low_hz >= 0 and max(low_hz, raw.LOWEST_EDGE_HZ) < high_hz <= top_hz):
            raise UserError(
                f"the band is {self.band_hz}. At a rate of {self.rate_hz:g} Hz, give two rising "
                f"frequencies from 0 to {top_hz:g} Hz."
            )
        bands_hz = ((max(low_hz, raw.LOWEST_EDGE_HZ), high_hz),)
        shared = {"bands_hz": bands_hz, "rate_hz": self.rate_hz, "scale": self.scale}
        try:
            if start_s is None:
                return RawWindowSettings(**shared, window_s=length_s)
            _check_range("epoch's start", start_s, -2, 5, "s")
            _check_range("epoch's end", start_s + length_s, 0.01, 10, "s")
            return RawEpochSettings(**shared, start_s=start_s, stop_s=start_s + length_s)
        except ValidationError as error:
            first = error.errors()[0]
            name = first["loc"][0] if first["loc"] else "window"
            raise UserError(f"cannot use this {name}: {first['msg']}.") from None

    def feature_spec(self, dataset: Dataset | None = None) -> FeatureSpec:
        """Checks the values, and that each session of a `dataset` can deliver them."""
        settings = self._settings()
        channels = self._electrodes(dataset.channels if dataset else ())
        try:
            settings.check_layout(channels)
        except ValueError as error:
            raise UserError(f"{error}. Use a lower rate or a shorter window.") from None
        if dataset and (missing := [x for x in channels if x not in dataset.channels]):
            raise UserError(
                f"the recordings lack {', '.join(missing)}. Choose from "
                f"{', '.join(dataset.channels)}."
            )
        if dataset and dataset.bandwidth_hz < settings.highest_hz:
            raise UserError(
                f"the recordings hold EEG only up to {dataset.bandwidth_hz:g} Hz. Give a band "
                "that ends there or lower."
            )
        # Closer windows are almost the same, and each takes much memory.
        return FeatureSpec(settings, settings.length_s, channels, estimates_per_second=1)


def _check_range(name: str, value: float, least: float, most: float, unit: str) -> None:
    if not least <= value <= most:
        raise UserError(f"the {name} is {value:g} {unit}. Give {least:g} to {most:g} {unit}.")


@dataclass(frozen=True)
class LabelledWindows:
    """A manifest's clean windows. Neighbours overlap, so split them by person or by block.

    Parameters
    ----------
    samples
        (n, n_channels, n_samples) in float32.
    levels
        (n,): each window's index in `classes`.
    subjects
        (n,): each window's person.
    sessions, blocks
        (n,): the numbers of each window's session and block, counted through the manifest.
    classes, channels
        The names of the levels, and of the rows of a window.
    """

    samples: Floats
    levels: Ints
    subjects: NDArray[np.str_]
    sessions: Ints
    blocks: Ints
    classes: tuple[str, ...]
    channels: tuple[str, ...]


def read_windows(
    manifest: str | Path,
    windows: WindowSpec,
    *,
    classes: Sequence[str] | None = None,
    profile: str | None = None,
    montage: str | None = None,
    stream: str | None = None,
    rate_hz: float | None = None,
    n_jobs: int = -1,
) -> LabelledWindows:
    """Cuts a manifest's recordings into windows, cleaned and filtered as they will be live.

    There is one window a second, wholly inside its block, or one epoch for each marker. Those that
    would be withheld are left out.

    Parameters
    ----------
    manifest
        A CSV file with the columns path, subject, session, label, start and stop.
    windows
        The signal that the network takes.
    classes
        The labels to use, from the lowest load to the highest. By default all.
    profile, montage, stream, rate_hz
        How to open the recordings, as in `open_recording`.
    n_jobs
        The number of processes. -1 takes every core.

    Returns
    -------
    LabelledWindows
        The windows, with their classes and people.

    Raises
    ------
    UserError
        If the manifest, a recording or an option cannot be used.
    """
    options = ReadOptions.of(profile, montage, None, stream, rate_hz)
    dataset = dataset_class(windows.kind).open(manifest, options, classes and as_names(classes))
    spec = windows.feature_spec(dataset)
    [examples] = dataset.examples([spec], n_jobs)
    kept = examples[examples.is_scored]
    subjects = np.array(dataset.subjects)[kept.subject]
    places = subjects, kept.session, kept.block
    return LabelledWindows(kept.features, kept.level, *places, dataset.classes, spec.channels)


def model_inputs(
    model: Model | str | Path,
    recording: "Recording | RecordingSource",
    *,
    baseline_seconds: float = BASELINE_SECONDS,
) -> tuple[Floats, Floats]:
    """What an imported network is given when `score` plays a recording.

    Parameters
    ----------
    model
        A model from `import_model`, or its file.
    recording
        A file, an `mne.io.Raw`, or what `open_recording` gives.
    baseline_seconds
        As in `score`. Blinks and artefact limits are learnt from the baseline.

    Returns
    -------
    times_s
        (n,): the `t` of each estimate whose state is `ok`.
    samples
        (n, n_channels, n_samples) in float32.

    Raises
    ------
    UserError
        If the model is not an imported network, or cannot use the recording.
    """
    model = model if isinstance(model, Model) else load_model(model)
    settings = model.manifest.features
    if not isinstance(settings, RawSignal):
        raise UserError(f"the model '{model.name}' takes no raw windows. Give an imported network.")
    if not isinstance(recording, Recording):
        recording = open_recording(recording)
    found = list(_inputs(model, recording, baseline_seconds))
    shape = settings.shape(model.manifest.layouts[0].channels)
    samples = np.array([x for _, x in found], np.float32).reshape(-1, *shape)
    return np.array([t for t, _ in found]), samples


def _inputs(
    model: Model, recording: Recording, baseline_seconds: float
) -> Iterator[tuple[float, Floats]]:
    manifest, info = model.manifest, recording.info
    layout, placement, _ = choose_layout(model, info)
    preprocessor = Preprocessor(info, baseline_seconds, recording.mains_hz)
    hops = preprocess(recording, info.channels, preprocessor=preprocessor)
    if isinstance(settings := manifest.features, RawEpochSettings):
        groups = TrialGroups(settings, layout.channels, placement.columns)
        transform = settings.transform(layout.channels)
        markers = sorted((x for x in recording.markers if x.text in manifest.events), reverse=True)
        for hop in hops:
            due = groups.push(hop)
            while markers and markers[-1].time_s <= hop.newest_time_s:
                due += groups.mark(markers.pop())
            yield from (
                (x.marker.time_s, transform(x.trials_uv)) for x in due if isinstance(x, Group)
            )
        return
    features = WorkloadFeatures(settings, manifest.window_s, placement)
    for hop in hops:
        features.push(hop)
        if not isinstance(window := features.features(), str):
            yield hop.newest_time_s, window.astype(np.float32)

"""Computes what a report draws of the signal itself. Each kind's `Dataset.plots` chooses from it.

A function named `*_spec` says which features to extract, and the one that names it makes plot data
of those examples.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import stats
from scipy.cluster.hierarchy import linkage

from cogmeter.dsp.filters import HOP_S, HOP_SAMPLES
from cogmeter.eeg import Bools, Floats
from cogmeter.features.extractor import Band, BandSpectra, Extractor, FeatureSettings, log_ratio
from cogmeter.features.resting import BANDS_HZ, covered_regions
from cogmeter.features.steady_state import ItpcSettings, around_cz
from cogmeter.features.trials import ErpSettings, TrialSettings
from cogmeter.training.datasets.dataset import Dataset
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.recipes import cascade
from cogmeter.training.recipes.cascade import (
    characteristic_filters,
    decompose,
    reference_filters,
    unit_rows,
)
from cogmeter.training.recipes.recipe import Atom
from cogmeter.training.report.plot_types import (
    CoherenceImages,
    Components,
    Dendrograms,
    Filters,
    PlotData,
    ScalpMaps,
    Waveforms,
)

# What a workload report draws beside the figures: changes in band power, and PARAFAC atoms.

_BANDS_HZ = {"Delta": (1, 4), "Theta": (4, 8), "Alpha": (8, 13), "Beta": (13, 30)}


class _PowerChange(Extractor):
    segment_hops = 4

    def __init__(self, bands_hz: Sequence[Band], n_channels: int) -> None:
        self._spectra = BandSpectra(bands_hz, self.segment_hops * HOP_SAMPLES)
        self.n_features = len(bands_hz) * n_channels

    def summarise(self, segment_uv: Floats) -> Floats:
        return self._spectra.power(segment_uv)

    def features(self, window: Floats, baseline: Floats, usable: Bools, fullness: float) -> Floats:
        return np.asarray(log_ratio(window, baseline, usable).ravel() * 10 / np.log(10))


class _PowerSettings(FeatureSettings):
    type: Literal["power-change"] = "power-change"

    def extractor(self, n_channels: int) -> Extractor:
        return _PowerChange(self.bands_hz, n_channels)


def power_spec(dataset: Dataset) -> FeatureSpec:
    """For `band_changes`: band power's change from the baseline in dB, over 4 s, once a second."""
    bands_hz = tuple(band for band in _BANDS_HZ.values() if band[1] <= dataset.bandwidth_hz)
    return FeatureSpec(
        _PowerSettings(bands_hz=bands_hz), 4.0, dataset.channels, estimates_per_second=1
    )


def band_changes(dataset: Dataset, power: Examples) -> list[ScalpMaps]:
    """Maps how band power differs between each level and the lowest, as a mean over people.

    `power` is in `power_spec`: (n, n_bands * n_channels) in dB. A level that nobody has together
    with the lowest gets no map.
    """
    power, plots = power[power.is_scored], []
    names = [f"{name}, {low}–{high} Hz" for name, (low, high) in _BANDS_HZ.items()]
    for level, label in enumerate(dataset.classes[1:], 1):
        changes_db = []
        for subject in np.unique(power.subject):
            low, high = ((power.subject == subject) & (power.level == x) for x in (0, level))
            if low.any() and high.any():
                changes_db.append(power.features[high].mean(0) - power.features[low].mean(0))
        if changes_db:
            maps = np.mean(changes_db, axis=0).reshape(-1, len(dataset.channels))
            plots.append(
                ScalpMaps(
                    f"Change in power from {dataset.classes[0]} to {label}",
                    "The mean over people. Load tends to raise frontal theta and lower posterior "
                    "alpha; delta at the forehead suggests eyes, and beta at the rim muscle.",
                    dataset.channels,
                    dict(zip(names, maps, strict=False)),
                    "dB",
                )
            )
    return plots


def components(
    recipe: str, atoms: Sequence[Atom], dataset: Dataset, examples: Examples
) -> Components:
    """Atoms fitted on all `examples`, with their time course in the session with most signal."""
    number = int(np.bincount(examples.session, examples.is_scored).argmax())
    shown, session = examples[examples.session == number], dataset.sessions[number]
    courses: list[Floats] = [np.full(len(shown), np.nan) for _ in atoms]
    for course, atom in zip(courses, atoms, strict=True):
        course[shown.is_scored] = atom.loading(shown.features[shown.is_scored])
    return Components(
        f"Atoms of {recipe}",
        "Fitted on all recordings for this picture only; each fold fitted its own. The time "
        f"course is of {session.subject}, session {session.name}, with its blocks end to end.",
        dataset.channels,
        [atom.scalp for atom in atoms],
        [(atom.frequencies_hz, atom.spectrum) for atom in atoms],
        courses,
        np.arange(len(shown)) * HOP_S,
        shown.level,
        dataset.classes,
    )


# What reports on marker-locked models draw: averaged ERPs, and phase coherence images.

_ERP_HZ = 20.0
_BEFORE_S = 0.1
_N_ELECTRODES = 4
_ENOUGH_PEOPLE = 5  # for an interval over people that is narrow enough to read
_N_TIMES = 48


def erp_spec(dataset: Dataset, recipe: TrialSettings) -> FeatureSpec:
    """The features that `averaged_erps` needs: the plain waveform, whatever the recipe uses.

    The epoch is the recipe's, made to begin before the marker if it does not.
    """
    settings = ErpSettings(
        bands_hz=((0.5, min(_ERP_HZ, dataset.bandwidth_hz)),),
        start_s=min(recipe.start_s, -_BEFORE_S),
        stop_s=recipe.stop_s,
        step=2,
    )
    return FeatureSpec(settings, 0.0, dataset.channels)


def coherence_spec(dataset: Dataset, recipe: TrialSettings) -> FeatureSpec:
    """For `coherence_images`: phase coherence around Cz, with the recipe's epoch and groups."""
    shared = recipe.model_dump(include=set(TrialSettings.model_fields))
    return FeatureSpec(ItpcSettings(**shared, n_times=_N_TIMES), 0.0, around_cz(dataset.channels))


def averaged_erps(spec: FeatureSpec, dataset: Dataset, trials: Examples) -> list[Waveforms]:
    """Averages each class's response, at the electrodes where the classes differ most.

    `trials` are in `erp_spec`: (n_trials, n_channels, n_times) in µV. It gives one plot, or none if
    too few are usable.
    """
    assert isinstance(spec.settings, ErpSettings)
    times_s, classes = spec.settings.times_s, _by_class(dataset, trials, fewest=2)
    if not classes:
        return []
    over_people = min(map(len, classes.values())) >= _ENOUGH_PEOPLE
    means_uv, margins_uv = np.stack(
        [
            mean_and_margin(
                [x - x[..., times_s < 0].mean(-1, keepdims=True) for x in y], over_people
            )
            for y in classes.values()
        ],
        axis=1,
    )
    contrast = means_uv.var(axis=0).sum(axis=-1) / ((margins_uv**2).sum(axis=(0, 2)) + 1e-12)
    shown = np.argsort(-contrast)[:_N_ELECTRODES]
    spread = "over people" if over_people else "over trials, so they hold for these people only"
    return [
        Waveforms(
            "Averaged responses",
            f"At the electrodes where the classes differ most, below {spec.settings.highest_hz:g} "
            "Hz and less the mean before the marker. Each person weighs the same. Shaded bands "
            f"are 95% intervals {spread}.",
            tuple(spec.channels[index] for index in shown),
            {name: sum(map(len, people)) for name, people in classes.items()},
            times_s,
            means_uv[:, shown],
            margins_uv[:, shown],
        )
    ]


def mean_and_margin(people: list[Floats], over_people: bool) -> Floats:
    """From each person's (n_trials, ...) to (2, ...): the mean of their means, and a margin.

    The margin is half of the 95% interval, over people or else over these people's trials.
    """
    means = np.array([trials.mean(axis=0) for trials in people])
    if over_people:
        variance, freedom = means.var(axis=0, ddof=1) / len(people), len(people) - 1
    else:
        variance = sum(x.var(axis=0, ddof=1) / len(x) for x in people) / len(people) ** 2
        freedom = sum(len(x) - 1 for x in people)
    return np.array([means.mean(axis=0), stats.t.ppf(0.975, freedom) * np.sqrt(variance)])


def coherence_images(
    spec: FeatureSpec, dataset: Dataset, groups: Examples
) -> list[CoherenceImages]:
    """Averages each class's image of phase coherence over groups, electrodes and people.

    `groups` are in `coherence_spec`: (n_groups, n_channels, n_frequencies, n_times), from 0 to 1.
    It gives one plot, or none if no group is usable.
    """
    settings, classes = spec.settings, _by_class(dataset, groups, fewest=1)
    assert isinstance(settings, ItpcSettings)
    if not classes:
        return []
    chance = np.sqrt(np.pi / (4 * settings.n_trials))  # the mean length of a random walk
    return [
        CoherenceImages(
            "Inter-trial phase coherence",
            f"Within groups of up to {settings.n_trials} trials, averaged over groups, people and "
            f"{' '.join(spec.channels)}. The same phase in every trial gives 1, and random phases "
            f"give about {chance:.2f} in a full group, where the scale starts. A steady-state "
            "response is a level stripe; jitter in the stimulus's onset wipes it out.",
            {name: np.mean([x.mean(axis=(0, 1)) for x in y], 0) for name, y in classes.items()},
            settings.frequencies_hz,
            settings.times_s,
            float(chance),
        )
    ]


def _by_class(dataset: Dataset, examples: Examples, fewest: int) -> dict[str, list[Floats]]:
    """For each class, the features of each person who has `fewest` scored examples of it."""
    classes: dict[str, list[Floats]] = {}
    for level, name in enumerate(dataset.classes):
        for subject in np.unique(examples.subject):
            rows = examples.is_scored & (examples.level == level) & (examples.subject == subject)
            if rows.sum() >= fewest:
                classes.setdefault(name, []).append(examples.features[rows])
    return classes


# What a report draws of resting sittings: the cascade's filters, and how the bands cluster.

_CLUSTERING_RANK = 2


def regional_spec(dataset: Dataset, recipe_spec: FeatureSpec) -> FeatureSpec:
    """For `filters_and_dendrograms`: relative power, with the recipe's electrodes and window."""
    return FeatureSpec(
        cascade.features(dataset.bandwidth_hz), recipe_spec.window_s, recipe_spec.channels
    )


def filters_and_dendrograms(
    spec: FeatureSpec, dataset: Dataset, examples: Examples
) -> list[PlotData]:
    """A `Filters` for each step, and then one `Dendrograms` of the bands, fitted on everybody.

    `examples` are in `regional_spec`: (n_sittings, n_bands, n_regions). There is no plot if a group
    has fewer than two usable sittings.
    """
    examples, classes = examples[examples.is_scored], dataset.classes
    if np.bincount(examples.level, minlength=len(classes)).min() < 2:
        return []
    tensor = examples.features.astype(float)
    bands = tuple(BANDS_HZ)[: tensor.shape[1]]
    regions = tuple(name.replace("_", " ") for name in covered_regions(spec.channels))
    names = [(classes[0], classes[1] if len(classes) == 2 else "the others"), classes[1:]]
    plots: list[PlotData] = []
    for (rows, sides), own in zip(cascade.questions(examples.level), names, strict=False):
        found = characteristic_filters(tensor[rows])
        found = unit_rows(found).reshape(found.shape)
        plots.append(
            Filters(
                f"Filters for {' against '.join(own)}",
                "Above, each group's mean relative power: the reference filters. Below, the "
                f"characteristic filters of a PARAFAC whose rank, {len(found)}, was chosen by core "
                "consistency. These are of everybody; each fold made its own.",
                dict(zip(own, reference_filters(tensor[rows], sides), strict=True)),
                found,
                bands,
                regions,
            )
        )
    plots.append(
        Dendrograms(
            "How the bands cluster",
            "Bands that join low have like loadings in a two-component PARAFAC of that group "
            "alone. A small group gives an unsteady tree.",
            {name: _band_tree(tensor[examples.level == x]) for x, name in enumerate(classes)},
            bands,
        )
    )
    return plots


def _band_tree(tensor: Floats) -> Floats:
    loadings = decompose(tensor, min(_CLUSTERING_RANK, *tensor.shape))[1]
    return np.asarray(linkage(loadings / np.linalg.norm(loadings, axis=0), "average"))

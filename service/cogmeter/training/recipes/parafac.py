"""Logistic regression on the loadings of PARAFAC atoms, of power or of coherence.

An atom is a spectrum with a map. The map is over sites: electrodes for power, and pairs of
electrodes for coherence.

Each example holds the mean of the 2 s epochs in its window, and then the newest epoch alone.
Fitting stacks newest epochs that share no sample into a tensor of time, frequency and site, which
TensorLy decomposes from a fixed seed. Live, the window is projected on the fixed atoms.

The authors' slides give no tapers, number of atoms or classifier, so those are our choices. Other
differences:

- Values are changes from the baseline, so that one set of atoms serves several sessions. Atoms
  therefore have signs.
- Loadings are means over a window, since one epoch is too noisy to act on.
- Only the tensor's leading components over time are decomposed, so that fitting stays quick.

References
----------
Rosipal, Trejo and Nunez 2009, "Application of multi-way EEG decomposition for cognitive workload
monitoring".
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.extmath import randomized_svd
from tensorly.decomposition import parafac

from cogmeter.dsp.filters import HOP_S
from cogmeter.eeg import Floats, Ints
from cogmeter.errors import UserError
from cogmeter.features.multitaper import EPOCH_HOPS, MultitaperSettings
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.evaluation.splits import Fold
from cogmeter.training.export import Graph, class_logits
from cogmeter.training.recipes.recipe import (
    Atom,
    Fitted,
    Recipe,
    bands_within,
    choose,
    log_loss,
    logistic,
)

# Below 4 Hz lie the eyes and above 30 Hz the muscles.
_LOWEST_HZ, _HIGHEST_HZ = 4, 31
_ATOM_COUNTS = (2, 4, 6, 8)
_DEFAULT_ATOM_COUNT = 4
_TIME_COMPONENTS = 32
_RIDGE = 1e-3  # keeps two atoms from growing without bound while they cancel
_PENALTY = 0.01


def separate_epochs(examples: Examples) -> Ints:
    """The indices of the rows whose newest epochs are clean and share no sample.

    The first half of the features is the window, and the second its newest epoch.
    """
    has_epoch = np.any(np.hsplit(examples.features, 2)[1], axis=1)
    rows, free_from_s = [], dict.fromkeys(examples.block, 0.0)
    for row in np.flatnonzero(has_epoch):
        if examples.elapsed_s[row] >= free_from_s[examples.block[row]]:
            free_from_s[examples.block[row]] = examples.elapsed_s[row] + EPOCH_HOPS * HOP_S
            rows.append(row)
    return np.array(rows, int)


def compress(tensor: Floats) -> Floats:
    """Keeps a tensor's leading components over time, so that fitting does not grow with its length.

    From (n_epochs, n_bands, n_sites) to (n_components, n_bands, n_sites), with a norm of one. The
    last two modes keep their atoms.
    """
    unfolded = tensor.reshape(len(tensor), -1)
    n_components = min(_TIME_COMPONENTS, *unfolded.shape)
    _, sizes, patterns = randomized_svd(unfolded, n_components, n_iter=3, random_state=0)
    core = (sizes / np.linalg.norm(sizes))[:, None] * patterns
    return np.asarray(core, float).reshape(-1, *tensor.shape[1:])


def decompose(tensor: Floats, n_atoms: int) -> tuple[Floats, Floats]:
    """Finds atoms by PARAFAC, with alternating least squares.

    `tensor` is (n_epochs, n_bands, n_sites), or that after `compress`. Returns unit spectra
    (n_atoms, n_bands) and maps (n_atoms, n_sites), the strongest atom first. After Rosipal, Trejo
    and Nunez 2009, "Application of multi-way EEG decomposition for cognitive workload monitoring".
    """
    _, factors = parafac(
        tensor, n_atoms, n_iter_max=150, init="random", tol=1e-6, l2_reg=_RIDGE, random_state=0
    )
    sizes = np.maximum([np.linalg.norm(factor, axis=0) for factor in factors], 1e-300)
    order = np.argsort(-sizes.prod(axis=0))
    spectra, maps = ((factors[mode] / sizes[mode]).T[order] for mode in (1, 2))
    return _peak_upwards(spectra), _peak_upwards(maps)


def projection(spectra: Floats, maps: Floats) -> Floats:
    """The matrix that takes a flattened epoch to its least-squares loadings on fixed atoms.

    It is (n_bands * n_sites, n_atoms). The atoms, and the method's source, are those of
    `decompose`.
    """
    atoms = (spectra[:, :, None] * maps[:, None, :]).reshape(len(spectra), -1)
    return np.asarray(np.linalg.pinv(atoms, rcond=1e-3))


def _peak_upwards(rows: Floats) -> Floats:
    return np.asarray(rows * np.where(rows.max(axis=1) < -rows.min(axis=1), -1, 1)[:, None])


def _loadings(weights: Floats, features: Floats) -> Floats:
    """The loadings of the window, which is the first half of the features."""
    return np.asarray(features[:, : len(weights)] @ weights)


def _epoch_tensor(examples: Examples, n_bands: int) -> Floats:
    rows = separate_epochs(examples)
    if not len(rows):
        raise UserError(
            "the recordings hold no clean 2 s epoch to decompose. Run `cogmeter score` on them "
            "to see why, and record more."
        )
    epochs = np.hsplit(examples.features, 2)[1][rows]
    epochs *= np.sqrt(examples.weights()[rows, None])
    return compress(epochs.reshape(len(rows), n_bands, -1))


def _classify(examples: Examples, spectra: Floats, maps: Floats) -> tuple[Floats, Any]:
    """The projection, scaled to loadings of like size, and the regression on those."""
    weights = projection(spectra, maps).astype(np.float32)
    loadings = _loadings(weights, examples.features).astype(float)
    size = np.maximum(np.sqrt(examples.weights() @ loadings**2), 1e-6)
    return weights / size, logistic(loadings / size, examples, _PENALTY)


def _fit(examples: Examples, spec: FeatureSpec) -> Fitted:
    settings = spec.settings
    assert isinstance(settings, MultitaperSettings)
    middles_hz = settings.edges_hz[:-1] + settings.step_hz / 2

    def held_out(fold: Fold) -> Iterator[Floats]:
        training, tested = examples[fold.train], examples.features[fold.test]
        tensor = _epoch_tensor(training, len(middles_hz))
        for count in _ATOM_COUNTS:
            weights, regression = _classify(training, *decompose(tensor, count))
            yield regression.predict_proba(_loadings(weights, tested))

    n_atoms = choose(examples, _ATOM_COUNTS, _DEFAULT_ATOM_COUNT, held_out, log_loss)
    spectra, maps = decompose(_epoch_tensor(examples, len(middles_hz)), n_atoms)
    weights, regression = _classify(examples, spectra, maps)
    graph = Graph(examples.features.shape[1])
    window = graph.apply("Slice", Graph.INPUT, *map(graph.constant, ([0], [len(weights)], [1])))
    slopes, bias = class_logits(regression)
    logits = graph.affine(graph.apply("MatMul", window, graph.constant(weights)), slopes, bias)
    scalps = maps @ _electrodes_of_sites(settings, spec.channels)
    return Fitted(
        graph.finish(logits, len(bias)),
        lambda features: regression.predict_proba(_loadings(weights, features)),
        notes=tuple(_notes(settings, spec.channels, middles_hz[spectra.argmax(axis=1)])),
        atoms=tuple(
            Atom(scalp, middles_hz, spectrum, partial(_loadings, column))
            for scalp, spectrum, column in zip(scalps, spectra, weights.T, strict=True)
        ),
    )


def _electrodes_of_sites(settings: MultitaperSettings, channels: tuple[str, ...]) -> Floats:
    """(n_sites, n_channels), where a site is an electrode or a pair of them."""
    selected = np.eye(len(channels))[settings.select(channels)]
    first, second = np.triu_indices(len(selected), 1)
    return np.asarray(selected[first] + selected[second] if settings.is_coherence else selected)


def _notes(
    settings: MultitaperSettings, channels: tuple[str, ...], peaks_hz: Floats
) -> Iterator[str]:
    peaks = ", ".join(f"{hz:g}" for hz in peaks_hz)
    yield f"{len(peaks_hz)} PARAFAC atoms, whose spectra peak at {peaks} Hz."
    selected = [channels[index] for index in settings.select(channels)]
    if len(selected) < len(channels):
        yield f"Coherence is taken between these electrodes only: {' '.join(selected)}."


def _range_hz(step_hz: int, bandwidth_hz: float) -> tuple[tuple[float, float]]:
    steps = [(low, low + step_hz) for low in range(_LOWEST_HZ, _HIGHEST_HZ, step_hz)]
    return ((_LOWEST_HZ, bands_within(steps, bandwidth_hz)[-1][1]),)


def _power(bandwidth_hz: float) -> MultitaperSettings:
    return MultitaperSettings(
        type="multitaper-power", bands_hz=_range_hz(1, bandwidth_hz), step_hz=1, time_bandwidth=2
    )


def _coherence(bandwidth_hz: float) -> MultitaperSettings:
    # The coherence of one epoch needs more tapers, and five of them blur it over 3 Hz.
    bands_hz = _range_hz(3, bandwidth_hz)
    return MultitaperSettings(
        type="multitaper-coherence", bands_hz=bands_hz, step_hz=3, time_bandwidth=3
    )


PSD = Recipe(window_s=9.5, features=_power, fit=_fit)
COHERENCE = Recipe(window_s=9.5, features=_coherence, fit=_fit)

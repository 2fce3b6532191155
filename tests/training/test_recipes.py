"""The published recipes, from training through a bundle to live estimates."""

import io
from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pytest

from cogmeter.dsp.preprocessing import Preprocessor
from cogmeter.eeg import SignalInfo
from cogmeter.errors import UserError
from cogmeter.models.bundle import Model, load_model
from cogmeter.models.card import card
from cogmeter.models.layouts import place
from cogmeter.scoring.workload import WorkloadFeatures
from cogmeter.training.datasets.examples import FeatureSpec
from cogmeter.training.datasets.sessions import ReadOptions
from cogmeter.training.datasets.workload import WorkloadDataset
from cogmeter.training.recipes import load_recipe, parafac
from cogmeter.training.recipes.parafac import compress, decompose, projection, separate_epochs
from cogmeter.training.recipes.spectral_lda import rank_terms, with_constant
from cogmeter.training.recipes.workload import mirrored_columns
from cogmeter.training.train import train
from support.recipes import by_tier
from support.signals import EIGHT, loads, messages_for, simulate, write_edf, write_study

NAMES = ("spectral-lda", "parafac-psd", "parafac-coherence", "mdm", "tangent", "wsst", "plain")
NAMES += ("workload-tt", "workload-dense")


@pytest.fixture(autouse=True)
def _two_atom_counts(monkeypatch):
    """Still a choice for the inner folds, and far quicker than all four."""
    monkeypatch.setattr(parafac, "_ATOM_COUNTS", (2, 4))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    study = write_study(tmp_path_factory.mktemp("two-levels"))
    channels = {"wsst": "Fp1,C3,O1,O2"}  # Its transform takes long for each electrode.
    return cache(lambda x: train(study, x, channels=channels.get(x), validate=False, n_jobs=1))


@pytest.fixture(scope="module")
def three_levels(tmp_path_factory):
    """Each recipe's examples and view, as if from a device that delivers 40 Hz."""
    study = write_study(tmp_path_factory.mktemp("three-levels"), levels=("low", "medium", "high"))
    specs = [
        FeatureSpec(x.features(40), x.window_s, ("Fp1", "O1") if name == "wsst" else EIGHT, 1)
        for name, x in zip(NAMES, map(load_recipe, NAMES), strict=True)
    ]
    examples = WorkloadDataset.open(study, ReadOptions()).examples(specs, 1)
    return {n: (x[x.is_scored], spec) for n, x, spec in zip(NAMES, examples, specs, strict=True)}


@pytest.mark.full
@pytest.mark.parametrize("n_levels", [2, 3])
@pytest.mark.parametrize("name", NAMES)
def test_the_export_agrees_with_the_fitted_estimator(three_levels, name, n_levels):
    examples, spec = three_levels[name]
    fitted = load_recipe(name).fit(
        examples[(examples.session == 0) & (examples.level < n_levels)], spec
    )
    unseen = examples.features[examples.session == 1]
    expected = fitted.predict(unseen)
    assert expected.shape == (len(unseen), n_levels)
    assert np.ptp(expected[:, 0]) > 0.01
    assert fitted.classifier().probabilities(unseen) == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("is_dead", [False, True])
@pytest.mark.parametrize("name", by_tier(NAMES))
def test_a_saved_model_follows_load_in_a_new_session(trained, tmp_path, name, is_dead):
    trained(name).save(tmp_path / "ann.cogmodel")
    samples = simulate(62, seed=7, load=lambda t: t > 37)
    if is_dead:
        samples[:, EIGHT.index("C3")] = 0
    messages = messages_for(
        samples, model=load_model(tmp_path / "ann.cogmodel"), baseline_seconds=12
    )
    assert loads(messages, 22, 37).mean() < 0.5 < loads(messages, 47).mean()


@pytest.mark.full
def test_coherence_on_a_large_cap_keeps_to_the_ten_twenty_sites(tmp_path):
    rows = ("F", "FC", "C", "CP", "P")
    cap = ["Fp1", "Fp2", "F7", "F8", "T7", "T8", "P7", "P8", "O1", "O2"]
    cap += [row + place for row in rows for place in "z123456"]
    samples = simulate(42, cap, load=lambda t: t > 27)
    write_edf(tmp_path / "cap.edf", samples, cap)
    (tmp_path / "cap.csv").write_text(
        "path,subject,session,label,start,stop\n"
        "cap.edf,a,1,baseline,0,12\ncap.edf,a,1,low,12,27\ncap.edf,a,1,high,27,42\n"
    )
    model = train(tmp_path / "cap.csv", "parafac-coherence", validate=False, n_jobs=1)
    model.save(tmp_path / "cap.cogmodel")
    assert "only: Fp1 Fp2 F7 F8 T7 T8 P7 P8 O1 O2 Fz F3 F4 Cz C3 C4 Pz P3 P4." in card(
        model.manifest
    )
    messages = messages_for(samples, cap, model=load_model(tmp_path / "cap.cogmodel"))
    assert loads(messages, 20, 27).mean() < loads(messages, 36).mean()


@pytest.mark.full
def test_dropped_bands_and_chosen_features_are_named(three_levels):
    examples, spec = three_levels["spectral-lda"]
    features = np.random.default_rng(0).standard_normal(examples.features.shape)
    features[:, (5 + 2) * 8 + EIGHT.index("O1")] += 20 * examples.level
    dropped, chosen = (
        load_recipe("spectral-lda").fit(replace(examples, features=features), spec).notes
    )
    assert "lower gamma (30-45 Hz), upper gamma (55-90 Hz)" in dropped
    assert chosen.endswith(": relative alpha at O1.")


def test_the_ranking_is_forward_least_squares_over_all_products():
    random = np.random.default_rng(0)
    factors, weights = with_constant(random.standard_normal((60, 6))), random.uniform(1, 5, 60)
    target = factors[:, 2] * factors[:, 5] + 0.5 * factors[:, 3] + random.standard_normal(60)

    def misfit(terms):
        design = np.array([factors[:, a] * factors[:, b] for a, b in [(0, 0), *terms]]).T
        return np.linalg.lstsq(design * weights[:, None] ** 0.5, target * weights**0.5)[1][0]

    expected = []
    for _ in range(8):
        rest = [term for term in combinations(range(7), 2) if term not in expected]
        expected.append(min(rest, key=lambda term: misfit([*expected, term])))
    assert np.array_equal(rank_terms(factors, target, weights, 8), expected)
    assert len(rank_terms(factors[:4], target[:4], weights[:4], 8)) == 3


def test_parafac_recovers_planted_atoms_and_their_time_courses():
    random = np.random.default_rng(0)
    courses, spectra, maps = (random.standard_normal((3, n)) for n in (300, 12, 8))
    tensor = np.einsum("at,af,as->tfs", courses, spectra, maps)
    tensor += 0.1 * random.standard_normal(tensor.shape)
    found = decompose(compress(tensor), 3)
    loadings = tensor.reshape(300, -1) @ projection(*found)
    for planted, fitted in zip((spectra, maps, courses), (*found, loadings.T), strict=True):
        assert abs(np.corrcoef(planted, fitted)[:3, 3:]).max(axis=1).min() > 0.99


@pytest.mark.full
@pytest.mark.parametrize("name", ["parafac-psd", "parafac-coherence"])
def test_atoms_are_repeatable_and_come_from_separate_epochs(three_levels, name):
    examples, spec = three_levels[name]
    epochs = examples[separate_epochs(examples)]
    assert np.diff(epochs.elapsed_s)[np.diff(epochs.block) == 0].min() == 2
    fitted, again = (load_recipe(name).fit(examples, spec) for _ in range(2))
    assert fitted.graph == again.graph
    atom = fitted.atoms[0]
    assert (len(atom.scalp), len(atom.spectrum)) == (len(EIGHT), len(atom.frequencies_hz))
    assert atom.loading(examples.features).shape == (len(examples),)


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


CENTROIDS = np.tile(np.eye(8), (2, 4, 1, 1))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "missing"),
        (b"not an array", "npy format"),
        (npy(CENTROIDS)[:-8], "float64 with shape"),
        (npy(CENTROIDS[:1]), "float64 with shape"),
        (npy(CENTROIDS.astype(object)), "float64 with shape"),
        (npy(CENTROIDS * np.nan), "positive definite"),
        (npy(-CENTROIDS), "positive definite"),
        (npy(CENTROIDS + np.eye(8, k=1)), "symmetric"),
    ],
    ids=["absent", "text", "cut", "shape", "pickle", "nan", "negative", "lopsided"],
)
def test_bad_centroids_are_refused(trained, tmp_path, content, cause):
    model = trained("mdm")
    members = {"all.onnx": model.members["all.onnx"], **({"all.npy": content} if content else {})}
    Model(model.manifest, members).save(tmp_path / "bad.cogmodel")
    with pytest.raises(UserError, match=f"not a usable model bundle: .*{cause}"):
        load_model(tmp_path / "bad.cogmodel")


@pytest.mark.full
@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("parafac-psd", {"bands_hz": ((1.0, 128.0),)}, "1 to 64 steps"),
        ("parafac-psd", {"time_bandwidth": 10**6}, "time_bandwidth"),
        ("parafac-psd", {"step_hz": 0}, "step_hz"),
        ("mdm", {"bands_hz": ((4.0, 8.0),) * 17}, "bands_hz"),
    ],
)
def test_feature_sizes_are_bounded(trained, tmp_path, name, change, cause):
    model = trained(name)
    features = model.manifest.features.model_copy(update=change)
    manifest = model.manifest.model_copy(update={"features": features})
    Model(manifest, model.members).save(tmp_path / "bad.cogmodel")
    with pytest.raises(UserError, match=cause):
        load_model(tmp_path / "bad.cogmodel")


def test_the_population_features_are_the_same_for_any_reference_and_mirror_with_the_head():
    samples = simulate(25, load=lambda t: t > 12)
    spec = FeatureSpec(load_recipe("workload").features(100), 9.5, EIGHT)

    def features(samples_uv):
        tracker = WorkloadFeatures(spec.settings, spec.window_s, place(EIGHT, EIGHT))
        preprocessor = Preprocessor(SignalInfo(EIGHT, 250), 10, None)
        for hop in preprocessor.push(samples_uv, np.arange(len(samples_uv)) / 250):
            tracker.push(hop)
        return tracker.features()

    usual = features(samples)
    assert np.abs(usual).max() > 0.5
    assert features(samples - 0.7 * samples[:, [2]]) == pytest.approx(usual, abs=1e-6)
    swapped = features(samples[:, [1, 0, 3, 2, 5, 4, 7, 6]])
    assert swapped[mirrored_columns(spec)] == pytest.approx(usual, abs=1e-6)
    assert mirrored_columns(FeatureSpec(spec.settings, 9.5, EIGHT[:3])) is None

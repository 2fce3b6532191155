"""A user's scikit-learn estimators, in `train` and `evaluate`."""

import numpy as np
import pytest
from mne.decoding import Vectorizer
from onnx import ModelProto, helper
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.calibration import CalibratedClassifierCV
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LinearRegression, RidgeClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import cogmeter
from cogmeter import UserError, WindowSpec
from cogmeter.models.card import card
from cogmeter.models.graph_check import check_graph
from cogmeter.training import own_classifier
from cogmeter.training.datasets.dataset import Dataset
from cogmeter.training.datasets.examples import Examples, FeatureSpec
from cogmeter.training.recipes import load_recipe
from support.signals import loads, messages_for, simulate, write_study
from support.studies import write_oddball

FOREST = RandomForestClassifier(5, random_state=0)
LDA = LinearDiscriminantAnalysis("lsqr", "auto")
SVM = make_pipeline(StandardScaler(), SVC())


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"), sessions=1)


def made_up(n_classes, shape, seed):
    rows = np.arange(150)
    level = np.minimum(rows % 5, n_classes - 1)
    features = np.random.default_rng(seed).standard_normal((*shape, 150)) + level
    zeros = rows * 0
    return Examples(np.moveaxis(features, -1, 0), zeros == 0, level, rows // 50, zeros, rows, zeros)


def fit(estimator, name="plain", n_classes=2):
    recipe = own_classifier.with_classifier(load_recipe(name), estimator, exports=True)
    spec = FeatureSpec(recipe.features(50), 9.5, ("Fz", "Cz", "Pz"))
    shape = spec.settings.shape(spec.channels)
    examples = made_up(n_classes, shape, 0)
    return recipe.fit(examples, spec), made_up(n_classes, shape, 1)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    "estimator",
    [
        *(FOREST, SVM, LDA, GradientBoostingClassifier(n_estimators=3, random_state=0)),
        make_pipeline(SelectKBest(k=5), RidgeClassifier()),
        CalibratedClassifierCV(SVC(), cv=2, ensemble=False),
    ],
    ids=own_classifier.name_of,
)
def test_the_graph_agrees_with_the_estimator_on_new_examples(estimator, n_classes):
    fitted, new = fit(estimator, n_classes=n_classes)
    found = fitted.classifier().probabilities(new.features)
    assert found == pytest.approx(fitted.predict(new.features), abs=1e-3)
    assert np.mean(found.argmax(axis=1) == new.level) > 0.6
    assert not hasattr(estimator, "classes_")


@pytest.mark.parametrize("name", ["erp", "assr", "rest"])
def test_the_features_of_every_kind(name):
    fitted, new = fit(RidgeClassifier(), name)
    found = fitted.classifier().probabilities(new.features)
    assert np.mean(found.argmax(axis=1) == new.level) > 0.8


@pytest.mark.parametrize(("recipe", "estimator"), [("workload", FOREST), ("tangent", SVM)])
def test_from_train_to_the_pipeline(study, tmp_path, recipe, estimator):
    options = {"classifier": estimator, "validate": recipe == "workload", "n_jobs": 1}
    cogmeter.train(study, recipe, **options).save(tmp_path / "own.cogmodel")
    model = cogmeter.load_model(tmp_path / "own.cogmodel")
    assert f"classifier {own_classifier.name_of(estimator)}" in card(model.manifest)
    messages = messages_for(simulate(42, load=lambda t: t > 25), model=model)
    assert np.mean(loads(messages, 15, 25)) + 0.2 < np.mean(loads(messages, 36))


def test_mistakes_show_before_features_are_extracted(study, monkeypatch):
    monkeypatch.delattr(Dataset, "examples_by_session")
    for estimator, cause in [
        (KNeighborsClassifier(), "KNeighborsClassifier cannot be converted"),
        (LinearRegression(), "not a scikit-learn classifier"),
        (SVC, "not a scikit-learn classifier"),
    ]:
        with pytest.raises(UserError, match=cause):
            cogmeter.train(study, "plain", classifier=estimator)
    with pytest.raises(UserError, match="leave out start_seconds"):
        cogmeter.evaluate(
            study, "plain", estimators={"a": SVM}, windows=WindowSpec(start_seconds=0)
        )
    monkeypatch.setattr(own_classifier, "find_spec", lambda _: None)
    with pytest.raises(UserError, match=r"pip install .*skl2onnx"):
        cogmeter.train(study, "plain", classifier=FOREST)


def test_a_wrong_export_is_refused(monkeypatch):
    monkeypatch.setattr(own_classifier, "_is_binary_lda", lambda _: False)
    with pytest.raises(UserError, match="would be off"):
        fit(LDA)


def test_a_pipeline_for_raw_windows_is_sent_to_estimators():
    with pytest.raises(UserError, match="estimators="):
        fit(make_pipeline(Covariances("oas"), TangentSpace(), LDA))


def test_estimators_stand_beside_the_recipes(study):
    riemann = make_pipeline(Covariances("oas"), TangentSpace(), LDA)
    options = {"classifier": KNeighborsClassifier(), "estimators": {"riemann": riemann}}
    evaluation = cogmeter.evaluate(study, "plain", "block", **options, permutations=19, n_jobs=1)
    assert list(evaluation.results) == ["plain", "plain+KNeighborsClassifier", "riemann"]
    assert len({frozenset(x.predictions.block) for x in evaluation.results.values()}) == 1
    assert evaluation.results["riemann"].figures.auc > 0.8
    assert "riemann got raw windows of 4 s" in cogmeter.html_report(evaluation)


@pytest.mark.full
def test_an_estimator_on_epochs(tmp_path):
    options = {"estimators": {"lda": make_pipeline(Vectorizer(), LDA)}, "n_jobs": 1}
    evaluation = cogmeter.evaluate(
        write_oddball(tmp_path, channels=("Cz", "Pz")), "erp", "session", **options
    )
    ours, theirs = evaluation.results.values()
    assert np.array_equal(ours.predictions.truth, theirs.predictions.truth)
    assert theirs.figures.auc > 0.65


@pytest.mark.parametrize(
    ("estimator", "attribute", "change", "cause"),
    [
        (FOREST, "nodes_truenodeids", lambda x: [0, *x[1:]], "branches"),
        (FOREST, "nodes_truenodeids", lambda x: [2**40, *x[1:]], "branches"),
        (FOREST, "nodes_falsenodeids", lambda x: [1, *x[1:]], "branches"),
        (FOREST, "nodes_featureids", lambda x: [12, *x[1:]], "inputs"),
        (FOREST, "nodes_values", lambda x: x[1:], "lists"),
        (FOREST, "nodes_treeids", lambda x: [*x[:-1], 99], "trees"),
        (FOREST, "class_ids", lambda x: [2, *x[1:]], "leaves"),
        (FOREST, "class_nodeids", lambda x: [0, *x[1:]], "leaves"),
        (SVM, "vectors_per_class", lambda x: [2**30, x[1]], "weights"),
        (SVM, "vectors_per_class", lambda x: [-1, sum(x) + 1], "vectors"),
        (SVM, "scale", lambda x: x[1:], "weights"),
        (LDA, "coefficients", lambda x: x[1:], "weights"),
    ],
)
def test_damaged_ml_operators_are_refused(estimator, attribute, change, cause):
    model = ModelProto.FromString(fit(estimator)[0].graph)
    [found] = [x for node in model.graph.node for x in node.attribute if x.name == attribute]
    found.CopyFrom(helper.make_attribute(attribute, change(helper.get_attribute_value(found))))
    with pytest.raises(ValueError, match=f"impossible {cause}"):
        check_graph(model.SerializeToString(), (12,))

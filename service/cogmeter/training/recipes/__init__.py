"""The registry. A recipe's module is imported only when the recipe is used.

To add a recipe (`plain.py` is the shortest example):

1. Write a module here with a `Recipe`: a function from the device's bandwidth to feature settings,
   `fit`, and its `kind` unless that is `workload`. `settable` names what `--set` may change.
2. In `fit`, weigh examples by `Examples.weights()` and make choices with `choose` from `recipe.py`.
   Return a `Fitted` with the graph, built with `export.Graph`, and a `predict` that uses the
   library's estimator.
3. Add a line to `RECIPES`. For a workload recipe, also add its name to `NAMES` in
   `tests/training/test_recipes.py`, which checks the export and scores it live.

For a new kind of feature, subclass one of these in `features/`: `FeatureSettings` and `Extractor`
for workload, `TrialSettings` for epochs, or `RestSettings` for sittings. Add the settings to
`FEATURE_TYPES` in `models/manifest.py`. Features fit nothing, since they are computed once ahead of
the folds. Bound every size in the settings, because they are read from untrusted bundles.

The published workload methods share these rules:

- Features are changes from the session's baseline, which cancels electrode gain and much of what
  differs between people. Only earlier samples are used.
- An electrode that is left out, and any pair that it is in, follows the mean change of the others.
- Scaling, feature choice, atoms and means are fitted on a fold's training examples alone. Inner
  validation leaves out people, else sessions, else blocks, in up to three folds.
- Every level weighs the same in fitting.
"""

from importlib import import_module

from cogmeter.errors import UserError
from cogmeter.training.recipes.recipe import Recipe

RECIPES = {
    "workload": "workload:RECIPE",
    "workload-eeg": "workload:WITHOUT_BLINKING",
    "plain": "plain:RECIPE",
    "workload-eyes-closed": "workload:EYES_CLOSED",
    "spectral-lda": "spectral_lda:RECIPE",
    "parafac-psd": "parafac:PSD",
    "parafac-coherence": "parafac:COHERENCE",
    "mdm": "riemannian:MINIMUM_DISTANCE",
    "tangent": "riemannian:TANGENT",
    "wsst": "wsst:RECIPE",
    "workload-tt": "networks:WORKLOAD_TT",
    "workload-dense": "networks:WORKLOAD_DENSE",
    "erp": "erp:BEST",
    "erp-vectorised": "erp:VECTORISED",
    "erp-xdawn": "erp:XDAWN",
    "erp-mdm": "erp:MINIMUM_DISTANCE",
    "erp-ts-lr": "erp:TANGENT_LOGISTIC",
    "erp-ts-lda": "erp:TANGENT_LDA",
    "erp-ts-svm": "erp:TANGENT_SVM",
    "erp-ts-sigmoid": "erp:TANGENT_SIGMOID",
    "assr": "assr:RECIPE",
    "tt-fc": "networks:TT_FC",
    "tt-lstm": "networks:TT_LSTM",
    "dense-fc": "networks:DENSE_FC",
    "dense-lstm": "networks:DENSE_LSTM",
    "assr-cnn": "networks:CONVOLUTIONAL",
    "assr-ffn": "networks:FEED_FORWARD",
    "rest": "rest:RECIPE",
    "parafac-cascade": "cascade:PARAFAC_BAYES",
    "parafac-cascade-ann": "cascade:PARAFAC_NETWORK",
    "reference-cascade": "cascade:REFERENCE_BAYES",
    "reference-cascade-ann": "cascade:REFERENCE_NETWORK",
}


def load_recipe(name: str) -> Recipe:
    """Imports a recipe of `RECIPES`. An unknown name or a missing PyTorch is a `UserError`."""
    if name not in RECIPES:
        raise UserError(f"unknown recipe '{name}'. Choose from {', '.join(RECIPES)}.")
    module, _, attribute = RECIPES[name].partition(":")
    recipe: Recipe = getattr(import_module(f"{__name__}.{module}"), attribute)
    return recipe

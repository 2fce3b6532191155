"""The recipes that train a neural network. The networks themselves are in `training.networks`."""

from functools import partial

from cogmeter.features.steady_state import SETTABLE, around_cz, itpc_settings
from cogmeter.features.trials import ErpSettings
from cogmeter.features.wsst import WsstTensorSettings
from cogmeter.training.networks import assr, erp, workload
from cogmeter.training.networks.fit import Design, fit_network
from cogmeter.training.networks.layers import Weights, dense, factorised
from cogmeter.training.recipes.recipe import Recipe, bands_within
from cogmeter.training.recipes.workload import fit_population

# The tensor-train workload network, and its dense twin.

_BANDS_HZ = ((4, 6), (6, 8), (8, 10), (10, 13), (13, 16), (16, 20), (20, 25), (25, 30))


def _tensor_features(bandwidth_hz: float) -> WsstTensorSettings:
    return WsstTensorSettings(bands_hz=bands_within(_BANDS_HZ, bandwidth_hz), n_frames=4)


def _workload_recipe(weights: Weights, learning_rate: float) -> Recipe:
    fit = partial(fit_population, partial(workload.fit_score, weights, learning_rate))
    return Recipe(_tensor_features, fit, has_small_layouts=True)


WORKLOAD_TT = _workload_recipe(factorised, 2e-2)
WORKLOAD_DENSE = _workload_recipe(dense, 3e-3)


# The tensor-train ERP networks, and their dense twins.


def _features(bandwidth_hz: float) -> ErpSettings:
    return ErpSettings(bands_hz=[(0.5, min(12, bandwidth_hz))], start_s=0, stop_s=0.8, step=8)


def _erp_recipe(design: Design) -> Recipe:
    fit = partial(fit_network, design)
    return Recipe(_features, fit, kind="erp", settable=("start_s", "stop_s", "filter"))


TT_FC = _erp_recipe(erp.fully_connected_design(factorised))
TT_LSTM = _erp_recipe(erp.recurrent_design(factorised))
DENSE_FC = _erp_recipe(erp.fully_connected_design(dense))
DENSE_LSTM = _erp_recipe(erp.recurrent_design(dense))


# The convolutional network on phase coherence images, and its feed-forward baseline.


def _assr_recipe(design: Design) -> Recipe:
    fit = partial(fit_network, design)
    return Recipe(itpc_settings, fit, kind="assr", settable=SETTABLE, channels=around_cz)


CONVOLUTIONAL = _assr_recipe(assr.design(assr.convolutional))
FEED_FORWARD = _assr_recipe(assr.design(assr.feed_forward))

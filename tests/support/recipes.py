"""Which recipes the usual run of the tests covers. The others are there to compare them with."""

import pytest

MAIN_RECIPES = ("workload", "workload-eeg", "workload-eyes-closed", "plain", "erp", "assr", "rest")


def by_tier(names):
    """Parameters for a test, of which the comparison recipes run only with `--full`."""
    return [x if x in MAIN_RECIPES else pytest.param(x, marks=pytest.mark.full) for x in names]

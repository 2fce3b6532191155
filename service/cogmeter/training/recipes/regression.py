"""scikit-learn's logistic regression, whose penalty is `C` up to version 1.9 and then `alpha`."""

import inspect
from typing import Any

from sklearn import linear_model


def logistic_regression(inverse_penalty: float, **options: Any) -> Any:
    """An unfitted `LogisticRegression` with the same L2 penalty in every version.

    `inverse_penalty` is scikit-learn's `C`, which weighs the sum of the losses. Its `alpha` is 1 /
    C.
    """
    regression = linear_model.LogisticRegression
    if "alpha" in inspect.signature(regression).parameters:
        return regression(alpha=1 / inverse_penalty, **options)
    return regression(C=inverse_penalty, **options)

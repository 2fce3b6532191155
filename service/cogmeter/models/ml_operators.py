"""Checks the operators of `ai.onnx.ml` that skl2onnx writes.

They keep their weights in attributes, which native code indexes by each other. So every length and
index is checked, and a tree must be a tree: a cycle would never end.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from onnx import NodeProto, helper

DOMAIN = "ai.onnx.ml"
_MOST_COLUMNS = 1024
_MOST_CLASSES = 32
_DEEPEST_TREE = 512
"""ONNX Runtime builds a tree by recursion."""
_NODE_LISTS = ("treeids", "nodeids", "featureids", "truenodeids", "falsenodeids", "modes", "values")
_OPTIONAL_NODE_LISTS = ("hitrates", "missing_value_tracks_true")
_LEAF_LISTS = ("treeids", "nodeids", "ids", "weights")
_TREE = " ".join(f"nodes_{x}" for x in (*_NODE_LISTS, *_OPTIONAL_NODE_LISTS)) + " base_values"
_CLASSIFIER = "classlabels_ints post_transform"
_ATTRIBUTES = {
    "Scaler": "offset scale",
    "Normalizer": "norm",
    "Imputer": "imputed_value_floats replaced_value_float",
    "LinearClassifier": f"{_CLASSIFIER} coefficients intercepts multi_class",
    "SVMClassifier": f"{_CLASSIFIER} coefficients kernel_params kernel_type prob_a prob_b rho "
    "support_vectors vectors_per_class",
    "TreeEnsembleClassifier": f"{_TREE} classlabels_int64s post_transform "
    + " ".join(f"class_{x}" for x in _LEAF_LISTS),
    "TreeEnsembleRegressor": f"{_TREE} n_targets aggregate_function post_transform "
    + " ".join(f"target_{x}" for x in _LEAF_LISTS),
}
OPERATORS = frozenset(_ATTRIBUTES)


class MlNode:
    """One such node, which has passed `onnx.checker`. Anything amiss is a `ValueError`."""

    def __init__(self, node: NodeProto) -> None:
        self._type, self.source, self.result = node.op_type, node.input[0], node.output[-1]
        known = _ATTRIBUTES[node.op_type].split()
        self._require(all(x.name in known for x in node.attribute), "attributes")
        self._values: dict[str, Any] = {
            x.name: helper.get_attribute_value(x) for x in node.attribute
        }
        self.n_values = sum(len(x) for x in self._values.values() if isinstance(x, list))
        self._n_classes = self._count("classlabels_ints") + self._count("classlabels_int64s")
        if self._type.endswith("Classifier"):
            self._require(2 <= self._n_classes <= _MOST_CLASSES, "classes")

    @property
    def n_columns(self) -> int | None:
        """The width of its result. None if that is the width of its input."""
        if self._type == "TreeEnsembleRegressor":
            self._require(0 < self._values.get("n_targets", 0) <= _MOST_COLUMNS, "targets")
            return int(self._values["n_targets"])
        if self._type == "SVMClassifier" and not self._count("prob_a"):
            return max(self._n_pairs, 2)
        return self._n_classes or None

    def check(self, input_shape: tuple[int, ...]) -> None:
        """Its work is then at most a few operations for each of `n_values`."""
        self._require(len(input_shape) == 2 and input_shape[0] == 1, "input")
        checks: dict[str, Callable[[int], None]] = {
            "LinearClassifier": self._check_linear,
            "SVMClassifier": self._check_svm,
            "TreeEnsembleClassifier": self._check_trees,
            "TreeEnsembleRegressor": self._check_trees,
        }
        checks.get(self._type, self._check_by_column)(input_shape[1])

    @property
    def _n_pairs(self) -> int:
        return self._n_classes * (self._n_classes - 1) // 2

    def _count(self, name: str) -> int:
        return len(self._values.get(name, ()))

    def _require(self, condition: object, what: str) -> None:
        if not condition:
            raise ValueError(f"a {self._type} has impossible {what}")

    def _check_by_column(self, n_inputs: int) -> None:
        lengths = {self._count(x) for x in _ATTRIBUTES[self._type].split() if x in _BY_COLUMN}
        self._require(lengths in (set(), {1}, {n_inputs}), "weights")

    def _check_linear(self, n_inputs: int) -> None:
        sizes = self._count("coefficients"), self._count("intercepts")
        self._require(sizes == (self._n_classes * n_inputs, self._n_classes), "weights")

    def _check_svm(self, n_inputs: int) -> None:
        counts = self._values.get("vectors_per_class", ())
        self._require(len(counts) == self._n_classes and min(counts) >= 0 < sum(counts), "vectors")
        n_sigmoids = self._n_pairs if self._count("prob_a") else 0
        wanted = {
            "support_vectors": sum(counts) * n_inputs,
            "coefficients": sum(counts) * (self._n_classes - 1),
            "rho": self._n_pairs,
            "kernel_params": 3,
            "prob_a": n_sigmoids,
            "prob_b": n_sigmoids,
        }
        self._require(all(self._count(x) == n for x, n in wanted.items()), "weights")

    def _lists(self, prefix: str, names: tuple[str, ...]) -> list[Any]:
        lengths = {self._count(f"{prefix}_{x}") for x in names}
        self._require(len(lengths) == 1 and 0 not in lengths, "lists")
        return [self._values[f"{prefix}_{x}"] for x in names]

    def _check_trees(self, n_inputs: int) -> None:
        *numbers, modes, _ = self._lists("nodes", _NODE_LISTS)
        trees, ids, columns, *children = map(np.array, numbers)
        lengths = {self._count(f"nodes_{x}") for x in _OPTIONAL_NODE_LISTS}
        self._require(lengths <= {0, len(ids)}, "lists")
        self._require(set(modes) <= {b"LEAF", b"BRANCH_LEQ", b"BRANCH_LT"}, "branches")
        self._require(columns.min() >= 0 and columns.max() < n_inputs, "inputs")
        # Trees and their nodes count up from 0, so that an id is a place in the lists.
        roots = np.flatnonzero(ids == 0)
        self._require(ids[0] == 0 and np.array_equal(trees, np.cumsum(ids == 0) - 1), "trees")
        self._require(np.array_equal(ids, np.arange(len(ids)) - roots[trees]), "trees")
        sizes, is_branch = np.bincount(trees), np.array([x != b"LEAF" for x in modes])
        inside = [(x > ids) & (x < sizes[trees]) for x in children]
        self._require(all(x[is_branch].all() for x in inside), "branches")
        places = np.array(children) + roots[trees]
        n_parents = np.bincount(places[:, is_branch].ravel(), minlength=len(ids))
        self._require(np.array_equal(n_parents, ids > 0), "branches")
        level = roots
        for _ in range(_DEEPEST_TREE):
            level = places[:, level[is_branch[level]]].ravel()
        self._require(not len(level), "depth")
        prefix = "class" if self._n_classes else "target"
        tree, node, column = map(np.array, self._lists(prefix, _LEAF_LISTS)[:3])
        n_columns = self.n_columns or 0
        self._require(tree.min() >= 0 and tree.max() < len(roots), "leaves")
        self._require(node.min() >= 0 and np.all(node < sizes[tree]), "leaves")
        self._require(not is_branch[roots[tree] + node].any(), "leaves")
        self._require(column.min() >= 0 and column.max() < n_columns, "leaves")
        is_binary = self._n_classes == 2
        self._require(self._count("base_values") in (0, n_columns, int(is_binary)), "base values")


_BY_COLUMN = {"offset", "scale", "imputed_value_floats"}

"""Boosted trees that correct the linear score (Friedman 2001), fitted by LightGBM."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled
from dia_plugins.scoring import tuning

DEPTH = 3
_BOOSTING = tuning.BOOSTING | {
    **{"objective": "binary", "max_depth": DEPTH, "num_leaves": 2**DEPTH},
    **{"num_threads": 1, "deterministic": True, "force_row_wise": True, "verbose": -1},
}


class Trees(NamedTuple):
    """A forest for each split of the cross-validation. Every tree is complete.

    Node n has the children 2n + 1 and 2n + 2, and a value above its threshold goes to the second.
    """

    feature: Ints  # (forest, tree, node)
    threshold: Floats
    leaf: Floats  # (forest, tree, node + 1)

    def forests(self) -> list["Trees"]:
        return list(map(Trees, *(own[:, None] for own in self)))

    def corrections(self, values: Floats) -> Floats:
        """(row,) what is added to the linear score: the mean over the forests."""
        return _summed(self, np.ascontiguousarray(values, np.float32)) / len(self.leaf)


@compiled
def _summed(trees: Trees, values: Floats) -> Floats:
    total, inner = np.zeros(len(values)), 2**DEPTH - 1
    for row in range(len(values)):
        for forest in range(len(trees.leaf)):
            for tree in range(trees.leaf.shape[1]):
                node = 0
                for _ in range(DEPTH):
                    value = values[row, trees.feature[forest, tree, node]]
                    node = 2 * node + 1 + (value > trees.threshold[forest, tree, node])
                total[row] += trees.leaf[forest, tree, node - inner]
    return total


def train_trees(
    values: Floats,
    is_target: Bools,
    signs: Ints,
    splits: Sequence[tuple[Ints, Floats]],
    seed: int,
) -> Trees:
    """A forest for each split's rows and their linear scores. It keeps to the features' `signs`."""
    import lightgbm  # only training needs it

    shape = len(splits), tuning.TREES, 2**DEPTH - 1
    trees = Trees(np.zeros(shape, np.int64), np.zeros(shape), np.zeros((*shape[:2], 2**DEPTH)))
    for forest, (rows, linear) in enumerate(splits):
        options = _BOOSTING | {
            "seed": (seed + forest) % 2**31,
            "monotone_constraints": signs.tolist(),
        }
        data = lightgbm.Dataset(values[rows], is_target[rows], init_score=linear - tuning.EVEN_ODDS)
        fitted = lightgbm.train(options, data, tuning.TREES).dump_model()["tree_info"]
        for number, tree in enumerate(fitted):
            _copy(tree["tree_structure"], Trees(*(own[forest, number] for own in trees)), 0)
    return trees


def _copy(branch: dict[str, Any], tree: Trees, node: int) -> None:
    """A leaf above the last level stands for both of its children."""
    if node >= len(tree.feature):
        tree.leaf[node - len(tree.feature)] = branch["leaf_value"]
        return
    tree.feature[node] = branch.get("split_feature", 0)
    tree.threshold[node] = branch.get("threshold", 0)
    _copy(branch.get("left_child", branch), tree, 2 * node + 1)
    _copy(branch.get("right_child", branch), tree, 2 * node + 2)

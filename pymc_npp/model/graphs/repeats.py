"""Work out a costly function once for each distinct count, as in gammaln(counts + alpha)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant

from pymc_npp.basics.types import Array
from pymc_npp.model.graphs.elementwise import scalar_kind

_FEWEST_ROWS, _FEWEST_POINTS = 32, 32  # for which a search for the repeats pays
_LARGEST = 1e5  # beyond this, rounding might make two counts look alike


def repeats_with_its_data(node: Any, data: set[Any]) -> bool:
    """Whether a node is gammaln of a vector of data plus one number. `data` are not constants."""
    total = node.inputs[0]
    if scalar_kind(node.outputs[0]) != "GammaLn" or scalar_kind(total) != "Add" or total.ndim != 1:
        return False
    rows = [part for part in total.owner.inputs if part.type.shape != (1,)]
    is_data = len(rows) == 1 and (isinstance(rows[0], Constant) or rows[0] in data)
    return is_data and (total.type.shape[0] or 0) >= _FEWEST_ROWS


def once_for_each(function: Callable[[Array], Array], values: Array, groups: int) -> Array:
    """`values` is by row and point. Rows that agree at a group's first point agree at them all."""
    size = values.shape[1] // groups
    if size < _FEWEST_POINTS:
        return function(values)
    result = np.empty_like(values)
    for start in range(0, values.shape[1], size):
        own = slice(start, start + size)
        distinct, first, which = np.unique(values[:, start], return_index=True, return_inverse=True)
        if 2 * len(distinct) < len(values) and np.abs(distinct).max() < _LARGEST:
            result[:, own] = function(values[first, own])[which]
        else:
            result[:, own] = function(values[:, own])
    return result

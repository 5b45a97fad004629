"""The scores of rows: the slopes of their log likelihoods, by central differences."""

from collections.abc import Callable

import numpy as np

from pymc_npp.basics.types import Array

_STEP = 1e-4  # in spreads


@np.errstate(invalid="ignore")  # a median that is not reached has no slope
def slopes(evaluate: Callable[[Array], list[Array]], point: Array, spread: Array) -> list[Array]:
    """Differentiate each output by each coordinate, in units of its spread: (entry, coordinate)."""
    steps = _STEP * np.diag(spread)
    found = []
    for values in evaluate(np.vstack([point + steps, point - steps])):
        ahead, behind = np.split(values.reshape(len(values), -1), 2)
        found.append((ahead - behind).T / (2 * _STEP))
    return found


def unit_rows(matrix: Array) -> Array:
    """Scale each row to length 1, so that only its direction counts. A row of zeros stays so."""
    return matrix / (np.linalg.norm(matrix, axis=1, keepdims=True) + 1e-300)

"""Evaluate a density of very many rows in single precision, which takes a third of the time."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_npp.basics.threads import parallel_map
from pymc_npp.basics.types import Array
from pymc_npp.model.graphs.single import LARGEST_ROUNDING

# From points, any powers and the data, to the terms and the gradients.
Evaluate = Callable[[Array, Array | None, Sequence[Array]], tuple[Array, Array]]
# From any powers and the data, to a function of points. Its rows hold the terms, then the gradient.
InSingle = Callable[[Array | None, Sequence[Array]], Callable[[Array], Array]]

MANY_ROWS = 5000
_FEWEST_ROUNDED = 256  # points
_CHECK_EVERY = 32  # points
_CHUNKS = 8


class Rounded:
    """Single precision in place of `exact`, for as long as spot checks show that they agree."""

    def __init__(self, exact: Evaluate, in_single: InSingle, term_count: int) -> None:
        self._exact = exact
        self._in_single = in_single
        self._term_count = term_count
        self._highest = np.full(term_count, -np.inf)  # of each term, among the points checked
        self._is_trusted = True

    def __call__(
        self, points: Array, powers: Array | None, data: Sequence[Array]
    ) -> tuple[Array, Array]:
        count, dimension = points.shape
        # A few points may be those of a finite difference, which needs every digit.
        if not self._is_trusted or count < max(_FEWEST_ROUNDED, 4 * dimension):
            return self._exact(points, powers, data)
        rounded = self._in_single(powers, data)
        found = np.vstack(parallel_map(rounded, np.array_split(points, _CHUNKS)))
        terms, gradients = np.hsplit(found, [self._term_count])

        checked = ~np.isfinite(found).all(axis=1) | (np.arange(count) % _CHECK_EVERY == 0)
        exact_terms, exact_gradients = self._exact(points[checked], powers, data)
        self._highest = np.maximum(self._highest, exact_terms.max(axis=0))
        self._is_trusted = self._agree(terms[checked], exact_terms)
        if not self._is_trusted:
            return self._exact(points, powers, data)
        terms[checked] = exact_terms
        gradients[checked] = exact_gradients
        return terms, gradients

    def _agree(self, rounded: Array, exact: Array) -> bool:
        """Whether every rounded term that is finite lies close to the exact one."""
        # A point that lies far below the highest counts only under a small power.
        with np.errstate(invalid="ignore"):
            gaps = np.abs(rounded - exact)
            allowed = LARGEST_ROUNDING * (1 + (self._highest - exact) / 100)
        is_close = np.isfinite(exact) & (gaps <= allowed)
        return bool(is_close[np.isfinite(rounded)].all())

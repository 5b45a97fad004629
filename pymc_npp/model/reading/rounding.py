"""Evaluate a density of very many rows in single precision, which takes a third of the time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pymc_npp.basics.threads import parallel_map
from pymc_npp.basics.types import Array
from pymc_npp.model.graphs.single import LARGEST_ROUNDING

if TYPE_CHECKING:
    from pymc_npp.model.reading.density import Density

MANY_ROWS = 5000
_FEWEST_ROUNDED, _CHECK_EVERY = 256, 32


class Rounded:
    """It stands in for `Density.evaluate`, for as long as spot checks bear it out."""

    def __init__(self, density: "Density") -> None:
        self._density, self._highest, self._serves = density, np.full(density.size, -np.inf), True

    def __call__(
        self, points: Array, powers: Array | None, data: Sequence[Array]
    ) -> tuple[Array, Array]:
        density, (count, dimension) = self._density, points.shape
        # Fewer points may be those of a finite difference.
        if not self._serves or count < max(_FEWEST_ROUNDED, 4 * dimension):
            return density.evaluate(points, powers, data)
        groups = density.terms_in_groups if powers is None else density.slopes_in_groups
        evaluate = groups(True).given([density.values(data)])
        weights = [] if powers is None else [powers]

        def rounded(chunk: Array) -> Array:
            each = (np.tile(w, (1, len(chunk), 1)).mT for w in weights)
            return evaluate(np.zeros(1, int), chunk.T[None], *each)[0].T

        found = np.vstack(parallel_map(rounded, np.array_split(points, 8)))
        again = ~np.isfinite(found).all(axis=1) | (np.arange(count) % _CHECK_EVERY == 0)
        exact = np.hstack(density.evaluate(points[again], powers, data))
        terms = exact[:, : density.size]
        self._highest = np.maximum(self._highest, terms.max(axis=0))
        # A point that lies far below the highest counts only under a small power.
        with np.errstate(invalid="ignore"):
            gaps = np.abs(found[again, : density.size] - terms)
            allowed = LARGEST_ROUNDING * (1 + (self._highest - terms) / 100)
        agrees = np.isfinite(terms) & (gaps <= allowed)
        self._serves = bool(agrees[np.isfinite(found[again, : density.size])].all())
        if not self._serves:
            return density.evaluate(points, powers, data)
        found[again] = exact
        return found[:, : density.size], found[:, density.size :]

"""The a0 that maximizes the marginal likelihood, ``sum(weights * exp(a0 @ l)) / C(a0)``.

This is the empirical Bayes power prior of Gravestock and Held (2017).
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from pymc_npp.common import Array

_STEP = 1e-6


def most_likely_a0(
    log_weights: Array, log_likelihood: Array, log_c: Callable[[Array], Array], lowest: float
) -> Array:
    """`log_likelihood` has a row for each source. The search is over the root of a0."""
    sources = len(log_likelihood)

    def loss(root: Array) -> tuple[float, Array]:
        a0 = root**2
        exponents = log_weights + a0 @ log_likelihood
        weights = np.exp(exponents - exponents.max())
        steps = np.where(a0 < 0.5, _STEP, -_STEP)
        here, *beside = log_c(np.vstack([a0, a0 + np.diag(steps)]))
        slope = (np.array(beside) - here) / steps - log_likelihood @ weights / weights.sum()
        return here - exponents.max() - np.log(weights.sum()), 2 * root * slope

    # At a root of 0 every slope vanishes, so the search keeps just above it.
    floor = max(lowest**0.5, 1e-4)
    starts = np.outer(np.clip([0.03, 0.2, 0.5, 0.95], floor, 1), np.ones(sources))
    start = min(starts, key=lambda root: loss(root)[0])
    found = optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=[(floor, 1)] * sources, tol=1e-7
    )
    return np.where(found.x > floor, found.x**2, lowest)

"""The likelihood: the fitted density q over the prior, held under a ceiling.

A real likelihood is bounded, but the ratio is not, wherever q's tail is heavier than the prior's.
One source can bear that, since q ** a0 * prior ** (1 - a0) has a mass of at most 1. But two
sources could make C infinite, and the check of conflict would find no maximum. The ceiling lies
above the ratio at every draw, and above any peak of it that the draws lead to.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from pymc_npp.basics.types import Array
from pymc_npp.borrowing.earlier.fitting.hills import Hills

_HEADROOM = 1.5  # in log likelihood
_SHARPNESS = 5.0  # of the turn into the ceiling, which lowers the peak by 0.0001
_FALL = 0.01  # the ceiling falls as this power of q, so that the likelihood has no plateau
# A peak is sought of ratio * q ** power, with less and less of q to hold the search in.
_POWERS = (3.0, 1.0, 0.3, 0.1)
_FURTHEST = 30.0  # in sds. A search that gets there has found no peak
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class BoundedRatio:
    density: Hills
    ceiling: float  # where log q is 0

    def log_likelihood(self, log_q: Any, log_prior: Any, softplus: Callable[[Any], Any]) -> Any:
        """A smooth minimum of the log ratio and the ceiling, for arrays or graphs."""
        ratio, ceiling = log_q - log_prior, self.ceiling + _FALL * log_q
        return ceiling - softplus(_SHARPNESS * (ceiling - ratio)) / _SHARPNESS


def bounded_ratio(
    density: Hills, log_prior: Callable[[Array], Array], points: Array
) -> BoundedRatio:
    """`points` are the draws. The prior is a density of the same coordinates."""

    def height(at: Array, power: float) -> Array:
        with np.errstate(all="ignore"):
            found = (1 + power) * density.log_density(at) - log_prior(at)
        return np.where(np.isfinite(found), found, -np.inf)

    peaks = []
    for hill, log_part in zip(density.hills, density.log_parts(points), strict=True):
        peak = points[log_part.argmax()]
        steps = np.linalg.inv(hill.whitener)
        for power in _POWERS:
            found = _climb(height, power, peak, steps)
            if found is None:
                break
            peak = found
        peaks.append(peak)
    highest = height(np.vstack([points, *peaks]), -_FALL).max()
    return BoundedRatio(density, float(highest) + _HEADROOM)


def _climb(
    height: Callable[[Array, float], Array], power: float, start: Array, steps: Array
) -> Array | None:
    """The nearest peak, or None. Each row of `steps` is one sd long."""
    size = len(start)
    around = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def loss(moved: Array) -> tuple[float, Array]:
        found = height(start + (moved + around) @ steps, power)
        if not np.isfinite(found).all():
            return 1e10, np.zeros(size)
        ahead, behind = np.split(found[1:], 2)
        return -found[0], (behind - ahead) / (2 * _STEP)

    bounds = [(-_FURTHEST, _FURTHEST)] * size
    options = {"ftol": 1e-13, "maxiter": 200}
    found = optimize.minimize(
        loss, np.zeros(size), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    is_peak = abs(found.x).max() < _FURTHEST and abs(found.jac).max() < 0.01 and found.fun < 1e10
    return start + found.x @ steps if is_peak else None

"""Coordinates in which centred random effects have no funnel.

With a prior Normal(mu, sigma) and a likelihood that is roughly ``exp(b x - P x**2 / 2)``, an
effect is normal given mu and sigma. Standardizing by that mean and sd gives the non-centred form
where the data say little (P = 0), and the centred form where they say much.
"""

from dataclasses import dataclass

import numpy as np

from pymc_npp.common import Array
from pymc_npp.target import Effects


@dataclass(frozen=True)
class EffectsChart:
    """It has the methods of `Chart`."""

    effects: Effects
    precision: Array  # P
    shift: Array  # b

    def _conditional(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """Return the prior's mean, its share of the precision, and the mean and sd that result."""
        mu, log_sigma = self.effects.prior(points)
        prior_variance = np.exp(2 * log_sigma)
        share = 1 / (1 + self.precision * prior_variance)
        variance = share * prior_variance
        return mu, share, share * mu + variance * self.shift, np.sqrt(variance)

    def straighten(self, x: Array) -> tuple[Array, Array]:
        *_, mean, sd = self._conditional(x)
        y = x.copy()
        y[..., self.effects.coordinates] = (x[..., self.effects.coordinates] - mean) / sd
        return y, np.log(sd).sum(axis=-1)

    def restore(self, y: Array) -> tuple[Array, Array]:
        *_, mean, sd = self._conditional(y)
        x = y.copy()
        x[..., self.effects.coordinates] = mean + sd * y[..., self.effects.coordinates]
        return x, np.log(sd).sum(axis=-1)

    def pull_back(self, y: Array, gradient: Array) -> Array:
        effects = self.effects
        mu, share, _, sd = self._conditional(y)
        own = gradient[..., effects.coordinates]
        moved = 2 * sd**2 * self.shift - 2 * (1 - share) * mu + sd * y[..., effects.coordinates]
        pulled = gradient.copy()
        pulled[..., effects.coordinates] = own * sd
        pulled[..., effects.parents] += (own * share) @ effects.location[1:].T
        pulled[..., effects.parents] += (share * (own * moved + 1)) @ effects.log_scale[1:].T
        return pulled


def fit_effects_chart(
    points: Array, weights: Array, gradients: Array, effects: Effects
) -> EffectsChart:
    """Read P and b off a regression of the likelihood's gradient on the coordinates."""
    mu, log_sigma = effects.prior(points)
    values = points[:, effects.coordinates]
    slopes = gradients[:, effects.coordinates] + (values - mu) * np.exp(-2 * log_sigma)
    centered = points - weights @ points
    spread = np.sqrt(weights @ centered**2)
    design = centered / spread * np.sqrt(weights)[:, None]
    gram = design.T @ design + 1e-9 * np.eye(len(spread))
    fitted = np.linalg.solve(gram, design.T @ (slopes * np.sqrt(weights)[:, None]))
    precision = np.maximum(-np.diag(fitted[effects.coordinates]) / spread[effects.coordinates], 0)
    return EffectsChart(effects, precision, weights @ slopes + precision * (weights @ values))

"""Coordinates in which random effects have no funnel, however the model writes them.

With a prior Normal(mu, sigma) and a likelihood that is roughly ``exp(b e - P e**2 / 2)``, an
effect e is normal given the other parameters. Standardizing by that mean and sd gives the
non-centred form where the data say little (P = 0), and the centred form where they say much.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_npp.common import Array
from pymc_npp.reading.target import Effects


class _Conditional(NamedTuple):
    prior_mean: Array
    prior_share: Array  # of the precision
    shift: Array
    mean: Array
    sd: Array
    multiplier: Array


def _linear(coefficients: Array, parents: Array) -> Array:
    return np.asarray(coefficients[0] + parents @ coefficients[1:])


@dataclass(frozen=True)
class EffectsChart:
    """It has the methods of `Chart`."""

    effects: Effects
    precision: Array  # P
    shift: Array  # b, linear in the parents

    def _conditional(self, points: Array) -> _Conditional:
        effects = self.effects
        parents = points[..., effects.parents]
        mu, shift = _linear(effects.location, parents), _linear(self.shift, parents)
        prior_variance = np.exp(2 * _linear(effects.log_scale, parents))
        share = 1 / (1 + self.precision * prior_variance)
        variance = share * prior_variance
        multiplier = np.exp(_linear(effects.log_multiplier, parents))
        mean = share * mu + variance * shift
        return _Conditional(mu, share, shift, mean, np.sqrt(variance), multiplier)

    def straighten(self, x: Array) -> tuple[Array, Array]:
        given, own = self._conditional(x), self.effects.coordinates
        y = x.copy()
        y[..., own] = (x[..., own] * given.multiplier - given.mean) / given.sd
        return y, np.log(given.sd / given.multiplier).sum(axis=-1)

    def restore(self, y: Array) -> tuple[Array, Array]:
        given, own = self._conditional(y), self.effects.coordinates
        x = y.copy()
        x[..., own] = (given.mean + given.sd * y[..., own]) / given.multiplier
        return x, np.log(given.sd / given.multiplier).sum(axis=-1)

    def pull_back(self, y: Array, gradient: Array) -> Array:
        effects, given = self.effects, self._conditional(y)
        share, variance = given.prior_share, given.sd**2
        by_effect = gradient[..., effects.coordinates] / given.multiplier
        offset = given.sd * y[..., effects.coordinates]
        stretch = 2 * variance * given.shift - 2 * (1 - share) * given.prior_mean + offset
        pulled = gradient.copy()
        pulled[..., effects.coordinates] = by_effect * given.sd
        pulled[..., effects.parents] += (
            (by_effect * share) @ effects.location[1:].T
            + (by_effect * variance) @ self.shift[1:].T
            + (share * (by_effect * stretch + 1)) @ effects.log_scale[1:].T
            - (by_effect * (given.mean + offset) + 1) @ effects.log_multiplier[1:].T
        )
        return pulled


@dataclass(frozen=True)
class TurnedChart:
    """A chart of the coordinates u in ``x = u @ basis``, whose determinant is 1 or -1."""

    basis: Array
    inner: EffectsChart

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.basis)

    def straighten(self, x: Array) -> tuple[Array, Array]:
        return self.inner.straighten(x @ self._inverse)

    def restore(self, y: Array) -> tuple[Array, Array]:
        turned, log_volume = self.inner.restore(y)
        return turned @ self.basis, log_volume

    def pull_back(self, y: Array, gradient: Array) -> Array:
        return self.inner.pull_back(y, gradient @ self.basis.T)


def fit_effects_chart(
    points: Array, weights: Array, gradients: Array, effects: Effects
) -> EffectsChart | TurnedChart:
    if (basis := effects.basis) is None:
        return _fit(points, weights, gradients, effects)
    turned = points @ np.linalg.inv(basis)
    return TurnedChart(basis, _fit(turned, weights, gradients @ basis.T, effects))


def _fit(points: Array, weights: Array, gradients: Array, effects: Effects) -> EffectsChart:
    """Read P and b off a regression of the likelihood's gradient on the effects and parents."""
    parents, count = points[:, effects.parents], len(effects.coordinates)
    multiplier = np.exp(_linear(effects.log_multiplier, parents))
    values = points[:, effects.coordinates] * multiplier
    prior_precision = np.exp(-2 * _linear(effects.log_scale, parents))
    slopes = gradients[:, effects.coordinates] / multiplier
    slopes += (values - _linear(effects.location, parents)) * prior_precision

    # In the neck, any gap between the prior and a normal would swamp the likelihood's gradient.
    stiffness = prior_precision.mean(axis=1)
    weights = weights / np.maximum(stiffness / np.exp(weights @ np.log(stiffness)), 1)
    weights /= weights.sum()

    # Given the effects, the likelihood does not depend on their sd.
    direct = ~effects.log_scale[1:].any(axis=1)
    predictors = np.column_stack([values, parents[:, direct]])
    centered = predictors - weights @ predictors
    spread = np.sqrt(weights @ centered**2)
    design = centered / spread
    gram = (design.T * weights) @ design + 1e-9 * np.eye(len(spread))
    fitted = np.linalg.solve(gram, (design.T * weights) @ slopes) / spread[:, None]

    precision = np.maximum(-np.diag(fitted[:count]), 0)
    shift = np.zeros_like(effects.location)
    shift[1:][direct] = fitted[count:]
    shift[0] = weights @ (slopes + precision * values - parents @ shift[1:])
    return EffectsChart(effects, precision, shift)

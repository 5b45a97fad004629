"""The mean, sd, chances and quantiles of weighted points, for reports and simulated trials alike.

    E[f] = sum_i w_i f_i,  where the weights w_i sum to 1

Points lie along the last axis. Any axes before it hold separate samples, such as a batch of
trials. No sum runs across those, so a sample has the same digits in a batch as it has alone.

How far off a weighted mean may be depends on how the points were drawn. So the caller supplies
that one function, and the error of every other figure follows from it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from pymc_npp.basics.types import Array

# From the deviations f_i - E[f], to the standard error of E[f].
ErrorOfMean = Callable[[Array], Array]

_NO_WEIGHT = 1e-30
_LEAST_CHANCE = 1e-15  # it keeps a probit finite


def replicate_error(terms: Array, influence: Array) -> Array:
    """The standard error of a sum, from the spread among the independent replicates of its terms.

    The terms are ``w_i (f_i - E[f])``. Each has a row of `influence`, as `replicate_influence`
    gives, and further columns may stand for other sources of error.
    """
    components = (terms[..., None, :] @ influence)[..., 0, :]
    return np.sqrt(np.vecdot(components, components))


def weighted_chance(
    flags: Array, weights: Array, error_of_mean: ErrorOfMean
) -> tuple[Array, Array]:
    """Return the weight of the flagged points, and its error."""
    chance = np.minimum((weights * flags).sum(axis=-1), 1.0)
    return chance, error_of_mean(flags - chance[..., None])


class WeightedMoments:
    """The mean and sd of some values. An error is worked out only when it is asked for."""

    def __init__(self, values: Array, weights: Array, error_of_mean: ErrorOfMean) -> None:
        self._weights, self._error_of_mean = weights, error_of_mean
        # Far out in a vague prior a quantity can overflow, where it has no weight.
        values = np.where(weights > _NO_WEIGHT, values, 0)
        self.mean = np.vecdot(weights, values)
        self.deviations = values - self.mean[..., None]

    @cached_property
    def variance(self) -> Array:
        return np.vecdot(self._weights, self.deviations**2)

    @property
    def sd(self) -> Array:
        return np.sqrt(self.variance)

    @property
    def mean_error(self) -> Array:
        return self._error_of_mean(self.deviations)

    @property
    def sd_error(self) -> Array:
        """By the delta method: the error of the variance, over twice the sd."""
        of_variance = self._error_of_mean(self.deviations**2 - self.variance[..., None])
        return of_variance / (2 * self.sd + 1e-300)


class Ranking:
    """The distribution function of weighted values, which are given in rising order.

    Half of a point's weight counts as below it. Between points the probit of the chance is taken
    as linear, as it is for a normal quantity, so a few points already place a tail well.
    With `is_discrete`, nothing lies between the points, and every quantile is one of them.
    """

    def __init__(self, values: Array, weights: Array, is_discrete: bool = False) -> None:
        self.values, self._is_discrete = values, is_discrete
        self._up_to = np.cumsum(weights, axis=-1)
        self._below = (self._up_to - weights / 2).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)
        self._size = values.shape[-1]
        # Where each sample starts in the flattened arrays.
        self._starts = np.arange(0, values.size, self._size).reshape(values.shape[:-1])

    def quantile(self, level: float) -> Array:
        if self._is_discrete:
            position = np.count_nonzero(self._up_to[..., :-1] < level, axis=-1)
            return self.values.take(self._starts + position)
        (left, right), (low, high) = self._neighbours(self._below < level, 1)
        share = ((special.ndtri(level) - low) / (high - low + 1e-300)).clip(0, 1)
        return left + share * (right - left)

    def around(self, level: float, margin: float) -> tuple[Array, Array]:
        """The quantiles at a margin to either side of a level.

        If `margin` is the error of the chance below a quantile, they show that quantile's error.
        """
        return self.quantile(max(level - margin, 0)), self.quantile(min(level + margin, 1))

    def chance_below(self, bound: float) -> Array:
        """By interpolation, or NaN if the values are not continuous around the bound."""
        values, (_, low, high, _) = self._neighbours(self.values < bound, 2)
        share = (bound - values[1]) / (values[2] - values[1])
        is_smooth = (np.diff(values, axis=0) > 0).all(axis=0) & (share > 0) & (share <= 1)
        return np.where(is_smooth, special.ndtr(low + share * (high - low)), np.nan)

    def _neighbours(self, is_before: Array, reach: int) -> tuple[Array, Array]:
        """The values of `reach` points on each side of a place, and the probits of their chances.

        The first axis of both results runs over those points.
        """
        place = np.count_nonzero(is_before, axis=-1, keepdims=True).clip(reach, self._size - reach)
        positions = np.add.outer(np.arange(-reach, reach), self._starts + place[..., 0])
        return self.values.take(positions), special.ndtri(self._below.take(positions))

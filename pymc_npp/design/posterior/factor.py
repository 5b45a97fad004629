"""Integrate a0 out of a posterior, given each point's historical log likelihood l.

The parameters' prior is then their initial prior times ``M(l) = E[exp(a0 @ l) / C(a0)]``, with
the mean taken under a0's prior. So another prior for a0 is only another M.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_npp.basics.convergence import log_sum_exp, normalized
from pymc_npp.basics.nodes import Nodes
from pymc_npp.basics.resampling import systematic
from pymc_npp.basics.types import Array
from pymc_npp.model.reading.discount import Discount

_TABLE_SIZE, _QUANTILES = 900, 128
_TABLE_RANGE = (-1e8, 1e4)  # of l, less its mean at a0 = 1
_BANK, _NODES_EACH, _THINNING = 8192, 8, 13
_DEFENSIVE_SHARE = 0.25
_MOST_SUMMED, _NODES = 64, 4096


Bits = Callable[[], Array]  # it gives each trial a random integer


class Marginalized(NamedTuple):
    log_factor: Array  # log M: (trial, point)
    mean: Callable[[Array], Array]  # of each trial's a0, from the points' weights
    draw: Callable[[int, Array, np.random.Generator], Array]  # a0 at some points of one trial


class Moments(NamedTuple):
    """At each of a few points, roughly: log M, and the mean and covariance of a0."""

    log_factor: Array
    mean: Array
    covariance: Array


class Factor:
    """M, as a sum. A fixed a0 is one node. A prior is many, whose weights are divided by C.

    With `anchors`, the posterior may have several modes, and gets a proposal at each of those a0.
    With a `rule`, the data give a fixed a0.
    """

    anchors: Sequence[Array] = ()
    rule: Discount | None = None

    def __init__(self, nodes: Array, log_weights: Array, prior_mean: Array) -> None:
        self.nodes, self.log_weights, self.prior_mean = nodes, log_weights, prior_mean
        self.prior_sd, self.typical = 0.0, prior_mean  # a0 in a typical trial

    @property
    def parts(self) -> list["Factor"]:
        """What the proposals are fitted to."""
        return [fixed_factor(a0) for a0 in self.anchors] or [self]

    def moments_at(self, log_likelihood: Array) -> Moments:
        """`log_likelihood` has a row for each point."""
        mean = self.nodes.repeat(len(log_likelihood), axis=0)
        covariance = np.zeros((*mean.shape, mean.shape[1]))
        return Moments((log_likelihood * mean).sum(axis=1), mean, covariance)

    def exactly(self, log_likelihood: Array) -> tuple[float, Array]:
        """Return log M and the mean of a0, at one point."""
        exponents = self.log_weights + self.nodes @ log_likelihood
        return float(log_sum_exp(exponents)), normalized(exponents) @ self.nodes

    def marginalize(self, log_likelihood: Array, bits: Bits) -> Marginalized:
        """`log_likelihood` is (trial, source, point)."""
        return at_fixed(self.nodes.repeat(len(log_likelihood), axis=0), log_likelihood)

    def focused(self, log_likelihood: Array, rng: np.random.Generator) -> "Factor":
        """Return the same integral, made precise where these values of l are typical."""
        result = copy.copy(self)
        result.typical = self.moments_at(log_likelihood.T).mean.mean(axis=0)
        return result


def at_fixed(a0: Array, log_likelihood: Array) -> Marginalized:
    """Each trial has its own row of `a0`."""
    log_factor = (a0[:, None] @ log_likelihood)[:, 0]
    return Marginalized(log_factor, lambda _: a0, lambda row, at, _: np.tile(a0[row], (len(at), 1)))


def fixed_factor(a0: Array) -> Factor:
    return Factor(a0[None], np.zeros(1), a0)


def factor_of(discount: Discount) -> Factor:
    ones = np.ones(discount.sources)
    # One seed for all, so that the differences between priors are not Monte Carlo error.
    rng, prior = np.random.default_rng(0), Nodes.exact(ones[None], np.zeros(1))
    prior = prior if discount.is_from_data else discount.integrator()(rng, _NODES, None)
    values, weights = prior.values, prior.weights
    log_c = discount.normalizer.curve.log_c if discount.normalizer else lambda a0: 0 * a0.sum(1)
    parts = values, np.log(weights + 1e-300) - log_c(values), prior.mean
    found: Factor
    if len(values) == 1:
        found = fixed_factor(values[0])
    elif len(values) <= _MOST_SUMMED:
        found = _Summed(*parts)
    else:
        slope = 1000 * float(np.diff(log_c(np.outer([0.999, 1], ones)))[0])
        found = _Tabulated(*parts, slope) if values.shape[1] == 1 else _Sampled(*parts)
    found.prior_sd = float(np.sqrt(weights @ (values - found.prior_mean) ** 2).sum())
    found.anchors, found.rule = discount.anchors(prior), discount if discount.is_from_data else None
    return found


def _moments(nodes: Array, log_weights: Array, log_likelihood: Array) -> Moments:
    """`nodes` has a row for each source."""
    exponents = (log_likelihood[:, None] @ nodes)[:, 0] + log_weights
    log_total = log_sum_exp(exponents, axis=1)
    shares = np.exp(exponents - log_total[:, None])
    mean = (shares[:, None] @ nodes.T)[:, 0]
    squares = (nodes * shares[:, None]) @ nodes.T
    return Moments(log_total, mean, squares - mean[:, :, None] * mean[:, None])


def _summed(nodes: Array, exponents: Array) -> Marginalized:
    """Each point has its own nodes, (trial, source, node, point), and their terms of log M."""
    top = exponents.max(axis=1)
    shares = np.exp(np.maximum(exponents - top[:, None], -60))
    total = shares.sum(axis=1)

    def draw(row: int, at: Array, rng: np.random.Generator) -> Array:
        below = np.cumsum(shares[row][:-1, at], axis=0) < rng.random(len(at)) * total[row, at]
        return nodes[row][:, below.sum(axis=0), at].T

    def mean(weights: Array) -> Array:
        return np.vecdot(nodes, (shares * (weights / total)[:, None])[:, None]).sum(2)

    return Marginalized(top + np.log(total), mean, draw)


class _Summed(Factor):
    """A few nodes, as a robust mixture has, are summed exactly."""

    def moments_at(self, log_likelihood: Array) -> Moments:
        return _moments(self.nodes.T, self.log_weights, log_likelihood)

    def marginalize(self, log_likelihood: Array, bits: Bits) -> Marginalized:
        exponents = self.log_weights[:, None] + self.nodes @ log_likelihood
        shape = (*log_likelihood.shape[:2], *exponents.shape[1:])
        return _summed(np.broadcast_to(self.nodes.T[..., None], shape), exponents)


class _Tabulated(Factor):
    """For one source, M is a function of one number."""

    def __init__(self, nodes: Array, log_weights: Array, prior_mean: Array, center: float) -> None:
        order = np.argsort(nodes[:, 0])
        super().__init__(nodes[order], log_weights[order], prior_mean)
        self._center, self._ends = center, np.arcsinh(_TABLE_RANGE)
        self._grid = center + np.sinh(np.linspace(self._ends[0], self._ends[1], _TABLE_SIZE))
        a0, levels = self.nodes[:, 0], (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        self._log_factor = np.empty(_TABLE_SIZE)
        self._quantiles = np.empty((_TABLE_SIZE, _QUANTILES), dtype=np.float32)
        for row, value in enumerate(self._grid):
            exponents = self.log_weights + a0 * value
            shares = np.exp(np.maximum(exponents - exponents.max(), -60))
            cumulative = np.cumsum(shares)
            self._log_factor[row] = exponents.max() + np.log(cumulative[-1])
            self._quantiles[row] = a0[np.searchsorted(cumulative, levels * cumulative[-1])]
        self._slope = np.diff(self._log_factor) / np.diff(self._grid)
        self._mean, self._variance = self._quantiles.mean(axis=1), self._quantiles.var(axis=1)

    def moments_at(self, log_likelihood: Array) -> Moments:
        log_factor, mean, variance = (
            np.interp(log_likelihood, self._grid, table)
            for table in (self._log_factor, self._mean, self._variance)
        )
        return Moments(log_factor[:, 0], mean, variance[..., None])

    def marginalize(self, log_likelihood: Array, bits: Bits) -> Marginalized:
        values, (low, high) = log_likelihood[:, 0], self._ends
        position = (np.arcsinh(values - self._center) - low) * ((_TABLE_SIZE - 1) / (high - low))
        cell = position.clip(0, _TABLE_SIZE - 2).astype(np.intp)
        # The slope of log M is the mean of a0.
        slope = self._slope.take(cell)

        def draw(row: int, at: Array, rng: np.random.Generator) -> Array:
            rows = (position[row, at] + rng.random(len(at))).clip(0, _TABLE_SIZE - 1).astype(int)
            return self._quantiles[rows, rng.integers(_QUANTILES, size=len(at)), None].astype(float)

        log_factor = self._log_factor.take(cell) + slope * (values - self._grid.take(cell))
        return Marginalized(log_factor, lambda weights: np.vecdot(weights, slope)[:, None], draw)


class _Sampled(Factor):
    """For several sources, each point gets a few nodes of its own, which leaves M unbiased."""

    def __init__(self, nodes: Array, log_weights: Array, prior_mean: Array) -> None:
        super().__init__(nodes, log_weights, prior_mean)
        self._bank = np.vstack([nodes.T, log_weights + np.log(len(nodes))])

    def moments_at(self, log_likelihood: Array) -> Moments:
        nodes, log_weights = np.split(self._bank[:, ::_THINNING], [-1])
        return _moments(nodes, log_weights - np.log(nodes.shape[1]), log_likelihood)

    def focused(self, log_likelihood: Array, rng: np.random.Generator) -> Factor:
        exponents = log_likelihood.T @ self.nodes.T + self.log_weights
        needed = np.exp(exponents - log_sum_exp(exponents, axis=1)[:, None]).mean(axis=0)
        chance = (1 - _DEFENSIVE_SHARE) * needed + _DEFENSIVE_SHARE / len(needed)
        order = np.argsort(self.nodes.sum(axis=1))
        picked = order[systematic(chance[order], _BANK, rng.random())]
        # Each point's nodes are an eighth of the bank apart, and so are spread over its order.
        picked = rng.permuted(picked.reshape(_NODES_EACH, -1), axis=1).ravel()
        result = copy.copy(self)
        result._bank = np.vstack([self.nodes.T, self.log_weights - np.log(chance)]).take(picked, 1)
        result.typical = needed @ self.nodes
        return result

    def marginalize(self, log_likelihood: Array, bits: Bits) -> Marginalized:
        count, strata = log_likelihood.shape[2], self._bank.shape[1] // _NODES_EACH
        columns = (bits()[:, None] + np.arange(count)) % strata
        bank = self._bank[:, : strata * _NODES_EACH].reshape(-1, _NODES_EACH, strata)
        bank = np.stack([bank.take(each, 2) for each in columns])
        exponents = bank[:, -1] + (bank[:, :-1] * log_likelihood[:, :, None]).sum(axis=1)
        return _summed(bank[:, :-1], exponents - np.log(_NODES_EACH))

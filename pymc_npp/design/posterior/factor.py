"""Integrate a0 out of a posterior, given each point's historical log likelihood l.

The parameters' prior is then their initial prior times ``M(l) = E[exp(a0 @ l) / C(a0)]``, with
the mean taken under a0's prior. So another prior for a0 is only another M.

The nodes of a0 come from its discount, and `NodeSum` sums over them, as in a report. But thousands
of trials cannot afford thousands of nodes at each point. So for one source the sums are tabulated,
and for several each point gets a few of the nodes.

A history in conflict takes a0 further toward 0 than draws of its prior go. So the table has other
nodes for low l, and several sources get more nodes where `conflict.py` finds that trials need them.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from pymc_npp.basics.convergence import weight_ess
from pymc_npp.basics.integral import NodeSum
from pymc_npp.basics.nodes import Nodes
from pymc_npp.basics.resampling import defensive_picks, systematic
from pymc_npp.basics.types import Array
from pymc_npp.discounts.integration import ContinuousPrior, PartlyContinuous, draw_nodes
from pymc_npp.discounts.tilting import GrowingNodes
from pymc_npp.model.reading.discount import Discount
from pymc_npp.normalizer.fitted import Normalizer

_NODES = 4096  # of a continuous prior
_MOST_SUMMED = 64  # nodes that are summed in full at every point
# For one source.
_TABLE_SIZE = 900
_TABLE_RANGE = (-1e8, 1e4)  # of l, less its mean at a0 = 1
_QUANTILES = 128  # of a0, at each l of the table
_CONFLICT = -30.0  # on that scale, the l below which the nodes of the prior are too sparse
_LOGITS = np.linspace(-6.5, 6.5, 2001)  # of the nodes that serve there, as asinh(logit / 2)
# For several sources.
_BANK_SIZE = 8192  # nodes that are picked for where the pilots' l lie
_DEFENSIVE_SHARE = 0.25  # of those picks, which ignore the pilots
_NODES_EACH = 8  # of the bank, for each point of a sample
_THINNING = 13  # Newton's method uses one in so many nodes of the bank
# Of a trial's a0: the effective nodes that are drawn for it, and the fewest that a bank may have.
_WANTED_NODES, _FEWEST_NODES = 1000, 400
_MOST_ROUNDS, _TILTS_EACH = 3, 6  # of adding nodes, and the l that each round serves

Bits = Callable[[], Array]  # it gives each trial a random integer


class Marginalized(NamedTuple):
    """Some trials' points with a0 integrated out, and the ways to get a0 back."""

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
    With a `rule`, each trial's data give a fixed a0. That is a discount, and no stopping rule.
    """

    anchors: Sequence[Array] = ()
    rule: Discount | None = None

    def __init__(self, nodes: Array, log_weights: Array, prior_mean: Array) -> None:
        self.nodes, self.log_weights, self.prior_mean = nodes, log_weights, prior_mean
        self.prior_sd = 0.0  # summed over the sources
        self.typical = prior_mean  # a0 in a typical trial

    @property
    def parts(self) -> list["Factor"]:
        """The factors that each get a proposal: one for each anchor, or else this one."""
        return [fixed_factor(a0) for a0 in self.anchors] or [self]

    def moments_at(self, log_likelihood: Array) -> Moments:
        """`log_likelihood` has a row for each point."""
        mean = self.nodes.repeat(len(log_likelihood), axis=0)
        covariance = np.zeros((*mean.shape, mean.shape[1]))
        return Moments((log_likelihood * mean).sum(axis=1), mean, covariance)

    def exactly(self, log_likelihood: Array) -> tuple[float, Array]:
        """Return log M and the mean of a0, at one point."""
        summed = NodeSum((self.log_weights + self.nodes @ log_likelihood)[:, None])
        [log_factor], [mean] = summed.log_factor_and_means(self.nodes)
        return float(log_factor), mean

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

    def draw(row: int, at: Array, rng: np.random.Generator) -> Array:
        return np.tile(a0[row], (len(at), 1))

    return Marginalized((a0[:, None] @ log_likelihood)[:, 0], lambda weights: a0, draw)


def fixed_factor(a0: Array) -> Factor:
    return Factor(a0[None], np.zeros(1), a0)


def factor_of(discount: Discount) -> Factor:
    if discount.is_from_data:
        # Pooling stands in, until the rule chooses each trial's a0.
        prior = Nodes.exact(np.ones((1, discount.sources)), np.zeros(1))
        factor = fixed_factor(prior.values[0])
    else:
        prior, factor = _integrated(discount)
    factor.prior_sd = float(prior.sd.sum())
    factor.anchors = discount.anchors(prior)
    factor.rule = discount if discount.is_from_data else None
    return factor


def _integrated(discount: Discount) -> tuple[Nodes, Factor]:
    """The prior's nodes, and the quickest kind of factor that serves so many nodes and sources."""
    integrator, log_c = discount.integrator(), partial(_log_c, discount.normalizer)
    # One seed for all, so that the differences between priors are not Monte Carlo error.
    rng = np.random.default_rng(0)

    def over_c(nodes: Nodes) -> Array:
        return np.log(nodes.weights + 1e-300) - log_c(nodes.values)

    def growing(continuous: ContinuousPrior) -> tuple[Nodes, GrowingNodes]:
        drawn = draw_nodes(continuous, rng, _NODES, None)
        return drawn.nodes, GrowingNodes.of(continuous, log_c, drawn, over_c(drawn.nodes))

    if isinstance(integrator, ContinuousPrior) and discount.sources > 1:
        prior, first = growing(integrator)
        return prior, GrowingFactor(first, prior.mean)
    prior = integrator(rng, _NODES, None)
    if isinstance(integrator, PartlyContinuous) and discount.sources > 1:
        return prior, GrowingFactor(growing(integrator.whole)[1], prior.mean)
    nodes = prior.values
    if len(nodes) == 1:
        return prior, fixed_factor(nodes[0])
    if len(nodes) <= _MOST_SUMMED:
        return prior, _Summed(nodes, over_c(prior), prior.mean)
    if discount.sources > 1:
        return prior, _Sampled(nodes, over_c(prior), prior.mean)
    # The slope of log C is the mean of l.
    nearly_one, at_one = log_c(np.array([[0.999], [1]]))
    deep = _trapezoid(integrator) if isinstance(integrator, ContinuousPrior) else prior
    in_conflict = Factor(deep.values, over_c(deep), prior.mean)
    center = 1000 * float(at_one - nearly_one)
    return prior, _Tabulated(nodes, over_c(prior), prior.mean, center, in_conflict)


def _log_c(normalizer: Normalizer | None, a0: Array) -> Array:
    return normalizer.curve.log_c(a0) if normalizer else np.zeros(len(a0))


@np.errstate(all="ignore")
def _trapezoid(prior: ContinuousPrior) -> Nodes:
    """Nodes of one a0 that reach as close to 0 as a double does."""
    logits = prior.start + 2 * np.sinh(_LOGITS)[:, None]
    log_weights = prior.log_prior(logits) + np.log(np.cosh(_LOGITS))
    kept = np.isfinite(log_weights)
    return Nodes.exact(prior.to_a0(logits[kept]), log_weights[kept])


def _moments(nodes: Array, log_weights: Array, log_likelihood: Array) -> Moments:
    """`nodes` has a row for each source, and `log_likelihood` has one for each point."""
    # The points belong to different trials, so they take the leading axis.
    summed = NodeSum((log_likelihood[:, None] @ nodes + log_weights).mT)
    chances = summed.chances.mT
    mean = (chances @ nodes.T)[:, 0]
    squares = (nodes * chances) @ nodes.T
    return Moments(summed.log_factor[:, 0], mean, squares - mean[:, :, None] * mean[:, None])


def _marginalized(nodes: Array, summed: NodeSum) -> Marginalized:
    """Each point has its own nodes: (trial, source, node, point)."""
    terms, total = summed.terms, summed.total

    def draw(row: int, at: Array, rng: np.random.Generator) -> Array:
        is_passed = np.cumsum(terms[row][:-1, at], axis=0) < rng.random(len(at)) * total[row, at]
        return nodes[row][:, is_passed.sum(axis=0), at].T

    def mean(weights: Array) -> Array:
        joint_weights = terms * (weights / total)[:, None]
        return np.vecdot(nodes, joint_weights[:, None]).sum(axis=2)

    return Marginalized(summed.log_factor, mean, draw)


class _Summed(Factor):
    """A few nodes, as a robust mixture has, are summed exactly."""

    def moments_at(self, log_likelihood: Array) -> Moments:
        return _moments(self.nodes.T, self.log_weights, log_likelihood)

    def marginalize(self, log_likelihood: Array, bits: Bits) -> Marginalized:
        exponents = self.log_weights[:, None] + self.nodes @ log_likelihood
        shape = (*log_likelihood.shape[:2], *exponents.shape[1:])
        return _marginalized(np.broadcast_to(self.nodes.T[..., None], shape), NodeSum(exponents))


def _rising(nodes: Array, log_weights: Array) -> tuple[Array, Array]:
    order = np.argsort(nodes[:, 0])
    return nodes[order], log_weights[order]


class _Tabulated(Factor):
    """For one source, M is a function of one number. The table is even in asinh(l - center)."""

    def __init__(
        self, nodes: Array, log_weights: Array, prior_mean: Array, center: float, deep: Factor
    ) -> None:
        """`deep` is the same integral, with nodes for a history in conflict."""
        super().__init__(*_rising(nodes, log_weights), prior_mean)
        self._deep = Factor(*_rising(deep.nodes, deep.log_weights), prior_mean)
        # The two sums differ by their error. Where they meet, a step would pass for a slope.
        seam = np.array([center + _CONFLICT])
        self._deep.log_weights += super().exactly(seam)[0] - self._deep.exactly(seam)[0]
        self._center, self._ends = center, np.arcsinh(_TABLE_RANGE)
        self._grid = center + np.sinh(np.linspace(self._ends[0], self._ends[1], _TABLE_SIZE))
        self._log_factor = np.empty(_TABLE_SIZE)
        self._quantiles = np.empty((_TABLE_SIZE, _QUANTILES), dtype=np.float32)
        for row, value in enumerate(self._grid):
            serving = self._deep if value < center + _CONFLICT else self
            a0 = serving.nodes[:, 0]
            summed = NodeSum((serving.log_weights + a0 * value)[:, None])
            [self._log_factor[row]] = summed.log_factor
            self._quantiles[row] = a0[systematic(summed.terms[:, 0], _QUANTILES, 0.5)]
        self._slope = np.diff(self._log_factor) / np.diff(self._grid)
        self._mean, self._variance = self._quantiles.mean(axis=1), self._quantiles.var(axis=1)

    def exactly(self, log_likelihood: Array) -> tuple[float, Array]:
        if log_likelihood[0] < self._center + _CONFLICT:
            return self._deep.exactly(log_likelihood)
        return super().exactly(log_likelihood)

    def moments_at(self, log_likelihood: Array) -> Moments:
        log_factor, mean, variance = (
            np.interp(log_likelihood, self._grid, table)
            for table in (self._log_factor, self._mean, self._variance)
        )
        return Moments(log_factor[:, 0], mean, variance[..., None])

    def marginalize(self, log_likelihood: Array, bits: Bits) -> Marginalized:
        values = log_likelihood[:, 0]
        low, high = self._ends
        position = (np.arcsinh(values - self._center) - low) * ((_TABLE_SIZE - 1) / (high - low))
        cell = position.clip(0, _TABLE_SIZE - 2).astype(np.intp)
        # The slope of log M is the mean of a0.
        slope = self._slope.take(cell)

        def draw(row: int, at: Array, rng: np.random.Generator) -> Array:
            # Rounding at random interpolates between the rows of the table.
            rows = (position[row, at] + rng.random(len(at))).clip(0, _TABLE_SIZE - 1).astype(int)
            return self._quantiles[rows, rng.integers(_QUANTILES, size=len(at)), None].astype(float)

        log_factor = self._log_factor.take(cell) + slope * (values - self._grid.take(cell))
        return Marginalized(log_factor, lambda weights: np.vecdot(weights, slope)[:, None], draw)


class _Sampled(Factor):
    """For several sources, each point gets a few nodes of its own, which leaves M unbiased."""

    def __init__(self, nodes: Array, log_weights: Array, prior_mean: Array) -> None:
        super().__init__(nodes, log_weights, prior_mean)
        # A column for each node: its a0, and then its log weight in a mean over the bank.
        self._bank = np.vstack([nodes.T, log_weights + np.log(len(nodes))])

    def moments_at(self, log_likelihood: Array) -> Moments:
        nodes, log_weights = np.split(self._bank[:, ::_THINNING], [-1])
        return _moments(nodes, log_weights - np.log(nodes.shape[1]), log_likelihood)

    def focused(self, log_likelihood: Array, rng: np.random.Generator) -> Self:
        summed = NodeSum(self.nodes @ log_likelihood + self.log_weights[:, None])
        needed = summed.chances.mean(axis=1)
        order = np.argsort(self.nodes.sum(axis=1))
        picks, chances = defensive_picks(needed[order], _DEFENSIVE_SHARE, _BANK_SIZE, rng.random())
        # Each point's nodes are an eighth of the bank apart, and so are spread over its order.
        picks = rng.permuted(picks.reshape(_NODES_EACH, -1), axis=1).ravel()
        candidates = np.vstack([self.nodes[order].T, self.log_weights[order] - np.log(chances)])
        result = copy.copy(self)
        result._bank = candidates.take(picks, axis=1)
        result.typical = needed @ self.nodes
        return result

    def marginalize(self, log_likelihood: Array, bits: Bits) -> Marginalized:
        # The bank is split into "hands" of `_NODES_EACH` nodes, and each point gets one hand. A
        # trial's points take the hands in turn, from a random start.
        hand_count = self._bank.shape[1] // _NODES_EACH
        hands = self._bank[:, : hand_count * _NODES_EACH].reshape(-1, _NODES_EACH, hand_count)
        turns = (bits()[:, None] + np.arange(log_likelihood.shape[2])) % hand_count
        dealt = np.stack([hands.take(of_trial, axis=2) for of_trial in turns])
        nodes, log_weights = dealt[:, :-1], dealt[:, -1]
        exponents = log_weights + (nodes * log_likelihood[:, :, None]).sum(axis=1)
        return _marginalized(nodes, NodeSum(exponents - np.log(_NODES_EACH)))


class GrowingFactor(_Sampled):
    """For several sources, if some a0 is continuous. It can get more nodes."""

    def __init__(self, growing: GrowingNodes, prior_mean: Array) -> None:
        super().__init__(growing.values, growing.log_weights, prior_mean)
        self._growing = growing

    def serves(self, log_likelihood: Array) -> bool:
        """Whether the bank has enough nodes for one trial, from its l: (source, draw)."""
        overall, _ = _effective_nodes(self._bank[:-1].T, self._bank[-1], log_likelihood)
        return overall >= _FEWEST_NODES

    def reaching(self, history: Array, rng: np.random.Generator) -> Self:
        """Add the nodes that some trials lack, and focus on their l: (trial, source, draw)."""
        growing, waiting = self._growing, list(history)
        for _ in range(_MOST_ROUNDS):
            found = [
                (h, *_effective_nodes(growing.values, growing.log_weights, h)) for h in waiting
            ]
            short = [(h, at_each) for h, overall, at_each in found if overall < _WANTED_NODES]
            if not short:
                break
            waiting = [h for h, _ in short]
            # The worse half of each trial's draws, and of those a few that lie far apart.
            worst = np.hstack([h[:, at_each <= np.median(at_each)] for h, at_each in short]).T
            worst = worst[np.argsort(worst.sum(axis=1))]
            picks = np.unique(np.linspace(0, len(worst) - 1, _TILTS_EACH).round().astype(int))
            growing = growing.serving(worst[picks], rng)
        result = copy.copy(self)
        result._growing = growing
        result.nodes, result.log_weights = growing.values, growing.log_weights
        return result.focused(np.hstack(list(history)), rng)


def _effective_nodes(
    nodes: Array, log_weights: Array, log_likelihood: Array
) -> tuple[float, Array]:
    """Of one trial's a0: over all its draws of l, and given each of them."""
    chances = NodeSum(nodes @ log_likelihood + log_weights[:, None]).chances
    return float(weight_ess(chances.mean(axis=1))), 1 / np.einsum("nd,nd->d", chances, chances)

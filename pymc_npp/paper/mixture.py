"""Fit a truncated exponential mixture to draws of a0, by maximum likelihood.

The draws have the density ``w(a0) * mixture(a0)`` on their own range, for a known weight w.
Keeping w in the likelihood, and out of the mixture, cancels it exactly. The method is that of
Chen and Lu (2026).
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_npp.basics.types import Array
from pymc_npp.normalizer.curves.forms import ExponentialMixture

LogWeight = Callable[[Array], Array]

_BATCHES = 10  # of the jackknife
_FEWEST_IN_COMPONENT = 100  # effective draws
_LARGEST_LOGIT = 22
_HISTOGRAM_BARS = 40
_TOLERANCES = {"ftol": 1e-12, "gtol": 1e-8, "maxiter": 300}
_SEARCH = {"method": "L-BFGS-B", "jac": True, "options": _TOLERANCES}


@dataclass(frozen=True)
class MixtureFit:
    """Every curve here is log C up to a constant."""

    best: ExponentialMixture
    larger: ExponentialMixture  # with one more component than BIC chose
    jackknife: list[ExponentialMixture]  # each without one batch of the draws
    histogram_a0: Array
    histogram_log_c: Array


class _Optimum(NamedTuple):
    loss: float  # minus the mean log likelihood of a draw
    parameters: Array


class _BinnedLikelihood:
    """The likelihood of the draws' counts in bins, so that its cost does not grow with the draws.

    The bins are narrow enough to lose nothing, and each is integrated at three nodes. The
    parameters are each component's logit, and then its stretched rate, ``arcsinh(rate / unit)``.
    """

    def __init__(self, draws: Array, ess: float, log_weight: LogWeight) -> None:
        low, high = draws.min(), draws.max()
        quantiles = np.quantile(draws, np.linspace(0, 1, 300))
        self.edges = np.unique(np.concatenate([quantiles, np.linspace(low, high, 150)]))
        nodes, weights = np.polynomial.legendre.leggauss(3)
        widths = np.diff(self.edges)[:, None]
        self.nodes = self.edges[:-1, None] + widths * (nodes + 1) / 2
        self.log_measure = np.log(widths * weights / 2) + log_weight(self.nodes)
        self.unit = 1 / (high - low)
        # A spike on the few draws at one end fits noise, and moves the anchor by any amount.
        share = min(_FEWEST_IN_COMPONENT / ess, 0.01)
        narrowest = np.quantile(draws, [share, 1 - share]) - [low, high]
        steepest = np.arcsinh((high - low) / np.abs(narrowest).clip(min=1e-9 * (high - low)))
        self.rate_bounds = (-steepest[0], steepest[1])

    def counts(self, draws: Array) -> Array:
        return np.histogram(draws, self.edges)[0] / len(draws)

    def unpack(self, parameters: Array) -> tuple[Array, Array, Array]:
        """Return the log shares, the rates, and each component's log mass at the nodes."""
        logits, stretched = np.split(parameters, 2)
        rates = self.unit * np.sinh(stretched)
        log_mass = self.log_measure + rates[:, None, None] * self.nodes
        return special.log_softmax(logits), rates, log_mass

    def loss(self, parameters: Array, counts: Array) -> tuple[float, Array]:
        """Minus the mean log likelihood, and its gradient."""
        log_shares, _, log_mass = self.unpack(parameters)
        mass = special.softmax(log_mass, axis=(1, 2))
        joint = np.exp(log_shares)[:, None, None] * mass
        probability = joint.sum(axis=(0, 2)) + 1e-300
        claimed = joint * (counts / probability)[:, None]
        totals = claimed.sum(axis=(1, 2))
        by_rate = ((claimed - totals[:, None, None] * mass) * self.nodes).sum(axis=(1, 2))
        by_rate *= self.unit * np.cosh(np.split(parameters, 2)[1])
        return -counts @ np.log(probability), -np.r_[totals - np.exp(log_shares), by_rate]

    def maximize(self, start: Array, counts: Array) -> _Optimum:
        size = len(start) // 2
        bounds = [(-_LARGEST_LOGIT, _LARGEST_LOGIT)] * size + [self.rate_bounds] * size
        result = optimize.minimize(self.loss, start, (counts,), bounds=bounds, **_SEARCH)
        return _Optimum(result.fun, result.x)

    def curve(self, parameters: Array) -> ExponentialMixture:
        log_shares, rates, log_mass = self.unpack(parameters)
        log_weights = log_shares - special.logsumexp(log_mass, axis=(1, 2))
        return ExponentialMixture(log_weights, rates[:, None], np.empty((len(rates), 0)))


def fit_exponential_mixture(
    draws: Array, ess: float, log_weight: LogWeight, max_components: int
) -> MixtureFit:
    """Choose the size by BIC, counting the `ess` effective draws. `draws` are in chain order."""
    likelihood = _BinnedLikelihood(draws, ess, log_weight)
    counts = likelihood.counts(draws)
    chosen = likelihood.maximize(np.zeros(2), counts)
    for size in range(1, max_components + 1):
        larger = _with_one_more(likelihood, chosen, counts)
        # BIC charges log(ess) for each of a component's two parameters.
        gain = 2 * ess * (chosen.loss - larger.loss)
        if gain <= 2 * np.log(ess) or size == max_components:
            break
        chosen = larger

    jackknife = []
    for batch in np.array_split(np.arange(len(draws)), _BATCHES):
        refitted = likelihood.maximize(
            chosen.parameters, likelihood.counts(np.delete(draws, batch))
        )
        jackknife.append(likelihood.curve(refitted.parameters))
    histogram_a0, histogram_log_c = _histogram(likelihood, draws, counts)
    return MixtureFit(
        likelihood.curve(chosen.parameters),
        likelihood.curve(larger.parameters),
        jackknife,
        histogram_a0,
        histogram_log_c,
    )


def _with_one_more(likelihood: _BinnedLikelihood, fit: _Optimum, counts: Array) -> _Optimum:
    """Try a new component beyond each end of the rates, and between each two. Keep the best."""
    logits, stretched = np.split(fit.parameters, 2)
    ranked = np.sort(stretched)
    new_rates = [ranked[0] - 2, ranked[-1] + 2, *((a + b) / 2 for a, b in pairwise(ranked))]
    starts = [np.r_[logits, logits.max() - 2, stretched, rate] for rate in new_rates]
    optima = [likelihood.maximize(start, counts) for start in starts]
    return min(optima, key=lambda optimum: optimum.loss)


def _histogram(likelihood: _BinnedLikelihood, draws: Array, counts: Array) -> tuple[Array, Array]:
    """For each bar that has draws, their mean, and the log of their density over the weight."""
    starts = np.linspace(draws.min(), draws.max(), _HISTOGRAM_BARS + 1)[:-1]
    groups = np.unique(np.searchsorted(likelihood.edges, starts))
    shares = np.add.reduceat(counts, groups)
    log_measure = np.logaddexp.reduceat(special.logsumexp(likelihood.log_measure, axis=1), groups)
    sums = np.histogram(draws, likelihood.edges, weights=draws / len(draws))[0]
    filled = shares > 0
    means = np.add.reduceat(sums, groups)[filled] / shares[filled]
    return (means, np.log(shares[filled]) - log_measure[filled])

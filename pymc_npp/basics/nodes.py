"""Weighted values of a0 that stand for its prior or its posterior."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_npp.basics.convergence import log_sum_exp, normalized
from pymc_npp.basics.resampling import REPLICATES, defensive_picks, replicate_influence, systematic
from pymc_npp.basics.types import Array

_EXACT = -1  # in place of a replicate, for a node that was not drawn
_TAIL_SHARE = 0.1  # of the picks in thinning, which ignore the weights


@dataclass(frozen=True, eq=False)
class Nodes:
    values: Array  # (node, source)
    log_weights: Array  # their sum is the integral
    replicates: Array  # the independent sample that each node is from, or `_EXACT`
    informative: Array | None = None  # of a robust mixture: flags for each node and source

    @classmethod
    def exact(cls, values: Array, log_weights: Array) -> "Nodes":
        return cls(values, log_weights, np.full(len(values), _EXACT))

    @cached_property
    def weights(self) -> Array:
        return normalized(self.log_weights)

    @property
    def mean(self) -> Array:
        return self.weights @ self.values

    @property
    def sd(self) -> Array:
        return np.sqrt(self.weights @ (self.values - self.mean) ** 2)

    @property
    def log_total(self) -> float:
        return float(log_sum_exp(self.log_weights))

    @property
    def influence(self) -> Array:
        """``weights @ influence`` are the components of the error of `log_total`."""
        return replicate_influence(self.replicates) * self._is_drawn[:, None]

    @property
    def _is_drawn(self) -> Array:
        return self.replicates != _EXACT

    def tilted(self, log_factors: Array) -> "Nodes":
        return replace(self, log_weights=self.log_weights + log_factors)

    def take(self, at: Array) -> "Nodes":
        flags = None if self.informative is None else self.informative[at]
        return Nodes(self.values[at], self.log_weights[at], self.replicates[at], flags)

    def typical(self, count: int) -> Array:
        """A few values, spread evenly over the distribution."""
        order = np.argsort(self.values.sum(axis=1))
        return self.values[order[systematic(self.weights[order], count, 0.5)]]

    def thinned(self, count: int, rng: np.random.Generator, along: Array | None = None) -> "Nodes":
        """Keep about `count` drawn nodes, evenly along a direction, and some in the tails.

        Each replicate is thinned separately and keeps its total weight. So the spread among the
        replicates includes the error that thinning adds.
        """
        if self._is_drawn.sum() <= count:
            return self
        direction = np.ones(self.values.shape[1]) if along is None else along
        order = np.argsort(self.values @ direction)
        exact = np.flatnonzero(~self._is_drawn)
        kept, log_weights = [exact], [self.log_weights[exact]]
        for replicate in range(REPLICATES):
            members = order[self.replicates[order] == replicate]
            before = self.log_weights[members]
            picks, chances = defensive_picks(
                normalized(before), _TAIL_SHARE, count // REPLICATES, rng.random()
            )
            at, repeats = np.unique(picks, return_counts=True)
            after = before[at] + np.log(repeats / chances[at])
            kept.append(members[at])
            log_weights.append(after - log_sum_exp(after) + log_sum_exp(before))
        return replace(self.take(np.concatenate(kept)), log_weights=np.concatenate(log_weights))

"""Weighted values of a0 that stand for its prior or its posterior."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_npp.basics.convergence import log_sum_exp, normalized
from pymc_npp.basics.resampling import REPLICATES, replicate_influence, systematic
from pymc_npp.basics.types import Array

_EXACT, _TAIL_SHARE = -1, 0.1


@dataclass(frozen=True, eq=False)
class Nodes:
    values: Array  # (node, source)
    log_weights: Array  # their sum is the integral
    replicates: Array  # the independent sample that each node is from, or -1 if it was not drawn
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
    def log_total(self) -> float:
        return float(log_sum_exp(self.log_weights))

    @property
    def influence(self) -> Array:
        """As for `WeightedDraws`: the weights times this are the errors of `log_total`."""
        return replicate_influence(self.replicates) * (self.replicates >= 0)[:, None]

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

        Each replicate is thinned apart and keeps its mass, so their spread shows this error too.
        """
        if (self.replicates >= 0).sum() <= count:
            return self
        order = np.argsort(self.values @ (np.ones(len(self.mean)) if along is None else along))
        kept = [np.flatnonzero(self.replicates == _EXACT)]
        log_weights = [self.log_weights[kept[0]]]
        for members in (order[self.replicates[order] == each] for each in range(REPLICATES)):
            own = self.log_weights[members]
            chance = (1 - _TAIL_SHARE) * normalized(own) + _TAIL_SHARE / len(members)
            picks = systematic(chance, count // REPLICATES, rng.random())
            at, repeats = np.unique(picks, return_counts=True)
            found = own[at] + np.log(repeats / chance[at])
            kept.append(members[at])
            log_weights.append(found - log_sum_exp(found) + log_sum_exp(own))
        return replace(self.take(np.concatenate(kept)), log_weights=np.concatenate(log_weights))

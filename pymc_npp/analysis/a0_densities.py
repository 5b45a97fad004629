"""The prior and posterior density of each a0, free of the noise of draws."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import integrate, stats

from pymc_npp.analysis.a0_integral import A0Distribution
from pymc_npp.analysis.study import Study
from pymc_npp.backend.graphs import interpret
from pymc_npp.common import Array
from pymc_npp.convergence import log_sum_exp
from pymc_npp.normalizer.blended import Curve
from pymc_npp.reading.markers import discount_of

_EDGE = 1e-6
_CONDITIONS, _CONDITIONS_IF_ORDERED = 24, 400


@dataclass(frozen=True, eq=False)
class A0Densities:
    posterior_nodes: A0Distribution
    grid: Array | None = None  # None if a0 is fixed
    base: Array | None = None  # (source, grid): the density of each prior, before any ordering
    curves: tuple[Curve, Curve] | None = None  # C_D and C
    ordered: bool = False
    prior_nodes: A0Distribution | None = None  # of a mixture, which has no density

    def prior(self, source: int) -> Array:
        assert self.base is not None
        if not self.ordered:
            return np.asarray(self.base[source])
        below = integrate.cumulative_trapezoid(self.base[source], self.grid, initial=0).clip(0, 1)
        return np.asarray(
            self.base[source] * stats.beta.pdf(below, source + 1, len(self.base) - source)
        )

    def posterior(self, source: int) -> Array:
        """Average the exact density given the other sources, over some of their values."""
        assert self.grid is not None and self.base is not None and self.curves is not None
        count = (
            1 if len(self.base) == 1 else _CONDITIONS_IF_ORDERED if self.ordered else _CONDITIONS
        )
        nodes = self.posterior_nodes.thinned(count)
        a0 = np.repeat(nodes.values[:, None], len(self.grid), axis=1)
        a0[..., source] = self.grid
        log_density = (
            self.curves[0].log_c(a0) - self.curves[1].log_c(a0) + np.log(self.base[source] + 1e-300)
        )
        if self.ordered:
            log_density[(np.diff(a0) < 0).any(axis=-1)] -= 1e4
        totals = log_sum_exp(log_density + np.log(np.gradient(self.grid)), axis=1)
        density = nodes.weights @ np.exp(log_density - totals[:, None])
        return np.asarray(density / np.trapezoid(density, self.grid))


def a0_densities(study: Study) -> A0Densities:
    borrowing, nodes = study.borrowing, study.a0_posterior
    if borrowing.mixture:
        return A0Densities(nodes, prior_nodes=study.a0_prior)
    discount = None if borrowing.a0 is None else discount_of(borrowing.a0)
    if discount is None:
        return A0Densities(nodes)
    # Points crowd toward the ends, where a posterior under conflict or a prior may be steep.
    even, tail = np.linspace(0, 1, 101), np.geomspace(_EDGE, 0.05, 40)
    grid = np.unique(np.r_[even, tail, 1 - tail[::4]].clip(max(_EDGE, study.a0_min), 1 - _EDGE))
    rows = []
    for part in discount.parts:
        value = part.type()
        log_density = interpret([value], [pm.logp(part, value)])
        shape = discount.start.shape if part.ndim else ()
        rows.append(
            np.exp([log_density(np.full(shape, a0))[0] for a0 in grid]).reshape(len(grid), -1).T
        )
    curves = study.evidence[1], discount.normalizer.curve
    return A0Densities(nodes, grid, np.vstack(rows), curves, discount.ordered)

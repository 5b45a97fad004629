"""The prior and posterior density of each a0, free of the noise of draws."""

from dataclasses import dataclass

import numpy as np

from pymc_npp.analysis.study import Study
from pymc_npp.basics.convergence import log_sum_exp
from pymc_npp.basics.nodes import Nodes
from pymc_npp.basics.types import Array
from pymc_npp.discounts.integration import order_statistics
from pymc_npp.normalizer.curves.blended import Curve

_EDGE = 1e-6
_CONDITIONS, _CONDITIONS_IF_ORDERED = 24, 400


@dataclass(frozen=True, eq=False)
class A0Densities:
    nodes: Nodes  # of the posterior
    grid: Array | None = None  # None if a0 has no density
    base: Array | None = None  # (source, grid): the density of each prior, before any ordering
    curves: tuple[Curve, Curve] | None = None  # C_D and C
    ordered: bool = False

    def priors(self) -> Array:
        assert self.base is not None and self.grid is not None
        return order_statistics(self.base, self.grid) if self.ordered else self.base

    def posterior(self, source: int) -> Array:
        """Average the exact density given the other sources, over some of their values."""
        assert self.grid is not None and self.base is not None and self.curves is not None
        count = _CONDITIONS_IF_ORDERED if self.ordered else _CONDITIONS
        a0 = self.nodes.typical(count if len(self.base) > 1 else 1)
        a0 = np.repeat(a0[:, None], len(self.grid), axis=1)
        a0[..., source] = self.grid
        log_density = self.curves[0].log_c(a0) - self.curves[1].log_c(a0)
        log_density += np.log(self.base[source] + 1e-300)
        if self.ordered:
            log_density[(np.diff(a0) < 0).any(axis=-1)] -= 1e4
        totals = log_sum_exp(log_density + np.log(np.gradient(self.grid)), axis=1)
        density = np.exp(log_density - totals[:, None]).sum(axis=0)
        return density / np.trapezoid(density, self.grid)


def a0_densities(study: Study) -> A0Densities:
    discount, nodes = study.borrowing.discount, study.a0_posterior
    # Points crowd toward the ends, where a posterior under conflict or a prior may be steep.
    even, tail = np.linspace(0, 1, 101), np.geomspace(_EDGE, 0.05, 40)
    grid = np.unique(np.r_[even, tail, 1 - tail[::4]].clip(max(_EDGE, study.a0_min), 1 - _EDGE))
    base = discount.density(grid)
    if base is None or discount.normalizer is None:
        return A0Densities(nodes)
    curves = study.evidence[1], discount.normalizer.curve
    return A0Densities(nodes, grid, base, curves, discount.ordered)

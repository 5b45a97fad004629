"""The prior and posterior density of each a0, as an analysis leaves them for its plots."""

from dataclasses import dataclass

import numpy as np

from pymc_npp.basics.convergence import log_sum_exp
from pymc_npp.basics.nodes import Nodes
from pymc_npp.basics.types import Array
from pymc_npp.discounts.integration import order_statistics
from pymc_npp.normalizer.curves.blended import Curve

# How many values of the other sources' a0 a posterior density is averaged over.
_CONDITIONS = 24
_CONDITIONS_IF_ORDERED = 400


@dataclass(frozen=True, eq=False)
class A0Densities:
    nodes: Nodes  # of the posterior
    grid: Array | None = None  # None if a0 has no density
    base: Array | None = None  # (source, grid): the density of each prior, before any ordering
    curves: tuple[Curve, Curve] | None = None  # the integral with the current data, and C
    ordered: bool = False  # whether the sources' a0 must rise in their order

    def priors(self) -> Array:
        assert self.base is not None and self.grid is not None
        return order_statistics(self.base, self.grid) if self.ordered else self.base

    def posterior(self, source: int) -> Array:
        """Average the exact density given the other sources, over some of their values.

        That density is proportional to ``prior(a0) * (integral with the current data) / C(a0)``.
        """
        assert self.grid is not None and self.base is not None and self.curves is not None
        count = _CONDITIONS_IF_ORDERED if self.ordered else _CONDITIONS
        a0 = self.nodes.typical(count if len(self.base) > 1 else 1)
        a0 = np.repeat(a0[:, None], len(self.grid), axis=1)
        a0[..., source] = self.grid
        with_data, without_data = self.curves
        log_density = with_data.log_c(a0) - without_data.log_c(a0)
        log_density += np.log(self.base[source] + 1e-300)
        if self.ordered:
            is_out_of_order = (np.diff(a0) < 0).any(axis=-1)
            log_density[is_out_of_order] -= 1e4  # finite, so that every row can be normalized
        totals = log_sum_exp(log_density + np.log(np.gradient(self.grid)), axis=1)
        density = np.exp(log_density - totals[:, None]).sum(axis=0)
        return density / np.trapezoid(density, self.grid)

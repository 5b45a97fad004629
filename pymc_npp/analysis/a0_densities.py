"""The prior and posterior density of each a0, free of the noise of draws."""

import numpy as np

from pymc_npp.analysis.study import Study
from pymc_npp.results.a0_densities import A0Densities

_EDGE = 1e-6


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

"""Plots. Each draws on the matplotlib axes given, or on new ones, and returns them."""

from pymc_npp.plots.analyses import approximate_prior, discount, forest, sensitivity
from pymc_npp.plots.designs import comparison, design_search, operating_characteristics, trade_off
from pymc_npp.plots.fits import normalizer
from pymc_npp.plots.populations import balance
from pymc_npp.plots.trials import picture

__all__ = [
    "approximate_prior",
    "balance",
    "comparison",
    "design_search",
    "discount",
    "forest",
    "normalizer",
    "operating_characteristics",
    "picture",
    "sensitivity",
    "trade_off",
]

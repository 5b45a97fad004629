"""Other ways to discount a history. Pass one as `a0` to `borrow`, or in a design's `compare`."""

from pymc_npp.discounts.from_data import by_conflict, empirical_bayes
from pymc_npp.discounts.mixture import robust

__all__ = ["by_conflict", "empirical_bayes", "robust"]

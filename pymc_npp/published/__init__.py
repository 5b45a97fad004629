"""Histories as papers give them. Pass one to `from_formula`, or several in a dict."""

from pymc_npp.published.curves import PublishedCurve, curve
from pymc_npp.published.estimates import PublishedEstimate, estimate
from pymc_npp.published.tables import PublishedArm, arms

__all__ = ["PublishedArm", "PublishedCurve", "PublishedEstimate", "arms", "curve", "estimate"]

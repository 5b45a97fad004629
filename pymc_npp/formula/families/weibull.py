"""The Weibull family: the baseline's cumulative hazard is time ^ shape."""

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.estimands import Extras
from pymc_npp.formula.families.family import Outcome
from pymc_npp.formula.families.hazards import ProportionalHazards
from pymc_npp.formula.families.survival import after_zero, log_time
from pymc_npp.formula.priors import ANY_RATE, Priors, PriorScale

_QUADRATURE_NODES = 16


class Weibull(ProportionalHazards):
    words = "Weibull proportional hazards, with cumulative hazard exp(predictor) × time ^ shape"  # noqa: RUF001
    extras = ("shape",)

    def _typical_time(self, is_shared: bool) -> float:
        """The intercept's prior is about the cumulative hazard at this time."""
        if is_shared and self.time_at_risk(self.history):
            return float(self.history["y"].mean())
        return max(self.horizons, default=1.0)

    def prior_scale(self, is_shared: bool) -> PriorScale:
        scale = super().prior_scale(is_shared)
        if scale is not ANY_RATE:
            scale = scale._replace(center=scale.center + np.log(self._typical_time(is_shared)))
        if not self.is_vague:
            return scale
        # A log hazard ratio is the shape times a log ratio of times. So it can be far larger than
        # in the other families, and its error grows with it.
        return scale._replace(intercept_width=3 * scale.intercept_width, effect_width=25)

    def extra(self, priors: Priors, key: str, name: str) -> tuple[Graph, str]:
        dims = self.stratum_dims(priors)
        return priors.positive(key, name, median=1.0, log_sd=0.75, dims=dims), name

    def in_intercept(self, extras: Extras, is_shared: bool) -> tuple[Graph | None, str]:
        time = self._typical_time(is_shared)
        return extras["shape"] * np.log(time), f", as the log cumulative hazard at time {time:.4g}"

    def levers(self) -> dict[str, float]:
        return {"shape": np.log(self._typical_time(is_shared=True))}

    def cumulative(self, times: Graph, extras: Extras) -> Graph:
        return after_zero(pt.exp(extras["shape"] * log_time(times)), times)

    def time_after(self, times: Array, further: Array, extras: Extras) -> Array:
        return np.asarray((times ** extras["shape"] + further) ** (1 / extras["shape"]))

    def log_hazard(self, times: Graph, extras: Extras) -> Graph:
        return pt.log(extras["shape"]) + (extras["shape"] - 1) * log_time(times)

    def log_median(self, eta: Graph, extras: Extras) -> Graph:
        return (np.log(np.log(2)) - eta) / extras["shape"]

    def member_through(self, patients: Outcome, heights: Graph) -> tuple[Graph, Extras]:
        early, late = np.log(self.telling_times(patients))
        shape = abs(heights[1] - heights[0]) / (late - early)
        return heights[:1] - shape * early, {"shape": shape}

    def restricted_mean(self, eta: Graph, extras: Extras, horizon: float) -> Graph:
        """By Gauss-Legendre in the root of time, since the curve may start vertically."""
        roots, weights = special.roots_sh_legendre(_QUADRATURE_NODES)
        return pt.dot(2 * horizon * roots * weights, self.survival(eta, extras, horizon * roots**2))

"""The Weibull family: the baseline's cumulative hazard is time ^ shape."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import special

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.family import (
    Extras,
    Outcome,
)
from pymc_npp.formula.families.survival import Survival, time_at_risk
from pymc_npp.formula.priors import ANY_RATE, Priors, PriorScale
from pymc_npp.formula.studies.outcomes import LeftSide

_QUADRATURE_NODES = 16
# The curve of a mix of patients crosses its Weibull fit near these quantiles of its events, whether
# few are censored or most.
_CROSSINGS = (0.28, 0.96)


class Weibull(Survival):
    words = "Weibull proportional hazards, with cumulative hazard exp(predictor) × time ^ shape"  # noqa: RUF001
    extras = ("shape",)

    @staticmethod
    def read(left: LeftSide) -> pd.DataFrame:
        rows = Survival.read(left)
        remedy = (
            "A Weibull time has no events at 0. Give them a small time, drop them, or use "
            "family='piecewise'."
        )
        left.require(left.formula.outcomes[0], (rows["y"] > 0) | (rows["event"] == 0), remedy)
        return rows

    def _typical_time(self, is_shared: bool) -> float:
        """The intercept's prior is about the cumulative hazard at this time."""
        if is_shared and time_at_risk(self.history):
            return float(self.history["y"].mean())
        return self.horizon or 1.0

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
        return priors.positive(key, name, median=1.0, log_sd=0.75), name

    def in_intercept(self, extras: Extras, is_shared: bool) -> tuple[Graph | None, str]:
        time = self._typical_time(is_shared)
        return extras["shape"] * np.log(time), f", as the log cumulative hazard at time {time:.4g}"

    def levers(self) -> dict[str, float]:
        return {"shape": np.log(self._typical_time(is_shared=True))}

    def cumulative(self, times: Graph, extras: Extras) -> Graph:
        power = pt.exp(extras["shape"] * _log(times))
        return power * (times > 0) if isinstance(times, np.ndarray) and not times.all() else power

    def time_after(self, times: Array, further: Array, extras: Extras) -> Array:
        return np.asarray((times ** extras["shape"] + further) ** (1 / extras["shape"]))

    def log_hazard(self, times: Graph, extras: Extras) -> Graph:
        return pt.log(extras["shape"]) + (extras["shape"] - 1) * _log(times)

    def telling_times(self, patients: Outcome) -> Array:
        times = patients.y[patients.event == 1] if patients.event.any() else patients.y
        early, late = np.quantile(times, _CROSSINGS)
        return np.array([min(early, late / 2), late])

    def member_through(self, patients: Outcome, logs: Graph) -> tuple[Graph, Extras]:
        early, late = np.log(self.telling_times(patients))
        shape = abs(logs[1] - logs[0]) / (late - early)
        return logs[:1] - shape * early, {"shape": shape}

    def restricted_mean(self, eta: Graph, extras: Extras) -> Graph:
        """By Gauss-Legendre in the root of time, since the curve may start vertically."""
        assert self.horizon is not None
        roots, weights = special.roots_sh_legendre(_QUADRATURE_NODES)
        return pt.dot(
            self.survival(eta, self.horizon * roots**2, extras), 2 * self.horizon * roots * weights
        )


def _log(times: Graph) -> Graph:
    """A patient who is censored at 0 adds nothing, whatever stands here."""
    if not isinstance(times, np.ndarray):
        return pt.log(times)
    return np.log(np.where(times > 0, times, times.max() or 1))

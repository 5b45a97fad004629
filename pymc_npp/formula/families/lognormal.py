"""The log-normal family, of accelerated failure times: a log time is normal about eta."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.estimands import Arms, Estimand, Estimands, Extras
from pymc_npp.formula.families.family import Outcome, log_rate
from pymc_npp.formula.families.survival import Survival, after_zero, log_time
from pymc_npp.formula.priors import Priors, PriorScale

_SURE = 1e-12  # a share of patients that is nearer to 0 or 1 has no probit to speak of


class LogNormal(Survival):
    words = "log-normal accelerated failure times"
    effect = "log time ratio"
    ratio = "a time ratio"
    scale = "time_ratio"
    level = "times, over those of a typical study"
    extras = ("sigma",)

    def time_at_risk(self, rows: pd.DataFrame) -> float:
        return float((rows["y"] / np.exp(rows["offset"])).sum())

    def crude_level(self, rows: pd.DataFrame) -> tuple[float, float]:
        log_hazard, variance = log_rate(rows["event"].sum(), self.time_at_risk(rows))
        return -log_hazard, variance

    def prior_scale(self, is_shared: bool) -> PriorScale:
        """With few events, sigma and all the coefficients can be large together."""
        width = 10.0 if self.is_vague else 5.0
        if not (is_shared and self.time_at_risk(self.history)):
            return PriorScale(0, 1, 4 * width, width, width)
        return PriorScale(self.crude_level(self.history)[0], 1, width, width, width)

    def extra(self, priors: Priors, key: str, name: str) -> tuple[Graph, str]:
        dims = self.stratum_dims(priors)
        return priors.positive(key, name, median=1.0, log_sd=1.0, dims=dims), name

    def log_density(self, eta: Graph, outcome: Outcome, extras: Extras) -> Graph:
        logs = log_time(outcome.y)
        z = (logs - eta) / extras["sigma"]
        of_event = -pt.sqr(z) / 2 - pt.log(extras["sigma"]) - logs - np.log(2 * np.pi) / 2
        either = outcome.event * of_event + (1 - outcome.event) * _log_below(-z)
        return after_zero(either, outcome.y)

    def draw(self, eta: Array, extras: Extras, rng: np.random.Generator, so_far: Array) -> Array:
        with np.errstate(divide="ignore"):
            log_alive = special.log_ndtr((eta[:, 0] - np.log(so_far)) / extras["sigma"])
        z = -special.ndtri_exp(log_alive - rng.exponential(size=len(eta)))
        return np.asarray(np.exp(eta[:, 0] + extras["sigma"] * z)[:, None])

    def survival(self, eta: Graph, extras: Extras, times: Graph) -> Graph:
        z = (log_time(times)[:, None] - eta) / extras["sigma"]
        return 1 - after_zero(_below(z), times[:, None])

    def log_median(self, eta: Graph, extras: Extras) -> Graph:
        return eta + 0 * extras["sigma"]  # in the shape of both

    def restricted_mean(self, eta: Graph, extras: Extras, horizon: float) -> Graph:
        sigma = extras["sigma"]
        z = (np.log(horizon) - eta) / sigma
        return pt.exp(eta + pt.sqr(sigma) / 2 + _log_below(z - sigma)) + horizon * _below(-z)

    def ratio_estimand(self, arms: Arms) -> Estimands:
        words = "the time to an event if treated over that under control, for the same covariates"
        if not arms.is_constant:
            words += ", as a geometric mean"
        return {"time_ratio": Estimand(pt.exp(arms.difference), words)}

    def of_a_mix(self, eta: Graph, extras: Extras, shares: Array, times: Array) -> Graph:
        """The probit of its share with an event."""
        alive = pt.dot(self.survival(eta, extras, times), shares).clip(_SURE, 1 - _SURE)
        return np.sqrt(2) * pt.erfinv(1 - 2 * alive)

    def member_through(self, patients: Outcome, heights: Graph) -> tuple[Graph, Extras]:
        early, late = np.log(self.telling_times(patients))
        sigma = (late - early) / pt.maximum(heights[1] - heights[0], _SURE)
        return early - sigma * heights[:1], {"sigma": sigma}

    def level_of(self, eta: Array, common: Array) -> Array:
        return np.asarray(np.exp(eta - common))


def _below(z: Graph) -> Graph:
    return pt.erfc(-z / np.sqrt(2)) / 2


def _log_below(z: Graph) -> Graph:
    return pm.logcdf(pm.Normal.dist(), z)

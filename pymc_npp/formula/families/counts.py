"""Counts of events, over an exposure that the formula's offset gives."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.estimands import Arms, Estimand, Estimands, Extras, UnderArm
from pymc_npp.formula.families.family import (
    ArmFigures,
    Family,
    Outcome,
    log_rate,
    rate_mismatch,
)
from pymc_npp.formula.priors import ANY_RATE, Priors, PriorScale
from pymc_npp.formula.studies.outcomes import LeftSide


class Poisson(Family):
    words, effect, ratio = "Poisson regression", "log rate ratio", "a rate ratio"
    scale = "rate_ratio"
    level = "rate"
    level_estimand = "rate_by_arm"
    baseline_keys = ()
    has_exposure = True

    @classmethod
    def read(cls, left: LeftSide) -> pd.DataFrame:
        [y] = left.parts("", "one count")
        return pd.DataFrame({"y": left.counts(y)})

    def mismatch(self, first: pd.DataFrame, second: pd.DataFrame) -> tuple[str, float] | None:
        events = np.array([rows["y"].sum() for rows in (first, second)])
        exposures = np.array([np.exp(rows["offset"]).sum() for rows in (first, second)])
        return rate_mismatch("rate of events", events, exposures)

    def crude_level(self, rows: pd.DataFrame) -> tuple[float, float]:
        return log_rate(rows["y"].sum(), np.exp(rows["offset"]).sum())

    def prior_scale(self, is_shared: bool) -> PriorScale:
        old = self.history
        if not (is_shared and len(old)):
            return ANY_RATE
        return PriorScale(np.log(old["y"].sum() + 0.5) - special.logsumexp(old["offset"]))

    def distribution(self, eta: Graph, outcome: Outcome, extras: Extras) -> Graph:
        return pm.Poisson.dist(pt.exp(eta))

    def draw(self, eta: Array, extras: Extras, rng: np.random.Generator, so_far: Array) -> Array:
        return rng.poisson(np.exp(eta))

    def mean(self, eta: Graph) -> Graph:
        return pt.exp(eta)

    def levels(self, patients: UnderArm, rows: pd.DataFrame) -> Estimands:
        words = "the mean rate of events, for one unit of exposure"
        return {"rate_by_arm": Estimand(_rate(patients), words)}

    def estimands(self, arms: Arms) -> Estimands:
        ratio = pt.exp(arms.difference)
        if not arms.is_constant:
            ratio = _rate(arms.treated) / _rate(arms.control)
        return {"rate_ratio": Estimand(ratio, "the mean rate if treated, over that under control")}

    def arm_rows(self, figures: ArmFigures) -> pd.DataFrame:
        figures.require("events", "exposure")
        return pd.DataFrame({"y": [figures.events], "offset": [np.log(figures.exposure)]})

    def arm_level(self, figures: ArmFigures, eta: Graph, shares: Array) -> Graph:
        return pt.log(pt.dot(shares, pt.exp(eta)))

    def arm_fit(self, figures: ArmFigures, level: Graph) -> tuple[Graph, float]:
        return pt.exp(level), figures.events / figures.exposure

    def observe_arm(
        self, name: str, figures: ArmFigures, eta: Graph, shares: Array, extras: Extras
    ) -> None:
        rate = pt.exp(self.arm_level(figures, eta, shares))
        pm.Poisson(name, figures.exposure * rate, observed=int(figures.events))

    def level_of(self, eta: Array, common: Array) -> Array:
        return np.asarray(np.exp(eta))


def _rate(patients: UnderArm) -> Graph:
    return patients._replace(offset=0).mean(lambda eta, _: pt.exp(eta))


class NegativeBinomial(Poisson):
    words = "negative binomial regression, with variance mu + mu² / alpha"
    extras = ("alpha",)

    def extra(self, priors: Priors, key: str, name: str) -> tuple[Graph, str]:
        return priors.positive(key, name, median=2.0, log_sd=1.5), name

    def distribution(self, eta: Graph, outcome: Outcome, extras: Extras) -> Graph:
        return pm.NegativeBinomial.dist(pt.exp(eta), extras["alpha"])

    def log_density(self, eta: Graph, outcome: Outcome, extras: Extras) -> Graph:
        """PyMC's also works out a Poisson density, for a huge alpha, and takes twice as long."""
        y = outcome.y
        alpha = extras["alpha"]
        log_odds = eta - pt.log(alpha)
        ways = pt.gammaln(y + alpha) - pt.gammaln(alpha) - pt.gammaln(y + 1)
        return ways + y * log_odds - (y + alpha) * pt.softplus(log_odds)

    def draw(self, eta: Array, extras: Extras, rng: np.random.Generator, so_far: Array) -> Array:
        return rng.poisson(np.exp(eta) * rng.gamma(extras["alpha"], 1 / extras["alpha"], eta.shape))

    def arm_rows(self, figures: ArmFigures) -> pd.DataFrame:
        figures.require("n", "events", "exposure")
        return super().arm_rows(figures)

    def observe_arm(
        self, name: str, figures: ArmFigures, eta: Graph, shares: Array, extras: Extras
    ) -> None:
        """With the mean and the variance of a sum over patients who have equal exposures."""
        rate = pt.exp(self.arm_level(figures, eta, shares))
        alpha = figures.n * extras["alpha"]
        if len(shares) > 1:
            alpha /= pt.dot(shares, pt.sqr(pt.exp(eta) / rate))
        pm.NegativeBinomial(name, figures.exposure * rate, alpha, observed=int(figures.events))

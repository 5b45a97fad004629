"""Proportional hazards: a patient's cumulative hazard is exp(eta) times a baseline's."""

from abc import abstractmethod
from functools import partial

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.estimands import Arms, Estimand, Estimands, Extras
from pymc_npp.formula.families.family import Outcome, log_rate
from pymc_npp.formula.families.inverse import inverted
from pymc_npp.formula.families.survival import Survival
from pymc_npp.formula.priors import ANY_RATE, PriorScale


class ProportionalHazards(Survival):
    effect = "log hazard ratio"
    ratio = "a hazard ratio"
    scale = "hazard_ratio"
    level = "hazard, over that of a typical study"
    has_proportional_hazards = True

    @abstractmethod
    def cumulative(self, times: Graph, extras: Extras) -> Graph:
        """The baseline's cumulative hazard. The last axis of `times` is that of the patients."""

    @abstractmethod
    def log_hazard(self, times: Graph, extras: Extras) -> Graph: ...

    @abstractmethod
    def time_after(self, times: Array, further: Array, extras: Extras) -> Array:
        """When the baseline's cumulative hazard has grown by `further` since some times."""

    def crude_level(self, rows: pd.DataFrame) -> tuple[float, float]:
        return log_rate(rows["event"].sum(), self.time_at_risk(rows))

    def prior_scale(self, is_shared: bool) -> PriorScale:
        if not (is_shared and self.time_at_risk(self.history)):
            return ANY_RATE
        return PriorScale(self.crude_level(self.history)[0])

    def log_density(self, eta: Graph, outcome: Outcome, extras: Extras) -> Graph:
        log_hazard = eta + self.log_hazard(outcome.y, extras)
        return outcome.event * log_hazard - pt.exp(eta) * self.cumulative(outcome.y, extras)

    def draw(self, eta: Array, extras: Extras, rng: np.random.Generator, so_far: Array) -> Array:
        further = rng.exponential(size=len(eta)) / np.exp(eta[:, 0])
        return self.time_after(so_far, further, extras)[:, None]

    def survival(self, eta: Graph, extras: Extras, times: Graph) -> Graph:
        return pt.exp(-pt.exp(eta) * self.cumulative(times[:, None], extras))

    def ratio_estimand(self, arms: Arms) -> Estimands:
        words = "the hazard if treated over that under control, for the same covariates"
        if not arms.is_constant:
            words += ", as a geometric mean"
        axis = ("period", self.periods) if self.periods else None
        return {"hazard_ratio": Estimand(pt.exp(arms.difference), words, axis)}

    def of_a_mix(self, eta: Graph, extras: Extras, shares: Array, times: Array) -> Graph:
        """Its log cumulative hazard."""
        logs = eta + pt.log(self.cumulative(times[:, None], extras))
        return _log_cumulative_of_a_mix(logs, shares)

    @property
    def baseline_keys(self) -> tuple[str, ...] | None:
        return None if self.strata else self.extras

    def behind_curve(
        self, patients: Outcome, level: Graph, extras: Extras, rest: Graph, shares: Array
    ) -> tuple[Graph, Extras]:
        logs = level + pt.log(self.cumulative(self.telling_times(patients), extras))
        average = partial(_of_a_baseline, rest, shares)
        return self.member_through(patients, inverted(average, logs, logs - pt.dot(shares, rest)))

    def level_of(self, eta: Array, common: Array) -> Array:
        return np.asarray(np.exp(eta - common))


def _of_a_baseline(eta: Graph, shares: Array, log_baseline: Graph) -> Graph:
    return _log_cumulative_of_a_mix(log_baseline[:, None] + eta, shares)


def _log_cumulative_of_a_mix(logs: Graph, shares: Array) -> Graph:
    """log(-log(survival @ shares)), from each patient's, and written so as not to round off."""
    least = disconnected_grad(logs.min(axis=1))
    lowest = pt.exp(least)
    excess = pt.expm1(logs - least[:, None]) * lowest[:, None]
    return pt.log(lowest - pt.log1p(pt.dot(pt.expm1(-excess), shares)))

"""Logistic regression, of single patients or of totals."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.estimands import Arms, Estimand, Estimands, Extras, UnderArm
from pymc_npp.formula.families.family import ArmFigures, Family, Outcome
from pymc_npp.formula.priors import PriorScale
from pymc_npp.formula.studies.outcomes import LeftSide


class Bernoulli(Family):
    is_binary = True
    words, effect, ratio = "logistic regression", "conditional log odds ratio", "an odds ratio"
    scale = "odds_ratio"
    level = "risk"
    level_estimand = "risk_by_arm"
    baseline_keys = ()

    @classmethod
    def read(cls, left: LeftSide) -> pd.DataFrame:
        [y] = left.parts("", "one outcome, or use family='binomial' for counts,")
        return pd.DataFrame({"y": left.flags(y)})

    def crude_level(self, rows: pd.DataFrame) -> tuple[float, float]:
        patients = rows["n"].fillna(1).sum() if "n" in rows else len(rows)
        events, others = rows["y"].sum() + 0.5, patients - rows["y"].sum() + 0.5
        return float(np.log(events / others)), 1 / events + 1 / others

    def prior_scale(self, is_shared: bool) -> PriorScale:
        old = self.history
        if not (is_shared and len(old)):
            return PriorScale()
        patients = old["n"].fillna(1).sum() if "n" in old else len(old)
        return PriorScale(
            special.logit((old["y"].sum() + 0.5) / (patients + 1)) - old["offset"].mean()
        )

    def distribution(self, eta: Graph, outcome: Outcome, extras: Extras) -> Graph:
        if outcome.totals is None:
            return pm.Bernoulli.dist(logit_p=eta)
        return pm.Binomial.dist(outcome.totals.astype(int), logit_p=eta)

    def draw(self, eta: Array, extras: Extras, rng: np.random.Generator, so_far: Array) -> Array:
        return rng.logistic(size=eta.shape) < eta

    def mean(self, eta: Graph) -> Graph:
        return pt.sigmoid(eta)

    def levels(self, patients: UnderArm, rows: pd.DataFrame) -> Estimands:
        return {"risk_by_arm": Estimand(patients.mean(_risk), "the mean risk")}

    def estimands(self, arms: Arms) -> Estimands:
        control, treated = arms.means(_risk)
        # 1 less a risk would round to 0.
        spared_control, spared_treated = arms.means(lambda eta, _: pt.sigmoid(-eta))
        return {
            "risk_difference": Estimand(
                treated - control, "the mean risk if treated, less that under control"
            ),
            "risk_ratio": Estimand(
                treated / control, "the mean risk if treated, over that under control"
            ),
            "odds_ratio": Estimand(
                treated / control * spared_control / spared_treated,
                "the odds of the mean risk if treated, over those under control",
            ),
        }

    def arm_rows(self, figures: ArmFigures) -> pd.DataFrame:
        figures.require("n", "events")
        figures.require_patients_for_events()
        return pd.DataFrame({"y": [figures.events], "n": [figures.n]})

    def arm_level(self, figures: ArmFigures, eta: Graph, shares: Array) -> Graph:
        if len(shares) == 1:
            return eta[0]
        # 1 less a risk would round to 0.
        risk, spared = (pt.dot(shares, pt.sigmoid(each)) for each in (eta, -eta))
        return pt.log(risk) - pt.log(spared)

    def arm_fit(self, figures: ArmFigures, level: Graph) -> tuple[Graph, float]:
        return pt.sigmoid(level), figures.events / figures.n

    def observe_arm(
        self, name: str, figures: ArmFigures, eta: Graph, shares: Array, extras: Extras
    ) -> None:
        logit = self.arm_level(figures, eta, shares)
        pm.Binomial(name, int(figures.n), logit_p=logit, observed=int(figures.events))

    def level_of(self, eta: Array, common: Array) -> Array:
        return np.asarray(special.expit(eta))


def _risk(eta: Graph, extras: Extras) -> Graph:
    return pt.sigmoid(eta)


class Binomial(Bernoulli):
    @classmethod
    def read(cls, left: LeftSide) -> pd.DataFrame:
        if not left.formula.wrapper:
            return Bernoulli.read(left).assign(n=1.0)
        events, others = map(left.counts, left.parts("cbind", "cbind(events, others)"))
        return pd.DataFrame({"y": events, "n": events + others})

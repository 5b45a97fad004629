"""Normal outcomes, measured once or at several visits.

They have no natural unit. The history's sd gives one, but the trial's may be quite another.
"""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.courses import AtFixedTimes
from pymc_npp.formula.families.estimands import Arms, Estimand, Estimands, Extras, UnderArm
from pymc_npp.formula.families.family import (
    ArmFigures,
    EffectFigures,
    Family,
    Outcome,
    beyond_chance,
)
from pymc_npp.formula.families.rotation import rotated_patients
from pymc_npp.formula.priors import Priors, PriorScale
from pymc_npp.formula.studies.outcomes import LeftSide

_FLAT, _LARGEST_OUTCOME = 1e8, 1e7  # in units
_FEWEST_FOR_AN_SD = 5
_WORTH_CONDENSING = 0.7  # the share of the rows that may be left
_MOST_STAND_INS = 1000  # rows, for a published arm


class Gaussian(Family):
    words = "normal regression"
    effect = "difference in means"
    scale = "mean_difference"
    level = "mean"
    level_estimand = "mean_by_arm"
    extras = ("sigma",)
    course = AtFixedTimes(counts_events=False)
    has_informative_rows = True
    is_linear = True

    @classmethod
    def read(cls, left: LeftSide) -> pd.DataFrame:
        [y] = left.parts("", "one outcome")
        return pd.DataFrame({"y": left.numbers(y)})

    def mismatch(self, first: pd.DataFrame, second: pd.DataFrame) -> tuple[str, float] | None:
        sds = [(rows["y"] - rows["offset"]).std() for rows in (first, second)]
        if min(len(first), len(second)) < _FEWEST_FOR_AN_SD or not min(sds) > 0:
            return None
        error = np.sqrt(1 / (2 * len(first)) + 1 / (2 * len(second)))
        return beyond_chance("sd", np.log(sds[0] / sds[1]), error)

    def crude_level(self, rows: pd.DataFrame) -> tuple[float, float]:
        values = rows["y"] - rows["offset"]
        return float(values.mean()), float(values.sem() ** 2)

    def absorbs_units(self, separate: Collection[str], shares_coefficients: bool) -> bool:
        return "Intercept" in separate and "sigma" in separate and not shares_coefficients

    @cached_property
    def _old_values(self) -> pd.Series:
        return self.history["y"] - self.history["offset"]

    @property
    def _has_level(self) -> bool:
        return bool(self._old_values.std() > 0)

    @cached_property
    def _old_sd(self) -> float:
        """One patient's, or NaN."""
        if self._has_level:
            return float(self._old_values.std())
        return float(pd.Series([_implied_sd(each) for each in self.effects], dtype=float).mean())

    @cached_property
    def _unit(self) -> float:
        """If only an effect is published, its size must do. `widening` then adds sigma's."""
        if np.isfinite(self._old_sd):
            return self._old_sd
        return max((np.hypot(each.value, each.se) for each in self.effects), default=np.nan)

    @property
    def _has_unit(self) -> bool:
        return bool(np.isfinite(self._unit))

    def prior_scale(self, is_shared: bool) -> PriorScale:
        if not self._has_unit:
            return PriorScale(0, 1, _FLAT, _FLAT, _FLAT)
        unit = self._unit
        if not self._has_level:
            if not is_shared:
                return PriorScale(0, unit, _FLAT, _FLAT, _FLAT)
            return PriorScale(0, unit, _FLAT, _FLAT, 10, has_heavy_tails=True)
        center = self._old_values.mean()
        if not self.is_vague:
            return PriorScale(center, unit)
        if not is_shared:
            return PriorScale(center, unit, _FLAT, _FLAT, _FLAT)
        # Flat priors would do here too, but under them a robust mixture hardly ever lets go.
        return PriorScale(center, unit, 10, 10, 10, has_heavy_tails=True)

    def require_in_range(self, rows: pd.DataFrame) -> None:
        scale = self.prior_scale(is_shared=False)
        if (rows["y"] - scale.center).abs().max() > _LARGEST_OUTCOME * scale.unit:
            raise ValueError(
                f"An outcome must stay within {_LARGEST_OUTCOME:g} of 0, or with a history, within "
                "so many of its sds. Use a larger unit."
            )

    def _sigma(self, extras: Extras) -> Graph:
        return extras["sigma"]

    def widening(self, extras: Extras) -> Graph | None:
        if not self._has_unit or (self._has_level and not self.is_vague):
            return None
        return pt.sqrt(1 + pt.sqr(self._sigma(extras) / (2 * self._unit)))

    def site_unit(self, extras: Extras) -> Graph | None:
        return self._sigma(extras) if self.is_vague or not self._has_level else None

    @property
    def _sigma_prior(self) -> dict[str, Any]:
        if not self._has_unit:
            return {"median": 1.0, "log_sd": 10.0}
        is_vague = self.is_vague or not self._has_level
        return {"median": self._unit, "log_sd": 3.0 if is_vague else 1.5}

    def extra(self, priors: Priors, key: str, name: str) -> tuple[Graph, str]:
        return priors.positive(key, name, **self._sigma_prior), name

    def distribution(self, eta: Graph, outcome: Outcome, extras: Extras) -> Graph | None:
        return pm.Normal.dist(eta, extras["sigma"])

    def draw(self, eta: Array, extras: Extras, rng: np.random.Generator, so_far: Array) -> Array:
        return rng.normal(eta, extras["sigma"])

    def levels(self, patients: UnderArm, rows: pd.DataFrame) -> Estimands:
        return {"mean_by_arm": Estimand(patients.mean(lambda eta, _: eta), "the mean outcome")}

    def estimands(self, arms: Arms) -> Estimands:
        words = "the mean outcome if treated, less that under control"
        return {"mean_difference": Estimand(arms.difference, words)}

    def arm_rows(self, figures: ArmFigures) -> pd.DataFrame:
        figures.require("n", "mean", "sd")
        count = int(np.clip(figures.n, 2, _MOST_STAND_INS))
        scores = special.ndtri((np.arange(count) + 0.5) / count)
        return pd.DataFrame({"y": figures.mean + figures.sd * scores / scores.std(ddof=1)})

    def arm_level(self, figures: ArmFigures, eta: Graph, shares: Array) -> Graph:
        return pt.dot(shares, eta)

    def arm_fit(self, figures: ArmFigures, level: Graph) -> tuple[Graph, float]:
        return level, figures.mean

    def observe_arm(
        self, name: str, figures: ArmFigures, eta: Graph, shares: Array, extras: Extras
    ) -> None:
        expected = self.arm_level(figures, eta, shares)
        pm.Normal(
            name, expected, figures.sd / np.sqrt(figures.n), observed=np.float64(figures.mean)
        )

    def effect_rows(self, figures: EffectFigures) -> pd.DataFrame:
        if np.isnan(figures.n):
            return pd.DataFrame()
        return self.arm_rows(ArmFigures(figures.n, 0, _implied_sd(figures)))

    def untold(self, key: str, arms: Sequence[ArmFigures], explained: float = 0.0) -> float:
        total = np.average([each.sd**2 for each in arms], weights=[each.n for each in arms])
        if explained >= total:
            raise ValueError(
                f"These slopes alone give the outcome an sd of {explained**0.5:.3g}, and the "
                f"published one is {total**0.5:.3g}. Give smaller slopes, or sigma too."
            )
        return float(np.sqrt(total - explained))

    def between_unit(self, extras: Extras) -> Graph | float:
        return self._old_sd if np.isfinite(self._old_sd) else self._sigma(extras)

    def level_of(self, eta: Array, common: Array) -> Array:
        return eta

    def tallies(self, rows: pd.DataFrame) -> dict[str, float]:
        return {}


def _implied_sd(effect: EffectFigures) -> float:
    """One patient's, if the arms were equal."""
    return float(effect.se * np.sqrt(effect.n) / 2)


class RepeatedMeasures(Gaussian):
    """Its extra `sigma` is the lower Cholesky factor of the covariance of the visits."""

    words = "normal repeated measures, with an unstructured covariance"
    effect = "difference in means at each visit"
    options = ("subject", "visit")

    def _sigma(self, extras: Extras) -> Graph:
        return extras["sigma"][0, 0]

    def extra(self, priors: Priors, key: str, name: str) -> tuple[Graph, str]:
        assert self.visits is not None
        count = len(self.visits)
        packed_name = priors.unused(f"{name}_cholesky")
        sds = priors.positive_distribution(key, name, **self._sigma_prior)
        packed = pm.LKJCholeskyCov(packed_name, n=count, eta=1, sd_dist=sds, compute_corr=False)
        is_default = priors.given(key) is None
        priors.words[packed_name] = "uniform over correlation matrices" if is_default else None
        priors.titles[packed_name] = (
            "the visits' correlations" if name == key else f"that of {name}"
        )
        lower = pm.math.expand_packed_triangular(count, packed)
        dim = priors.dim(str(self.visits.name), list(self.visits))
        pm.Deterministic(name, pt.sqrt(pt.sqr(lower).sum(axis=1)), dims=dim)
        return lower, packed_name

    def distribution(self, eta: Graph, outcome: Outcome, extras: Extras) -> None:
        return None

    def log_likelihood(self, eta: Graph, outcome: Outcome, extras: Extras) -> Graph:
        """With a row for each patient. Those who have the same gaps share one factor."""
        assert outcome.visits is not None
        rows = outcome.visits
        residuals = outcome.y - eta
        lower = extras["sigma"]
        is_seen = rows >= 0
        # The visits before a dropout have the leading part of the full factor, and need no other.
        is_gap = ~is_seen & (np.cumsum(is_seen[:, ::-1], axis=1)[:, ::-1] > 0)
        patterns, pattern_of = np.unique(is_gap, axis=0, return_inverse=True)
        parts = []
        for index, gaps in enumerate(patterns):
            own = rows[np.ix_(pattern_of.ravel() == index, ~gaps)]
            kept = lower[np.flatnonzero(~gaps)]
            factor = pt.linalg.cholesky(kept @ kept.T) if gaps.any() else lower
            counted = (own.T >= 0).astype(float)
            if outcome.present is not None:
                counted = _by_visit(outcome.present, own)
            patients = (
                1.0 if outcome.totals is None else outcome.totals[pattern_of.ravel() == index]
            )
            densities = _given_earlier(factor, _by_visit(residuals, own), patients)
            parts.append((densities * counted).sum(axis=0))
        order = np.argsort(np.argsort(pattern_of.ravel(), kind="stable"))
        return pt.concatenate(parts)[order] if len(parts) > 1 else parts[0]

    def condensed(self, columns: Array, outcome: Outcome) -> tuple[Any, Outcome] | None:
        assert outcome.visits is not None
        mixing, visits, patients = rotated_patients(
            np.column_stack([outcome.y, columns]), outcome.visits
        )
        if mixing.shape[0] > _WORTH_CONDENSING * len(columns):
            return None
        return mixing, Outcome(mixing @ outcome.y, totals=patients, visits=visits)

    def draw(self, eta: Array, extras: Extras, rng: np.random.Generator, so_far: Array) -> Array:
        lower = np.zeros((eta.shape[1],) * 2)
        lower[np.tril_indices(len(lower))] = extras["sigma"]
        return np.asarray(eta + rng.normal(size=eta.shape) @ lower.T)

    def estimands(self, arms: Arms) -> Estimands:
        assert self.visits is not None
        words = (
            f"the mean outcome at the last visit, {listed(self.visits[-1:])}, if treated, less "
            "that under control"
        )
        return {"mean_difference": Estimand(arms.difference, words)}

    def untold(self, key: str, arms: Sequence[ArmFigures], explained: float = 0.0) -> float:
        """A table has no correlations."""
        return np.nan

    def tallies(self, rows: pd.DataFrame) -> dict[str, float]:
        return {"visits": len(rows)}


def _by_visit(values: Graph, rows: Array) -> Graph:
    """With a row for each visit, and a column for each patient."""
    if np.array_equal(rows.ravel(), np.arange(rows.size)):
        return values[: rows.size].reshape(rows.shape).T
    return values[rows.T.clip(min=0)]


def _given_earlier(factor: Graph, residuals: Graph, patients: Array | float) -> Graph:
    """The log density of each visit, given the earlier ones. A column stands for `patients`."""
    z = pt.linalg.solve_triangular(factor, residuals, lower=True)
    return -pt.sqr(z) / 2 - patients * (
        pt.log(pt.diagonal(factor))[:, None] + np.log(2 * np.pi) / 2
    )

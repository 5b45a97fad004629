"""Ordered categories, by proportional odds: logit P(above a cut) = eta - its cutpoint."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.courses import AtFixedTimes
from pymc_npp.formula.families.estimands import Arms, Estimand, Estimands, Extras, UnderArm
from pymc_npp.formula.families.family import ArmFigures, Family, Outcome
from pymc_npp.formula.families.fits import ArmFit, table_of_shares
from pymc_npp.formula.priors import Priors, PriorScale
from pymc_npp.formula.studies.outcomes import LeftSide


class Ordinal(Family):
    """`y` is the position of a category. The cutpoint of one cut is 0, so `Intercept` is its logit.

    That cut is near the middle, where the data tell most, and the others are steps away from it.
    """

    effect = "conditional log odds ratio of a higher category"
    ratio = "an odds ratio"
    scale = "odds_ratio"
    course = AtFixedTimes(counts_events=False)

    @classmethod
    def read(cls, left: LeftSide) -> pd.DataFrame:
        [y] = left.parts("", "one outcome")
        categories = left.categories(y)
        return pd.DataFrame({"y": categories.cat.codes.astype(float), "category": categories})

    @property
    def categories(self) -> list[str]:
        return list(self.history["category"].cat.categories)

    @cached_property
    def _middle(self) -> int:
        """The cut that best halves the history or, with none, the scale."""
        cuts = np.arange(len(self.categories) - 1)
        if not len(self.history):
            return int(len(cuts) // 2)
        above = (self.history["y"].to_numpy()[:, None] > cuts).mean(axis=0)
        return int(abs(above - 0.5).argmin())

    @property
    def words(self) -> str:
        return f"proportional odds, with the categories {' < '.join(self.categories)}"

    @property
    def level(self) -> str:
        return f"share above {self.categories[self._middle]}"

    @property
    def extras(self) -> tuple[str, ...]:
        return ("cutpoints",) if len(self.categories) > 2 else ()

    def crude_level(self, rows: pd.DataFrame) -> tuple[float, float]:
        above = (rows["y"] > self._middle).sum() + 0.5
        others = (rows["y"] <= self._middle).sum() + 0.5
        return float(np.log(above / others)), 1 / above + 1 / others

    def prior_scale(self, is_shared: bool) -> PriorScale:
        if not (is_shared and len(self.history)):
            return PriorScale()
        return PriorScale(self.crude_level(self.history)[0] - self.history["offset"].mean())

    def in_intercept(self, extras: Extras, is_shared: bool) -> tuple[Graph | None, str]:
        return None, f", as the log odds of a category above {self.categories[self._middle]}"

    def extra(self, priors: Priors, key: str, name: str) -> tuple[Graph, str]:
        """Each inner category has a width, which is the step between its two cutpoints."""
        labels = self.categories
        widths_name = priors.beside_terms(f"{name}_step")
        dims = (priors.dim("inner_category", labels[1:-1]),)
        widths = priors.positive(key, widths_name, median=4 / len(labels), log_sd=1.5, dims=dims)
        priors.titles[widths_name] = f"each step between two {name}"
        from_first = np.tri(len(labels) - 1, len(labels) - 2, k=-1)
        cutpoints = pt.dot(from_first - from_first[self._middle], widths)
        dim = priors.dim("cut", [f"{low}|{high}" for low, high in pairwise(labels)])
        return pm.Deterministic(name, cutpoints, dims=dim), name

    def _cutpoints(self, extras: Extras) -> Graph:
        return extras.get("cutpoints", np.zeros(1))

    def log_density(self, eta: Graph, outcome: Outcome, extras: Extras) -> Graph:
        """A category's chance is P(above its lower cut) P(below its upper) (1 - exp(-width))."""
        count = len(self.categories)
        flags = pt.eq(outcome.y[:, None], np.arange(count)).astype("float64")
        cutpoints = self._cutpoints(extras)
        lower, upper = pt.dot(flags[:, 1:], cutpoints), pt.dot(flags[:, :-1], cutpoints)
        found = -(1 - flags[:, 0]) * pt.softplus(lower - eta)
        found -= (1 - flags[:, -1]) * pt.softplus(eta - upper)
        if count > 2:
            # Beside a far cutpoint, a tiny width can round to 0.
            widths = pt.maximum(cutpoints[1:] - cutpoints[:-1], 1e-300)
            found += pt.dot(flags[:, 1:-1], pt.log1mexp(-widths))
        return found

    def draw(self, eta: Array, extras: Extras, rng: np.random.Generator, so_far: Array) -> Array:
        cutpoints = np.asarray(self._cutpoints(extras))
        if (np.diff(cutpoints) < 0).any():
            raise ValueError(f"A scenario's cutpoints must rise, and these are {cutpoints}.")
        return np.searchsorted(cutpoints, eta + rng.logistic(size=eta.shape))

    def _chances(self, eta: Graph, extras: Extras) -> Graph:
        """With a row for each category."""
        above = pt.sigmoid(eta - self._cutpoints(extras)[:, None])
        return pt.concatenate([1 - above[:1], above[:-1] - above[1:], above[-1:]])

    def levels(self, patients: UnderArm, rows: pd.DataFrame) -> Estimands:
        shares, axis = patients.mean(self._chances), ("category", self.categories)
        return {"share_by_arm": Estimand(shares, "the share in each category", axis)}

    def estimands(self, arms: Arms) -> Estimands:
        words = (
            "the odds of a higher category if treated over those under control, for the same "
            "covariates"
        )
        if not arms.is_constant:
            words += ", as a geometric mean"
        return {"odds_ratio": Estimand(pt.exp(arms.difference), words)}

    def arm_rows(self, figures: ArmFigures) -> pd.DataFrame:
        raise ValueError(
            "a table of arms has no ordered categories. Give a frame that repeats each category "
            "as often as it was seen, or the odds ratio as published.estimate."
        )

    def level_of(self, eta: Array, common: Array) -> Array:
        return np.asarray(special.expit(eta))

    def tallies(self, rows: pd.DataFrame) -> dict[str, float]:
        return {}

    def fit(self, eta: Graph, rows: pd.DataFrame, extras: Extras) -> tuple[Graph, Any]:
        shares = (rows["weight"] / rows["weight"].sum()).to_numpy()
        seen = np.bincount(rows["y"].astype(int), shares, minlength=len(self.categories))
        return pt.dot(self._chances(eta, extras), shares), pd.Series(seen, self.categories)

    def show_fits(self, fits: Sequence[ArmFit], outcome: str) -> list[Any]:
        return table_of_shares(fits, outcome)

"""The likelihoods, their default scales and their estimands. A family is one class here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_npp.common import Array
from pymc_npp.formula.outcomes import Outcomes
from pymc_npp.formula.priors import Graph, Priors

WIDTH = 5.0  # of a default prior, in units of the predictor
_LARGEST_OUTCOME = 1e7


class Scale(NamedTuple):
    """Of the linear predictor, as the history shows it."""

    center: float = 0.0
    unit: float = 1.0
    width: float = WIDTH  # of the intercept's prior
    spread: float = WIDTH  # of the other coefficients' priors


class Arms(NamedTuple):
    """The current patients' predictor if all were controls, and if all had one treatment."""

    control: Graph
    treated: Graph
    difference: Graph  # their mean difference
    is_constant: bool  # whether that is the same for every patient
    offset: Graph
    shares: Graph

    def means(self, function: Callable[[Graph], Graph]) -> list[Graph]:
        return [pt.dot(self.shares, function(eta + self.offset)) for eta in self[:2]]


@dataclass
class Family:
    """`history` and each `data` have the columns of `Outcomes`, and `offset`."""

    history: pd.DataFrame
    horizon: float | None = None
    breaks: Any = None

    words: ClassVar[str]
    effect: ClassVar[str]  # what the treatment's coefficient is
    ratio: ClassVar[str] = ""  # what its exponential is
    extras: ClassVar[tuple[str, ...]] = ()
    options: ClassVar[tuple[str, ...]] = ()
    is_potential: ClassVar[bool] = False
    read: ClassVar[Callable[[Outcomes], pd.DataFrame]]

    def scale(self) -> Scale:
        raise NotImplementedError

    def extra(self, priors: Priors, key: str, name: str) -> Graph:
        """Make one of the `extras`."""
        raise NotImplementedError

    def in_intercept(self, extras: dict[str, Graph]) -> tuple[Graph, str]:
        """What the intercept's default prior has beside it, and that in words."""
        return None, ""

    def observe(self, name: str, eta: Graph, data: pd.DataFrame, extras: dict[str, Graph]) -> None:
        raise NotImplementedError

    def log_density(self, eta: Graph, y: Graph, events: Graph, extras: dict[str, Graph]) -> Graph:
        """Of each row of a planned trial."""
        raise NotImplementedError

    def draw(self, eta: Array, extras: dict[str, Array], rng: np.random.Generator) -> Array:
        """With a row for each planned patient, and a column for each visit."""
        raise NotImplementedError

    def mean(self, eta: Graph) -> Graph:
        raise NotImplementedError

    def estimands(self, arms: Arms, extras: dict[str, Graph]) -> dict[str, tuple[Graph, str]]:
        raise NotImplementedError


class Gaussian(Family):
    words, effect, extras = "normal regression", "difference in means", ("sigma",)
    read = Outcomes.continuous

    def scale(self) -> Scale:
        values = self.history["y"] - self.history["offset"]
        if not values.std() > 0:
            # Nothing may tell the outcome's unit, so the priors are wide for any.
            return Scale(0, 1, 10 * _LARGEST_OUTCOME, 10 * _LARGEST_OUTCOME)
        return Scale(values.mean(), values.std())

    @property
    def _sigma(self) -> tuple[float, float]:
        return self.scale().unit, 1.5 if self.scale().width == WIDTH else 10.0

    def extra(self, priors: Priors, key: str, name: str) -> Graph:
        return priors.positive(key, name, *self._sigma)

    def require_in_range(self, data: pd.DataFrame) -> None:
        if self.scale().width > WIDTH and data["y"].abs().max() > _LARGEST_OUTCOME:
            raise ValueError(
                f"With no history, an outcome must stay below {_LARGEST_OUTCOME:g}. Use a "
                "larger unit."
            )

    def observe(self, name: str, eta: Graph, data: pd.DataFrame, extras: dict[str, Graph]) -> None:
        self.require_in_range(data)
        pm.Normal(name, eta, extras["sigma"], observed=data["y"].to_numpy())

    def log_density(self, eta: Graph, y: Graph, events: Graph, extras: dict[str, Graph]) -> Graph:
        return pm.logp(pm.Normal.dist(eta, extras["sigma"]), y)

    def draw(self, eta: Array, extras: dict[str, Array], rng: np.random.Generator) -> Array:
        return rng.normal(eta, extras["sigma"])

    def mean(self, eta: Graph) -> Graph:
        return eta

    def estimands(self, arms: Arms, extras: dict[str, Graph]) -> dict[str, tuple[Graph, str]]:
        return {
            "mean_difference": (
                arms.difference,
                "the mean outcome if treated, less that under control",
            )
        }


def _given_earlier(factor: Graph, residuals: Graph) -> Graph:
    """The log density of each visit, by patient, given the patient's earlier ones."""
    z = pt.linalg.solve_triangular(factor, residuals, lower=True)
    return -pt.sqr(z) / 2 - pt.log(pt.diagonal(factor))[:, None] - np.log(2 * np.pi) / 2


class Repeated(Gaussian):
    """`data` also has the positions `subject` and `visit`, and is sorted by the first."""

    words = "normal repeated measures, with an unstructured covariance"
    effect, options, is_potential = "difference in means at each visit", ("subject", "visit"), True
    visit_dim = ""

    def extra(self, priors: Priors, key: str, name: str) -> Graph:
        count = len(pm.modelcontext(None).coords[self.visit_dim])

        def factor(sds: Graph) -> Graph:
            stem = priors.unused(f"{name}_cholesky")
            packed = pm.LKJCholeskyCov(stem, n=count, eta=1, sd_dist=sds, compute_corr=False)
            priors.words[stem] = (
                "uniform over correlation matrices" if priors.given(key) is None else None
            )
            return pm.math.expand_packed_triangular(count, packed)

        lower = priors.positive(key, name, *self._sigma, make=factor)
        pm.Deterministic(name, pt.sqrt(pt.sqr(lower).sum(axis=1)), dims=self.visit_dim)
        return lower

    def observe(self, name: str, eta: Graph, data: pd.DataFrame, extras: dict[str, Graph]) -> None:
        """The density of each patient's visits. Those before a dropout share the full factor."""
        self.require_in_range(data)
        count = len(pm.modelcontext(None).coords[self.visit_dim])
        subjects = pd.factorize(data["subject"])[0]
        rows = np.full((subjects.max() + 1, count), -1)
        rows[subjects, data["visit"].to_numpy(int)] = np.arange(len(data))
        present, residuals = rows >= 0, data["y"].to_numpy() - eta
        is_gap = ~present & (np.cumsum(present[:, ::-1], axis=1)[:, ::-1] > 0)
        patterns, which = np.unique(is_gap, axis=0, return_inverse=True)
        parts, lower = [], extras["sigma"]
        for index, gaps in enumerate(patterns):
            at = np.ix_(which.ravel() == index, ~gaps)
            kept = lower[np.flatnonzero(~gaps)]
            factor = pt.linalg.cholesky(kept @ kept.T) if gaps.any() else lower
            heights = _given_earlier(factor, residuals[rows[at].T.clip(min=0)])
            parts.append((heights * present[at].T.astype(float)).sum(axis=0))
        order = np.argsort(np.argsort(which.ravel(), kind="stable"))
        pm.Potential(name, pt.concatenate(parts)[order] if len(parts) > 1 else parts[0])

    def log_density(self, eta: Graph, y: Graph, events: Graph, extras: dict[str, Graph]) -> Graph:
        count = len(pm.modelcontext(None).coords[self.visit_dim])
        return _given_earlier(extras["sigma"], (y - eta).reshape((-1, count)).T).T.ravel()

    def draw(self, eta: Array, extras: dict[str, Array], rng: np.random.Generator) -> Array:
        lower = np.zeros((eta.shape[1],) * 2)
        lower[np.tril_indices(len(lower))] = extras["sigma"]
        return np.asarray(eta + rng.normal(size=eta.shape) @ lower.T)

    def estimands(self, arms: Arms, extras: dict[str, Graph]) -> dict[str, tuple[Graph, str]]:
        words = "the mean outcome at the last visit if treated, less that under control"
        return {"mean_difference": (arms.difference, words)}


class Bernoulli(Family):
    words, effect, ratio = "logistic regression", "conditional log odds ratio", "an odds ratio"
    read = Outcomes.binary

    def scale(self) -> Scale:
        events, patients = self.history["y"].sum(), self.history["n"].sum()
        return Scale(
            special.logit((events + 0.5) / (patients + 1))
            - np.nan_to_num(self.history["offset"].mean())
        )

    def observe(self, name: str, eta: Graph, data: pd.DataFrame, extras: dict[str, Graph]) -> None:
        pm.Bernoulli(name, logit_p=eta, observed=data["y"].to_numpy(int))

    def log_density(self, eta: Graph, y: Graph, events: Graph, extras: dict[str, Graph]) -> Graph:
        return y * eta - pt.softplus(eta)

    def draw(self, eta: Array, extras: dict[str, Array], rng: np.random.Generator) -> Array:
        return rng.logistic(size=eta.shape) < eta

    def mean(self, eta: Graph) -> Graph:
        return pt.sigmoid(eta)

    def estimands(self, arms: Arms, extras: dict[str, Graph]) -> dict[str, tuple[Graph, str]]:
        control, treated = arms.means(pt.sigmoid)
        # 1 less a risk would round to 0.
        spared = arms.means(lambda eta: pt.sigmoid(-eta))
        return {
            "risk_difference": (
                treated - control,
                "the mean risk if treated, less that under control",
            ),
            "risk_ratio": (treated / control, "the mean risk if treated, over that under control"),
            "odds_ratio": (
                treated / control * spared[0] / spared[1],
                "the odds of the mean risk if treated, over those under control",
            ),
        }


class Binomial(Bernoulli):
    read = Outcomes.totals

    def observe(self, name: str, eta: Graph, data: pd.DataFrame, extras: dict[str, Graph]) -> None:
        pm.Binomial(name, data["n"].to_numpy(int), logit_p=eta, observed=data["y"].to_numpy(int))


class Poisson(Family):
    words, effect, ratio = "Poisson regression", "log rate ratio", "a rate ratio"
    read = Outcomes.counts

    def scale(self) -> Scale:
        if not len(self.history):
            return Scale(width=4 * WIDTH)
        return Scale(
            np.log(self.history["y"].sum() + 0.5) - special.logsumexp(self.history["offset"])
        )

    def observe(self, name: str, eta: Graph, data: pd.DataFrame, extras: dict[str, Graph]) -> None:
        pm.Poisson(name, pt.exp(eta), observed=data["y"].to_numpy(int))

    def log_density(self, eta: Graph, y: Graph, events: Graph, extras: dict[str, Graph]) -> Graph:
        return y * eta - pt.exp(eta) - pt.gammaln(y + 1)

    def draw(self, eta: Array, extras: dict[str, Array], rng: np.random.Generator) -> Array:
        return rng.poisson(np.exp(eta))

    def mean(self, eta: Graph) -> Graph:
        return pt.exp(eta)

    def estimands(self, arms: Arms, extras: dict[str, Graph]) -> dict[str, tuple[Graph, str]]:
        control, treated = arms._replace(offset=0 * arms.offset).means(pt.exp)
        ratio = pt.exp(arms.difference) if arms.is_constant else treated / control
        return {"rate_ratio": (ratio, "the mean rate if treated, over that under control")}


class NegativeBinomial(Poisson):
    words, extras = "negative binomial regression, with variance mu + mu² / alpha", ("alpha",)

    def extra(self, priors: Priors, key: str, name: str) -> Graph:
        return priors.positive(key, name, 2.0, 1.5)

    def observe(self, name: str, eta: Graph, data: pd.DataFrame, extras: dict[str, Graph]) -> None:
        pm.NegativeBinomial(name, pt.exp(eta), extras["alpha"], observed=data["y"].to_numpy(int))

    def log_density(self, eta: Graph, y: Graph, events: Graph, extras: dict[str, Graph]) -> Graph:
        alpha = extras["alpha"]
        odds = eta - pt.log(alpha)
        ways = pt.gammaln(y + alpha) - pt.gammaln(alpha) - pt.gammaln(y + 1)
        return ways + y * odds - (y + alpha) * pt.softplus(odds)

    def draw(self, eta: Array, extras: dict[str, Array], rng: np.random.Generator) -> Array:
        return rng.poisson(np.exp(eta) * rng.gamma(extras["alpha"], 1 / extras["alpha"], eta.shape))

"""Short beta, normal and gamma mixtures: their density and their sample size."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from pymc_npp.basics.types import Array


class ConjugateFamily(NamedTuple):
    """Each component has two parameters, a and b, which are arrays over the components."""

    names: tuple[str, str]
    support: tuple[float, float]  # as far as floats serve
    frozen: Callable[[Array, Array], Any]
    log_density: Callable[[Array, Array, Array], Array]  # SciPy's is too slow for a fit
    from_moments: Callable[[Array, Array], tuple[Array, Array]]  # of a mean and a variance
    shapes: tuple[bool, bool]  # whether a and b are shapes, which a sample size needs to be >= 1
    # For one unit of data: the slope of a component's log density over the root of the Fisher
    # information, and that component's own sample size.
    score: Callable[[Array, Array, Array], Array]
    size: Callable[[Array, Array], Array]


FAMILIES = {
    "beta": ConjugateFamily(
        names=("a", "b"),
        support=(1e-300, 1 - 1e-15),
        frozen=stats.beta,
        log_density=lambda x, a, b: (
            (a - 1) * np.log(x) + (b - 1) * np.log1p(-x) - special.betaln(a, b)
        ),
        from_moments=lambda m, v: (m * (m * (1 - m) / v - 1), (1 - m) * (m * (1 - m) / v - 1)),
        shapes=(True, True),
        score=lambda x, a, b: ((a - 1) * (1 - x) - (b - 1) * x) / np.sqrt(x * (1 - x)),
        size=lambda a, b: a + b,
    ),
    "gamma": ConjugateFamily(
        names=("shape", "rate"),
        support=(1e-300, 1e150),
        frozen=lambda a, b: stats.gamma(a, scale=1 / b),
        log_density=lambda x, a, b: (
            a * np.log(b) + (a - 1) * np.log(x) - b * x - special.gammaln(a)
        ),
        from_moments=lambda m, v: (m**2 / v, m / v),
        shapes=(True, False),
        score=lambda x, a, b: (a - 1 - b * x) / np.sqrt(x),
        size=lambda a, b: b,
    ),
    "normal": ConjugateFamily(
        names=("mean", "sd"),
        support=(-1e150, 1e150),
        frozen=stats.norm,
        log_density=lambda x, a, b: -0.5 * ((x - a) / b) ** 2 - np.log(b * np.sqrt(2 * np.pi)),
        from_moments=lambda m, v: (m, np.sqrt(v)),
        shapes=(False, False),
        score=lambda x, a, b: (a - x) / b**2,
        size=lambda a, b: b**-2.0,
    ),
}


@dataclass(frozen=True, eq=False)
class ConjugateMixture:
    family: str
    weights: Array
    a: Array
    b: Array

    @property
    def shapes(self) -> Array:
        """Those of a and b that are shapes, with a row for each. A normal mixture has none."""
        return np.array([self.a, self.b])[list(FAMILIES[self.family].shapes)]

    def pdf(self, x: Array) -> Array:
        return FAMILIES[self.family].frozen(self.a, self.b).pdf(x[:, None]) @ self.weights

    def cdf(self, x: Array) -> Array:
        return FAMILIES[self.family].frozen(self.a, self.b).cdf(x[:, None]) @ self.weights

    def elir(self) -> float:
        """The prior mean of -(log p)'' over one unit's information (Neuenschwander et al., 2020).

        It is the mean of the components' sizes, less the variance of their scores. NaN if a shape
        is below 1, where the integral diverges.
        """
        family = FAMILIES[self.family]
        if (self.shapes < 1).any():
            return np.nan
        # Each component is integrated over its own quantiles, at these normal scores.
        z = np.linspace(-7.5, 7.5, 3001)
        x = family.frozen(self.a, self.b).ppf(special.ndtr(z)[:, None])[..., None]
        with np.errstate(all="ignore"):
            heights = family.log_density(x, self.a, self.b)
            shares = special.softmax(heights + np.log(self.weights), -1)
            scores = family.score(x, self.a, self.b)
            mean_score = (shares * scores).sum(-1, keepdims=True)
            variance = (shares * (scores - mean_score) ** 2).sum(-1)
        spread = special.softmax(-(z**2) / 2) @ np.nan_to_num(variance, posinf=0)
        return float(self.weights @ (family.size(self.a, self.b) - spread))

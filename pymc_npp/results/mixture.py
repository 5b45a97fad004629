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
    shapes: tuple[bool, bool]  # which must exceed 1, for the sample size to exist
    # For one unit of data: the slope of a component's log density over the root of the Fisher
    # information, and that component's own sample size.
    score: Callable[[Array, Array, Array], Array]
    size: Callable[[Array, Array], Array]


FAMILIES = {
    "beta": ConjugateFamily(
        ("a", "b"),
        (1e-300, 1 - 1e-15),
        stats.beta,
        lambda x, a, b: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x) - special.betaln(a, b),
        lambda m, v: (m * (m * (1 - m) / v - 1), (1 - m) * (m * (1 - m) / v - 1)),
        (True, True),
        lambda x, a, b: ((a - 1) * (1 - x) - (b - 1) * x) / np.sqrt(x * (1 - x)),
        lambda a, b: a + b,
    ),
    "gamma": ConjugateFamily(
        ("shape", "rate"),
        (1e-300, 1e150),
        lambda a, b: stats.gamma(a, scale=1 / b),
        lambda x, a, b: a * np.log(b) + (a - 1) * np.log(x) - b * x - special.gammaln(a),
        lambda m, v: (m**2 / v, m / v),
        (True, False),
        lambda x, a, b: (a - 1 - b * x) / np.sqrt(x),
        lambda a, b: b,
    ),
    "normal": ConjugateFamily(
        ("mean", "sd"),
        (-1e150, 1e150),
        stats.norm,
        lambda x, a, b: -0.5 * ((x - a) / b) ** 2 - np.log(b * np.sqrt(2 * np.pi)),
        lambda m, v: (m, np.sqrt(v)),
        (False, False),
        lambda x, a, b: (a - x) / b**2,
        lambda a, b: b**-2.0,
    ),
}


@dataclass(frozen=True, eq=False)
class ConjugateMixture:
    family: str
    weights: Array
    a: Array
    b: Array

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
        if (np.array([self.a, self.b])[list(family.shapes)] < 1).any():
            return np.nan
        z = np.linspace(-7.5, 7.5, 3001)
        x = family.frozen(self.a, self.b).ppf(special.ndtr(z)[:, None])[..., None]
        with np.errstate(all="ignore"):
            heights = family.log_density(x, self.a, self.b)
            shares = special.softmax(heights + np.log(self.weights), -1)
            scores = family.score(x, self.a, self.b)
            variance = (shares * (scores - (shares * scores).sum(-1, keepdims=True)) ** 2).sum(-1)
        spread = special.softmax(-(z**2) / 2) @ np.nan_to_num(variance, posinf=0)
        return float(self.weights @ (family.size(self.a, self.b) - spread))

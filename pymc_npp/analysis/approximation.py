"""The power prior of one quantity, as a mixture that a protocol can state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_npp.analysis.conjugate_mixtures import binned, fit_conjugate_mixture
from pymc_npp.analysis.limits import read_max_components, read_max_draws
from pymc_npp.analysis.quantity import QuantityLike, read_quantity
from pymc_npp.analysis.sampling import power_prior, require_proper_prior
from pymc_npp.analysis.study import studying
from pymc_npp.basics.arguments import listed, number_between
from pymc_npp.basics.process import public_call
from pymc_npp.basics.types import DEFAULT_MAX_DRAWS, Array, Model, Roles, Seed
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.model.reading.targets import make_target
from pymc_npp.model.writing.matching import checked_borrowing
from pymc_npp.results.analysis import ApproximatePriorRecord
from pymc_npp.results.display import Sections, Shown
from pymc_npp.results.mixture import FAMILIES, ConjugateMixture

# The largest gap between the two distribution functions.
_CLOSE = 0.003  # enough to add no more components
_POOR = 0.02  # enough to warn
_EFFECTIVE_DRAWS = 20_000
_NEARLY_1 = 1.1  # a shape
_PROBES = 400  # points that show a quantity's range
_REACHES = [15, 15, 1e3, 1e6, 1e12]  # how far out those go, in turn, on the unconstrained scale
_RANGES = {"beta": (0, 1), "gamma": (0, np.inf), "normal": (-np.inf, np.inf)}  # narrowest first
_RBEST_FUNCTIONS = {"beta": "mixbeta", "gamma": "mixgamma", "normal": "mixnorm"}


@dataclass(frozen=True, eq=False, repr=False)
class ApproximatePrior(ApproximatePriorRecord, Shown):
    """The result of `approximate_prior`.

    Attributes
    ----------
    family : str
    components : DataFrame
        A row for each: `weight`, and `a` and `b`, `mean` and `sd`, or `shape` and `rate`.
    distance : float
        The largest gap between the mixture's distribution function and the power prior's.
    """

    @property
    def family(self) -> str:
        return self.mixture.family

    @property
    def components(self) -> pd.DataFrame:
        first, second = FAMILIES[self.family].names
        mixture = self.mixture
        return pd.DataFrame({"weight": mixture.weights, first: mixture.a, second: mixture.b})

    @property
    def ess(self) -> float:
        """The ELIR sample size, in patients. It raises a ValueError if it is not defined."""
        if self.family == "normal" and self.sd is None:
            raise ValueError(
                "The sample size of a normal prior needs one patient's sd. Pass it as sd=."
            )
        if self.family == "gamma" and self.exposure is None:
            raise ValueError(
                "The sample size of a rate needs one patient's exposure. Pass it as exposure=."
            )
        size = self.mixture.elir()
        if np.isnan(size):
            raise ValueError(
                "The ELIR sample size is undefined, since the density is infinite at an end. Use "
                "an initial prior whose shapes are at least 1, or approximate the logit or the log."
            )
        return size * (self.sd or 1.0) ** 2 / (self.exposure or 1.0)

    @property
    def rbest(self) -> str:
        """The call that makes this mixture in R's RBesT, with the digits that `distance` needs."""
        exact = self.mixture.cdf(self.points)
        table = self.components.to_numpy()
        for digits in range(5, 18):
            rows = [[f"{value:.{digits}g}" for value in row] for row in table]
            weights, a, b = np.array(rows, dtype=float).T
            written = ConjugateMixture(self.family, weights / weights.sum(), a, b)
            if np.abs(written.cdf(self.points) - exact).max() <= self.distance / 100:
                break
        parts = [f"c({', '.join(row)})" for row in rows]
        if self.sd:
            parts.append(f"sigma = {self.sd:.15g}")
        return f"{_RBEST_FUNCTIONS[self.family]}({', '.join(parts)})"

    def dist(self, **kwargs: Any) -> Any:
        """Return the mixture as an unnamed PyMC distribution."""
        kind = {"beta": pm.Beta, "normal": pm.Normal, "gamma": pm.Gamma}[self.family]
        mixture = self.mixture
        if len(mixture.weights) == 1:
            return kind.dist(mixture.a[0], mixture.b[0], **kwargs)
        return pm.Mixture.dist(mixture.weights, kind.dist(mixture.a, mixture.b), **kwargs)

    def _sections(self) -> Sections:
        try:
            to_two_digits = float(f"{self.ess:.2g}")
            size = f"It is worth about {to_two_digits:.10g} patients (ELIR)."
            if (self.mixture.shapes < _NEARLY_1).any():
                size += (
                    " RBesT's ess() will differ: the ELIR jumps where a shape is exactly 1, and a "
                    "shape here is at or near 1. This figure is its limit from above."
                )
        except ValueError as error:
            size = str(error)
        # Rounded up, with room for the rounding of the text for RBesT.
        gap = 1.06 * self.distance
        fit = f"Its distribution function is within {gap:.2g} of the power prior's."
        title = f"The power prior of {self.quantity}, as a {self.family} mixture"
        return [(title, [self.components, f"{fit} {size}"]), ("In RBesT", [self.rbest])]


@public_call
def approximate_prior(
    model: Model,
    quantity: QuantityLike,
    *,
    family: str | None = None,
    max_components: int = 4,
    sd: float | None = None,
    exposure: float | None = None,
    name: str | None = None,
    potentials: Roles | None = None,
    max_draws: int = DEFAULT_MAX_DRAWS,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> ApproximatePrior:
    """Write the power prior of one quantity as a short mixture, without the current data.

    Parameters
    ----------
    model, quantity
        As for `sensitivity`.
    family : {"beta", "normal", "gamma"}, optional
        By default beta for a probability, gamma for any other positive quantity, and else normal.
    max_components : int
        The mixture has the fewest that fit.
    sd : float, optional
        One patient's sd, which the sample size of a normal mixture needs.
    exposure : float, optional
        One patient's exposure, which the sample size of a Poisson rate's gamma mixture needs.
    name, potentials, max_draws, random_seed, progressbar
        As for `sample_prior`.

    Returns
    -------
    ApproximatePrior

    Warns
    -----
    AccuracyWarning
        If the mixture fits poorly.

    Examples
    --------
    >>> <borrowing>
    >>> npp.approximate_prior(borrowing, "p").family
    'beta'
    """
    max_components = read_max_components(max_components)
    max_draws = read_max_draws(max_draws)
    borrowing = checked_borrowing(model, name, potentials)
    require_proper_prior(borrowing, "there is no density to approximate")
    found = read_quantity(model, quantity, without=borrowing.discount_variables)
    prior = borrowing.prior_over(found.graphs)
    evaluate = prior.space.evaluator(found.graphs)
    steps = np.random.default_rng(0).uniform(-1, 1, (_PROBES, len(prior.space.start)))
    far = prior.space.start + steps * np.resize(_REACHES, (_PROBES, 1))
    family = _read_family(family, found.values(evaluate(far)), found.name, sd, exposure)

    with studying(borrowing, "The power prior", max_draws, random_seed, progressbar) as study:
        target = make_target(prior, study.rng)
        draws, _, weighting = power_prior(study, target, _EFFECTIVE_DRAWS)
    weights = weighting.weights
    used = weights > 1e-10
    values = found.values(evaluate(draws.points[used])).clip(*FAMILIES[family].support)
    x, masses, ends = binned(values, weights[used] / weights[used].sum())
    cumulative = np.cumsum(masses)

    def distance(mixture: ConjugateMixture) -> float:
        gap = np.abs(mixture.cdf(ends) - cumulative).max()
        return float(np.nan_to_num(gap, nan=1))

    fits: list[ConjugateMixture] = []
    # Shapes below 1 leave the sample size undefined, so they are a last resort.
    for least_shape in (1.0, 0.0):
        for count in range(1, max_components + 1):
            fits.append(fit_conjugate_mixture(family, x, masses, count, least_shape))
            if distance(fits[-1]) < _CLOSE:
                break
        best = min(fits, key=distance)
        if distance(best) < _POOR:
            break
    else:
        warn_accuracy(
            f"The {family} mixture misses the power prior's distribution function by up to "
            f"{distance(best):.2g}. Raise max_components, or approximate another scale."
        )
    return ApproximatePrior(found.name, best, distance(best), sd, exposure, ends, cumulative)


def _read_family(family: str | None, far: Array, name: str, sd: Any, exposure: Any) -> str:
    """`far` are the quantity's values far out in every direction, which show its range."""
    possible = [
        kind for kind, (low, high) in _RANGES.items() if not ((far < low) | (far > high)).any()
    ]
    family = family or possible[0]
    if family not in possible:
        raise ValueError(
            f"For the range of {name!r}, family must be one of {listed(possible)}, not {family!r}."
        )
    for option, value, owner in (("sd", sd, "normal"), ("exposure", exposure, "gamma")):
        if value is None:
            continue
        number_between(option, value, 0, np.inf)
        if family != owner:
            raise ValueError(
                f"{option} applies to a {owner} mixture, and this one is {family}. Leave it out."
            )
    return family

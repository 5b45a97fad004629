"""A fixed a0 that the current data give, through their likelihood or their conflict."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from pymc_npp.common import Array
from pymc_npp.discounts.mixture import spanning
from pymc_npp.nodes import Nodes
from pymc_npp.reading.discount import Discount, Evidence

_STEP = 1e-6
_OFFSET = 1e-3  # the search is over log(a0 + this), whose slope vanishes nowhere


def empirical_bayes() -> Discount:
    """The fixed a0 at which the current data are most likely (Gravestock and Held, 2017).

    Returns
    -------
    Discount

    Examples
    --------
    >>> <model>
    >>> best = npp.borrow(model, "pilot", a0=npp.discounts.empirical_bayes())
    """
    return EmpiricalBayes()


def by_conflict(function: Callable[[float], float]) -> Discount:
    """For each source, the fixed a0 ``function(p)``, from the p-value of `report`'s conflict check.

    That tests all the parameters that the studies share. bayesDP's p is another: twice a posterior
    tail probability, for the mean alone. So a function tuned there needs tuning again.

    Returns
    -------
    Discount

    Examples
    --------
    >>> <model>
    >>> tested = npp.borrow(model, "pilot", a0=npp.discounts.by_conflict(lambda p: p > 0.1))
    """
    if not callable(function):
        raise TypeError("by_conflict takes a function from a p-value to an a0.")
    rule = ByConflict(function=function)
    rule.choose(Evidence(lambda: (1.0, 1e-12, 1e-3, 0.01, *(step / 40 for step in range(1, 40)))))
    return rule


class FromData(Discount):
    is_from_data = True

    def anchors(self, prior: Nodes) -> list[Array]:
        ones = np.ones(self.sources)
        return spanning(self.normalizer.a0_min * ones, ones, True) if self.normalizer else [ones]

    def describe(self) -> list[str]:
        if self.values is None:
            return [f"chosen {self}"] * self.sources
        return [f"{text}, {self}" for text in super().describe()]

    def identity(self) -> list[Any]:
        return [str(self)]


class EmpiricalBayes(FromData):
    """It maximizes the marginal likelihood, ``sum(weights * exp(a0 @ l)) / C(a0)``."""

    needs_c = True

    def __str__(self) -> str:
        return "by empirical Bayes"

    def choose(self, evidence: Evidence) -> Array:
        assert self.normalizer is not None
        log_c, ends = self.normalizer.curve.log_c, np.array([self.normalizer.a0_min, 1])

        def loss(x: Array, origin: float = 0.0) -> tuple[float, Array]:
            a0 = (np.exp(x) - _OFFSET).clip(*ends)
            exponents = evidence.log_weights + a0 @ evidence.log_likelihood
            weights = np.exp(exponents - exponents.max())
            steps = np.where(a0 < 0.5, _STEP, -_STEP)
            here, *beside = log_c(np.vstack([a0, a0 + np.diag(steps)]))
            slope = (beside - here) / steps - evidence.log_likelihood @ weights / weights.sum()
            return here - exponents.max() - np.log(weights.sum()) - origin, np.exp(x) * slope

        bounds = np.log(ends + _OFFSET)
        starts = np.outer(np.log([0.002, 0.04, 0.25, 0.9]).clip(*bounds), np.ones(self.sources))
        origin, best = min((loss(x)[0], k) for k, x in enumerate(starts))
        # L-BFGS-B's ftol is relative to the loss, whose constant means nothing.
        options = {"jac": True, "method": "L-BFGS-B", "options": {"ftol": 1e-10, "gtol": 1e-5}}
        x = optimize.minimize(
            loss, starts[best], origin, bounds=[bounds] * self.sources, **options
        ).x
        return np.select([x <= bounds[0], x >= bounds[1]], list(ends), np.exp(x) - _OFFSET)


@dataclass(eq=False, kw_only=True)
class ByConflict(FromData):
    function: Callable[[float], Any]

    def __str__(self) -> str:
        return "by the conflict check"

    def choose(self, evidence: Evidence) -> Array:
        return np.array([self._at(p_value) for p_value in evidence.p_values()])

    def _at(self, p_value: float) -> float:
        a0 = self.function(p_value)
        try:
            if 0 <= float(a0) <= 1 and not isinstance(a0, str):
                return float(a0)
        except (TypeError, ValueError):
            pass
        raise ValueError(
            f"The function of by_conflict must return a number in [0, 1], but at p = "
            f"{p_value:.3g} it returned {a0!r}."
        )

    def identity(self) -> list[Any]:
        return [self.function]

"""A fixed a0 that the current data give, through their likelihood or their conflict."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from pymc_npp.basics.convergence import log_sum_exp, normalized
from pymc_npp.basics.nodes import Nodes
from pymc_npp.basics.types import Array
from pymc_npp.discounts.mixture import spanning
from pymc_npp.model.reading.discount import Discount, Evidence

_STEP = 1e-6  # in a0, for the slope of log C
_GRIDS = 7  # searched in turn, each a third as wide as the last; they find a0 to about 0.1%
_SEARCH = {"jac": True, "method": "L-BFGS-B", "options": {"ftol": 1e-10, "gtol": 1e-5}}
_OFFSET = 1e-3  # the search is over x = log(a0 + this), so that a0 = 0 lies at a finite x
# A user's function is tried at these, before any data are seen.
_P_VALUES_TO_TRY = (1.0, 1e-12, 1e-3, 0.01, *(step / 40 for step in range(1, 40)))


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
    # A function that gives no valid a0 is refused now, and not in the midst of a design.
    rule.choose(Evidence(lambda: _P_VALUES_TO_TRY))
    return rule


class FromData(Discount):
    is_from_data = True

    def anchors(self, prior: Nodes) -> list[Array]:
        ones = np.ones(self.sources)
        if self.normalizer is None:
            return [ones]
        return spanning(self.normalizer.a0_min * ones, ones, is_continuous=True)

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
        """Search ever finer grids of one a0 for all sources. Then let several sources differ."""
        assert self.normalizer is not None
        log_c = self.normalizer.curve.log_c
        ends = np.array([self.normalizer.a0_min, 1])
        bounds = np.log(ends + _OFFSET)
        ones = np.ones(self.sources)

        def to_a0(x: Array) -> Array:
            at_ends = [x < bounds[0] + 1e-9, x > bounds[1] - 1e-9]
            return np.select(at_ends, list(ends), np.exp(x) - _OFFSET)

        def loss(x: Array, row: int, origin: float = 0.0) -> tuple[float, Array]:
            """Minus the log marginal likelihood of one data set, and its gradient in x."""
            a0 = to_a0(x)
            log_likelihood = evidence.log_likelihood[row]
            exponents = evidence.log_weights[row] + a0 @ log_likelihood
            steps = np.where(a0 < 0.5, _STEP, -_STEP)
            here, *beside = log_c(np.vstack([a0, a0 + np.diag(steps)]))
            slope = (beside - here) / steps - log_likelihood @ normalized(exponents)
            return here - log_sum_exp(exponents) - origin, np.exp(x) * slope

        totals = evidence.log_likelihood.sum(axis=1, keepdims=True)
        best = np.full((len(totals), 1), bounds.mean())
        for reach in np.ptp(bounds) / 2 / 3.0 ** np.arange(_GRIDS):
            grid = (best + np.linspace(-reach, reach, 7)).clip(*bounds)
            a0 = to_a0(grid)[..., None]
            heights = log_sum_exp(evidence.log_weights[:, None] + a0 * totals, 2) - log_c(a0 * ones)
            best = np.take_along_axis(grid, heights.argmax(axis=1, keepdims=True), 1)
        found = best * ones
        if self.sources > 1:
            box = [bounds] * self.sources
            for row, start in enumerate(found):
                # L-BFGS-B's ftol is relative to the loss, whose constant means nothing.
                origin = loss(start, row)[0]
                found[row] = optimize.minimize(loss, start, (row, origin), bounds=box, **_SEARCH).x
        return to_a0(found)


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

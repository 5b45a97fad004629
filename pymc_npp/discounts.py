"""Other ways to discount a history. Pass one as `a0` to `borrow`, or in a design's `compare`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pymc_npp.common import number_between

__all__ = ["by_conflict", "empirical_bayes", "robust"]


@dataclass(frozen=True, eq=False)
class Robust:
    weight: float
    informative: Any
    vague: float


@dataclass(frozen=True, eq=False)
class FromData:
    """A fixed a0 that the current data give, through their conflict or likelihood."""

    function: Callable[[float], float] | None = None
    normalizer: Any = None  # for the likelihood, once it is fitted

    def __str__(self) -> str:
        return "by empirical Bayes" if self.function is None else "by the conflict check"

    def a0_at(self, p_value: float) -> float:
        assert self.function is not None
        a0: Any = self.function(p_value)
        try:
            is_valid = 0 <= float(a0) <= 1 and not isinstance(a0, str)
        except (TypeError, ValueError):
            is_valid = False
        if not is_valid:
            raise ValueError(
                f"The function of by_conflict must return a number in [0, 1], but at p = "
                f"{p_value:.3g} it returned {a0!r}."
            )
        return float(a0)


def robust(weight: float, *, informative: Any = 1.0, vague: float = 0.0) -> Robust:
    """The robust mixture of Schmidli et al. (2014), as an a0 that takes one of two values.

    Parameters
    ----------
    weight : float
        The prior probability that a source has the discount `informative`. Sources are independent.
    informative : float or distribution
        A distribution is made with ``.dist()``.
    vague : float
        The discount otherwise. At 0 that part is the initial prior, and a very wide one then drives
        the posterior weight to 1 whatever the conflict. ``1 / n0`` is worth one patient.
    """
    if not hasattr(informative, "owner"):
        informative = number_between("informative", informative, 0, 1, "[]")
    weight = number_between("weight", weight, 0, 1, "[]")
    return Robust(weight, informative, number_between("vague", vague, 0, 1, "[]"))


def empirical_bayes() -> FromData:
    """The fixed a0 at which the current data are most likely (Gravestock and Held, 2017)."""
    return FromData()


def by_conflict(function: Callable[[float], float]) -> FromData:
    """For each source, the fixed a0 ``function(p)``, from the p-value of `report`'s conflict check.

    ``lambda p: float(p > 0.1)`` is test-then-pool.
    """
    if not callable(function):
        raise TypeError("by_conflict takes a function from a p-value to an a0.")
    rule = FromData(function)
    for p_value in (1.0, 1e-12, 1e-3, 0.01, *(step / 40 for step in range(1, 40))):
        rule.a0_at(p_value)
    return rule

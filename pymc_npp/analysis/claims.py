"""Statements about a quantity, and the probabilities that they must reach."""

import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_npp.basics.arguments import number_between
from pymc_npp.basics.types import Array

ClaimLike = str | Callable[[Array], Any]
# Criteria that must all hold: from each claim to its threshold, or to one for each analysis.
CriteriaLike = Mapping[Any, Any]

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_PATTERN = re.compile(r"\s*([<>]=?)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")


@dataclass(frozen=True)
class Claim:
    text: str
    test: Callable[[Array], Any]
    bound: float | None = None  # of a comparison

    def holds(self, values: Array) -> Array:
        flags = np.asarray(self.test(values))
        if flags.dtype != bool or flags.shape != values.shape:
            raise TypeError(
                "claim must return True or False for each value, as lambda x: x < 0 does."
            )
        return flags

    def truly_holds(self, truths: Array) -> Array:
        """A true value on the bound is a null, whichever side rounding has put it on."""
        if self.bound is None:
            return self.holds(truths)
        return self.holds(truths) & ~np.isclose(truths, self.bound, rtol=1e-6, atol=1e-9)


@np.errstate(all="ignore")
def require_drawwise(
    what: str, function: Callable[[list[Array]], Any], draws: Sequence[Array]
) -> None:
    """Raise if the value at a draw depends on the other draws, which here have unequal weights."""
    few = min(len(draws[0]) // 4, 32)

    def on_first(count: int) -> Array:
        return np.asarray(function([each[:count] for each in draws]), dtype=float).ravel()

    most, some, again = on_first(4 * few), on_first(few), on_first(few)
    # A function that draws random numbers cannot be judged.
    is_repeatable = len(most) == 4 * len(some) and np.array_equal(some, again, equal_nan=True)
    if not is_repeatable:
        return
    if not np.allclose(most[: len(some)], some, rtol=1e-6, atol=1e-12, equal_nan=True):
        raise ValueError(
            f"{what} mixes draws, as .mean() and .std() do, but these draws are weighted. Write it "
            "for each draw alone, or apply it to the result of sample_posterior."
        )


def read_claim(claim: ClaimLike | None, quantity: str) -> Claim | None:
    if claim is None:
        return None
    if callable(claim):
        parsed = Claim(f"the claim on {quantity}", claim)
        parsed.holds(np.array([0.25, 0.5]))  # raises unless it returns flags
        probes = np.outer([1, -1], np.geomspace(1e-3, 1e3, 64)).ravel()
        require_drawwise("The claim", lambda draws: claim(draws[0]), [probes])
        return parsed
    match = _PATTERN.fullmatch(claim) if isinstance(claim, str) else None
    if match is None:
        raise ValueError(
            f"claim must be a comparison such as '< 0.15', or a function of the quantity's "
            f"values, not {claim!r}."
        )
    sign, number = match.groups()
    compare = _COMPARISONS[sign]
    bound = float(number)
    return Claim(f"{quantity} {sign} {number}", lambda values: compare(values, bound), bound)


class Criterion(NamedTuple):
    """It holds at an analysis if the claim's probability reaches the threshold there."""

    claim: Claim
    thresholds: tuple[float | None, ...]  # None where it cannot hold


def for_each_analysis(name: str, value: Any, analyses: int) -> list[Any]:
    if not isinstance(value, list | tuple | np.ndarray):
        return [value] * analyses
    if len(value) != analyses:
        raise ValueError(
            f"{name} has {len(value)} entries, but the design has {analyses} analyses: one for "
            "each look, and the final one. Give one for each, with None where there is no stop."
        )
    return list(value)


def read_criteria(
    given: CriteriaLike, quantity: str, analyses: int | None = None, name: str = "claim"
) -> list[Criterion]:
    """Read a dict such as ``{"> 0": 0.975, "> 50": 0.5}``, in its order.

    Only a design, which gives the number of its `analyses`, may have a list as a threshold.
    """
    if not given:
        raise ValueError(
            f"{name} is empty. Give claims their thresholds, as {{'> 0': 0.975}} does."
        )
    criteria = []
    for statement, value in given.items():
        claim = read_claim(statement, quantity)
        if claim is None:
            raise ValueError(f"A key of {name} must be a comparison such as '> 0', not None.")
        what = f"The threshold of {claim.text!r}"
        is_list = analyses is not None and isinstance(value, list | tuple | np.ndarray)
        thresholds = tuple(
            None if each is None and is_list else number_between(what, each, 0, 1, "[]")
            for each in ([value] if analyses is None else for_each_analysis(what, value, analyses))
        )
        criteria.append(Criterion(claim, thresholds))
    return criteria

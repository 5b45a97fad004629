"""When a trial stops, for success or for futility."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_npp.analysis.claims import (
    Claim,
    CriteriaLike,
    Criterion,
    for_each_analysis,
    read_claim,
    read_criteria,
)
from pymc_npp.basics.arguments import number_between
from pymc_npp.design.plan.options import Options

Decide = Callable[[xr.Dataset], Any]
# A bound on the claim's probability, a function of the posterior, or no way to stop.
Condition = float | Decide | None
Futility = Condition | Sequence[Condition] | CriteriaLike

DEFAULT_THRESHOLD = 0.95  # as in `sensitivity`


@dataclass(frozen=True)
class Rule:
    """A condition for success and one for futility, at each analysis. Success goes first.

    Where either is a dict of criteria that must all hold, `criteria` has those of success, led by
    `claim` itself, and `futile_if` has those of futility.
    """

    claim: Claim | None
    success: tuple[Condition, ...]
    futility: tuple[Condition, ...]
    criteria: tuple[Criterion, ...] = ()
    futile_if: tuple[Criterion, ...] = ()

    @property
    def recorded(self) -> tuple[Criterion, ...]:
        """The criteria of which a record keeps a probability each."""
        return *self.criteria, *self.futile_if

    def functions(self, stage: int) -> list[Decide | None]:
        return [c if callable(c) else None for c in (self.success[stage], self.futility[stage])]

    @property
    def has_futility(self) -> bool:
        return bool(self.futile_if) or any(each is not None for each in self.futility)

    def bounds(self, stage: int) -> list[float | None]:
        return [None if callable(c) else c for c in (self.success[stage], self.futility[stage])]


def first_claim(claim: Any) -> Any:
    """Of several criteria, the first says whether a scenario is a null."""
    return next(iter(claim), None) if isinstance(claim, Mapping) else claim


def read_rule(quantity: str | None, options: Options, analyses: int) -> Rule:
    claim, threshold, success = options.claim, options.threshold, options.success
    if success is not None and (claim is not None or threshold is not None):
        raise ValueError(
            "Two rules were given at once. Pass either success, or claim and threshold."
        )
    if success is None and (claim is None or quantity is None):
        raise ValueError(
            "State the rule, as quantity='effect', claim='> 0', threshold=0.975, or pass a "
            "success function."
        )
    criteria: list[Criterion] = []
    if isinstance(claim, Mapping):
        if threshold is not None:
            raise ValueError("A dict as claim has its own thresholds. Leave threshold out.")
        criteria = read_criteria(claim, str(quantity), analyses)
        # Where one of them cannot hold, there is no stop.
        by_stage = zip(*(each.thresholds for each in criteria), strict=True)
        threshold = [None if None in bounds else bounds[0] for bounds in by_stage]
    if success is None:
        successes = _read_thresholds(threshold, analyses)
    else:
        successes = _read_functions(success, analyses)
    if all(each is None for each in successes):
        raise ValueError("No analysis can end in success. Give at least one of them a rule.")
    first = read_claim(first_claim(claim), str(quantity))
    if not isinstance(options.futility, Mapping):
        futilities = _read_futility(options.futility, analyses, has_claim=claim is not None)
        return Rule(first, successes, futilities, tuple(criteria))
    if quantity is None:
        raise ValueError("A dict as futility makes claims about a quantity. Pass quantity=.")
    futile_if = read_criteria(options.futility, quantity, analyses, "futility")
    if first is not None and not criteria:
        criteria = [Criterion(first, tuple(None if callable(c) else c for c in successes))]
    return Rule(first, successes, (None,) * analyses, tuple(criteria), tuple(futile_if))


def _read_thresholds(threshold: Any, analyses: int) -> tuple[Condition, ...]:
    given = DEFAULT_THRESHOLD if threshold is None else threshold
    bounds = for_each_analysis("threshold", given, analyses)
    return tuple(
        None if bound is None else number_between("threshold", bound, 0, 1, "(]")
        for bound in bounds
    )


def _read_functions(success: Any, analyses: int) -> tuple[Condition, ...]:
    functions = for_each_analysis("success", success, analyses)
    if not all(each is None or callable(each) for each in functions):
        raise TypeError("success must be a function of a posterior Dataset, or a list of those.")
    return tuple(functions)


def _read_futility(futility: Any, analyses: int, has_claim: bool) -> tuple[Condition, ...]:
    conditions = for_each_analysis("futility", futility, analyses)
    for index, each in enumerate(conditions):
        if isinstance(each, Mapping):
            raise TypeError(
                "futility takes one dict for all the analyses. Put the list inside it, as in "
                "{'< 40': [0.9, None]}."
            )
        if each is not None and not callable(each):
            conditions[index] = number_between("futility", each, 0, 1, "[)")
            if not has_claim:
                raise ValueError(
                    "A number as futility bounds the probability of a claim. With a success "
                    "function, make futility a function or a dict."
                )
    return tuple(conditions)


def as_bool(decision: Any) -> bool:
    array = np.asarray(decision)
    if array.dtype != bool or array.shape != ():
        found = f"an array of shape {array.shape}" if array.shape else repr(array[()])
        raise TypeError(
            f"success and futility must return one bool, not {found}. Compare a probability with "
            "a threshold, as in (posterior['effect'] > 0).mean() >= 0.95."
        )
    return bool(array)

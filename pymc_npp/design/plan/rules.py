"""When a trial stops, for success or for futility."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_npp.analysis.claims import Claim, read_claim
from pymc_npp.basics.arguments import number_between
from pymc_npp.design.plan.options import Options

Decide = Callable[[xr.Dataset], Any]
# A bound on the claim's probability, a function of the posterior, or no way to stop.
Criterion = float | Decide | None

DEFAULT_THRESHOLD = 0.95  # as in `sensitivity`


@dataclass(frozen=True)
class Rule:
    """A criterion for success and one for futility, at each analysis. Success goes first."""

    claim: Claim | None
    success: tuple[Criterion, ...]
    futility: tuple[Criterion, ...]

    def functions(self, stage: int) -> list[Decide | None]:
        return [c if callable(c) else None for c in (self.success[stage], self.futility[stage])]

    @property
    def has_futility(self) -> bool:
        return any(each is not None for each in self.futility)

    def bounds(self, stage: int) -> list[float | None]:
        return [None if callable(c) else c for c in (self.success[stage], self.futility[stage])]


def _for_each(name: str, value: Any, analyses: int) -> list[Any]:
    if not isinstance(value, list | tuple | np.ndarray):
        return [value] * analyses
    if len(value) != analyses:
        raise ValueError(
            f"{name} has {len(value)} entries, but the design has {analyses} analyses: one for "
            "each look, and the final one. Give one for each, with None where there is no stop."
        )
    return list(value)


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
    if success is None:
        successes = _read_thresholds(threshold, analyses)
    else:
        successes = _read_functions(success, analyses)
    if all(each is None for each in successes):
        raise ValueError("No analysis can end in success. Give at least one of them a rule.")
    futilities = _read_futility(options.futility, analyses, has_claim=claim is not None)
    return Rule(read_claim(claim, str(quantity)), successes, futilities)


def _read_thresholds(threshold: Any, analyses: int) -> tuple[Criterion, ...]:
    bounds = _for_each("threshold", DEFAULT_THRESHOLD if threshold is None else threshold, analyses)
    return tuple(
        None if bound is None else number_between("threshold", bound, 0, 1, "(]")
        for bound in bounds
    )


def _read_functions(success: Any, analyses: int) -> tuple[Criterion, ...]:
    functions = _for_each("success", success, analyses)
    if not all(each is None or callable(each) for each in functions):
        raise TypeError("success must be a function of a posterior Dataset, or a list of those.")
    return tuple(functions)


def _read_futility(futility: Any, analyses: int, has_claim: bool) -> tuple[Criterion, ...]:
    criteria = _for_each("futility", futility, analyses)
    for index, each in enumerate(criteria):
        if each is not None and not callable(each):
            criteria[index] = number_between("futility", each, 0, 1, "[)")
            if not has_claim:
                raise ValueError(
                    "A number as futility bounds the probability of a claim. With a success "
                    "function, make futility a function too."
                )
    return tuple(criteria)


def as_bool(decision: Any) -> bool:
    array = np.asarray(decision)
    if array.dtype != bool or array.shape != ():
        found = f"an array of shape {array.shape}" if array.shape else repr(array[()])
        raise TypeError(
            f"success and futility must return one bool, not {found}. Compare a probability with "
            "a threshold, as in (posterior['effect'] > 0).mean() >= 0.95."
        )
    return bool(array)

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
    """It has a criterion of each kind for each analysis. Success goes before futility."""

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
        threshold = DEFAULT_THRESHOLD if threshold is None else threshold
        bounds = _for_each("threshold", threshold, analyses)
        wins = [None if b is None else number_between("threshold", b, 0, 1, "(]") for b in bounds]
    else:
        wins = _for_each("success", success, analyses)
        if not all(each is None or callable(each) for each in wins):
            raise TypeError(
                "success must be a function of a posterior Dataset, or a list of those."
            )
    if all(each is None for each in wins):
        raise ValueError("No analysis can end in success. Give at least one of them a rule.")
    losses = _for_each("futility", options.futility, analyses)
    for index, each in enumerate(losses):
        if each is not None and not callable(each):
            losses[index] = number_between("futility", each, 0, 1, "[)")
            if claim is None:
                raise ValueError(
                    "A number as futility bounds the probability of a claim. With a success "
                    "function, make futility a function too."
                )
    return Rule(read_claim(claim, str(quantity)), tuple(wins), tuple(losses))


def as_bool(decision: Any) -> bool:
    array = np.asarray(decision)
    if array.dtype != bool or array.shape != ():
        found = f"an array of shape {array.shape}" if array.shape else repr(array[()])
        raise TypeError(
            f"success and futility must return one bool, not {found}. Compare a probability with "
            "a threshold, as in (posterior['effect'] > 0).mean() >= 0.95."
        )
    return bool(array)

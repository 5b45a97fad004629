"""Keep the log survival function of censored data finite far in its tail.

PyMC takes it as log(1 - cdf), which is -inf once the cdf rounds to 1. At small a0 the prior
reaches that far, and losing it lowers log C by 0.1 in an ordinary Weibull regression.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Alloc, get_underlying_scalar_constant_value
from pytensor.tensor.elemwise import DimShuffle

from pymc_npp.model.graphs.elementwise import scalar_kind


def cancelled_complements(graph: Any) -> dict[Any, Any]:
    """Map each log1mexp(log1mexp(x)) in a graph, with any checks in between, to x."""
    found = {}
    for variable in ancestors([graph]):
        if scalar_kind(variable) == "Log1mexp":
            simpler = _complement(variable.owner.inputs[0])
            if simpler is not None and variable.type.is_super(simpler.type):
                found[variable] = simpler
    return found


def _complement(log_cdf: Any) -> Any | None:
    """Return log1mexp(log_cdf) without rounding, or None if there is no such form."""
    if log_cdf.owner is None:
        return None
    op, inputs = log_cdf.owner.op, log_cdf.owner.inputs
    if scalar_kind(log_cdf) == "Log1mexp":
        return inputs[0]
    if isinstance(op, CheckParameterValue | DimShuffle | Alloc):
        inner = _complement(inputs[0])
        return None if inner is None else op(inner, *inputs[1:])
    if scalar_kind(log_cdf) == "Switch":
        branches = [_complement(branch) for branch in inputs[1:]]
        if any(branch is not None for branch in branches):
            pairs = zip(branches, inputs[1:], strict=True)
            exact = [pt.log1mexp(old) if new is None else new for new, old in pairs]
            return pt.switch(inputs[0], *exact)
    return None


def exact_differences(graphs: Sequence[Any]) -> dict[Any, Any]:
    """Map each 1 - exp(x) to -expm1(x).

    In a cure model 1 - exp(x) rounds to 0, and so makes a false mode far out in a vague prior.
    """
    found = {}
    for variable in ancestors(graphs):
        if scalar_kind(variable) == "Sub" and scalar_kind(variable.owner.inputs[1]) == "Exp":
            one, power = variable.owner.inputs
            exact = -pt.expm1(power.owner.inputs[0])
            value = get_underlying_scalar_constant_value(one, raise_not_constant=False)
            is_one = isinstance(value, np.ndarray | np.number) and value == 1
            if is_one and exact.type == variable.type:
                found[variable] = exact
    return found

"""Graphs in single precision, where NumPy vectorizes exp and log on every processor.

The functions here are built on those two, and have an absolute error near 1e-6. Outside their
range they give NaN or an infinity, so that the caller knows to go back to double precision.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum
from pytensor.tensor.type import TensorType

from pymc_npp.basics.types import Array
from pymc_npp.model.graphs.elementwise import scalar_kind
from pymc_npp.model.graphs.logarithms import log_as_sum
from pymc_npp.model.graphs.tools import substitute

WIDE = 32  # entries for each point, from which single precision is worth having
LARGEST_ROUNDING = 0.004  # in a log likelihood, and so as a share of a weight
_HUGE = 1e8  # a parameter that is tested against so much has lost all its digits
_LARGEST_EXPONENT = 80  # exp overflows soon after
_LOG_ROOT_TWO_PI = 0.9189385332


def _log1p(x: Array) -> Array:
    result = x + 1
    return np.asarray(np.log(result, out=result))


def _softplus(x: Array) -> Array:
    result = _log1p(np.exp(x))
    if x.max(initial=0) <= _LARGEST_EXPONENT:
        return result
    return np.where(x > _LARGEST_EXPONENT, x, result)


def _gammaln(x: Array) -> Array:
    """Stirling's series at x + 3, brought back by gamma(x + 1) = x gamma(x)."""
    z = x + 3
    series = (1 / 12 - 1 / 360 / (z * z)) / z + _LOG_ROOT_TWO_PI
    return np.asarray((z - 0.5) * np.log(z) - z + series - np.log(x * (x + 1) * (x + 2)))


def _digamma(x: Array) -> Array:
    """The asymptotic series at x + 3, brought back by psi(x + 1) = psi(x) + 1 / x."""
    z = x + 3
    return np.asarray(np.log(z) - (0.5 + 1 / 12 / z) / z - 1 / x - 1 / (x + 1) - 1 / (x + 2))


def _power(base: Array, exponent: Array) -> Array:
    # A constant exponent may be a whole number, which a negative base can take.
    return np.asarray(base**exponent if exponent.size == 1 else np.exp(exponent * np.log(base)))


QUICK: dict[str, Callable[..., Array]] = {
    "Log1p": _log1p,
    "Softplus": _softplus,
    "Log1mexp": lambda x: np.log(1 - np.exp(x)),
    "Pow": _power,
    "GammaLn": _gammaln,
    "Psi": _digamma,
}


def by_logs(outputs: Sequence[Any]) -> list[Any]:
    """Spare the exp and the log in a power of a hazard or a rate."""
    memo: dict[Any, Any] = {}
    for node in toposort(outputs):
        output = node.outputs[0]
        kind = scalar_kind(output)
        if kind not in ("Log", "Pow"):
            continue
        log = log_as_sum(node.inputs[0], any_sign=True)
        if log is None:
            continue
        shorter = log if kind == "Log" else pt.exp(node.inputs[1] * log)
        if shorter.type == output.type:
            [memo[output]] = substitute([shorter], memo)
    return substitute(outputs, memo)


def without_rare_branches(outputs: Sequence[Any]) -> list[Any]:
    """Where such a branch would be taken, the result is not finite instead.

    A negative binomial spends half its time on those, and on both signs of one softplus.
    """
    nodes = list(toposort(outputs))
    softplus_of_minus = {
        node.inputs[0].owner.inputs[0]: node.outputs[0]
        for node in nodes
        if scalar_kind(node.outputs[0]) == "Softplus" and scalar_kind(node.inputs[0]) == "Neg"
    }
    memo: dict[Any, Any] = {}
    for node in nodes:
        output, shorter = node.outputs[0], None
        if scalar_kind(output) == "Softplus" and node.inputs[0] in softplus_of_minus:
            shorter = softplus_of_minus[node.inputs[0]] + node.inputs[0]
        elif scalar_kind(output) == "Switch":
            condition, _, usual = node.inputs
            if _tests_for_huge(condition):
                shorter = pt.switch(condition, np.nan, usual)
            elif _guards_a_product(condition, usual):
                shorter = usual
        if shorter is not None and shorter.type == output.type:
            [memo[output]] = substitute([shorter], dict(memo))
    return substitute(outputs, memo)


def _tests_for_huge(condition: Any) -> bool:
    while condition.owner and isinstance(condition.owner.op, DimShuffle):
        condition = condition.owner.inputs[0]
    if scalar_kind(condition) != "GT" or not all(condition.type.broadcastable):
        return False
    bound = condition.owner.inputs[1]
    return isinstance(bound, Constant) and bool((bound.data >= _HUGE).all())


def _guards_a_product(condition: Any, usual: Any) -> bool:
    """Whether it asks, among other things, if a factor of the usual value is infinite."""
    if scalar_kind(condition) != "AND" or scalar_kind(usual) != "Mul":
        return False
    for test in condition.owner.inputs:
        if scalar_kind(test) == "EQ":
            value, bound = test.owner.inputs
            factors = [value, *(value.owner.inputs if scalar_kind(value) == "Neg" else ())]
            is_infinite = isinstance(bound, Constant) and np.isinf(bound.data).all()
            if is_infinite and any(each in usual.owner.inputs for each in factors):
                return True
    return False


def _is_wide(variable: Any) -> bool:
    shape = getattr(variable.type, "shape", ())
    return None in shape or bool(np.prod(shape) >= WIDE)


def _copied(variable: Any, may_narrow: bool) -> Any:
    is_double = isinstance(variable.type, TensorType) and variable.dtype == "float64"
    narrows = may_narrow and is_double
    kind = variable.type.clone(dtype="float32") if narrows else variable.type
    if not isinstance(variable, Constant):
        return kind.make_variable()
    if not narrows:
        return variable
    # A product with a tall matrix is quicker if its long axis is contiguous.
    is_tall = variable.ndim == 2 and len(variable.data) > WIDE * variable.data.shape[1]
    with np.errstate(over="ignore"):
        return kind.make_constant(variable.data.astype("float32", "F" if is_tall else "C"))


def in_single(inputs: Sequence[Any], outputs: Sequence[Any]) -> dict[Any, Any]:
    """Copy all that reads the inputs, with the steps over many rows in single precision.

    The copies break PyTensor's rules of type, so only a `Program` can run them.
    """
    copies = {variable: _copied(variable, _is_wide(variable)) for variable in inputs}
    for node in toposort(outputs):
        if copies.keys().isdisjoint(node.inputs):
            continue
        # A total of many rows keeps its digits, so a sum is judged by its result alone.
        judged = node.outputs if isinstance(node.op, Sum) else node.outputs + node.inputs
        narrows = any(map(_is_wide, judged))
        operands = [
            _copied(v, narrows) if isinstance(v, Constant) else copies.get(v, v)
            for v in node.inputs
        ]
        copy = Apply(node.op, operands, [_copied(v, narrows) for v in node.outputs])
        copies.update(zip(node.outputs, copy.outputs, strict=True))
    return copies

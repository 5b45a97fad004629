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
from pytensor.tensor.type import TensorType

from pymc_npp.backend.elementwise import scalar_kind
from pymc_npp.backend.graphs import substitute
from pymc_npp.common import Array


def _log1p(x: Array) -> Array:
    result = x + 1
    return np.asarray(np.log(result, out=result))


def _gammaln(x: Array) -> Array:
    """Stirling's series, three steps up."""
    z = x + 3
    series = (1 / 12 - 1 / 360 / (z * z)) / z + 0.9189385332
    return np.asarray((z - 0.5) * np.log(z) - z + series - np.log(x * (x + 1) * (x + 2)))


def _digamma(x: Array) -> Array:
    z = x + 3
    return np.asarray(np.log(z) - (0.5 + 1 / 12 / z) / z - 1 / x - 1 / (x + 1) - 1 / (x + 2))


def _power(base: Array, exponent: Array) -> Array:
    # A constant exponent may be a whole number, which a negative base can take.
    return np.asarray(base**exponent if exponent.size == 1 else np.exp(exponent * np.log(base)))


QUICK: dict[str, Callable[..., Array]] = {
    "Log1p": _log1p,
    "Softplus": lambda x: _log1p(np.exp(x)),
    "Log1mexp": lambda x: np.log(1 - np.exp(x)),
    "Pow": _power,
    "GammaLn": _gammaln,
    "Psi": _digamma,
}


def _log(value: Any) -> Any | None:
    """The logarithm of a product with an exponential in it, as a sum; else None."""
    kind = scalar_kind(value)
    if kind not in ("Mul", "TrueDiv"):
        return value.owner.inputs[0] if kind == "Exp" else None
    logs = [_log(factor) for factor in value.owner.inputs]
    if all(log is None for log in logs):
        return None
    pairs = zip(logs, value.owner.inputs, strict=True)
    logs = [pt.log(factor.astype(value.dtype)) if log is None else log for log, factor in pairs]
    return pt.add(*logs) if kind == "Mul" else pt.sub(*logs)


def by_logs(outputs: Sequence[Any]) -> list[Any]:
    """Spare the exp and the log in a power of a hazard or a rate."""
    memo: dict[Any, Any] = {}
    for node in toposort(outputs):
        kind = scalar_kind(output := node.outputs[0])
        if kind in ("Log", "Pow") and (log := _log(node.inputs[0])) is not None:
            shorter = log if kind == "Log" else pt.exp(node.inputs[1] * log)
            if shorter.type == output.type:
                [memo[output]] = substitute([shorter], memo)
    return substitute(outputs, memo)


def _narrowed(variable: Any) -> Any:
    """A new variable like this one, but of float32 if this is of float64."""
    is_double = isinstance(variable.type, TensorType) and variable.dtype == "float64"
    kind = variable.type.clone(dtype="float32") if is_double else variable.type
    if isinstance(variable, Constant):
        with np.errstate(over="ignore"):
            return kind.make_constant(variable.data.astype("float32")) if is_double else variable
    return kind.make_variable()


def in_single(inputs: Sequence[Any], outputs: Sequence[Any]) -> dict[Any, Any]:
    """Copy all that reads the inputs. Only a `Program` runs the copies: they break type rules."""
    copies = {variable: _narrowed(variable) for variable in inputs}
    for node in (node for node in toposort(outputs) if not copies.keys().isdisjoint(node.inputs)):
        operands = [
            _narrowed(v) if isinstance(v, Constant) else copies.get(v, v) for v in node.inputs
        ]
        copy = Apply(node.op, operands, list(map(_narrowed, node.outputs)))
        copies.update(zip(node.outputs, copy.outputs, strict=True))
    return copies

"""Elementwise operations in NumPy. The tests hold every entry here against PyTensor."""

import functools
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any

import numpy as np
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from pymc_npp.basics.types import Array

DTYPES = {"bool", "float32", "float64", "uint8"} | {f"int{bits}" for bits in (8, 16, 32, 64)}


def _softplus(x: Array) -> Array:
    # In place, since allocating the steps takes as long as computing them.
    # Beyond 40, log(1 + exp(x)) rounds to x.
    result = np.asarray(np.minimum(x, 40))
    np.log1p(np.exp(result, out=result), out=result)
    return np.maximum(result, x, out=result)


def _sigmoid(x: Array) -> Array:
    result = np.asarray(np.negative(x))
    np.exp(result, out=result)
    result += 1
    return np.reciprocal(result, out=result)


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _chained(function: Callable[..., Any]) -> Callable[..., Any]:
    """Start with the smallest operands, so that few steps are of full size."""
    return lambda *values: functools.reduce(function, sorted(values, key=attrgetter("size")))


# The operands of these functions are first cast to the type of the result, as compiled code does.
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "Add": np.add,
    "Mul": np.multiply,
    "Sub": np.subtract,
    "Neg": np.negative,
    "Abs": np.abs,
    "Sqr": np.square,
    "Sign": np.sign,
    "Maximum": np.maximum,
    "Minimum": np.minimum,
    "IntDiv": np.floor_divide,
    "Mod": np.mod,
    "AND": np.bitwise_and,
    "OR": np.bitwise_or,
    "Invert": np.invert,
    "Cast": lambda x: x,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Second": lambda template, x: np.broadcast_arrays(template, x)[1],
    "Switch": np.where,
}
# These are cast likewise, and serve only where the result is a float.
REAL: dict[str, Callable[..., Any]] = {
    "TrueDiv": np.divide,
    "Reciprocal": np.reciprocal,
    "Pow": np.power,
    "Sqrt": np.sqrt,
    "Exp": np.exp,
    "Expm1": np.expm1,
    "Log": np.log,
    "Log1p": np.log1p,
    "Log1mexp": _log1mexp,
    "Softplus": _softplus,
    "Sigmoid": _sigmoid,
    "Floor": np.floor,
    "Ceil": np.ceil,
    "Erfinv": special.erfinv,
    "GammaInc": special.gammainc,
    "GammaIncC": special.gammaincc,
    "BetaInc": special.betainc,
    "Sin": np.sin,
    "Cos": np.cos,
    "Tanh": np.tanh,
    "Cosh": np.cosh,
    "ArcTan": np.arctan,
    "ArcTanh": np.arctanh,
    "Erf": special.erf,
    "Erfc": special.erfc,
    "Erfcx": special.erfcx,
    "Gamma": special.gamma,
    "GammaLn": special.gammaln,
    "Psi": special.digamma,
}
TESTS: dict[str, Callable[..., Any]] = {
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
    "EQ": np.equal,
    "NEQ": np.not_equal,
    "IsNan": np.isnan,
    "IsInf": np.isinf,
}


def scalar_name(op: Any) -> str:
    """The name of one of PyTensor's own scalar operations; '' for anyone else's."""
    kind = type(op.scalar_op)
    return kind.__name__.removeprefix("Scalar") if kind.__module__.startswith("pytensor.") else ""


def scalar_kind(variable: Any) -> str | None:
    """The name of the elementwise operation that makes a variable, if one does."""
    op = variable.owner.op if variable.owner else None
    return type(op.scalar_op).__name__ if isinstance(op, Elemwise) else None


def elementwise_function(
    node: Any, preferred: Mapping[str, Any] | None = None
) -> Callable[..., Any] | None:
    """Return the NumPy form of an Elemwise node, or None if there is no checked one.

    A form in `preferred` takes the place of the usual one of that name.
    """
    name, dtype = scalar_name(node.op), node.outputs[0].dtype
    if not {variable.dtype for variable in [*node.inputs, *node.outputs]} <= DTYPES:
        return None
    if name in TESTS:
        return TESTS[name]
    function = ARITHMETIC.get(name)
    if function is None and dtype.startswith("float"):
        function = REAL.get(name)
    if function is None or (dtype == "bool" and name in ("Add", "Sub", "Neg", "Sqr", "Sign")):
        return None
    function = (preferred or {}).get(name, function)
    if isinstance(function, np.ufunc) and len(node.inputs) != function.nin:
        function = _chained(function)
    wanted = [dtype] * len(node.inputs)
    if name in ("Switch", "Second"):
        wanted[0] = node.inputs[0].dtype  # a condition, or a template for the shape, keeps its type
    if wanted == [variable.dtype for variable in node.inputs]:
        return function
    return lambda *values: function(*map(np.asarray, values, wanted))

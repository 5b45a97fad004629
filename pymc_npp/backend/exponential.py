"""An exponential for large arrays. Without AVX-512, NumPy's takes one double at a time."""

import math
from functools import cache
from typing import Any

import numba
import numpy as np
from numpy.lib.introspect import opt_func_info

from pymc_npp.common import Array

_compiled: Any = numba.njit(nogil=True, fastmath={"contract"})

_LARGE = 30_000  # a model with no array this large would not repay the compilation
_LOG2_E = 1 / math.log(2)
_LN2_HIGH = round(math.log(2) * 2**32) / 2**32  # short, so that its whole multiples are exact
_LN2_LOW = -4.2009150726810846e-11
_ROUNDER = 1.5 * 2**52  # added to a number, it leaves the nearest integer in the last bits
_EVEN = tuple(1 / math.factorial(power) for power in range(12, 1, -2))  # Taylor's coefficients
_ODD = tuple(1 / math.factorial(power) for power in range(13, 1, -2))


@_compiled
def exponentiate_vector(values: Array) -> None:
    """In place, as ``2**k * exp(rest)``. With no branch or call, the compiler vectorizes it."""
    for index in range(len(values)):
        x = values[index]
        x = -746.0 if x < -746.0 else x
        x = 710.0 if x > 710.0 else x
        k = (x * _LOG2_E + _ROUNDER) - _ROUNDER
        rest = (x - k * _LN2_HIGH) - k * _LN2_LOW
        # Two short chains of steps run side by side, where one long one would wait for each.
        square, even, odd = rest * rest, _EVEN[0], _ODD[0]
        for step in range(1, len(_EVEN)):
            even, odd = even * square + _EVEN[step], odd * square + _ODD[step]
        series = 1 + (rest + square * (even + rest * odd))
        # Two factors reach the numbers that are too large or too small for one.
        half = k * 0.5 + (_ROUNDER + 1023)
        other = (k - (half - (_ROUNDER + 1023))) + (_ROUNDER + 1023)
        first = np.int64(np.float64(half).view(np.int64) << 52).view(np.float64)
        second = np.int64(np.float64(other).view(np.int64) << 52).view(np.float64)
        values[index] = series * first * second


@cache
def _numpy_is_quick() -> bool:
    chosen = opt_func_info("^exp$").get("exp", {}).get("dd", {}).get("current", "")
    return "AVX512" in chosen or "X86_V4" in chosen


def exp(x: Array, out: Array | None = None) -> Array:
    """Like `numpy.exp`, to the last bit but one."""
    is_large = x.size >= _LARGE and x.dtype == np.float64 and not _numpy_is_quick()
    if not is_large or not (out is None or (out is x and x.flags.forc)):
        return np.exp(x, out=out)
    result = np.array(x, order="A") if out is None else out
    exponentiate_vector(result.reshape(-1, order="A"))
    return result

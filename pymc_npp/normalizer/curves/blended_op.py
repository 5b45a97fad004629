"""A `BlendedMixture` as one PyTensor operation, for the C, Numba and JAX back ends."""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_npp.basics.types import Array
from pymc_npp.normalizer.curves import blended_kernel
from pymc_npp.normalizer.curves.blended import BLEND_RATIO, LARGEST_SHORTFALL, BlendedMixture
from pymc_npp.normalizer.curves.blended_kernel import values_and_gradients

_STEP = 1e-7  # in a0, for second derivatives


def _call(a0: Array, *data: Any) -> Any:
    """`data` is what `_inputs` returns."""
    mixture_terms, coefficients, precisions, shifts, reach = data[:5]
    derivatives = data[5:10]
    shares, correction, numbers = data[10:]
    steps, largest_shortfall, lowest, ratio = numbers
    finder = coefficients, precisions, shifts, reach, int(steps), largest_shortfall
    blend = shares, lowest, correction
    return values_and_gradients(a0, mixture_terms, finder, derivatives, blend, ratio)


class BlendedLogC(Op):
    """From rows of a0 to log C and its gradient."""

    def __init__(self, curve: BlendedMixture) -> None:
        self.curve = curve

    def __str__(self) -> str:
        return "BlendedLogC"

    def make_node(self, a0: Any, *data: Any) -> Apply:
        outputs = [pt.vector(dtype="float64"), pt.matrix(dtype="float64")]
        return Apply(self, [a0, *data], outputs)

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = _call(*inputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        input_shapes = arguments[-1]
        a0_shape = input_shapes[0]
        return [a0_shape[:1], a0_shape]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """Both outputs have a gradient in a0, and in no other input."""
        return [[True, True], *([False, False] for _ in node.inputs[1:])]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        a0, *data = inputs
        by_value, by_gradient = cotangents
        parts = []
        if not isinstance(by_value.type, DisconnectedType):
            parts.append(by_value[:, None] * outputs[1])
        if not isinstance(by_gradient.type, DisconnectedType):
            # The Hessian times a vector, by a finite difference of the gradient.
            step = _STEP / (pt.abs(by_gradient).max(axis=1, keepdims=True) + 1e-300)
            parts.append((self(a0 + step * by_gradient, *data)[1] - outputs[1]) / step)
        return [sum(parts), *(DisconnectedType()() for _ in data)]

    if not hasattr(Op, "pullback"):
        L_op = pullback  # its name before PyTensor 3


def _inputs(curve: BlendedMixture) -> list[Array]:
    """The curve's arrays are inputs, and not constants of the code, so that it is compiled once."""
    finder = curve.finder
    return [
        np.vstack([curve.mixture.rates.T, curve.mixture.log_weights]),
        finder.polynomials.coefficients,
        finder.precisions.reshape(len(finder.precisions), -1),
        finder.shifts,
        finder.reach,
        *finder.polynomials.derivatives,
        curve.shares,
        curve.correction,
        np.array([finder.steps, LARGEST_SHORTFALL, curve.lowest, BLEND_RATIO]),
    ]


def expression(curve: BlendedMixture, a0: Any) -> Any:
    sources = len(curve.shares)
    constants = [pt.constant(np.array(x, order="C"), dtype=x.dtype) for x in _inputs(curve)]
    # The compiled loops do not check the number of sources.
    a0 = pt.specify_shape(a0.astype("float64"), (*a0.type.shape[:-1], sources))
    if a0.ndim < 3:
        values = BlendedLogC(curve)(pt.atleast_2d(a0), *constants)[0]
        return values[0] if a0.ndim == 1 else pt.specify_shape(values, a0.type.shape[:1])
    values = BlendedLogC(curve)(a0.reshape((-1, sources)), *constants)[0]
    return pt.specify_shape(values.reshape(a0.shape[:-1], ndim=a0.ndim - 1), a0.type.shape[:-1])


@register_funcify_and_cache_key(BlendedLogC)
def _for_numba(op: BlendedLogC, **_: Any) -> tuple[Callable[..., Any], str]:
    source = inspect.getsource(blended_kernel) + inspect.getsource(_call)
    return numba_njit(_call), hashlib.sha256(source.encode()).hexdigest()


def _for_jax(op: BlendedLogC, **_: Any) -> Callable[..., Any]:
    jax = import_module("jax")
    function = jax.vmap(jax.value_and_grad(lambda a0: op.curve.formula(a0, jax.numpy)))
    return lambda a0, *data: function(a0)


if find_spec("jax"):
    import_module("pytensor.link.jax.dispatch").jax_funcify.register(BlendedLogC)(_for_jax)

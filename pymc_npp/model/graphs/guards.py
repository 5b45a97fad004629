"""Remove the branches that guard a likelihood, where they can be shown to change nothing.

Compiled code passes them at no cost. In NumPy each is a pass over all the rows, and together they
can take longer than the likelihood.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import FunctionGraph, node_rewriter
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import EquilibriumGraphRewriter
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.rewriting.basic import constant_folding, local_useless_switch

from pymc_npp.model.graphs.batching import rule_name
from pymc_npp.model.graphs.elementwise import TESTS, scalar_kind
from pymc_npp.model.graphs.shortcuts import data_first

# These keep a number finite, short of an overflow that no parameter comes near.
_POLYNOMIAL = ("Add", "Sub", "Neg", "Mul")
_LINEAR = ("DimShuffle", "Dot", "Sum", "Subtensor", "AdvancedSubtensor", "Reshape", "SpecifyShape")
_ORDERS = ("EQ", "GE", "GT", "LE", "LT")


def _known_log(product: Any) -> Any:
    """The log of a product of exponentials and positive data, as a hazard is; else None."""
    kind = scalar_kind(product)
    if isinstance(product, Constant):
        is_positive = np.all((product.data > 0) & (product.data < np.inf))
        return pt.constant(np.log(product.data.astype(float))) if is_positive else None
    if kind == "Exp":
        return product.owner.inputs[0]
    if isinstance(getattr(product.owner, "op", None), DimShuffle):
        inner = _known_log(product.owner.inputs[0])
        return None if inner is None else product.owner.op(inner)
    if kind not in ("Mul", "TrueDiv"):
        return None
    logs = [_known_log(factor) for factor in product.owner.inputs]
    if any(log is None for log in logs):
        return None
    return pt.add(*logs) if kind == "Mul" else pt.sub(*logs)


def _filled(like: Any, values: Any) -> Any:
    shape = like.type.shape
    return None if None in shape else pt.constant(np.broadcast_to(values, shape).copy())


def _tested_for_zero(condition: Any) -> Any:
    """Read ``value == 0``, and return the value; else None."""
    value, zero = condition.owner.inputs if scalar_kind(condition) == "EQ" else (None, None)
    return value if isinstance(zero, Constant) and not zero.data.any() else None


class _Rewriter:
    def __init__(self, x: Any) -> None:
        self._x, self._is_finite = x, cache(self._find_if_finite)

    def _find_if_finite(self, value: Any) -> bool:
        if isinstance(value, Constant):
            return not value.dtype.startswith("float") or bool(np.isfinite(value.data).all())
        if (node := value.owner) is None:
            return value is self._x
        is_linear = rule_name(node, [False] * len(node.inputs)) in _LINEAR
        reals = (part for part in node.inputs if getattr(part, "dtype", "").startswith("float"))
        return (is_linear or scalar_kind(value) in _POLYNOMIAL) and all(map(self._is_finite, reals))

    def _is_positive(self, value: Any) -> bool:
        """In exact arithmetic: it may underflow."""
        log = None if value is None else _known_log(value)
        return log is not None and self._is_finite(log)

    def _vanishes(self, term: Any, value: Any, rows: Any) -> bool:
        """Whether a term is 0 in these rows, wherever `value` is."""
        if isinstance(term, Constant):
            return not (rows & (term.data != 0)).any()
        if term is value or scalar_kind(term) not in _POLYNOMIAL:
            return term is value
        zeros = [self._vanishes(part, value, rows) for part in term.owner.inputs]
        return any(zeros) and self._is_finite(term) if scalar_kind(term) == "Mul" else all(zeros)

    def _decided(self, node: Any) -> Any:
        """A comparison with a bound that its operand cannot pass."""
        (value, bound), [output] = node.inputs, node.outputs
        kind = scalar_kind(output)
        if not isinstance(bound, Constant):
            return None
        if kind in ("GE", "LE") and scalar_kind(value) == "Sigmoid":
            # A sigmoid is a probability, unless it is NaN.
            if np.all(bound.data == (kind == "LE")):
                return node.op(value.owner.inputs[0], -np.inf if kind == "GE" else np.inf)
        elif np.isinf(bound.data).all() and self._is_finite(value):
            return _filled(output, TESTS[str(kind)](0, bound.data))
        elif kind == "GE" and not bound.data.any() and self._is_positive(value):
            return _filled(output, True)
        return None

    def _is_idle(self, condition: Any, guarded: Any, usual: Any) -> bool:
        """A Poisson likelihood has both kinds of switch on a mean of 0."""
        if self._is_positive(_tested_for_zero(condition)):
            return self._is_finite(usual)
        if scalar_kind(condition) not in ("Mul", "AND") or len(condition.owner.inputs) != 2:
            return False
        rows, test = data_first(condition.owner.inputs)
        if not isinstance(rows, Constant) or (value := _tested_for_zero(test)) is None:
            return False
        return all(self._vanishes(branch, value, rows.data != 0) for branch in (guarded, usual))

    def __call__(self, fgraph: Any, node: Any) -> list[Any] | None:
        [output, *_] = node.outputs
        kind, shorter = scalar_kind(output), None
        if kind in _ORDERS:
            shorter = self._decided(node)
        elif kind == "Log" and scalar_kind(node.inputs[0]) in ("Mul", "TrueDiv"):
            shorter = _known_log(node.inputs[0])
        elif kind in ("AND", "Mul") and output.dtype == "bool":
            if any(isinstance(part, Constant) and not part.data.any() for part in node.inputs):
                shorter = _filled(output, False)
        elif kind == "Switch" and self._is_idle(*node.inputs):
            shorter = node.inputs[2]
        if shorter is None or shorter.type != output.type:
            return None
        self._is_finite.cache_clear()  # the graph changes in place
        return [shorter]


def without_idle_guards(graphs: Sequence[Any], x: Any) -> list[Any]:
    """The same values wherever `x` is finite, or truer ones where an exponential underflows.

    Other inputs may be anything.
    """
    fgraph, rewriter = FunctionGraph(outputs=list(graphs), copy_inputs=False), _Rewriter(x)
    own = node_rewriter([Elemwise])(rewriter.__call__)
    rewriters = [own, constant_folding, local_useless_switch]
    EquilibriumGraphRewriter(rewriters, max_use_ratio=20).rewrite(fgraph)
    return list(fgraph.outputs)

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
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.rewriting.basic import constant_folding, local_useless_switch

from pymc_npp.model.graphs.batching import rule_name
from pymc_npp.model.graphs.elementwise import TESTS, scalar_kind
from pymc_npp.model.graphs.logarithms import PRODUCTS, log_as_sum
from pymc_npp.model.graphs.shortcuts import data_first

# These keep a number finite, short of an overflow that no parameter comes near.
_POLYNOMIAL = ("Add", "Sub", "Neg", "Mul")
_LINEAR = ("DimShuffle", "Dot", "Sum", "Subtensor", "AdvancedSubtensor", "Reshape", "SpecifyShape")
_COMPARISONS = ("EQ", "GE", "GT", "LE", "LT")


def _is_zero(value: Any) -> bool:
    return isinstance(value, Constant) and not value.data.any()


def _filled(like: Any, values: Any) -> Any:
    """A constant with the shape of `like`, or None if that shape is unknown."""
    shape = like.type.shape
    return None if None in shape else pt.constant(np.broadcast_to(values, shape).copy())


def _tested_for_zero(condition: Any) -> Any:
    """Read ``value == 0``, and return the value; else None."""
    if scalar_kind(condition) != "EQ":
        return None
    value, other = condition.owner.inputs
    return value if _is_zero(other) else None


class _Rewriter:
    """Rewrites one node at a time, on the premise that `x` is finite."""

    def __init__(self, x: Any) -> None:
        self._x = x
        self._is_finite = cache(self._find_if_finite)

    def _find_if_finite(self, value: Any) -> bool:
        if isinstance(value, Constant):
            return not value.dtype.startswith("float") or bool(np.isfinite(value.data).all())
        if (node := value.owner) is None:
            return value is self._x
        is_linear = rule_name(node, [False] * len(node.inputs)) in _LINEAR
        reals = (part for part in node.inputs if getattr(part, "dtype", "").startswith("float"))
        return (is_linear or scalar_kind(value) in _POLYNOMIAL) and all(map(self._is_finite, reals))

    def _is_positive(self, value: Any) -> bool:
        """Positive in exact arithmetic, although it may underflow."""
        log = None if value is None else log_as_sum(value)
        return log is not None and self._is_finite(log)

    def _vanishes(self, term: Any, value: Any, rows: Any) -> bool:
        """Whether a term is 0 in these rows, wherever `value` is 0."""
        if isinstance(term, Constant):
            return not (rows & (term.data != 0)).any()
        if term is value:
            return True
        kind = scalar_kind(term)
        if kind not in _POLYNOMIAL:
            return False
        zeros = [self._vanishes(part, value, rows) for part in term.owner.inputs]
        if kind == "Mul":
            return any(zeros) and self._is_finite(term)
        return all(zeros)

    def _decided(self, node: Any) -> Any:
        """Simplify a comparison with a bound that its operand cannot pass; else return None."""
        value, bound = node.inputs
        [output] = node.outputs
        kind = scalar_kind(output)
        if not isinstance(bound, Constant):
            return None
        if kind in ("GE", "LE") and scalar_kind(value) == "Sigmoid":
            # A sigmoid lies in [0, 1] unless its argument is NaN, so test only for that.
            edge, infinity = (0, -np.inf) if kind == "GE" else (1, np.inf)
            if np.all(bound.data == edge):
                return node.op(value.owner.inputs[0], infinity)
        elif np.isinf(bound.data).all() and self._is_finite(value):
            return _filled(output, TESTS[str(kind)](0, bound.data))
        elif kind == "GE" and _is_zero(bound) and self._is_positive(value):
            return _filled(output, True)
        return None

    def _is_idle(self, condition: Any, guarded: Any, usual: Any) -> bool:
        """Whether ``switch(condition, guarded, usual)`` always equals `usual`.

        Either the condition tests a positive value for 0, or it tests a value for 0 in some rows,
        where both branches are then 0. A Poisson likelihood guards its mean in both ways.
        """
        if self._is_positive(_tested_for_zero(condition)):
            return self._is_finite(usual)
        if scalar_kind(condition) not in ("Mul", "AND") or len(condition.owner.inputs) != 2:
            return False
        rows, test = data_first(condition.owner.inputs)
        value = _tested_for_zero(test)
        if not isinstance(rows, Constant) or value is None:
            return False
        return all(self._vanishes(branch, value, rows.data != 0) for branch in (guarded, usual))

    def __call__(self, fgraph: Any, node: Any) -> list[Any] | None:
        output = node.outputs[0]
        kind = scalar_kind(output)
        shorter = None
        if kind in _COMPARISONS:
            shorter = self._decided(node)
        elif kind == "Log" and scalar_kind(node.inputs[0]) in PRODUCTS:
            shorter = log_as_sum(node.inputs[0])
        elif kind in ("AND", "Mul") and output.dtype == "bool":
            if any(map(_is_zero, node.inputs)):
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
    fgraph = FunctionGraph(outputs=list(graphs), copy_inputs=False)
    own = node_rewriter([Elemwise])(_Rewriter(x).__call__)
    rewriters = [own, constant_folding, local_useless_switch]
    EquilibriumGraphRewriter(rewriters, max_use_ratio=20).rewrite(fgraph)
    return list(fgraph.outputs)

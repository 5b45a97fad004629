"""How each array operation acts on many points, which lie along a last axis.

A last axis leaves the operation's own indices and axes as they are, and gives NumPy a long inner
loop however small the model. The tests hold every rule against PyTensor.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_npp.basics import linear_algebra
from pymc_npp.basics.linear_algebra import solve_cholesky
from pymc_npp.basics.types import Array
from pymc_npp.model.graphs.elementwise import DTYPES
from pymc_npp.model.graphs.indexing import gather, scatter

Function = Callable[..., Any]

_ROWS_FOR_BLAS = 32  # from here on, a product with ones takes half the time of a sum
_ROW_AXIS, _COLUMN_AXIS = -3, -2  # of matrices that have a last axis of points


class BatchRule(NamedTuple):
    make: Callable[[Any], Function]  # from the node
    arrays: slice  # the inputs that get the last axis; the others may not vary


def _core(node: Any) -> Any:
    """The operation itself, if a Blockwise applies it to a stack of arrays."""
    return getattr(node.op, "core_op", node.op)


def axes_of(node: Any) -> tuple[int, ...]:
    axis, ndim = node.op.axis, node.inputs[0].ndim
    return tuple(range(ndim)) if axis is None else tuple(np.atleast_1d(axis) % ndim)


def _reduction(function: np.ufunc, node: Any) -> Function:
    axes, dtype = axes_of(node), node.outputs[0].dtype
    accumulator = getattr(node.op, "acc_dtype", None) or dtype
    rows = node.inputs[0].type
    is_plain_sum = function is np.add and axes == (0,) and rows.dtype == dtype == "float64"
    if is_plain_sum and rows.ndim == 1 and (rows.shape[0] or 0) >= _ROWS_FOR_BLAS:
        return np.ones(rows.shape[0]).dot
    return lambda array: function.reduce(array, axes, accumulator).astype(dtype, copy=False)


def shuffle(node: Any) -> Function:
    """Reorder, add and drop axes, of an array with or without the last axis of points."""
    op = node.op
    kept = [axis for axis in op.new_order if axis != "x"]
    adding = [None if axis == "x" else slice(None) for axis in op.new_order]
    dropping = [0] * len(op.drop)
    index = (*adding, *dropping)
    order = [*kept, *op.drop]
    if order == sorted(order) and not op.drop:
        return lambda array: np.asarray(array)[index]
    order_by_ndim = {len(order): order, len(order) + 1: [*order, len(order)]}
    return lambda array: np.asarray(array).transpose(order_by_ndim[np.ndim(array)])[index]


def _widened(arrays: Sequence[Array]) -> list[Array]:
    """Give them all the same number of points."""
    count = max(array.shape[-1] for array in arrays)
    return [np.broadcast_to(array, (*array.shape[:-1], count)) for array in arrays]


def _stack(node: Any) -> Function:
    def stack(*entries: Array) -> Array:
        result = np.empty((len(entries), max(map(len, entries))), node.outputs[0].dtype)
        for row, entry in zip(result, entries, strict=True):
            row[...] = entry
        return result

    return stack


def _join(node: Any) -> Function:
    dtype, ndim = node.outputs[0].dtype, node.outputs[0].ndim
    # The axis is a property of the operation or its first input, by the version of PyTensor.
    if hasattr(node.op, "axis"):
        return lambda *parts: np.concatenate(_widened(parts), node.op.axis % ndim, dtype=dtype)
    return lambda axis, *parts: np.concatenate(_widened(parts), axis.item() % ndim, dtype=dtype)


def _split(node: Any) -> Function:
    def split(array: Array, *rest: Array) -> Any:
        axis = node.op.axis if hasattr(node.op, "axis") else rest[0].item()
        parts = np.split(array, np.cumsum(rest[-1])[:-1], axis % node.inputs[0].ndim)
        return parts if len(parts) > 1 else parts[0]

    return split


def _on_matrices(function: Function, node: Any, vectors: Sequence[int | None]) -> Function:
    """Apply a function of matrices. `vectors` has the axis that each input lacks, or None."""
    dtype = node.outputs[0].dtype
    lacking = tuple(axis for axis in vectors if axis is not None)

    def apply(*arrays: Array) -> Array:
        matrices = [
            np.asarray(array if axis is None else np.expand_dims(array, axis), dtype)
            for array, axis in zip(arrays, vectors, strict=True)
        ]
        return np.asarray(function(*matrices).squeeze(lacking))

    return apply


def dot(node: Any, product: Function = linear_algebra.matmul) -> Function:
    signatures = getattr(node.op, "inputs_sig", None)
    left_ndim, right_ndim = map(len, signatures) if signatures else (v.ndim for v in node.inputs)
    vectors = [_ROW_AXIS if left_ndim == 1 else None, _COLUMN_AXIS if right_ndim == 1 else None]
    return _on_matrices(product, node, vectors)


def _solver(make: Callable[[Any], Function], node: Any) -> Function:
    op = _core(node)
    return _on_matrices(make(op), node, [None, _COLUMN_AXIS if op.b_ndim == 1 else None])


def _cholesky(node: Any) -> Function:
    def upper(matrix: Array) -> Array:
        return linear_algebra.cholesky(matrix.swapaxes(-2, -3)).swapaxes(-2, -3)

    return _on_matrices(linear_algebra.cholesky if _core(node).lower else upper, node, [None])


def _triangular(op: Any) -> Function:
    return partial(linear_algebra.solve_triangular, lower=op.lower, unit=op.unit_diagonal)


def _diagonal_matrix(node: Any) -> Function:
    return lambda a: np.where(np.eye(a.shape[-2], dtype=bool)[..., None], a[..., None, :], 0)


def _accumulate(node: Any) -> Function:
    function = np.cumsum if getattr(node.op, "mode", "add") == "add" else np.cumprod
    axis, dtype = node.op.axis, node.outputs[0].dtype
    if axis is None:
        return lambda array: function(array.reshape(-1, array.shape[-1]), 0, dtype)
    return lambda array: function(array, axis % node.inputs[0].ndim, dtype)


def _allocate(array: Array, *shape: Any) -> Array:
    return np.broadcast_to(array, (*shape, array.shape[-1]))


def _reshape(array: Array, shape: Array) -> Array:
    return array.reshape(*shape, array.shape[-1])


def _check(node: Any) -> Function:
    def check(array: Array, *conditions: Array) -> Array:
        if not all(condition.all() for condition in conditions):
            raise node.op.exc_type(node.op.msg)
        return _widened([array, *conditions])[0]

    return check


def _same(node: Any) -> Function:
    return lambda array, *rest: array


_FIRST, _TWO, _ALL = slice(1), slice(2), slice(None)
RULES: dict[str, BatchRule] = {
    "DimShuffle": BatchRule(shuffle, _FIRST),
    "Sum": BatchRule(partial(_reduction, np.add), _FIRST),
    "Prod": BatchRule(partial(_reduction, np.multiply), _FIRST),
    "Max": BatchRule(partial(_reduction, np.maximum), _FIRST),
    "Min": BatchRule(partial(_reduction, np.minimum), _FIRST),
    "All": BatchRule(partial(_reduction, np.logical_and), _FIRST),
    "Any": BatchRule(partial(_reduction, np.logical_or), _FIRST),
    "Cumsum": BatchRule(_accumulate, _FIRST),
    "Softmax": BatchRule(lambda node: partial(special.softmax, axis=axes_of(node)), _FIRST),
    "LogSoftmax": BatchRule(lambda node: partial(special.log_softmax, axis=axes_of(node)), _FIRST),
    "MakeVector": BatchRule(_stack, _ALL),
    "Join": BatchRule(_join, _ALL),
    "Split": BatchRule(_split, _FIRST),
    "Alloc": BatchRule(lambda node: _allocate, _FIRST),
    "Reshape": BatchRule(lambda node: _reshape, _FIRST),
    "Subtensor": BatchRule(gather, _FIRST),
    "AdvancedSubtensor": BatchRule(gather, _FIRST),
    "ExtractDiag": BatchRule(gather, _FIRST),
    "IncSubtensor": BatchRule(scatter, _TWO),
    "AdvancedIncSubtensor": BatchRule(scatter, _TWO),
    "SpecifyShape": BatchRule(_same, _FIRST),
    "ScalarFromTensor": BatchRule(_same, _FIRST),
    "CheckAndRaise": BatchRule(_check, _ALL),
}
# These serve stacks of matrices too.
_MATRIX_RULES: dict[str, Callable[[Any], Function]] = {
    "Dot": dot,
    "AllocDiag": _diagonal_matrix,
    "Cholesky": _cholesky,
    "MatrixInverse": lambda node: _on_matrices(linear_algebra.inverse, node, [None]),
    "SolveTriangular": partial(_solver, _triangular),
    "CholeskySolve": partial(_solver, lambda op: partial(solve_cholesky, lower=op.lower)),
}
RULES |= {name: BatchRule(make, _ALL) for name, make in _MATRIX_RULES.items()}
# Other names that PyTensor has, or had, for the same operations.
_SYNONYMS = {
    "AdvancedSubtensor1": "AdvancedSubtensor",
    "AdvancedIncSubtensor1": "AdvancedIncSubtensor",
    "BatchedDot": "Dot",
    "CumOp": "Cumsum",
    "Assert": "CheckAndRaise",
}


def rule_name(node: Any, varies: Sequence[bool]) -> str | None:
    """Name the rule that covers this node, if one does."""
    kind = type(_core(node))
    name = _SYNONYMS.get(kind.__name__, kind.__name__)
    if name not in RULES or not kind.__module__.startswith("pytensor."):
        return None
    is_on_a_stack = _core(node) is not node.op
    if is_on_a_stack and name not in _MATRIX_RULES:
        return None
    if name == "AllocDiag":
        takes_a_vector = getattr(node.op, "inputs_sig", ()) == [("i00",)]
        if _core(node).offset or not takes_a_vector:
            return None
    arrays = RULES[name].arrays
    has_checked_types = all(variable.type.dtype in DTYPES for variable in node.inputs[arrays])
    only_arrays_vary = sum(varies[arrays]) == sum(varies)
    return name if has_checked_types and only_arrays_vary else None
